"""DeepSurv: Cox's model with a network as the log hazard ratio."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from cpf_torch.errors import InputError
from cpf_torch.models.event_network import EventNetwork
from cpf_torch.outcomes.base import Outcome, Times
from cpf_torch.outcomes.heads import HazardCurve
from cpf_torch.outcomes.losses import cox_loss
from cpf_torch.outcomes.risk_sets import RiskSets

BASELINE_CALL = "fit_baseline(x, time, event)"


class DeepSurv(EventNetwork):
    """DeepSurv (Katzman et al., 2018) on batches `(x, time, event)`. M is the survival function S(t).

    Args:
        hidden: The widths of the hidden layers.
        ties: "efron" or "breslow", for the loss and for the baseline hazard.
        options: Those of `Network`.
    """

    more_causes = "For competing risks, use DeepHit."

    def __init__(
        self, n_inputs: int, hidden: Sequence[int] = (64, 32, 16), *, ties: str = "efron", **options: Any
    ) -> None:
        if ties not in ("efron", "breslow"):
            raise InputError(f"ties must be 'efron' or 'breslow', not {ties!r}.")
        super().__init__(n_inputs, hidden, 1, False, **options)  # the baseline hazard absorbs any bias
        self.hparams.update(ties=str(ties))

    def criterion(self, output: Tensor, *encoded: Tensor) -> Tensor:
        time, event = encoded
        return cox_loss(output, time, event, self.hparams["ties"])

    def fit_baseline(self, x: Any, time: Any, event: Any) -> None:
        """Estimate the baseline hazard from these rows at the present weights. Training calls it for you."""
        self._set_baseline(self.raw_outputs(x), time, event)

    def _set_baseline(self, log_risk: Tensor, *targets: Any) -> None:
        time, event = self._checked(targets)
        if len(log_risk) != len(time):
            raise InputError(f"The lengths differ: x has {len(log_risk)} rows and time has {len(time)}.")
        if not log_risk.isfinite().all():
            raise InputError("Some predicted risks are not finite. Check x for missing values.")
        self.prepare(time, event)
        risk_sets = RiskSets(time, event, efron=self.hparams["ties"] == "efron")
        # On the log scale, at each observed time.
        self.fitted["baseline_hazard"] = risk_sets.log_baseline(log_risk.cpu(), self._times("all"))

    def prediction_head(self, times: Times = None, cause: int | None = None) -> nn.Module:
        steps = nn.functional.pad(self._recall("baseline_hazard", BASELINE_CALL), (1, 0), value=-torch.inf)
        passed = torch.searchsorted(self._times("all"), self._times(times), right=True)
        return HazardCurve(steps[passed].to(next(self.parameters())))

    def after_training(self, X: Tensor, outcome: Outcome) -> None:
        self.fit_baseline(X, *outcome.targets)

    def on_train_batch_end(self, *_: Any) -> None:
        self.fitted.pop("baseline_hazard", None)  # it belonged to the weights before this step

    def on_train_end(self) -> None:
        self._refresh_baseline()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if self._trainer is not None and self.trainer.state.fn == "fit" and not self.trainer.state.finished:
            self._refresh_baseline()
            checkpoint["state_dict"].update({f"fitted.{name}": value for name, value in self.fitted.items()})

    def _refresh_baseline(self) -> None:
        if not self._can_read_ahead():
            self.fitted.pop("baseline_hazard", None)  # `prediction_head` then names the missing call
            return
        batches = [(self.raw_outputs(x), *targets) for x, *targets in self._training_batches()]
        self._set_baseline(*map(torch.cat, zip(*batches, strict=True)))
