"""Right-censored outcomes, with one cause or several."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from cpf_torch.cells import as_series, parse_numbers
from cpf_torch.errors import InputError
from cpf_torch.outcomes.base import Outcome, Times
from cpf_torch.outcomes.events import cause_codes, event_indicator
from cpf_torch.outcomes.heads import HazardCurve
from cpf_torch.outcomes.losses import cox_loss
from cpf_torch.outcomes.metrics import concordance
from cpf_torch.outcomes.risk_sets import RiskSets


def evaluation_times(observed: Tensor, times: Times = None) -> Tensor:
    """The times at which M is read: the quintiles of `observed`, "all" its distinct values, or a list."""
    if times is None:
        quintiles = np.quantile(observed.cpu().numpy(), [0.2, 0.4, 0.6, 0.8])
        return torch.tensor(quintiles, dtype=torch.float64, device=observed.device)
    if isinstance(times, str):
        if times != "all":
            raise InputError(f'times must be "all" or a list of times, not {times!r}.')
        return observed.unique()
    chosen = torch.as_tensor(times, dtype=torch.float64, device=observed.device).flatten()
    if len(chosen) == 0 or not bool((chosen.isfinite() & (chosen >= 0)).all()):
        raise InputError(f"times must be finite and not negative, but is {chosen.tolist()}.")
    return chosen


class TimeToEvent(Outcome):
    """What survival and competing risks share: eta is a log hazard ratio for one cause."""

    has_intercept = False
    cause_code: int = 1  # in `event`, where 0 is censored and the causes are 1 to n_causes
    n_causes: int = 1

    def _store(self, time: Any, event: Any, event_name: str, codes: np.ndarray) -> None:
        column, self.name = as_series(time, "time")
        values = parse_numbers(column, self.name)
        if (values < 0).any():
            row = int((values < 0).argmax())
            raise InputError(f"{self.name} is negative in row {row + 1}: {values[row]:g}.")
        times, events = self._keep_observed(time, {self.name: values, event_name: codes})
        if (
            isinstance(time, pd.Series)
            and isinstance(event, pd.Series)
            and not time.index.equals(event.index)
        ):
            raise InputError(f"{self.name} and {event_name} have different row labels. Align them first.")
        self.targets = (times, events.long())
        if not self.of_interest.any():
            raise InputError(f"{event_name} has no events to analyse.")
        if times.min() == times.max():
            raise InputError(f"{self.name} is constant. Analyse {event_name} as a categorical outcome.")

    @property
    def time(self) -> Tensor:
        return self.targets[0]

    @property
    def event(self) -> Tensor:
        return self.targets[1]

    @property
    def of_interest(self) -> Tensor:
        return self.event == self.cause_code

    @cached_property
    def risk_sets(self) -> RiskSets:
        return RiskSets(self.time, self.of_interest)

    def strata(self) -> Tensor:
        return self.event

    def loss(self, eta: Tensor) -> Tensor:
        return self.risk_sets.loss(eta)

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        return self.risk_sets.derivatives(eta)

    def information(self, eta: Tensor, basis: Tensor) -> Tensor:
        expected = self.derivatives(eta)[1].to(basis.dtype)
        centred = basis - (expected.T @ basis) / expected.sum().clamp(min=1e-12)  # only for precision
        means = self.risk_sets.risk_set_means(eta, centred)
        centred *= expected.sqrt()
        return (centred.T @ centred - means @ means.T)[None]

    def times(self, times: Times = None) -> Tensor:
        """The times at which M is read. They must not all precede the first event, where M is flat."""
        chosen, event_times = evaluation_times(self.time, times), self.time[self.of_interest]
        if chosen.max() >= event_times.min():
            return chosen
        if times is None:
            return evaluation_times(event_times)
        raise InputError(f"All of times precede the first event, at {float(event_times.min()):g}.")

    def head_labels(self, times: Times = None) -> list[str]:
        return [f"t = {time:.4g}" for time in self.times(times).tolist()]


class Survival(TimeToEvent):
    """A time to one kind of event, possibly censored. M is the survival function S(t).

    `event` is 0/1, false/true or no/yes. For other labels, `censored` names the one that means no event.
    """

    kind = "survival"
    prediction = "survival probability"

    def __init__(self, time: Any, event: Any, *, censored: Any = None) -> None:
        column, name = as_series(event, "event")
        self._store(time, event, name, event_indicator(column, name, censored))

    def batch_loss(self, eta: Tensor, *targets: Tensor) -> Tensor:
        return cox_loss(eta, targets[0], targets[1])

    def head(self, eta: Tensor, times: Times = None) -> nn.Module:
        return HazardCurve(self.risk_sets.log_baseline(eta, self.times(times)))

    def metrics(self, eta: Tensor) -> dict[str, float]:
        return {"concordance": concordance(eta, self.time, self.of_interest)}

    def summary(self) -> str:
        events = int(self.of_interest.sum())
        return f"survival, {events} events and {len(self) - events} censored"


class CompetingRisks(TimeToEvent):
    """A time to the first of several causes. M is the cumulative incidence of `cause`.

    `event` is 0 for a censored row, unless `censored` names another label, and otherwise names the cause.
    The likelihood is Fine and Gray's.
    """

    kind = "competing_risks"
    prediction = "cumulative incidence"

    def __init__(self, time: Any, event: Any, cause: Any = 1, *, censored: Any = None) -> None:
        column, name = as_series(event, "event")
        codes, self.cause_code = cause_codes(column, name, cause, censored)
        self._store(time, event, name, codes)
        self.cause, self.n_causes = cause, int(self.event.max())

    @property
    def competing(self) -> Tensor:
        return (self.event > 0) & ~self.of_interest

    @cached_property
    def risk_sets(self) -> RiskSets:
        return RiskSets(self.time, self.of_interest, self.competing, efron=False)

    def batch_loss(self, eta: Tensor, *targets: Tensor) -> Tensor:
        batch = self._with(targets)
        return batch.loss(eta).to(eta.dtype) / batch.of_interest.sum().clamp(min=1)

    def head(self, eta: Tensor, times: Times = None) -> nn.Module:
        return HazardCurve(self.risk_sets.log_baseline(eta, self.times(times)), incidence=True)

    def metrics(self, eta: Tensor) -> dict[str, float]:
        return {"concordance": concordance(eta, self.time, self.of_interest, self.competing)}

    def summary(self) -> str:
        events, others = int(self.of_interest.sum()), int(self.competing.sum())
        return (
            f"competing risks, {events} events of cause {self.cause}, {others} of other causes "
            f"and {len(self) - events - others} censored"
        )
