"""An outcome's likelihood as a function of a regression's coefficients, in NumPy and on the CPU.

`matrix` (N, m) has a column for each coefficient, and `pattern` (m, outputs) says which outputs it feeds.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import softmax

from cpf_torch.errors import TrainingError
from cpf_torch.outcomes import Outcome
from cpf_torch.outcomes.survival import TimeToEvent
from cpf_torch.results.estimates import EVERY_OUTPUT

LEAST_DISPERSION = 1e-8  # of the outcome's variance, so that a noiseless fit finds no curves in rounding
UNEQUAL_NOISE = 3.0  # standard errors of a correlation: rare by chance, even over many coefficients


class Likelihood(ABC):
    outputs = 1
    free_outputs: Sequence[int] = (EVERY_OUTPUT,)  # each column has a coefficient for each of these
    events: int  # what limits the number of coefficients
    event_word = "events"
    has_noise = False  # whether the variance is free. If it is not, an estimate can be infinite

    def __init__(self, outcome: Outcome) -> None:
        self.outcome, self.has_intercept = outcome, outcome.has_intercept
        self.has_design = outcome.clusters is not None or outcome.weights is not None

    def loss(self, eta: np.ndarray) -> float:
        return float(self.outcome.loss(torch.from_numpy(eta)))

    def residuals(self, eta: np.ndarray) -> np.ndarray:
        """(N, outputs): minus the gradient in eta."""
        return -self.outcome.derivatives(torch.from_numpy(eta))[0].numpy()

    def slope(self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        """The gradient of the loss in the coefficients."""
        return -((matrix.T @ self.residuals(eta)) * pattern).sum(1)

    @abstractmethod
    def information(self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        """The Hessian of the loss in the coefficients."""

    def working_information(self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        """`information`, or a close upper bound that is cheaper. It is for choosing terms, not for intervals."""
        return self.information(eta, matrix, pattern)

    @abstractmethod
    def _row_scores(self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray) -> np.ndarray: ...

    def _by_cluster(self, values: np.ndarray) -> np.ndarray:
        return self.outcome.cluster_sums(torch.from_numpy(values)).numpy()

    def cluster_scores(self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        """(clusters, m): each independent unit's part of the score."""
        return self._by_cluster(self._row_scores(eta, matrix, pattern))

    def influence(
        self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray, inverse: np.ndarray
    ) -> np.ndarray:
        """(clusters, m): how far each unit moves the estimates. Its Gram matrix is the sandwich covariance."""
        # Each coefficient hides about one unit's worth of error. With many, few vary between units alone.
        units = self.outcome.n_clusters
        inflation = units / (units - min(len(inverse), units / 2))
        return self.cluster_scores(eta, matrix, pattern) @ inverse * math.sqrt(inflation)

    def dispersion(self, eta: np.ndarray, coefficients: int) -> float:
        return 1.0

    def needs_sandwich(self, eta: np.ndarray, matrix: np.ndarray, inverse: np.ndarray) -> bool:
        return self.has_design

    def degrees_of_freedom(self, coefficients: int) -> float:
        return math.inf if self.outcome.clusters is None else self.outcome.n_clusters - 1


class RowLikelihood(Likelihood):
    """A sum over rows, with an explicit intercept."""

    def _curvature(self, eta: np.ndarray) -> np.ndarray:
        return self.outcome.derivatives(torch.from_numpy(eta))[1].numpy()

    def information(self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        weighted = matrix * np.sqrt(self._curvature(eta))
        return weighted.T @ weighted

    def _row_scores(self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        return matrix * (self.residuals(eta) @ pattern.T)

    def influence(
        self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray, inverse: np.ndarray
    ) -> np.ndarray:
        """A unit pulls the fit towards itself, which hides part of its error.

        With H its own information, its influence is multiplied by 1 + inverse H / 2, which is the first
        order of Bell and McCaffrey's correction.
        """
        influence = self.cluster_scores(eta, matrix, pattern) @ inverse
        clusters = self.outcome.clusters
        by_row = influence if clusters is None else influence[clusters.numpy()]
        pull = self._curvature(eta) * ((matrix * by_row) @ pattern)
        return influence + self._by_cluster(matrix * (pull @ pattern.T)) @ inverse / 2


class Linear(RowLikelihood):
    event_word = "rows"
    has_noise = True

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        self.events = len(outcome)

    def dispersion(self, eta: np.ndarray, coefficients: int) -> float:
        if coefficients >= len(eta):
            raise TrainingError(f"it has {coefficients:,} coefficients for {len(eta):,} rows")
        mean_square = 2 * self.loss(eta) / float(self.outcome.row_weights().sum())
        return max(mean_square * len(eta) / (len(eta) - coefficients), LEAST_DISPERSION)

    def needs_sandwich(self, eta: np.ndarray, matrix: np.ndarray, inverse: np.ndarray) -> bool:
        """Also where the noise is larger, or smaller, in the rows on which some coefficient rests."""
        if self.has_design:
            return True
        noise, reliance = np.square(self.residuals(eta))[:, 0], np.square(matrix @ inverse[:, 1:])
        noise, reliance = noise - noise.mean(), reliance - reliance.mean(0)
        chance = noise.std() * np.linalg.norm(reliance, axis=0)
        return bool((np.abs(noise @ reliance) > UNEQUAL_NOISE * chance).any())

    def degrees_of_freedom(self, coefficients: int) -> float:
        return min(super().degrees_of_freedom(coefficients), len(self.outcome) - coefficients)


class Logistic(RowLikelihood):
    event_word = "rows outside the commonest class"

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        self.events = len(outcome) - int(outcome.targets[0].bincount().max())


class Multinomial(Logistic):
    """The first class's logit stays at 0."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        self.outputs, self.free_outputs = outcome.n_outputs, range(1, outcome.n_outputs)

    def information(self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        """With the terms across classes, which the outcome's own `information` leaves out."""
        probability, root_weight = softmax(eta, axis=1), np.sqrt(self.outcome.row_weights().numpy())[:, None]
        across = matrix * root_weight * (probability @ pattern.T)
        information = -across.T @ across
        for output in self.free_outputs:
            own = np.flatnonzero(pattern[:, output])
            within = matrix[:, own] * root_weight * np.sqrt(probability[:, [output]])
            information[np.ix_(own, own)] += within.T @ within
        return information


class PartialLikelihood(Likelihood):
    """Cox's or Fine and Gray's, with an output for each window of time between `cuts`."""

    outcome: TimeToEvent

    def __init__(self, outcome: TimeToEvent, cuts: Sequence[float] = ()) -> None:
        super().__init__(outcome)
        self.cuts, self.windows = list(cuts), outcome.windows(cuts) if cuts else [outcome]
        self.outputs, self.events = len(self.windows), int(outcome.of_interest.sum())

    def _by_window(self, eta: np.ndarray) -> list[tuple[TimeToEvent, torch.Tensor]]:
        return list(zip(self.windows, torch.from_numpy(eta).split(1, dim=1), strict=True))

    def loss(self, eta: np.ndarray) -> float:
        return sum(float(window.loss(own)) for window, own in self._by_window(eta))

    def residuals(self, eta: np.ndarray) -> np.ndarray:
        return -np.hstack([window.derivatives(own)[0].numpy() for window, own in self._by_window(eta)])

    def information(self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        return self._information(eta, matrix, pattern, exact=True)

    def working_information(self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        return self._information(eta, matrix, pattern, exact=False)

    def _information(
        self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray, exact: bool
    ) -> np.ndarray:
        information = np.zeros((len(pattern), len(pattern)))
        for (window, own), used in zip(self._by_window(eta), pattern.T > 0, strict=True):
            if used.any():
                basis = torch.from_numpy(matrix if used.all() else matrix[:, used])
                block = (window.information if exact else window.working_information)(own, basis)
                information[np.ix_(used, used)] += block[0].numpy()
        return information

    def _row_scores(self, eta: np.ndarray, matrix: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        scores = np.zeros_like(matrix)
        for (window, own), used in zip(self._by_window(eta), pattern.T > 0, strict=True):
            if used.any():
                scores[:, used] += window.score_residuals(own, torch.from_numpy(matrix[:, used]))[0].numpy()
        return scores

    def needs_sandwich(self, eta: np.ndarray, matrix: np.ndarray, inverse: np.ndarray) -> bool:
        """Fine and Gray's risk sets are weighted."""
        return self.has_design or self.outcome.competing is not None

    def log_baselines(self, eta: np.ndarray, times: np.ndarray, strata: np.ndarray) -> np.ndarray:
        """(windows, times): the log cumulative hazard at eta = 0, at each time in its own stratum."""
        places = torch.from_numpy(times), torch.from_numpy(strata)
        return np.stack(
            [each.risk_sets.log_baseline(own, *places).numpy() for each, own in self._by_window(eta)]
        )
