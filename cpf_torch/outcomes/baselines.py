"""A regression's baseline hazards as plain data, and the curves that they predict."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cpf_torch._utils.text import in_words
from cpf_torch.outcomes.links import LARGEST_LOG, Baseline, Link, NewRows
from cpf_torch.outcomes.risk_sets import RiskSets
from cpf_torch.outcomes.study_design import StudyDesign

BASELINE_TIMES = 256  # for each stratum, so that the stored model does not grow with the rows


def fitted_baselines(
    windows: Sequence[tuple[RiskSets, Tensor]], times: Tensor, events: Tensor, design: StudyDesign
) -> list[Baseline]:
    """One for each stratum, from the risk sets and the eta of each window of time. All are on the CPU."""
    time, is_event, labels = times.numpy(), events.numpy(), design.stratum_labels or [""]
    stratum = np.zeros(len(time), dtype=int) if design.strata is None else design.strata.numpy()
    by_stratum = np.split(stratum.argsort(), np.bincount(stratum, minlength=len(labels)).cumsum()[:-1])
    event_times = [np.unique(time[rows[is_event[rows]]]) for rows in by_stratum]
    kept = [_thinned(each) for each in event_times]
    lengths = [len(each) for each in kept]

    at_times = torch.from_numpy(np.concatenate(kept))
    in_strata = torch.from_numpy(np.repeat(np.arange(len(labels)), lengths))
    logs = np.stack([sets.log_baseline(eta, at_times, in_strata).numpy() for sets, eta in windows])
    own_logs = np.split(np.where(np.isfinite(logs), logs, np.nan), np.cumsum(lengths)[:-1], axis=1)

    baselines = []
    for code, label in enumerate(labels):
        stepwise = lengths[code] == len(event_times[code])
        last_time = float(time[by_stratum[code]].max(initial=0))
        baselines.append(Baseline(label, kept[code].tolist(), own_logs[code].tolist(), stepwise, last_time))
    return baselines


def _thinned(times: np.ndarray) -> np.ndarray:
    """At most BASELINE_TIMES, closest together at the end, where few are at risk and the steps are large."""
    if len(times) <= BASELINE_TIMES:
        return times
    shares = np.linspace(0, 1, BASELINE_TIMES)
    return times[np.unique(((1 - (1 - shares) ** 1.5) * (len(times) - 1)).round().astype(int))]


def _cumulative_hazard(baseline: Baseline, eta: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(rows, times). It is NaN after the end of follow-up, about which the data say nothing."""
    hazard = np.zeros((len(eta), len(times)))
    for logs, own in zip(baseline.log_hazard, eta.T, strict=True):
        if np.isnan(logs).all():  # no event in this window
            continue
        largest = np.nanmax(logs)
        steps = np.nan_to_num(np.exp(np.array(logs) - largest))
        if baseline.stepwise:
            by_time = np.append(0, steps)[np.searchsorted(baseline.times, times, side="right")]
        else:
            by_time = np.interp(times, baseline.times, steps, left=0)
        hazard += np.outer(np.exp((own + largest).clip(max=LARGEST_LOG)), by_time)
    return np.where(times > baseline.last_time, np.nan, hazard)


def predicted_curves(link: Link, eta: np.ndarray, rows: NewRows) -> pd.DataFrame:
    """Each row's survival, cumulative incidence or mean number of events, with a column for each time."""
    times = rows.times(link.times)
    codes = rows.strata([each.stratum for each in link.baselines], link.strata_column)
    hazard = np.empty((len(eta), len(times)))
    for code in np.unique(codes):
        hazard[codes == code] = _cumulative_hazard(link.baselines[code], eta[codes == code], times)
    symbol, curves = {
        "survival": ("S", np.exp(-hazard)),
        "incidence": ("CIF", -np.expm1(-hazard)),
        "mean events": ("events", hazard),
    }[link.link]

    if late := [f"{time:g}" for time in times[np.isnan(hazard).any(0)]]:
        end = min(link.baselines[code].last_time for code in np.unique(codes))
        where = " in some strata" * (len(link.baselines) > 1)
        rows.cautions.append(
            f"Follow-up ended at {end:g}{where}, so there is no prediction at {in_words(late)}."
        )
    labels = [f"{symbol}({time:g})" for time in times]
    if len(set(labels)) < len(set(times)):  # six digits do not keep them apart
        labels = [f"{symbol}({time})" for time in times]
    return pd.DataFrame(curves, rows.index, labels)
