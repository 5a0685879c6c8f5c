"""SparseNet as a Lightning module."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from cpf_torch.checks import whole_number
from cpf_torch.errors import InputError
from cpf_torch.models.base import Model, as_tensor
from cpf_torch.models.replicate import checked_table
from cpf_torch.models.sparse.basis import MAX_FACTORS, N_BASIS, expand, factor_values, multiply
from cpf_torch.models.sparse.fitting import SparseFit
from cpf_torch.models.sparse.search import as_factors
from cpf_torch.outcomes import Categorical, CompetingRisks, Continuous, Outcome, Survival
from cpf_torch.outcomes.base import Times

OUTCOMES: dict[str, Any] = {
    "continuous": Continuous,
    "binary": Categorical,
    "multiclass": Categorical,
    "survival": Survival,
    "competing_risks": CompetingRisks,
}
# What a subset of rows inherits from the whole outcome, and so cannot be rebuilt from its targets.
INHERITED = ("mean", "scale")


class SparseNet(Model):
    """A sum of smooth curves in a few inputs, and of products of up to three inputs. It has nothing to tune.

    Its weights are a posterior mean, found by Newton steps on all rows at once. Call `fit`, or give it to a
    Trainer with batches `(x, y)` or `(x, time, event)`: it then fits before the first step, and stops the
    Trainer after one epoch. M is the outcome's own: see `cpf_torch.outcomes`.

    Args:
        kind: "continuous", "binary", "multiclass", "survival" or "competing_risks". `fit` sets it.
        cause: The cause of interest among competing risks, where event 0 is censored.
    """

    centre: Tensor  # (n_inputs,)
    scale: Tensor
    inputs: Tensor  # (M,): those with a curve
    factors: Tensor  # (T, MAX_FACTORS)

    def __init__(self, n_inputs: int, kind: str = "continuous", *, cause: int = 1) -> None:
        super().__init__()
        if kind not in OUTCOMES:
            raise InputError(f"kind must be one of {', '.join(OUTCOMES)}, not {kind!r}.")
        self.save_hyperparameters()
        self.hparams.update(n_inputs=whole_number("n_inputs", n_inputs), cause=whole_number("cause", cause))
        self.register_buffer("centre", torch.zeros(n_inputs))
        self.register_buffer("scale", torch.ones(n_inputs))
        self.register_buffer("inputs", torch.zeros(0, dtype=torch.long))
        self.register_buffer("factors", torch.zeros(0, MAX_FACTORS, dtype=torch.long))
        self.intercept = nn.Parameter(torch.zeros(1))  # (outputs,)
        self.curves = nn.Parameter(torch.zeros(1, 0, N_BASIS))  # (outputs, M, N_BASIS)
        self.products = nn.Parameter(torch.zeros(1, 0))  # (outputs, T)
        self._outcome: Outcome | None = None

    @torch.no_grad()
    def fit(self, X: Any, outcome: Outcome, *, progress: bool = True) -> Self:
        """Fit to a table (rows, n_inputs) on the module's device. No random numbers are used."""
        if not isinstance(outcome, Outcome):
            raise InputError("outcome must be a Continuous, Categorical, Survival or CompetingRisks.")
        x = self._checked_width(checked_table(X, outcome))
        low, high = x.amin(0), x.amax(0)
        variance, centre = torch.var_mean(x, 0, correction=0)
        scale = torch.where(low < high, variance.sqrt(), 1)
        z = (x - centre).div_(scale).to(self.centre)
        curved = torch.stack([((rows > low) & (rows < high)).any(0) for rows in x.split(4096)]).any(0)
        fit = SparseFit(z, outcome.to(z.device), curved.to(z.device))
        fit.run(progress)

        weights, split = fit.effects.sum(0), len(fit.inputs) * N_BASIS
        self.centre.copy_(centre)
        self.scale.copy_(scale)
        self.inputs, self.factors = fit.inputs, as_factors(list(fit.products), z)
        self.intercept.data = fit.intercept
        self.curves.data = weights[:, :split].unflatten(1, (-1, N_BASIS)).clone()
        self.products.data = weights[:, split:].clone()
        self._remember(outcome.to("cpu"), fit.eta().cpu())
        return self

    def _remember(self, outcome: Outcome, eta: Tensor) -> None:
        self._outcome = outcome
        self.hparams.update(kind=outcome.kind, cause=getattr(outcome, "cause_code", 1))
        self.fitted = {f"target_{place}": target for place, target in enumerate(outcome.targets)}
        self.fitted["training_outputs"] = eta
        for name in INHERITED:
            if hasattr(outcome, name):
                self.fitted[name] = torch.tensor(getattr(outcome, name), dtype=torch.float64)

    def _as_outcome(self, targets: list[Tensor]) -> Outcome:
        kind = self.hparams["kind"]
        needed = 2 if kind in ("survival", "competing_risks") else 1
        if len(targets) != needed:
            batch = "(x, time, event)" if needed == 2 else "(x, y)"
            raise InputError(f"A SparseNet of kind {kind!r} takes batches {batch}. Set kind to match.")
        return OUTCOMES[kind](*targets, *[self.hparams["cause"]] * (kind == "competing_risks"))

    @property
    def outcome(self) -> Outcome:
        """The outcome of the training rows."""
        self._recall("training_outputs", "fit(X, outcome)")
        if self._outcome is None:
            targets = [value for name, value in sorted(self.fitted.items()) if name.startswith("target_")]
            self._outcome = self._as_outcome(targets)
            vars(self._outcome).update({k: float(v) for k, v in self.fitted.items() if k in INHERITED})
        return self._outcome

    def _checked_width(self, x: Tensor) -> Tensor:
        if x.shape[-1] != len(self.centre):
            raise InputError(f"x has {x.shape[-1]} columns, but n_inputs is {len(self.centre)}.")
        return x

    def forward(self, x: Tensor) -> Tensor:
        z = (self._checked_width(x) - self.centre) / self.scale
        curves = expand(z[:, self.inputs]).flatten(1) @ self.curves.flatten(1).T
        return self.intercept + curves + multiply(z, self.factors) @ self.products.T

    def inputs_in_use(self) -> Tensor:
        """(n_inputs,): whether the output depends on each input."""
        used = torch.zeros_like(self.centre, dtype=torch.bool)
        used[self.inputs] = True
        used[self.factors[self.factors >= 0] // 2] = True
        return used

    def vary(self, rows: Tensor, columns: Tensor, values: Tensor) -> Tensor:
        """Outputs (C, V, n, outputs) on `rows`, with each of `columns` (C,) set alone to its `values` (C, V).

        The output is linear in the basis functions of any one input, so only their slopes are needed.
        """
        z = ((rows - self.centre) / self.scale).double()
        moved = ((values - self.centre[columns, None]) / self.scale[columns, None]).double()
        own = (columns[:, None] == self.inputs).double()
        slopes = torch.einsum("cm,omk->cko", own, self.curves.double())[:, None].repeat(1, len(z), 1, 1)
        # A product's slope in one factor is the product of the other two.
        parts = factor_values(z[:, self.factors // 2], self.factors)  # (n, T, 3)
        others = (parts.roll(1, 2) * parts.roll(2, 2))[..., None] * self.products.double().T[:, None]
        for k in (0, 1):
            holds = (2 * columns[:, None, None] + k == self.factors).double()  # (C, T, 3)
            slopes[:, :, k] += torch.einsum("ctf,ntfo->cno", holds, others)
        rest = self(rows).double() - torch.einsum("nck,cnko->cno", expand(z[:, columns]), slopes)
        return rest[:, None] + torch.einsum("cvk,cnko->cvno", expand(moved), slopes)

    def loss(self, output: Tensor, *targets: Tensor) -> Tensor:
        return self.outcome.batch_loss(output, *targets)

    def prediction_head(self, times: Times = None, cause: int | None = None) -> nn.Module:
        if cause not in (None, self.hparams["cause"]):
            raise InputError(f"This SparseNet models cause {self.hparams['cause']} alone, not {cause}.")
        return self.outcome.head(self.fitted["training_outputs"], times).to(self.centre.device)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # The weights are already fitted. Lightning saves checkpoints only after an optimiser has stepped.
        return torch.optim.SGD(self.parameters(), lr=0.0)

    def on_train_start(self) -> None:
        if not self._can_read_ahead():
            raise InputError("SparseNet needs all rows at once, and the training data have no length.")
        x, *targets = map(torch.cat, zip(*self._training_batches(), strict=True))
        outcome = self._as_outcome(targets)
        if outcome.gaps:
            raise InputError(f"{outcome.gaps[0]} has missing values. Drop those rows.")
        self.fit(as_tensor(x), outcome, progress=False)

    def on_train_epoch_end(self) -> None:
        self.trainer.should_stop = True

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for name in ("inputs", "factors", "intercept", "curves", "products"):  # their sizes are fitted
            if prefix + name in state_dict:
                own = getattr(self, name)
                own.data = own.new_empty(state_dict[prefix + name].shape)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._outcome = None
