"""Differences in the linear predictor between values of one variable, and the shape that they make."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from cpf_torch.final_model.quadratic import FormError
from cpf_torch.final_model.variables import BasisTable, functions
from cpf_torch.regression.fit import RegressionFit
from cpf_torch.regression.parameters import Factor, Parameter, output_pattern

# A stretch of a curve counts towards its shape if it is clear, or if it is large and at least suggested.
CLEAR_STRETCH, SUGGESTED_STRETCH = 2.5, 1.0  # standard errors; the ends of a stretch were chosen by the data
LARGE_STRETCH = 0.4  # of the curve's range
# Separation drives a log ratio far beyond this, and beyond half the spread of eta if it is the cause.
RUNAWAY = 3.0


@dataclass(frozen=True, eq=False)
class Difference:
    point: float
    error: float  # NaN if the data leave it infinite or undetermined
    evidence: float  # in standard errors; infinite for a separation, and 0 if undetermined
    weights: np.ndarray  # of the coefficients


class Profile:
    """The linear predictor at some values of one variable."""

    def __init__(self, fit: RegressionFit, rows: np.ndarray, covariance: np.ndarray, runaway: float) -> None:
        self.fit, self.rows, self.covariance, self.runaway = fit, rows, covariance, runaway
        self.heights = rows @ fit.coefficients

    def against(self, places: Sequence[int], reference: int) -> list[Difference]:
        """The values at `places`, each less the one at `reference`."""
        weights, own = self.rows[list(places)] - self.rows[reference], self.covariance.diagonal()
        variances = (own + own[reference] - 2 * self.covariance[reference]).clip(min=0)
        differences = []
        for place, row, is_open in zip(places, weights, self.fit.unidentified(weights), strict=True):
            point, error = float(self.heights[place] - self.heights[reference]), math.sqrt(variances[place])
            if is_open:
                error, evidence = math.nan, math.inf if abs(point) > self.runaway else 0.0
            else:
                evidence = abs(point) / error if error else 0.0
            differences.append(Difference(point, error, evidence, row))
        return differences

    def between(self, place: int, reference: int) -> Difference:
        return self.against([place], reference)[0]

    def turning_points(self, places: Sequence[int]) -> list[int]:
        """Among `places` in order, the ends of the curve's rises and falls, less those that may be noise."""
        turns, extent = list(places), np.ptp(self.heights[list(places)])
        while True:
            rises = np.diff(self.heights[turns]) > 0
            turns = [turns[0], *(turns[k + 1] for k in np.flatnonzero(rises[1:] != rises[:-1])), turns[-1]]
            stretches = [self.between(end, start) for start, end in pairwise(turns)]
            doubtful = [k for k, each in enumerate(stretches) if _may_be_noise(each, extent)]
            if not doubtful or len(stretches) == 1:
                return turns
            weakest = min(doubtful, key=lambda k: abs(stretches[k].point))
            # A stretch at either end loses its outer point, and one in the middle loses both.
            gone = [0] if weakest == 0 else [weakest + 1] + [weakest] * (weakest + 1 < len(stretches))
            turns = [turn for k, turn in enumerate(turns) if k not in gone]


def _may_be_noise(stretch: Difference, extent: float) -> bool:
    is_large = abs(stretch.point) >= LARGE_STRETCH * extent
    return stretch.evidence < (SUGGESTED_STRETCH if is_large else CLEAR_STRETCH)


class Profiles:
    """Makes the profiles of one fit."""

    def __init__(self, fit: RegressionFit, table: BasisTable, errors: Mapping[int, FormError]) -> None:
        self.fit, self.table, self.errors = fit, table, errors
        self.runaway = math.inf if fit.likelihood.has_noise else max(RUNAWAY, float(fit.eta.std(0).max()) / 2)
        self.places: list[list[int]] = [[] for _ in table.variables]  # of each variable's coefficients
        for place, parameter in enumerate(fit.parameters):
            for j in parameter.variables:
                self.places[j].append(place)
        self._mean = cache(self._mean_product)

    def _mean_product(self, factors: tuple[Factor, ...]) -> float:
        return float(self.table.matrix([Parameter(factors)]).mean()) if factors else 1.0

    def _rows(
        self, parameters: Sequence[Parameter], fixed: Mapping[int, np.ndarray], outputs: np.ndarray
    ) -> np.ndarray:
        """What multiplies each parameter at each `fixed` value, with the other variables averaged."""
        rows = np.zeros((max(map(len, fixed.values())), len(parameters)))
        for place, parameter in enumerate(parameters):
            free = tuple(factor for factor in parameter.factors if factor[0] not in fixed)
            parts = (fixed[j][:, k] for j, k in parameter.factors if j in fixed)
            rows[:, place] = math.prod(parts, start=self._mean(free))
        return rows * (output_pattern(parameters, len(outputs)) @ outputs)

    def profile(self, j: int, values: np.ndarray, given: Mapping[int, float], outputs: np.ndarray) -> Profile:
        """Variable j at `values`, with other variables at `given`. `outputs` weights the classes or windows."""
        at = {j: values} | {other: np.array([value], dtype=float) for other, value in given.items()}
        fixed = {other: functions(self.table.variables[other], x) for other, x in at.items()}
        form_covariance = np.zeros((len(values), len(values)))
        if error := self.errors.get(j):
            own = self._rows(error.parameters, fixed, outputs)
            form_covariance = own @ error.covariance @ own.T
        places = self.places[j]
        rows = self._rows([self.fit.parameters[place] for place in places], fixed, outputs)
        covariance = rows @ self.fit.covariance[np.ix_(places, places)] @ rows.T + form_covariance
        weights = np.zeros((len(values), len(self.fit.parameters)))
        weights[:, places] = rows
        return Profile(self.fit, weights, covariance, self.runaway)
