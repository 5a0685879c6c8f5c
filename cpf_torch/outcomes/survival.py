"""Right-censored outcomes, with one cause or several."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from torch import Tensor

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch._utils.spelling import option
from cpf_torch.cells import as_series
from cpf_torch.errors import InputError
from cpf_torch.outcomes.base import Outcome
from cpf_torch.outcomes.events import cause_codes, event_indicator
from cpf_torch.outcomes.losses import cox_loss
from cpf_torch.outcomes.matched import MatchedSets
from cpf_torch.outcomes.time_to_event import TimeToEvent


@Outcome.register
class Survival(TimeToEvent):
    """A time to one kind of event, possibly censored. M is the survival function S(t).

    Args:
        time: Each row's follow-up, as a duration. Rows without a time or an event are left out.
        event: 0/1, false/true or no/yes: whether the follow-up ended in the event.
        entry: The time after which each row is at risk, on the clock of `time`: delayed entry, or the start
            of a start/stop row.
        strata: A label for each row. Each stratum has a baseline hazard of its own.
            Several columns give a stratum for each combination. With strata and one time for all rows, which is
            how R's `clogit` codes matched sets, the outcome is `Categorical(event, strata=strata)`.
        censored: For any other labels in `event`, the one that means no event, or a list of them.
        recurrent: Whether a patient's start/stop rows go on after an event. It needs `entry`, and the patient of
            each row as the `cluster` of the analysis.

    Raises:
        InputError: If a time is negative, an entry is not before its time, a stratum is missing, or no row
            has an event.

    References:
        Cox DR (1972). Regression models and life-tables. Journal of the Royal Statistical Society B 34,
        187-220.

        Andersen PK, Gill RD (1982). Cox's regression model for counting processes: a large sample study. Annals
        of Statistics 10, 1100-1120.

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
    family, measure, link = "Cox", "hazard ratio", "survival"

    @cpu_by_default()
    def __init__(
        self,
        time: ArrayLike | Tensor,
        event: ArrayLike | Tensor,
        entry: ArrayLike | Tensor | None = None,
        strata: ArrayLike | Tensor | None = None,
        *,
        censored: Hashable | Sequence[Hashable] | None = None,
        recurrent: bool = False,
    ) -> None:
        if recurrent and entry is None:
            starts = option("entry", "COL", python="Survival(stop, event, entry=start, recurrent=True)")
            raise InputError(f"Recurrent events need the time at which each row starts. Give {starts}.")
        column, name = as_series(event, "event")
        codes = event_indicator(column, name, censored)
        self._store(time, event, codes, entry, strata, censored, competing=False)
        self.design = replace(self.design, recurrent=bool(recurrent))

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        """Recurrent events predict something else, and matched sets have another likelihood."""
        if cls is not Survival:
            return super().__new__(cls)
        given = dict(zip(("time", "event", "entry", "strata"), arguments, strict=False)) | options
        if given.get("recurrent"):
            return super().__new__(RecurrentEvents)
        return _as_matched_sets(given) or super().__new__(cls)

    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]  # whose signature is the one to show

    def batch_loss(self, eta: Tensor, *targets: Tensor) -> Tensor:
        has_windows = eta.ndim == 2 and eta.shape[1] > 1
        return super().batch_loss(eta, *targets) if has_windows else cox_loss(eta, targets[0], targets[1])

    def censored_target(self) -> np.ndarray:
        y = np.empty(len(self), dtype=[("event", bool), ("time", float)])
        y["event"], y["time"] = self.of_interest.numpy(), self.time.numpy()
        return y

    def summary(self) -> str:
        events = int(self.of_interest.sum())
        return f"survival, {events} events and {len(self) - events} censored"


def _as_matched_sets(given: dict[str, Any]) -> MatchedSets | None:
    """Those that the arguments of `Survival` stand for, if there are strata, and every row has the same time."""
    if any(given.get(name) is None for name in ("time", "event", "strata")) or given.get("entry") is not None:
        return None
    time, (event, name) = as_series(given["time"], "time")[0], as_series(given["event"], "event")
    if time.nunique(dropna=False) > 1 or len(time) != len(event):
        return None
    is_case = event_indicator(event, name, given.get("censored"))
    is_labelled = isinstance(given["event"], pd.Series)
    return MatchedSets(
        pd.Series(is_case, event.index, name=event.name) if is_labelled else is_case, 1, given["strata"]
    )


@Outcome.register
class RecurrentEvents(Survival):
    """What `Survival(..., recurrent=True)` gives. Its final model predicts the mean number of events by a time."""

    kind, prediction = "recurrent", "chance of no event"
    family, link = "Andersen-Gill", "mean events"

    def summary(self) -> str:
        return f"recurrent events, {int(self.of_interest.sum())} in {len(self)} intervals"

    def notes(self) -> list[str]:
        return ["Every event of a patient counts, so a hazard ratio is a ratio of the rates of events."]


@Outcome.register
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
    family, measure, link = "Fine-Gray", "subdistribution hazard ratio", "incidence"
    is_quasi = True  # its risk sets are weighted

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
        self._store(time, event, codes, entry, strata, censored, competing=True)
        self.cause, self.n_causes = cause, int(self.event.max())

    @classmethod
    def from_targets(cls, targets: Sequence[Tensor], cause: int = 1, **design: Tensor) -> Self:
        time, event = targets
        return cls(time, event, cause, **design)

    @property
    def competing(self) -> Tensor:
        return (self.event > 0) & ~self.of_interest

    def summary(self) -> str:
        events, others = int(self.of_interest.sum()), int(self.competing.sum())
        return (
            f"competing risks, {events} events of cause {self.cause}, {others} of other causes "
            f"and {len(self) - events - others} censored"
        )
