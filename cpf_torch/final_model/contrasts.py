"""Differences in the linear predictor between values of one variable."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from cpf_torch.final_model.variables import BasisTable, functions
from cpf_torch.regression.fit import RegressionFit
from cpf_torch.regression.parameters import Factor, Parameter, output_pattern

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


class Profiles:
    """Makes the profiles of one fit."""

    def __init__(self, fit: RegressionFit, table: BasisTable) -> None:
        self.fit, self.table = fit, table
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
        places = self.places[j]
        rows = self._rows([self.fit.parameters[place] for place in places], fixed, outputs)
        covariance = rows @ self.fit.covariance[np.ix_(places, places)] @ rows.T
        weights = np.zeros((len(values), len(self.fit.parameters)))
        weights[:, places] = rows
        return Profile(self.fit, weights, covariance, self.runaway)
