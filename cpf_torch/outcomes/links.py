"""From a regression's linear predictor to a prediction, as plain data that holds no training rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pandas as pd

LARGEST_LOG = 700.0  # whose exponential float64 still holds


@dataclass(frozen=True)
class Baseline:
    """The cumulative baseline hazard of one stratum, in logarithms."""

    stratum: str
    times: list[float]
    log_hazard: list[list[float]]  # (windows, times): what each has added by then; NaN for nothing
    stepwise: bool  # whether `times` holds every event time; if not, the hazard is linear between them
    last_time: float  # the end of follow-up


@dataclass(frozen=True, kw_only=True)
class Link:
    """What an outcome's `predict` needs beside eta. Each type fills in the fields that it uses."""

    link: str  # such as identity, log, logit, survival or incidence
    labels: list[str] = field(default_factory=list)  # the classes
    # The outcome is centre + scale * eta; or, with the log link, exp(centre + scale * eta) - shift.
    centre: float = 0.0
    scale: float = 1.0
    shift: float = 0.0
    baselines: list[Baseline] = field(default_factory=list)
    strata_column: str | int | None = None
    times: list[float] = field(default_factory=list)  # where curves are read by default
    # The outcome's own, such as a dispersion or cut-points. A file leaves them out if there are none.
    parameters: list[float] = field(default_factory=list, metadata={"optional": True})
    # The columns that it reads from a new table beside the features, such as the time at risk.
    columns: list[str | int] = field(default_factory=list, metadata={"optional": True})


class NewRows(Protocol):
    """The rows that a prediction is asked for."""

    index: pd.Index
    cautions: list[str]  # what their user should be warned of. `predict` may add to it

    def times(self, default: Sequence[float]) -> np.ndarray:
        """The times that were asked for."""

    def strata(self, labels: Sequence[str], column: str | int | None) -> np.ndarray:
        """Each row's place in `labels`."""

    def numbers(self, column: str | int) -> np.ndarray | None:
        """The values of a column, with NaN in its gaps. None if there is no such column."""


ApplyLink = Callable[[Link, np.ndarray, NewRows], pd.Series | pd.DataFrame]  # an outcome's `predict`
