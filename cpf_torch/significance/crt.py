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
from cpf_torch.significance.full_fit import FullFit, Residuals
from cpf_torch.significance.gaps import Gaps, RowsUsed
from cpf_torch.significance.inputs import Inputs
from cpf_torch.significance.neighbours import Neighbours
from cpf_torch.significance.nuisance import Nuisance
from cpf_torch.significance.projection import Projection, SharedBasis
from cpf_torch.significance.remainder import Remainder
from cpf_torch.significance.score_test import ScoreTests
from cpf_torch.significance.smoother import Project
from cpf_torch.significance.tails import Combination, best_of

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
PRODUCT_SHARES = (0.8, 0.2)  # of that weight: for pairs, and for products of three inputs or with a parabola
# With fewer events (or rows) than this, a curve can seldom be told from a line, and the line gets more weight.
AMPLE_EVENTS = 250
WORTH_CONFIRMING = 0.2  # a larger p-value is selected at no usual target
MASKINGS = 4  # each leaves about the share of rows that are masked, of the error before it
JOINT_WEIGHT = 0.6  # of all lines at once, where there are several: the levels of a category, or a group
MOST_JOINT = 64  # inputs. More get a line and a parabola each, and no joint test or products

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
        self.outputs, design = outcome.n_outputs, outcome.design
        self.fit = FullFit(inputs, outcome, fit)
        self.root_weights = None if self.fit.weights is None else self.fit.weights.sqrt()
        nuisance = Nuisance(inputs, self.fit, design.clusters, strata)
        self.shared = SharedBasis(*nuisance.shared_columns(), self.root_weights, strata)
        self.neighbours = Neighbours(nuisance)
        whole = Projection(self.shared, np.zeros((1, 0), dtype=int), 0 * self.fit.residual[None, :1]).of(0)
        unexplained = whole(self._weighted(self.fit.residual[: self.outputs]))
        self.remainder = Remainder(inputs, self.fit, self.shared, unexplained, whole)
        self.gaps = None if inputs.gaps is None else Gaps(inputs, self.fit)
        self.clustering = None if design.clusters is None else Clustering(design, self.shared)
        self.curve_share = min(1.0, outcome.information_count()[0] / AMPLE_EVENTS) ** 2

    def rows_used(self, group: int) -> RowsUsed:
        """What the test of a group rests on."""
        if self.gaps is None:
            return RowsUsed(self.inputs.rows, self.inputs.rows, [])
        return self.gaps.allowance(self._on_device(self.inputs.members[group][None])).rows_used()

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
        """(H,) p-values for the inputs `own` (H, k). A small one is found again, clear of any remainder."""
        local = self.neighbours.basis(own, self._on_device(own))
        residuals = self.fit.residuals_without(own, local.columns)
        p_values, unexplained, projection = self._joined_test(own, local.columns, residuals)
        for place in np.flatnonzero((p_values < WORTH_CONFIRMING).cpu().numpy()).tolist():
            one, project = slice(place, place + 1), projection.of(place)
            clear = self.remainder.clearing(own[place], local.closeness[place], unexplained[place], project)
            if clear is not None:
                confirmed = self._joined_test(own[one], local.columns[one], residuals.of(one), clear)[0]
                p_values[one] = confirmed.nan_to_num(1)
        return p_values

    def _on_device(self, own: np.ndarray) -> Tensor:
        return torch.from_numpy(own).to(self.inputs.z.device)

    def _joined_test(
        self, own: np.ndarray, local: Tensor, residuals: Residuals, clear: Project | None = None
    ) -> tuple[Tensor, Tensor, Projection]:
        """The tests of every shape, joined, with the columns `local` added to the nuisance basis.

        Returns the p-values (H,), what the projection left of the residuals (H, outputs, N), and the projection.
        """
        inputs, count, functions = self.inputs, own.shape[1], self._functions(own)
        tested = self._on_device(own)
        projection = Projection(self.shared, own, self._weighted(local))
        unexplained = projection(self._weighted(residuals.values))
        allowance = None if self.gaps is None else self.gaps.allowance(tested)
        reliable = None if allowance is None else allowance.rows
        if reliable is not None:
            residuals = residuals.among(reliable)
        design = self.root_weights, self.clustering
        tests = ScoreTests(residuals.first(self.outputs), unexplained[:, : self.outputs], projection, *design)
        plan = [(tests, *test) for test in SHAPE_TESTS.values()]
        if unexplained.shape[1] > self.outputs:
            over_time = ScoreTests(residuals, unexplained, projection, *design)
            plan += [(over_time, *test) for test in CHANGING_TESTS.values()]

        joined, factors = Combination(), []
        size = max(1, MOST_BATCH_ENTRIES // (len(own) * functions * inputs.rows))
        for chosen in tested.split(size, 1):
            left = self._left(chosen, functions, projection, reliable, clear)
            factors.append(left[:, :, :2].clone())
            columns = tests.orthonormal(left)
            for against, taken, weight in plan:
                is_line = against is tests and taken.stop == 1
                if taken.stop <= functions:
                    share = 1 if is_line else self.curve_share
                    joined.add(against.p_values(columns[:, :, taken]), weight * share / count)
        if count <= MOST_JOINT:
            left = torch.cat(factors, 1)
            if len(inputs) > count:
                for p_value, share in self._product_tests(own, tested, left, tests, clear):
                    joined.add(p_value, share * PRODUCT_WEIGHT * self.curve_share)
            if count > 1:
                joined.add(tests.p_values(tests.orthonormal(left[:, None, :, 0])), JOINT_WEIGHT)
        p_values = joined.p_value() if allowance is None else allowance.discounted(joined.p_value())
        return p_values, unexplained[:, : self.outputs], projection

    def _left(
        self,
        chosen: Tensor,
        functions: int,
        projection: Projection,
        reliable: Tensor | None,
        clear: Project | None,
    ) -> Tensor:
        """(H, k, functions, N): what the projection leaves of each input's functions, on the rows that it may use."""
        left = projection(self._weighted(self.inputs.functions(chosen, functions)))
        left = self._on_used_rows(left, chosen, projection, reliable)
        return left if clear is None else self._on_used_rows(clear(left), chosen, projection, reliable)

    def _on_used_rows(
        self, left: Tensor, chosen: Tensor, projection: Projection, reliable: Tensor | None
    ) -> Tensor:
        if reliable is None or (missing := self.inputs.missing(chosen)) is None:
            return left
        used = (reliable[:, None] & ~missing)[:, :, None]
        # Masking and projecting in turn comes to a projection on those rows alone.
        for _ in range(1 if reliable.all() else MASKINGS):
            left = projection(left * used)
        return left

    def _product_tests(
        self, own: np.ndarray, tested: Tensor, left: Tensor, tests: ScoreTests, clear: Project | None
    ) -> Iterator[tuple[Tensor, float]]:
        """The p-value (H, 1) of each most promising product, allowing for the search, and its share.

        `left` (H, k, 1 or 2, N) is what the projection left of each tested line and parabola. That has mean
        zero given the other columns, so its product with them cannot stand in for an effect of theirs.
        """
        inputs, count = self.inputs, own.shape[1]
        # Each line times every other input, ranked by a sandwich statistic on a sample of the rows.
        rows = inputs.sample_rows
        terms = (left[:, :, :1, rows] * tests.values[:, None, :, rows]).float()  # (H, k, C, n)
        scores = (terms @ inputs.sample.T).square_().sum(2)
        variances = terms.square().sum(2) @ inputs.sample_squares.T
        promise = scores.div_(variances.clamp_(min=1e-30))
        promise.scatter_(2, tested[:, None].expand(-1, count, -1), -1)
        best, every = promise.flatten(1).argmax(1), torch.arange(len(own), device=left.device)
        products = [left[every, best // len(inputs), 0] * inputs.z[best % len(inputs)]]
        tries: list[Tensor | float] = [count * (len(inputs) - count)]
        if cofactors := self.fit.strongest_products(own, higher=True):
            power = cofactors.power.clamp(max=left.shape[2] - 1)  # a binary input has no parabola
            products.append(left[every, cofactors.member, power] * cofactors.values)
            # The fit chose among the tested lines and parabolas, each times one or two of all the others.
            choices = torch.where(cofactors.count == 1, 2 * len(inputs), math.comb(2 * len(inputs), 2))
            tries.append(4 * count * choices)
        columns = tests.projection(torch.stack(products, 1))[:, :, None]
        p_values = tests.p_values(tests.orthonormal(columns if clear is None else clear(columns)))
        for place, (count, share) in enumerate(zip(tries, PRODUCT_SHARES, strict=False)):
            yield best_of(p_values[:, place], count)[:, None], share
