"""What survival and competing risks share: risk sets, windows of time and baseline hazards."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from cpf_torch._utils.devices import gram
from cpf_torch.cells import as_series, parse_numbers
from cpf_torch.errors import InputError
from cpf_torch.outcomes.base import Outcome, Times
from cpf_torch.outcomes.baselines import fitted_baselines, predicted_curves
from cpf_torch.outcomes.design import design_column, read_labels, rows_phrase
from cpf_torch.outcomes.follow_up import follow_up_remarks, read_durations
from cpf_torch.outcomes.forecasts import Forecast, product_limit_shares, stored_cuts
from cpf_torch.outcomes.heads import HazardCurve
from cpf_torch.outcomes.links import Link, NewRows
from cpf_torch.outcomes.metrics import concordant_pairs
from cpf_torch.outcomes.risk_sets import POOLS, RiskSets
from cpf_torch.outcomes.rows import design_field
from cpf_torch.outcomes.start_stop import check_intervals, entry_advice

MOST_WINDOWS = 6  # enough to place a change within a sixth of the events
LEAST_WINDOW_EVENTS = 30  # fewer say little about any effect
CURVE_TIMES, CURVE_END = 24, 0.98  # a drawn curve stops at this quantile of the events, before its last steps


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

    target_names = ("time", "event")
    is_time_to_event = compares_rows = takes_weights = True
    has_intercept = False
    takes_design = ("entry", "strata")
    saved = ("cuts",)
    _cached = ("risk_sets", "own_windows")
    cause_code: int = 1  # in `event`, where 0 is censored and the causes are 1 to n_causes
    n_causes: int = 1
    window: tuple[float, float] | None = None  # see `during`
    entry: Tensor | None = design_field("entry")
    stratum: Tensor | None = design_field("strata")
    stratum_labels: Sequence[str] = design_field("stratum_labels")

    def _store(
        self,
        time: Any,
        event: Any,
        codes: np.ndarray,
        entry: Any,
        strata: Any,
        censored: Any,
        competing: bool,
    ) -> None:
        column, self.name = as_series(time, "time")
        event_column, event_name = as_series(event, "event")
        calendar = entry is not None
        values = read_durations(column, self.name, calendar=calendar)
        self.remarks = follow_up_remarks(
            column, event_column, values, codes, censored=censored, competing=competing, calendar=calendar
        )
        columns = {self.name: values, event_name: codes}
        index = time.index if isinstance(time, pd.Series | pd.DataFrame) else None
        names = {}
        if entry is not None:
            entries, entry_name = design_column(entry, "entry", len(values), index)
            columns[entry_name], names["entry"] = parse_numbers(entries, entry_name), entries.name
            _check_entries(columns[entry_name], entry_name, values, self.name)
        times, events, *entered = self._keep_observed(time, columns)
        self.entry = entered[0] if entered else None
        if strata is not None:
            labels, strata_name = design_column(strata, "strata", len(values), index)
            places, self.stratum_labels = read_labels(labels, strata_name, self.observed)
            self.stratum, names["strata"] = torch.from_numpy(places), labels.name
        are_labelled = isinstance(time, pd.Series) and isinstance(event, pd.Series)
        if are_labelled and not time.index.equals(event.index):
            raise InputError(f"{self.name} and {event_name} have different row labels. Align them first.")
        self.targets, self.design = (times, events.long()), replace(self.design, columns=names)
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
        times = self._event_times()
        count = count or min(MOST_WINDOWS, len(times) // LEAST_WINDOW_EVENTS)
        if count < 2 or not len(times):
            return []
        cuts = np.unique(np.quantile(times, np.arange(1, count) / count, method="lower"))
        return cuts[cuts < times.max()].tolist()

    def windows(self, cuts: Sequence[float]) -> list[Self]:
        return [self.during(*ends) for ends in pairwise([-math.inf, *cuts, math.inf])]

    def restricted(self, rows: Tensor) -> Self:
        other = self.subset(rows)
        if not other.of_interest.any():
            raise InputError("No row with an event is left.")
        other.cuts = other.window_cuts()
        return other

    def split_labels(self) -> Tensor:
        return self.event

    def loss(self, eta: Tensor) -> Tensor:
        first, *later = (window.risk_sets.loss(own) for window, own in self._by_window(eta))
        return sum(later, first)

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        if eta.numel() == len(self):
            return self.risk_sets.derivatives(eta)
        by_window = [window.derivatives(own) for window, own in self._by_window(eta)]
        gradients, curvatures = zip(*by_window, strict=True)
        return torch.cat(gradients, 1), torch.cat(curvatures, 1)

    def information(self, eta: Tensor, basis: Tensor) -> Tensor:
        return summed_information([(self, eta, 1.0)], basis, exact=True)

    def working_information(self, eta: Tensor, basis: Tensor) -> Tensor:
        return summed_information([(self, eta, 1.0)], basis)

    def score_residuals(self, eta: Tensor, basis: Tensor) -> Tensor:
        return self.risk_sets.score_residuals(eta, basis)[None]

    def hessian(self, eta: Tensor, basis: Tensor, pattern: Tensor, *, exact: bool = True) -> Tensor:
        hessian = basis.new_zeros(len(pattern), len(pattern))
        for window, own, used in self._fed_windows(eta, pattern):
            columns = basis if len(used) == len(pattern) else basis[:, used]
            hessian[used[:, None], used] += summed_information([(window, own, 1.0)], columns, exact=exact)[0]
        return hessian

    def row_scores(self, eta: Tensor, basis: Tensor, pattern: Tensor) -> Tensor:
        scores = torch.zeros_like(basis)
        for window, own, used in self._fed_windows(eta, pattern):
            scores[:, used] += window.risk_sets.score_residuals(own, basis[:, used])
        return scores

    def _fed_windows(self, eta: Tensor, pattern: Tensor) -> Iterator[tuple[Self, Tensor, Tensor]]:
        """Each window that has coefficients, with its eta and their places."""
        for (window, own), used in zip(self._by_window(eta), pattern.T, strict=True):
            if used.any():
                yield window, own, used.nonzero()[:, 0]

    def information_count(self) -> tuple[int, str]:
        return int(self.of_interest.sum()), "events"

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
        return list(zip(self.own_windows, eta.split(1, 1), strict=True))

    @cached_property
    def own_windows(self) -> list[Self]:
        return self.windows(self.cuts)

    def in_own_windows(self, eta: Tensor, cuts: Sequence[float]) -> Tensor:
        if eta.shape[1] == 1:
            return eta
        starts, ends = [self._event_times().min(), *self.cuts], [*self.cuts, self._event_times().max()]
        return eta[:, np.searchsorted(cuts, np.add(starts, ends) / 2).tolist()]

    def _event_times(self) -> np.ndarray:
        return self.time[self.of_interest].cpu().numpy()

    def concordant_pairs(self, eta: Tensor) -> tuple[float, float]:
        """The weight of the comparable pairs that `eta` puts in the right order, and that of them all."""
        return concordant_pairs(eta, self.time, self.of_interest, self.competing, **self._risk_design())

    def metrics(self, eta: Tensor) -> dict[str, float]:
        by_window = [window.concordant_pairs(own) for window, own in self._by_window(eta)]
        won, pairs = np.sum(by_window, 0).tolist()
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
        return [f"t = {time:.4g}" for time in self.chosen_times(times)]

    def chosen_times(self, times: Times = None) -> list[float]:
        return self.times(times).tolist()

    def curve_times(self) -> list[float]:
        shares = np.arange(1, CURVE_TIMES + 1) / CURVE_TIMES
        return np.unique(np.quantile(self._event_times(), CURVE_END * shares)).tolist()

    def check_clusters(
        self, clusters: np.ndarray, rows: np.ndarray, features: Mapping[Any, np.ndarray]
    ) -> tuple[bool, list[str]]:
        stop, event = (target.cpu().numpy() for target in self.targets)
        if self.entry is None:
            return False, entry_advice(features, stop, clusters)
        start = self.entry.cpu().numpy()
        competing, recurrent = self.competing is not None, self.design.recurrent
        return check_intervals(start, stop, event, clusters, rows, competing=competing, recurrent=recurrent)

    def estimator_target(self) -> tuple[np.ndarray, str]:
        """Observed less expected events: to first order, their mean is the log hazard ratio."""
        gradient = self.derivatives(self.null_eta().expand(len(self), 1))[0][:, 0]
        weights = self.row_weights()  # the gradient includes them, and the estimator applies them itself
        return torch.where(weights > 0, -gradient / weights, 0).numpy(), "martingale residual"

    def comparisons(self) -> dict[str, np.ndarray]:
        """Windows count by their events, as they do in a proportional fit."""
        windows = np.searchsorted(self.cuts, self._event_times())
        return {"": np.bincount(windows) / len(windows)}

    def fitted_link(self, eta: Tensor) -> Link:
        windows = [(window.risk_sets, own) for window, own in self._by_window(eta)]
        baselines = fitted_baselines(windows, self.time, self.of_interest, self.design)
        column = self.design.columns.get("strata")
        name = column if isinstance(column, str | int) else None
        return Link(link=self.link, baselines=baselines, strata_column=name)

    predict = staticmethod(predicted_curves)

    def as_fitted(self, link: Link) -> Self:
        return self.with_cuts(stored_cuts(link))

    def why_no_forecast(self) -> str:
        has_intervals = self.design.start_stop or self.design.recurrent
        return "a patient has several rows, and no one of them predicts the whole follow-up" * has_intervals

    def forecasts(self, link: Link, eta: np.ndarray, rows: NewRows) -> list[Forecast]:
        if self.why_no_forecast():
            return []
        times, curves = (
            rows.times(link.times).tolist(),
            self.predict(link, eta, rows).to_numpy()[self.observed],
        )
        risks = 1 - curves if self.competing is None else curves
        return [
            Forecast(f"risk by time {time:g}", risks[:, times.index(time)], True, time, f"{time:g}")
            for time in dict.fromkeys(times)
        ]

    def observation(self, key: float) -> tuple[np.ndarray, np.ndarray]:
        """Whether the event had come by the time `key`. The weights make up for the censored rows."""
        time, entry = self.time.numpy(), None if self.entry is None else self.entry.numpy()
        shares = product_limit_shares(time, self.event.numpy() > 0, entry, self.row_weights().numpy(), key)
        return (self.of_interest.numpy() & (time <= key)).astype(float), shares

    @classmethod
    def can_predict(cls, link: Link, outputs: int) -> bool:
        are_whole = [
            [len(row) for row in each.log_hazard] == [len(each.times)] * outputs for each in link.baselines
        ]
        return link.link == cls.link and len(are_whole) > 0 and all(are_whole)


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
