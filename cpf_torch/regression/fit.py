"""Maximum likelihood by Newton's method, and the covariance of the estimates."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy import special

from cpf_torch.errors import TrainingError
from cpf_torch.regression.likelihood import Likelihood
from cpf_torch.regression.newton import TOLERANCE, minimum
from cpf_torch.regression.parameters import Parameter, output_pattern

# This ridge is far too weak to move an estimate that exists. It stops one that separation sends to infinity,
# and it shows which those are: their variance comes from the ridge, and not from the data.
RIDGE = 1e-4
# The ridge's share of the variance is about 1 under collinearity, 0.1 under separation, and otherwise below
# 1e-4 times the variance itself.
UNIDENTIFIED = 0.005
MAX_TURNS = 200  # between the coefficients and the outcome's own parameters. A dispersion takes about four
CONFIDENCE = 0.95
# A spline's bias gathers at its sharpest bends, while the Bayesian covariance spreads it over the whole curve.
# With all of it, contrasts between quartiles are covered 97% to 98% of the time.
BIAS_SHARE = 0.5
MAX_PULLS = 10  # fits for a profile's limit, which usually takes a few
PROFILE_TOLERANCE = 1e-3  # the limit is then right to three digits


class RegressionFit:
    """The coefficients of `parameters`, whose columns are `matrix` (N, m), and what is known of their error.

    Half of each coefficient's square, times its entry of `penalties`, is added to the loss. The covariance then
    allows for the shrinkage, and lies between the sampling covariance and the Bayesian one.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        parameters: list[Parameter],
        matrix: np.ndarray,
        start: np.ndarray,
        penalties: np.ndarray | None = None,
    ) -> None:
        self.penalties = np.zeros(len(parameters)) if penalties is None else penalties
        self._ridge = RIDGE + self.penalties
        self.likelihood, self.parameters, self.matrix = likelihood, parameters, matrix
        self.place = {parameter: place for place, parameter in enumerate(parameters)}
        self.pattern = output_pattern(parameters, likelihood.outputs)
        self.coefficients, information = self._maximum(start)
        self.eta = self._eta(self.coefficients)
        self.inverse = np.linalg.inv(information)
        self.dispersion = self.likelihood.dispersion(self.eta, self.effective_count())

    def effective_count(self, places: list[int] | slice = slice(None)) -> float:
        """The number of coefficients, where a penalised one counts by the share of it that the data decide."""
        return float((1 - self.inverse.diagonal() * self.penalties)[places].sum())

    def _eta(self, coefficients: np.ndarray) -> np.ndarray:
        return self.matrix @ (coefficients[:, None] * self.pattern)

    def _penalised_loss(self, coefficients: np.ndarray) -> float:
        return self.likelihood.loss(self._eta(coefficients)) + self.penalties @ np.square(coefficients) / 2

    def _newton(self, coefficients: np.ndarray, tilt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The minimum of the loss plus `tilt` times the coefficients, and the information there."""

        likelihood, columns = self.likelihood, (self.matrix, self.pattern)
        return minimum(
            lambda point: likelihood.loss(self._eta(point)) + (self._ridge * point / 2 + tilt) @ point,
            lambda point: likelihood.slope(self._eta(point), *columns) + self._ridge * point + tilt,
            lambda point: likelihood.hessian(self._eta(point), *columns) + np.diag(self._ridge),
            coefficients,
        )

    def _maximum(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`_newton`, in turn with the outcome's own parameters if it has any."""
        for _ in range(MAX_TURNS):
            coefficients, information = self._newton(coefficients, np.zeros(len(coefficients)))
            eta, before = self._eta(coefficients), self.likelihood
            if (outcome := before.outcome.fitted_around(torch.from_numpy(eta))) is before.outcome:
                return coefficients, information
            self.likelihood = Likelihood(outcome)
            if abs(self.likelihood.loss(eta) - before.loss(eta)) < TOLERANCE:
                break
        information = self.likelihood.information(eta, self.matrix, self.pattern)
        return coefficients, information + np.diag(self._ridge)

    def in_windows(self, cuts: Sequence[float]) -> "RegressionFit":
        """The same fit, with its likelihood split into windows of time."""
        other, likelihood = copy.copy(self), Likelihood(self.likelihood.outcome.with_cuts(cuts))
        other.likelihood, other.pattern = likelihood, output_pattern(self.parameters, likelihood.outputs)
        other.eta = other._eta(self.coefficients)
        return other

    def start_for(self, parameters: Sequence[Parameter]) -> np.ndarray:
        """These coefficients, in the order of another model's parameters, with 0 for those that are new."""
        return np.append(self.coefficients, 0.0)[[self.place.get(each, -1) for each in parameters]]

    @cached_property
    def is_robust(self) -> bool:
        """Whether the covariance is a sandwich."""
        return self.likelihood.needs_sandwich(self.eta, self.matrix, self.inverse)

    @cached_property
    def covariance(self) -> np.ndarray:
        shrinkage = (
            self.inverse * self.penalties @ self.inverse
        )  # the squared bias, if the penalty is a true prior
        if not self.is_robust:
            return self.dispersion * (self.inverse - (1 - BIAS_SHARE) * shrinkage)
        sandwich = self.likelihood.sandwich(
            self.eta, self.matrix, self.pattern, self.inverse, self.effective_count()
        )
        return sandwich + BIAS_SHARE * self.dispersion * shrinkage

    @cached_property
    def critical_value(self) -> float:
        """How many standard errors an interval reaches to each side."""
        freedom = self.likelihood.degrees_of_freedom(self.effective_count())
        return float(special.stdtrit(freedom, (1 + CONFIDENCE) / 2))

    def unidentified(self, contrasts: np.ndarray) -> np.ndarray:
        """For each row of `contrasts`, whether the data leave it infinite or undetermined."""
        if RIDGE * np.trace(self.inverse) < UNIDENTIFIED:  # no direction is
            return np.zeros(len(contrasts), dtype=bool)
        response = contrasts @ self.inverse
        return RIDGE * np.square(response).sum(1) > UNIDENTIFIED * (response * contrasts).sum(1)

    def p_value(self, parameters: Sequence[Parameter]) -> float:
        """Wald's test that these coefficients are all 0."""
        places = [self.place[parameter] for parameter in parameters]
        own, covariance = self.coefficients[places], self.covariance[np.ix_(places, places)]
        chi_square = own @ np.linalg.pinv(covariance, hermitian=True) @ own
        return float(special.chdtrc(self.effective_count(places), chi_square))

    def profile_limit(self, contrast: np.ndarray) -> float:
        """The finite end of the likelihood-ratio interval of a contrast whose estimate is infinite, or NaN.

        Adding a multiple of the contrast to the loss moves the minimum along the contrast's profile.
        """
        direction = np.sign(contrast @ self.coefficients) * contrast
        least, allowed = self._penalised_loss(self.coefficients), special.chdtri(1, 1 - CONFIDENCE) / 2
        # The secant method, on logarithms. For a level with no events, the loss rises by about the pull.
        reached, log_pull, slope, before = self.coefficients, math.log(allowed), 1.0, None
        for _ in range(MAX_PULLS):
            try:
                reached = self._newton(reached, math.exp(log_pull) * direction)[0]
            except TrainingError:
                break
            excess = math.log(max(self._penalised_loss(reached) - least, RIDGE) / allowed)
            if abs(excess) < PROFILE_TOLERANCE:
                return float(contrast @ reached)
            if before:
                slope = max((excess - before[1]) / (log_pull - before[0]), 1.0)
            before, log_pull = (log_pull, excess), log_pull - excess / slope
        return math.nan
