"""Whether predictions are of the right size: the calibration slope, and the points of the calibration plot."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import special

from cpf_torch.errors import TrainingError
from cpf_torch.outcomes import Outcome
from cpf_torch.outcomes.forecasts import Forecast
from cpf_torch.regression.fit import CONFIDENCE, RegressionFit
from cpf_torch.regression.likelihood import Likelihood
from cpf_torch.regression.parameters import Parameter
from cpf_torch.results.performance import CalibrationCurve, Metric
from cpf_torch.validation.held_out import HeldOut

MOST_GROUPS, LEAST_GROUPS = 10, 3
GROUP_ROWS = 60  # a smaller group's share is known to no better than 0.13 either way
FLAT = 1e-9  # the spread of a linear predictor that is constant but for rounding
Z = float(special.ndtri((1 + CONFIDENCE) / 2))


def _own_slope(part: HeldOut) -> tuple[float, float, float] | None:
    """The slope of the outcome on eta, its information and its variance; or None if the rows give none.

    Each class or window of time gets a slope, and those are averaged by their information.
    """
    outcome, likelihood = part.outcome, Likelihood(part.outcome)
    outputs = [k for k in range(outcome.reference_outputs, likelihood.outputs) if part.eta[:, k].std() > FLAT]
    if not outputs or not outcome.of_interest.any():
        return None
    slopes = [Parameter(((0, 0),), k) for k in outputs]
    constants = [Parameter((), k) for k in likelihood.free_outputs if outcome.has_intercept]
    columns, spread = part.eta[:, outputs], part.eta[:, outputs].std(0)
    matrix = np.hstack([np.ones((len(outcome), len(constants))), (columns - columns.mean(0)) / spread])
    try:
        fit = RegressionFit(likelihood, constants + slopes, matrix, np.zeros(matrix.shape[1]))
    except TrainingError:
        return None
    contrasts = np.eye(matrix.shape[1])[len(constants) :] / spread[:, None]
    if not len(contrasts := contrasts[~fit.unidentified(contrasts)]):
        return None
    shares = np.linalg.inv(contrasts @ fit.inverse @ contrasts.T).sum(1)
    mean = shares @ contrasts / shares.sum()
    variance = mean @ fit.covariance @ mean * (fit.critical_value / Z) ** 2
    return float(mean @ fit.coefficients), float(shares.sum()), float(variance)


def calibration_slope(parts: Sequence[HeldOut]) -> Metric:
    """The slope in a regression of the outcome on the model's linear predictor. It should be 1."""
    if not (found := [own for own in map(_own_slope, parts) if own]):
        return Metric("calibration_slope", "", math.nan, math.nan, math.nan)
    slopes, informations, variances = np.array(found).T
    shares = informations / informations.sum()
    slope, reach = float(shares @ slopes), Z * math.sqrt(np.square(shares) @ variances)
    return Metric("calibration_slope", "", slope, slope - reach, slope + reach)


def _observed_mean(outcome: Outcome, forecast: Forecast) -> tuple[float, float, float]:
    """With its interval, which is Wilson's for a probability."""
    values, weights = outcome.observation(forecast.key)
    shares = weights / weights.sum()
    mean = float(shares @ values)
    by_unit = outcome.cluster_sums(torch.from_numpy(shares * (values - mean))).numpy()
    variance = by_unit @ by_unit
    if not forecast.is_probability:
        freedom = len(by_unit) - 1
        reach = special.stdtrit(freedom, (1 + CONFIDENCE) / 2) * np.sqrt(variance * len(by_unit) / freedom)
        return mean, float(mean - reach), float(mean + reach)
    count = mean * (1 - mean) / variance if variance > FLAT**2 else 1 / (shares @ shares)
    centre = (mean * count + Z**2 / 2) / (count + Z**2)
    reach = Z * np.sqrt(max(mean * (1 - mean), 0) * count + Z**2 / 4) / (count + Z**2)
    return mean, float(centre - reach), float(centre + reach)


def calibration_curve(outcome: Outcome, forecast: Forecast) -> CalibrationCurve:
    """Equal predictions share a group. Each group allows for its own censoring."""
    known = np.flatnonzero(np.isfinite(forecast.predicted))
    count = int(np.clip(len(known) // GROUP_ROWS, LEAST_GROUPS, MOST_GROUPS))
    predicted = forecast.predicted[known]
    edges = np.unique(predicted)
    if len(edges) > count:
        edges = np.quantile(predicted, np.arange(1, count) / count)
    group, points = np.searchsorted(edges, predicted), []
    for rows in (known[group == each] for each in np.unique(group)):
        own = outcome.subset(torch.from_numpy(rows))
        weights = own.row_weights().numpy()
        mean = float(weights @ forecast.predicted[rows] / weights.sum())
        points.append((len(rows), mean, *_observed_mean(own, forecast)))
    return CalibrationCurve(forecast.label, forecast.is_probability, *map(list, zip(*points, strict=True)))
