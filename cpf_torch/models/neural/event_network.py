"""What DeepSurv and DeepHit share: checked times and events, and the times at which M is read."""

import warnings
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike
from torch import Tensor

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch.errors import InputError
from cpf_torch.models.neural.network import Network, check_codes
from cpf_torch.outcomes.base import Outcome, Times
from cpf_torch.outcomes.time_to_event import evaluation_times


class EventNetwork(Network):
    """A network on batches `(x, time, event)`, where event 0 is censored and the causes count from 1."""

    target_names = ("time", "event")
    n_causes = 1
    more_causes: str  # what to do about an event above n_causes

    def before_training(self, outcome: Outcome) -> None:
        if not outcome.is_time_to_event:
            raise InputError(f"{type(self).__name__} needs a time to an event, not a {outcome.kind} outcome.")
        self.prepare(*outcome.targets)

    def on_fit_start(self) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            warnings.warn(
                f"precision={self.trainer.precision!r} rounds the times in each batch to two or three digits, which "
                "makes false ties. Use mixed precision, or give the times as integers.",
                stacklevel=2,
            )

    @cpu_by_default()
    def prepare(self, *targets: ArrayLike | Tensor) -> None:
        time, event = self._checked(targets)
        default = evaluation_times(time)
        if default.max() < time[event > 0].min():  # M would be flat at all of them
            default = evaluation_times(time[event > 0])
        self.fitted = {"observed_times": time.unique(), "default_times": default}

    def _checked(self, targets: Sequence[Any]) -> list[Tensor]:
        time, event = super()._checked(targets)
        if time.min() < 0:
            raise InputError(f"time must not be negative, but goes down to {time.min():g}.")
        check_codes("event", event, self.n_causes, self.more_causes)
        if not event.any():
            raise InputError("event has no events: every row is censored.")
        return [time, event]

    def _times(self, times: Times) -> Tensor:
        if times is None:
            return self._recall("default_times", "prepare(time, event)")
        return evaluation_times(self._recall("observed_times", "prepare(time, event)"), times)
