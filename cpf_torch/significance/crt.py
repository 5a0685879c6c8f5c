"""The p-value that some inputs say nothing more about the outcome, given all the others.

This is the distilled conditional randomization test of Liu, Katsevich, Janson and Ramdas, in score form. The
outcome is distilled into the residuals of a fit without the inputs. These are tested against what the other
columns leave of the inputs' lines, curves and products, and the tests are joined into one.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from cpf_torch.outcomes import Outcome
from cpf_torch.regression.bases import N_BASIS
from cpf_torch.regression.terms import FittedTerms
from cpf_torch.significance.clustered_rows import Clustering
from cpf_torch.significance.full_fit import FullFit
from cpf_torch.significance.inputs import Inputs
from cpf_torch.significance.neighbours import Neighbours
from cpf_torch.significance.nuisance import Nuisance
from cpf_torch.significance.projection import Projection, SharedBasis
from cpf_torch.significance.score_test import ScoreTests
from cpf_torch.significance.tails import best_of, cauchy_combination

# Which of the basis functions each test of an input takes, and its weight: about the prior's for such a shape.
SHAPE_TESTS = {
    "line": (slice(0, 1), 0.5),
    "parabola": (slice(1, 2), 0.15),
    "smooth curve": (slice(0, 4), 0.15),
    "any curve": (slice(0, N_BASIS), 0.1),
}
# For an effect on the hazard that changes with time. They see a steady effect too, with more degrees of freedom.
CHANGING_TESTS = {"line": (slice(0, 1), 0.1), "line and parabola": (slice(0, 2), 0.03)}
PRODUCT_WEIGHT = 0.1
HIGHER_PRODUCT_SHARE = 0.2  # of that weight, for products of three inputs and products with a parabola
JOINT_WEIGHT = 0.6  # of all lines at once, where there are several: the levels of a category, or a group
MOST_JOINT = 64  # inputs. More get a line and a parabola each, and no joint test or products
# The Cauchy combination is exact for independent or identical tests. In between, as here, it runs up to a
# tenth too small at levels such as 0.05 and 0.005.
DEPENDENCE_MARGIN = 1.1

# Entries in the columns of one batch. A small batch stays in the cache. A tall table needs a few hypotheses
# at a time all the same, or each pass over the shared basis does too little work.
BATCH_ENTRIES, MOST_BATCH_ENTRIES, LEAST_BATCH = 2**21, 2**24, 8


class ConditionalTests:
    """From one fit of the outcome to all inputs, `p_values` tests any sets of them."""

    def __init__(
        self, inputs: Inputs, outcome: Outcome, fit: FittedTerms, strata: Tensor | None = None
    ) -> None:
        """`strata` (N,) labels sets of rows with a mean of their own, where they are too many to be inputs."""
        self.inputs = inputs
        self.curved = inputs.curved.cpu().numpy()
        self.outputs, weights, clusters = outcome.n_outputs, outcome.weights, outcome.clusters
        self.root_weights = None if weights is None else weights.sqrt()
        self.fit = FullFit(inputs, outcome, fit)
        nuisance = Nuisance(inputs, self.fit, clusters, strata)
        self.shared = SharedBasis(*nuisance.shared_columns(), self.root_weights, strata)
        self.neighbours = Neighbours(nuisance)
        self.clustering = None if clusters is None else Clustering(outcome.design, self.shared)

    def p_values(
        self, hypotheses: Sequence[np.ndarray], advance: Callable[[int], object] = int
    ) -> np.ndarray:
        """One for each array of inputs. It is NaN where the other columns leave nothing to test."""
        p_values = np.full(len(hypotheses), np.nan)
        for places in self._batches(hypotheses):
            own = np.stack([hypotheses[place] for place in places])
            p_values[places] = self._test(own).cpu().numpy()
            advance(len(places))
        return p_values

    def _functions(self, own: np.ndarray) -> int:
        if not self.curved[own].any():
            return 1
        return N_BASIS if own.shape[-1] <= MOST_JOINT else 2

    def _batches(self, hypotheses: Sequence[np.ndarray]) -> Iterator[list[int]]:
        """The places of hypotheses that are alike enough to be stacked."""
        alike = defaultdict(list)
        is_clear = np.isin(np.arange(len(self.inputs)), self.fit.holds)
        for place, own in enumerate(hypotheses):
            alike[len(own), self._functions(own), is_clear[own].any()].append(place)
        for (count, functions, _), places in alike.items():
            entries = self.inputs.rows * (count * functions + N_BASIS + self.neighbours.line_count)
            size = max(1, BATCH_ENTRIES // entries, min(LEAST_BATCH, MOST_BATCH_ENTRIES // entries))
            yield from (places[start : start + size] for start in range(0, len(places), size))

    def _weighted(self, columns: Tensor) -> Tensor:
        return columns if self.root_weights is None else columns * self.root_weights

    def _test(self, own: np.ndarray) -> Tensor:
        """(H,) p-values for the inputs `own` (H, k)."""
        inputs, count, functions = self.inputs, own.shape[1], self._functions(own)
        tested = torch.from_numpy(own).to(inputs.z.device)
        local = self.neighbours.basis(own, tested)
        projection = Projection(self.shared, own, self._weighted(local.columns))
        residuals = self.fit.residuals_without(own, local.columns)
        unexplained = projection(self._weighted(residuals.values))
        design = self.root_weights, self.clustering
        tests = ScoreTests(residuals.first(self.outputs), unexplained[:, : self.outputs], projection, *design)
        plan = [(tests, *test) for test in SHAPE_TESTS.values()]
        if unexplained.shape[1] > self.outputs:
            over_time = ScoreTests(residuals, unexplained, projection, *design)
            plan += [(over_time, *test) for test in CHANGING_TESTS.values()]

        p_values, weights, factors = [], [], []
        size = max(1, MOST_BATCH_ENTRIES // (len(own) * functions * inputs.rows))
        for chosen in tested.split(size, 1):
            left = projection(self._weighted(inputs.functions(chosen, functions)))  # (H, k, functions, N)
            if inputs.gaps is not None and local.unreliable is not None:
                # An input is tested on the rows in which it and its close partners were measured.
                reliable = ~(inputs.gaps[inputs.source[chosen]] | local.unreliable[:, None])
                left = projection(left * reliable[:, :, None])
            factors.append(left[:, :, :2].clone())
            columns = tests.orthonormal(left)
            for against, taken, weight in plan:
                if taken.stop <= functions:
                    p_values.append(against.p_values(columns[:, :, taken]))
                    weights += [weight / count] * chosen.shape[1]
        if count <= MOST_JOINT:
            left = torch.cat(factors, 1)
            p_values.append(self._product_test(own, tested, left, tests))
            weights.append(PRODUCT_WEIGHT)
            if count > 1:
                p_values.append(tests.p_values(tests.orthonormal(left[:, None, :, 0])))
                weights.append(JOINT_WEIGHT)
        joined = torch.cat(p_values, 1)
        return DEPENDENCE_MARGIN * cauchy_combination(joined, joined.new_tensor(weights))

    def _product_test(self, own: np.ndarray, tested: Tensor, left: Tensor, tests: ScoreTests) -> Tensor:
        """(H, 1): of the most promising product, allowing for the search.

        `left` (H, k, 1 or 2, N) is what the projection left of each tested line and parabola. That has mean
        zero given the other columns, so its product with them cannot stand in for an effect of theirs.
        """
        inputs, count = self.inputs, own.shape[1]
        if len(inputs) == count:
            return torch.full_like(left[:, :1, 0, 0], torch.nan)
        # Each line times every other input, ranked by a sandwich statistic on a sample of the rows.
        rows = inputs.sample_rows
        terms = (left[:, :, :1, rows] * tests.values[:, None, :, rows]).float()  # (H, k, C, n)
        scores = (terms @ inputs.sample.T).square_().sum(2)
        variances = terms.square().sum(2) @ inputs.sample_squares.T
        promise = scores.div_(variances.clamp_(min=1e-30))
        promise.scatter_(2, tested[:, None].expand(-1, count, -1), -1)
        best, every = promise.flatten(1).argmax(1), torch.arange(len(own), device=left.device)
        products = [left[every, best // len(inputs), 0] * inputs.z[best % len(inputs)]]
        tries: list[Tensor | float] = [count * (len(inputs) - count) / (1 - HIGHER_PRODUCT_SHARE)]
        if cofactors := self.fit.strongest_products(own, higher=True):
            power = cofactors.power.clamp(max=left.shape[2] - 1)  # a binary input has no parabola
            products.append(left[every, cofactors.member, power] * cofactors.values)
            # The fit chose among the tested lines and parabolas, each times one or two of all the others.
            choices = torch.where(cofactors.count == 1, 2 * len(inputs), math.comb(2 * len(inputs), 2))
            tries.append(2 * count * choices / (HIGHER_PRODUCT_SHARE / 2))
        columns = tests.orthonormal(tests.projection(torch.stack(products, 1))[:, :, None])
        p_values = [best_of(*test) for test in zip(tests.p_values(columns).T, tries, strict=True)]
        return p_values[0].fmin(p_values[-1])[:, None]
