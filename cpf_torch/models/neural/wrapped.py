"""Any torch module as a model that `train` can fit."""

from torch import Tensor, nn

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch.errors import InputError
from cpf_torch.models.neural.base import Model
from cpf_torch.models.neural.batches import outcome_loss
from cpf_torch.outcomes.base import Outcome, Times


class Wrapped(Model):
    """A module, trained in place on the outcome's own loss.

    The module maps x (rows, columns) to (rows, outcome.n_outputs), or to (rows,) for one output: a
    standardised mean, logits or a log hazard ratio.
    """

    def __init__(
        self, module: nn.Module, outcome: Outcome, *, learning_rate: float = 1e-3, weight_decay: float = 0.0
    ) -> None:
        super().__init__(learning_rate, weight_decay)
        if not any(weights.requires_grad for weights in module.parameters()):
            raise InputError("The module has no parameters to train.")
        self.module, self.outcome = module, outcome
        self.target_names = outcome.target_names

    def forward(self, x: Tensor) -> Tensor:
        output, needed = self.module(x), (*x.shape[:-1], self.outcome.n_outputs)
        if not isinstance(output, Tensor):
            raise InputError(f"The module must return one tensor, not a {type(output).__name__}.")
        if output.shape != needed and (*output.shape, 1) != needed:
            raise InputError(
                f"The module returns shape {tuple(output.shape)}, but a {self.outcome.kind} outcome "
                f"needs {needed}."
            )
        return output.reshape(needed)

    def loss(self, output: Tensor, *targets: Tensor, **design: Tensor) -> Tensor:
        return outcome_loss(self.outcome, output, targets, design)

    def penalty(self) -> Tensor | float:
        return self.module.penalty() if isinstance(self.module, Model) else 0.0

    def _takes(self, part: str) -> bool:
        return super()._takes(part) and part in ("weights", *self.outcome.takes_design)

    def before_training(self, outcome: Outcome) -> None:
        self.outcome, self.fitted = outcome, {}

    def after_training(self, X: Tensor, outcome: Outcome) -> None:
        self.outcome, self.fitted = outcome, {"training_outputs": self.raw_outputs(X).cpu()}

    @cpu_by_default()
    def prediction_head(self, times: Times = None, cause: int | None = None) -> nn.Module:
        """The outcome's own head. Its cause of interest is the only one modelled, so `cause` is not used."""
        eta = self._recall("training_outputs", "after_training(X, outcome)")
        return self.outcome.to("cpu").head(eta, times).to(next(self.parameters()).device)
