"""Measures of held-out predictions, with intervals from a bootstrap of the independent units."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from cpf_torch.outcomes import Outcome
from cpf_torch.outcomes.forecasts import Forecast
from cpf_torch.regression.fit import CONFIDENCE
from cpf_torch.results.performance import Metric, Performance
from cpf_torch.validation.calibration import calibration_curve, calibration_slope
from cpf_torch.validation.held_out import HeldOut

RESAMPLES = 400  # a limit then moves by about a seventh of a standard error from seed to seed
RESAMPLED_ROWS, RESAMPLED_EVENTS = 5000, 500  # a sample of a larger table shows the spread as well
FEW_EVENTS = 100  # the usual least for a validation
REPLACED = ("mse", "accuracy")  # among an outcome's own metrics, by those of its forecasts

Measured = dict[tuple[str, str], float]  # by name, and time or class
Measure = Callable[[Tensor], Measured]  # of some rows


def _own_metrics(part: HeldOut, rows: Tensor) -> Measured:
    sample = part.outcome.subset(rows)
    if sample.design.matched and sample.design.strata is not None:  # a set that is drawn twice is two sets
        copies = torch.arange(len(rows)) - torch.searchsorted(rows, rows)
        sample.design = replace(sample.design, strata=sample.design.strata * (copies.max() + 1) + copies)
    metrics = sample.metrics(torch.from_numpy(part.eta)[rows])
    return {(name, ""): value for name, value in metrics.items() if name not in REPLACED}


def _forecast_metrics(outcome: Outcome, forecasts: Sequence[Forecast], rows: Tensor) -> Measured:
    sample = outcome.subset(rows)
    measured: Measured = {}
    for forecast in forecasts:
        values, weights = sample.observation(forecast.key)
        predicted = forecast.predicted[rows.numpy()]
        known, predicted = np.isfinite(predicted), np.nan_to_num(predicted)
        shares, of_rows = (each * known / (each @ known) for each in (weights, sample.row_weights().numpy()))
        observed, expected = shares @ values, of_rows @ predicted
        error = shares @ np.square(values - predicted)
        explained = 1 - error / (shares @ np.square(values - observed))
        if forecast.is_probability:
            own = {"brier": error, "scaled_brier": explained, "observed_to_expected": observed / expected}
        else:
            own = {"r2": explained, "rmse": np.sqrt(error), "mean_error": observed - expected}
        measured |= {(name, forecast.at): float(value) for name, value in own.items()}
    return measured


def _resampled(outcome: Outcome, measure: Measure, generator: torch.Generator) -> tuple[Measured, np.ndarray]:
    """The measures of all rows, and (RESAMPLES, measures) of their bootstrap samples."""
    rows = torch.arange(len(outcome))
    whole = centre = measure(rows)
    share = max(RESAMPLED_ROWS / len(outcome), RESAMPLED_EVENTS / max(1, outcome.information_count()[0]))
    if share < 1:
        rows = rows[outcome.hold_out(share, generator)]
        centre = measure(rows)
    pool = outcome.subset(rows)
    samples = np.array([list(measure(rows[pool.resample(generator)]).values()) for _ in range(RESAMPLES)])
    errors = (samples - list(centre.values())) * math.sqrt(len(pool) / len(outcome))
    return whole, errors + list(whole.values())


def _with_intervals(measured: Measured, samples: np.ndarray) -> list[Metric]:
    metrics, tails = [], [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2]
    for (key, estimate), own in zip(measured.items(), samples.T, strict=True):
        finite = own[np.isfinite(own)]
        limits = np.quantile(finite, tails).tolist() if len(finite) > len(own) / 2 else [math.nan] * 2
        metrics.append(Metric(*key, estimate if math.isfinite(estimate) else math.nan, *limits))
    return metrics


def _within_parts(parts: Sequence[HeldOut], generator: torch.Generator) -> list[Metric]:
    """The mean over the parts, since the linear predictors of different models cannot be ranked together."""
    found = [_resampled(part.outcome, partial(_own_metrics, part), generator) for part in parts]
    stacked = np.array([np.vstack([list(whole.values()), samples]) for whole, samples in found])
    means = np.nansum(stacked, 0) / np.isfinite(stacked).sum(0)
    return _with_intervals(dict(zip(found[0][0], means[0].tolist(), strict=True)), means[1:])


def assess(
    outcome: Outcome, forecasts: Sequence[Forecast], parts: Sequence[HeldOut], generator: torch.Generator
) -> Performance:
    """`forecasts` are for all rows of `outcome`. Each of `parts` holds those that one model predicted."""
    notes, cautions, usable = [], [], []
    if not forecasts:
        notes.append(f"There is no Brier score or calibration plot, since {outcome.why_no_forecast()}.")
    with np.errstate(all="ignore"):  # a measure that the rows do not give is NaN
        for forecast in forecasts:
            gaps = int(np.isnan(forecast.predicted).sum())
            if gaps == len(outcome) or np.isnan(outcome.observation(forecast.key)[1]).any():
                cautions.append(f"The {forecast.label} cannot be checked, as the follow-up ends before then.")
                continue
            usable.append(forecast)
            if gaps:
                cautions.append(f"{gaps:,} rows have no {forecast.label}, and were left out of its measures.")
        slope = calibration_slope(parts)
        measures = [*_within_parts(parts, generator), slope]
        if usable:
            measure = partial(_forecast_metrics, outcome, usable)
            measures += _with_intervals(*_resampled(outcome, measure, generator))
        curves = [calibration_curve(outcome, forecast) for forecast in usable]
    if math.isnan(slope.estimate):
        notes.append(
            "There is no calibration slope: the predictions are all equal, or separate the outcomes."
        )
    if any(part.outcome.cuts for part in parts):
        notes.append(
            "Some effects change with time, so rows are compared by their risk at each event's time."
        )
    if outcome.design.strata is not None:
        notes.append("The concordance and the slope compare rows within a stratum.")
    events, word = outcome.information_count()
    if events < FEW_EVENTS:
        cautions.append(
            f"With {events} {word}, a validation is rough. It usually needs {FEW_EVENTS} or more."
        )
    return Performance(outcome.title, outcome.summary(), len(outcome), measures, curves, notes, cautions, [])
