"""Right-censored outcomes, with one cause or several."""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from cpf_torch._utils.devices import cpu_by_default, gram
from cpf_torch.cells import as_series, parse_numbers
from cpf_torch.errors import InputError
from cpf_torch.outcomes.base import Outcome, Times
from cpf_torch.outcomes.design import design_column, read_labels, rows_phrase
from cpf_torch.outcomes.events import cause_codes, event_indicator
from cpf_torch.outcomes.follow_up import follow_up_remarks, read_durations
from cpf_torch.outcomes.heads import HazardCurve
from cpf_torch.outcomes.losses import cox_loss
from cpf_torch.outcomes.metrics import concordant_pairs
from cpf_torch.outcomes.risk_sets import POOLS, RiskSets

MOST_WINDOWS = 6  # enough to place a change within a sixth of the events
LEAST_WINDOW_EVENTS = 30  # fewer say little about any effect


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


def _check_entries(entries: np.ndarray, entry_name: str, times: np.ndarray, time_name: str) -> None:
    if (late := entries >= times).any():
        raise InputError(
            f"{entry_name} is not before {time_name} in {rows_phrase(late)}: {entries[late][0]:g} against "
            f"{times[late][0]:g}. Such a row is never at risk. Give both on one clock, or leave those rows out."
        )


class TimeToEvent(Outcome):
    """What survival and competing risks share: eta is a log hazard ratio for one cause."""

    has_intercept = False
    cause_code: int = 1  # in `event`, where 0 is censored and the causes are 1 to n_causes
    n_causes: int = 1
    takes_weights = True
    entry: Tensor | None = None  # (N,) float64: a row is at risk after this time
    stratum: Tensor | None = None  # (N,) places in `stratum_labels`
    stratum_labels: Sequence[str] = ()
    entry_column: Hashable = None  # the names of those columns, where they have any
    strata_column: Hashable = None
    cuts: Sequence[float] = ()  # `window_cuts` of the whole. An eta of several columns has one a window
    window: tuple[float, float] | None = None  # see `during`
    _design: ClassVar[dict[str, str]] = Outcome._design | {"entry": "entry", "strata": "stratum"}

    def _store(
        self, time: Any, event: Any, codes: np.ndarray, entry: Any, strata: Any, censored: Any
    ) -> None:
        column, self.name = as_series(time, "time")
        event_column, event_name = as_series(event, "event")
        values = read_durations(column, self.name, calendar=entry is not None)
        if len(values) == len(codes):  # `_keep_observed` refuses other lengths
            has_causes = self.kind == "competing_risks"
            self.remarks = follow_up_remarks(
                column,
                event_column,
                values,
                codes,
                censored=censored,
                competing=has_causes,
                calendar=entry is not None,
            )
        columns = {self.name: values, event_name: codes}
        index = time.index if isinstance(time, pd.Series | pd.DataFrame) else None
        if entry is not None:
            entries, entry_name = design_column(entry, "entry", len(values), index)
            columns[entry_name], self.entry_column = parse_numbers(entries, entry_name), entries.name
            _check_entries(columns[entry_name], entry_name, values, self.name)
        times, events, *entered = self._keep_observed(time, columns)
        self.entry = entered[0] if entered else None
        if strata is not None:
            labels, strata_name = design_column(strata, "strata", len(values), index)
            places, self.stratum_labels = read_labels(labels, strata_name, self.observed)
            self.stratum, self.strata_column = torch.from_numpy(places), labels.name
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
        self.cuts = self.window_cuts()

    @property
    def time(self) -> Tensor:
        return self.targets[0]

    @property
    def event(self) -> Tensor:
        return self.targets[1]

    @property
    def of_interest(self) -> Tensor:
        return self.event == self.cause_code

    @property
    def competing(self) -> Tensor | None:
        """Which rows end in another cause. None where there are no other causes."""
        return None

    @cached_property
    def risk_sets(self) -> RiskSets:
        efron = self.competing is None  # Fine and Gray's likelihood takes ties by Breslow's rule
        return RiskSets(self.time, self.of_interest, self.competing, efron=efron, **self._risk_design())

    def _risk_design(self) -> dict[str, Any]:
        counted = None
        if self.window is not None:
            counted = (self.time > self.window[0]) & (self.time <= self.window[1])
        return {"entry": self.entry, "strata": self.stratum, "weights": self.weights, "counted": counted}

    def during(self, after: float, until: float) -> Self:
        """The same rows, with a likelihood that counts only the events with after < time <= until."""
        other = self._copy()
        other.window = (after, until)
        return other

    def window_cuts(self, count: int | None = None) -> list[float]:
        """The times that cut the follow-up into `count` windows with equal numbers of events, or fewer if tied.

        By default there are up to six, of 30 events or more each.
        """
        times = self.time[self.of_interest].cpu().numpy()
        count = count or min(MOST_WINDOWS, len(times) // LEAST_WINDOW_EVENTS)
        if count < 2 or not len(times):
            return []
        cuts = np.unique(np.quantile(times, np.arange(1, count) / count, method="lower"))
        return cuts[cuts < times.max()].tolist()

    def windows(self, cuts: Sequence[float]) -> list[Self]:
        """`during` for each window between `cuts`. Their losses and derivatives add up to this outcome's."""
        return [self.during(*ends) for ends in pairwise([-math.inf, *cuts, math.inf])]

    def restricted(self, rows: Tensor) -> Self:
        other = self.subset(rows)
        if not other.of_interest.any():
            raise InputError("No row with an event is left.")
        other.cuts = other.window_cuts()
        return other

    def strata(self) -> Tensor:
        return self.event

    def loss(self, eta: Tensor) -> Tensor:
        first, *later = (window.risk_sets.loss(own) for window, own in self._by_window(eta))
        return sum(later, first)

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        return self.risk_sets.derivatives(eta)

    def information(self, eta: Tensor, basis: Tensor) -> Tensor:
        return summed_information([(self, eta, 1.0)], basis, exact=True)

    def working_information(self, eta: Tensor, basis: Tensor) -> Tensor:
        return summed_information([(self, eta, 1.0)], basis)

    def score_residuals(self, eta: Tensor, basis: Tensor) -> Tensor:
        return self.risk_sets.score_residuals(eta, basis)[None]

    def log_baselines(self, eta: Tensor, times: Tensor) -> Tensor:
        """(strata, times): log H0(t), the cumulative hazard at eta = 0, in each stratum or in the only one."""
        strata = torch.arange(max(1, len(self.stratum_labels)), device=self.time.device)
        return self.risk_sets.log_baseline(eta, times, strata[:, None])

    def log_baseline(self, eta: Tensor, times: Tensor) -> Tensor:
        """(times,): log H0(t) with the strata pooled, since M is a function of the features alone."""
        pooled = self
        if self.stratum is not None:
            pooled = self._copy()
            pooled.stratum = None
        return pooled.risk_sets.log_baseline(eta, times)

    def head(self, eta: Tensor, times: Times = None) -> nn.Module:
        chosen = self.times(times)
        baselines = torch.stack([window.log_baseline(own, chosen) for window, own in self._by_window(eta)])
        return HazardCurve(baselines.squeeze(0), incidence=self.competing is not None)

    def _by_window(self, eta: Tensor) -> list[tuple[Self, Tensor]]:
        """This outcome with `eta`, or each window between `cuts` with its own column."""
        if eta.numel() == len(self):
            return [(self, eta)]
        if eta.shape[1] != len(self.cuts) + 1:
            raise InputError(
                f"eta has {eta.shape[1]} columns, but needs one, or one for each of {len(self.cuts) + 1} time windows."
            )
        return list(zip(self.windows(self.cuts), eta.split(1, 1), strict=True))

    def concordant_pairs(self, eta: Tensor) -> tuple[float, float]:
        """The weight of the comparable pairs that `eta` puts in the right order, and that of them all."""
        return concordant_pairs(eta, self.time, self.of_interest, self.competing, **self._risk_design())

    def metrics(self, eta: Tensor) -> dict[str, float]:
        won, pairs = np.sum(
            [window.concordant_pairs(own) for window, own in self._by_window(eta)], 0
        ).tolist()
        return {"concordance": won / pairs if pairs else math.nan}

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


def summed_information(
    parts: Sequence[tuple[TimeToEvent, Tensor, float]], basis: Tensor, *, exact: bool = False
) -> Tensor:
    """(1, m, m): a weighted sum of informations. Each part is a window of one outcome, its eta and its weight.

    The windows share their rows, so the costly product over those is taken once. Unless `exact`, a large
    problem pools neighbouring events, which gives a little more than the information.
    """
    expected = torch.stack([weight * window.derivatives(eta)[1] for window, eta, weight in parts]).sum(0)
    expected = expected.to(basis.dtype)
    centred = basis - (expected.T @ basis) / expected.sum().clamp(min=1e-12)  # only for precision
    between_events = []
    for window, eta, weight in parts:
        sets = window.risk_sets
        # Neighbouring events of different strata have nothing in common, and small problems gain nothing.
        can_pool = window.stratum is None and basis.shape[1] > 2 * POOLS and len(sets.event_rows) > 16 * POOLS
        mean_products = sets.pooled_mean_products if can_pool and not exact else sets.mean_products
        between_events.append(weight * mean_products(eta, centred))
    return (gram(centred.mul_(expected.sqrt())) - torch.stack(between_events).sum(0))[None]


class Survival(TimeToEvent):
    """A time to one kind of event, possibly censored. M is the survival function S(t).

    Args:
        time: Each row's follow-up, as a duration. Rows without a time or an event are left out.
        event: 0/1, false/true or no/yes: whether the follow-up ended in the event.
        entry: The time after which each row is at risk, on the clock of `time`: delayed entry, or the start
            of a start/stop row.
        strata: A label for each row. Each stratum has a baseline hazard of its own.
        censored: For any other labels in `event`, the one that means no event, or a list of them.

    Raises:
        InputError: If a time is negative, an entry is not before its time, a stratum is missing, or no row
            has an event.

    References:
        Cox DR (1972). Regression models and life-tables. Journal of the Royal Statistical Society B 34,
        187-220.

        Efron B (1977). The efficiency of Cox's likelihood function for censored data. Journal of the American
        Statistical Association 72, 557-565.

    Examples:
        >>> Survival([5, 8, 9], ["dead", "alive", "dead"], censored="alive").summary()
        'survival, 2 events and 1 censored'
        >>> Survival([5, 8, 9], [1, 0, 1], entry=[0, 2, 6], strata=["a", "b", "a"]).design_parts
        ('entry', 'strata')
    """

    kind = "survival"
    prediction = "survival probability"

    @cpu_by_default()
    def __init__(
        self,
        time: ArrayLike | Tensor,
        event: ArrayLike | Tensor,
        entry: ArrayLike | Tensor | None = None,
        strata: ArrayLike | Tensor | None = None,
        *,
        censored: Hashable | Sequence[Hashable] | None = None,
    ) -> None:
        column, name = as_series(event, "event")
        self._store(time, event, event_indicator(column, name, censored), entry, strata, censored)

    def batch_loss(self, eta: Tensor, *targets: Tensor) -> Tensor:
        return cox_loss(eta, targets[0], targets[1])

    def summary(self) -> str:
        events = int(self.of_interest.sum())
        return f"survival, {events} events and {len(self) - events} censored"


class CompetingRisks(TimeToEvent):
    """A time to the first of several causes. M is the cumulative incidence of `cause`.

    The likelihood is Fine and Gray's.

    Args:
        time: Each row's follow-up, as a duration.
        event: The cause that ended it, or 0 for a censored row.
        cause: The label of the cause of interest.
        entry: As in `Survival`.
        strata: As in `Survival`.
        censored: The label of a censored row, or a list of them, in place of 0.

    Raises:
        InputError: As `Survival` does, and if no row has `cause`.

    References:
        Fine JP, Gray RJ (1999). A proportional hazards model for the subdistribution of a competing risk.
        Journal of the American Statistical Association 94, 496-509.

    Examples:
        >>> CompetingRisks([5, 8, 9, 4], [1, 0, 2, 2], cause=2).summary()
        'competing risks, 2 events of cause 2, 1 of other causes and 1 censored'
    """

    kind = "competing_risks"
    prediction = "cumulative incidence"

    @cpu_by_default()
    def __init__(
        self,
        time: ArrayLike | Tensor,
        event: ArrayLike | Tensor,
        cause: Hashable = 1,
        entry: ArrayLike | Tensor | None = None,
        strata: ArrayLike | Tensor | None = None,
        *,
        censored: Hashable | Sequence[Hashable] | None = None,
    ) -> None:
        column, name = as_series(event, "event")
        codes, self.cause_code = cause_codes(column, name, cause, censored)
        self._store(time, event, codes, entry, strata, censored)
        self.cause, self.n_causes = cause, int(self.event.max())

    @property
    def competing(self) -> Tensor:
        return (self.event > 0) & ~self.of_interest

    def batch_loss(self, eta: Tensor, *targets: Tensor) -> Tensor:
        batch = self._with(targets)
        return batch.loss(eta).to(eta.dtype) / batch.of_interest.sum().clamp(min=1)

    def summary(self) -> str:
        events, others = int(self.of_interest.sum()), int(self.competing.sum())
        return (
            f"competing risks, {events} events of cause {self.cause}, {others} of other causes "
            f"and {len(self) - events - others} censored"
        )
