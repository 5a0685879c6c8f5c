"""An outcome's likelihood as a function of a regression's coefficients, in NumPy and on the CPU.

`matrix` (N, m) has a column for each coefficient, and `pattern` (m, outputs) says which outputs it feeds.
"""

import math

import numpy as np
from torch import from_numpy

from cpf_torch.errors import TrainingError
from cpf_torch.outcomes import Outcome
from cpf_torch.regression.parameters import EVERY_OUTPUT

LEAST_DISPERSION = 1e-8  # of the outcome's variance, so that a noiseless fit finds no curves in rounding
UNEQUAL_NOISE = 3.0  # standard errors of a correlation: rare by chance, even over many coefficients


class Likelihood:
    """It has an output for each of the outcome's, or for each window of time between its `cuts`."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome, self.outputs = outcome, outcome.n_outputs * (len(outcome.cuts) + 1)
        # Each column has a coefficient for each of these.
        several = range(outcome.reference_outputs, outcome.n_outputs)
        self.free_outputs = several if outcome.n_outputs > 1 else [EVERY_OUTPUT]
        self.events, self.event_word = outcome.information_count()
        self.has_design = outcome.clusters is not None or outcome.weights is not None
        self.has_noise = outcome.is_least_squares  # if the variance is not free, an estimate can be infinite

    def loss(self, eta: np.ndarray) -> float:
        return float(self.outcome.loss(from_numpy(eta)))

    def residuals(self, eta: np.ndarray) -> np.ndarray:
        """(N, outputs): minus the gradient in eta."""
        return -self.outcome.derivatives(from_numpy(eta))[0].numpy()

    def slope(self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        """The gradient of the loss in the coefficients."""
        return -((matrix.T @ self.residuals(eta)) * pattern).sum(1)

    def hessian(self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        """Of the loss in the coefficients, with the outcome's own parameters held."""
        return self.outcome.hessian(*map(from_numpy, (eta, matrix, pattern))).numpy()

    def information(
        self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray, *, exact: bool = True
    ) -> np.ndarray:
        """With the outcome's own parameters profiled out. One that is not `exact` serves to choose terms."""
        return self.outcome.efficient_information(
            *map(from_numpy, (eta, matrix, pattern)), exact=exact
        ).numpy()

    def cluster_scores(self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        """(clusters, m): each independent unit's part of the score."""
        by_row = self.outcome.efficient_scores(*map(from_numpy, (eta, matrix, pattern)))
        return self.outcome.cluster_sums(by_row).numpy()

    def sandwich(
        self,
        eta: np.ndarray,
        matrix: np.ndarray,
        pattern: np.ndarray,
        inverse: np.ndarray,
        coefficients: float,
    ) -> np.ndarray:
        """The robust covariance: the Gram matrix of how far each independent unit moves the estimates.

        A unit pulls the fit towards itself, which hides part of its error. With H its own information, its
        influence is multiplied by 1 + inverse H / 2, the first order of Bell and McCaffrey's correction.
        """
        outcome, influence = self.outcome, self.cluster_scores(eta, matrix, pattern) @ inverse
        if outcome.compares_rows:
            # A unit has no information of its own then. Each coefficient hides about one unit's worth of error.
            units = outcome.n_clusters
            return influence.T @ influence * units / (units - min(coefficients, units / 2))
        by_row = influence if outcome.clusters is None else influence[outcome.clusters.numpy()]
        pull = outcome.derivatives(from_numpy(eta))[1].numpy() * ((matrix * by_row) @ pattern)
        influence += outcome.cluster_sums(from_numpy(matrix * (pull @ pattern.T))).numpy() @ inverse / 2
        return influence.T @ influence

    def needs_sandwich(self, eta: np.ndarray, matrix: np.ndarray, inverse: np.ndarray) -> bool:
        """With a design; or where the noise is larger, or smaller, in the rows on which some coefficient rests."""
        if self.has_design or self.outcome.is_quasi:
            return True
        if self.outcome.may_be_quasi:
            return self._misjudges_variance(eta, matrix, inverse)
        if not self.has_noise:
            return False
        noise, reliance = np.square(self.residuals(eta))[:, 0], np.square(matrix @ inverse[:, 1:])
        noise, reliance = noise - noise.mean(), reliance - reliance.mean(0)
        chance = noise.std() * np.linalg.norm(reliance, axis=0)
        return bool((np.abs(noise @ reliance) > UNEQUAL_NOISE * chance).any())

    def _misjudges_variance(self, eta: np.ndarray, matrix: np.ndarray, inverse: np.ndarray) -> bool:
        """Whether the squared scores stray from the curvature, in the rows on which some coefficient rests."""
        gradient, curvature = (part.numpy() for part in self.outcome.derivatives(from_numpy(eta)))
        reliance = np.square(matrix @ inverse)
        excess = (np.square(gradient) - curvature) * reliance
        # A few wild counts would hide behind their own spread, so it counts for no more than that of normal scores.
        normal = math.sqrt(2) * np.linalg.norm(curvature * reliance, axis=0)
        chance = np.minimum(np.linalg.norm(excess, axis=0), normal)
        return bool((np.abs(excess.sum(0)) > UNEQUAL_NOISE * chance).any())

    def dispersion(self, eta: np.ndarray, coefficients: float) -> float:
        if not self.has_noise:
            return 1.0
        if coefficients >= len(eta):
            raise TrainingError(f"it has {coefficients:,.0f} coefficients for {len(eta):,} rows")
        mean_square = 2 * self.loss(eta) / float(self.outcome.row_weights().sum())
        return max(mean_square * len(eta) / (len(eta) - coefficients), LEAST_DISPERSION)

    def degrees_of_freedom(self, coefficients: float) -> float:
        between = math.inf if self.outcome.clusters is None else self.outcome.n_clusters - 1
        return min(between, len(self.outcome) - coefficients) if self.has_noise else between
