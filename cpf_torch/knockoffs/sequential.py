"""Sequential knockoffs for columns of any type: each is drawn given the others and the earlier knockoffs.

This is the sequential conditional independent pairs algorithm of Candès, Fan, Janson and Lv (2018), with
estimated conditionals. docs/samplers.md has its equations. It is many small steps, so it runs on the CPU.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cpf_torch._utils.progress import progress_bar
from cpf_torch.knockoffs.conditionals import draw_levels, draw_ordered
from cpf_torch.knockoffs.nonlinear import tree_fit
from cpf_torch.knockoffs.one_hot import join_one_hot, one_hot_blocks
from cpf_torch.knockoffs.partners import choose_partners, explained, nearest_columns, neighbours
from cpf_torch.knockoffs.ridge import LEAST_PENALTY, GrowingRidge, likeliest_penalty
from cpf_torch.knockoffs.row_scale import POWERS, find_row_scale, likeliest_power
from cpf_torch.knockoffs.s_matrix import NO_VARIANCE, ridged_cholesky
from cpf_torch.knockoffs.sampler import BaseFitted, BaseSampler, group_members, numpy_generator
from cpf_torch.regression.columns import regression_columns, two_valued

AMPLE_ROWS = 12  # per column: least squares then costs next to no power
PENALTY_SHARE = 0.3  # of the likeliest penalty, since too much shrinkage buys power with false discoveries
EXAMPLES = 64  # regressions that the penalty is chosen on
LEAST_SPREAD = 0.1  # of the mean absolute residual, since a spread near zero would inflate a donor's residual
TERMS_PER_COLUMN = 4  # that the mean and spread are searched over: a column, its knockoff, and their squares


class SequentialSampler(BaseSampler):
    """Knockoffs for continuous, skewed, zero-inflated, count, binary and categorical columns.

    Each knockoff column is a permutation of its original. It is approximately valid when each column
    depends on the others through a linear index of their normal scores, a scale that a row's columns
    share, and what boosted trees can learn beyond those.

    References:
        Candès, Fan, Janson and Lv (2018). Panning for gold: model-X knockoffs for high dimensional controlled
        variable selection. Journal of the Royal Statistical Society B 80, 551-577.

    Examples:
        >>> X = np.random.default_rng(0).poisson(3, size=(200, 4))
        >>> X_tilde = SequentialSampler().fit(X).draw(seed=0)
        >>> bool((np.sort(X_tilde, axis=0) == np.sort(X, axis=0)).all())
        True
    """

    title = "The sequential sampler"

    def __init__(self, *, progress: bool = False) -> None:
        self.progress = progress

    def _fit(self, X: Tensor, levels: list[int], groups: Tensor) -> BaseFitted:
        return FittedSequential(X, levels, groups, self.progress)


@dataclass(frozen=True)
class Unit:
    """What is drawn in one step: a column, or a one-hot block."""

    columns: list[int]  # of X
    rows: slice  # its regression columns, among those of its group
    ordered: bool  # or else it has unordered levels, or just two


@dataclass(frozen=True)
class Group:
    """Columns that are swapped together, and so are drawn without sight of each other's originals."""

    units: list[Unit]
    places: np.ndarray  # its regression columns
    neighbours: np.ndarray  # the regression columns that are most closely related to those


@dataclass(frozen=True)
class Regression:
    """A group, given all other columns and the earlier knockoffs. Rows are columns, with variance 1 at most."""

    scores: np.ndarray  # (the group's regression columns, N)
    index: np.ndarray  # their conditional means
    partners: np.ndarray  # (K, N) the columns that clearly predict them
    terms: np.ndarray  # (T, N) of unit length: what may scale the residuals


class FittedSequential(BaseFitted):
    name = "sequential"

    def __init__(self, X: Tensor, levels: list[int], groups: Tensor, progress: bool) -> None:
        self.device, self.progress = X.device, progress
        X, groups = X.cpu(), groups.cpu()
        self.X = X
        # A one-hot block is drawn as the category that it spells out, or each column would be a copy.
        blocks = one_hot_blocks(X, groups)
        self.one_hot, groups = join_one_hot(blocks, groups)
        self.groups = groups.to(self.device)  # the sets of columns that can be swapped with their knockoffs

        self.columns, places = regression_columns(X, levels)  # (width, N)
        self.places = [place.numpy() for place in places]
        self.ordered = (np.array(levels) <= 2) & ~two_valued(X).numpy()
        self.is_indicator = np.repeat(~self.ordered, [len(place) for place in places])
        self.scale = self._weight_by_row_scale()
        self.scale_powers = None if self.scale is None else self.scale ** POWERS[:, None]
        block_of, copies = {j: block for block in blocks for j in block}, _determined(X, levels)
        members = [columns.tolist() for columns in group_members(groups)]
        nearest = nearest_columns(self.columns)
        drawn = [columns for columns in members if len(columns) > 1 or not copies[columns[0]]]
        self.to_draw = [self._group(columns, block_of, nearest) for columns in drawn]
        self.penalty = self._choose_penalty()
        self.description = (
            "sequential knockoffs, each column drawn from its own values given the other columns and the "
            "earlier knockoffs"
        )
        if self.scale is not None:
            self.description += ", and a scale that each row's columns share"

    def _weight_by_row_scale(self) -> np.ndarray | None:
        """If rows have a scale, return it, and divide the ordered columns by it, for weighted least squares."""
        columns, ordered = self.columns.numpy(), np.flatnonzero(~self.is_indicator)
        found = find_row_scale(columns[ordered] * len(self.X) ** 0.5)
        if found is None:
            return None
        scale = found.scale
        for place, scores in zip(ordered, found.scores, strict=True):
            weighted = (scores - np.average(scores, weights=scale**-2)) / scale
            columns[place] = weighted / np.linalg.norm(weighted)
        return scale

    def _group(self, members: list[int], block_of: dict[int, list[int]], nearest: Tensor) -> Group:
        units: list[Unit] = []
        places: list[int] = []
        for j in members:
            columns = block_of.get(j, [j])
            if j == columns[0]:
                own = [place for column in columns for place in self.places[column].tolist()]
                units.append(Unit(columns, slice(len(places), len(places) + len(own)), self.ordered[j]))
                places += own
        return Group(units, np.array(places), neighbours(nearest, torch.tensor(places)).numpy())

    def _choose_penalty(self) -> float:
        columns = self.columns.numpy()
        if len(self.X) >= AMPLE_ROWS * len(columns) or not self.to_draw:
            return LEAST_PENALTY
        examples = []
        for group in self.to_draw[:: -(-len(self.to_draw) // EXAMPLES)]:
            near = group.neighbours
            partners = near[choose_partners(columns[near], columns[group.places], len(columns))]
            examples.append((torch.from_numpy(group.places), torch.from_numpy(partners)))
        return max(LEAST_PENALTY, PENALTY_SHARE * likeliest_penalty(self.columns, examples))

    def _draw(self, generator: torch.Generator) -> Tensor:
        rng, X = numpy_generator(generator), self.X.numpy().T
        X_tilde, width = X.copy(), len(self.columns)
        ridge = GrowingRidge(self.columns, 2 * width, self.penalty)
        knockoff_of = np.full(width, -1)  # where the ridge holds each regression column's knockoff
        order = rng.permutation(len(self.to_draw))
        for number in progress_bar("Knockoffs", over=order, show=self.progress, unit="feature"):
            group = self.to_draw[number]
            regression = self._regress(group, ridge, knockoff_of, rng)
            all_donors = self._draw_group(group, regression, rng)
            knockoff_of[group.places] = ridge.size + np.arange(len(group.places))
            for unit, donors in zip(group.units, all_donors, strict=True):
                for column in unit.columns:
                    X_tilde[column] = X[column, donors]
                for place in group.places[unit.rows]:
                    ridge.append(self._donated(ridge.columns[place], donors, unit))
        return torch.from_numpy(X_tilde).to(self.device).T

    def _regress(
        self, group: Group, ridge: GrowingRidge, knockoff_of: np.ndarray, rng: np.random.Generator
    ) -> Regression:
        """Regress a group on every other column and every knockoff so far."""
        width, N = self.columns.shape
        originals = group.neighbours
        knockoffs = knockoff_of[originals]
        near = np.concatenate([originals, knockoffs[knockoffs >= 0]])
        is_ordered = ~self.is_indicator[np.concatenate([originals, originals[knockoffs >= 0]])]
        terms = self._with_squares(ridge.columns, near, near[is_ordered])  # an indicator is its own square
        candidates, own = terms[: len(near)], ridge.columns[group.places]
        partners = choose_partners(candidates, own, width)

        to_unit_variance = N**0.5
        scores = own * to_unit_variance
        residuals = ridge.residuals(group.places, near[partners]).numpy() * to_unit_variance
        index = _calibrated_index(scores - residuals, residuals, rng)
        if self.scale is not None:
            shift = _varying_slope(index, residuals, self.scale)
            index, residuals = index + shift, residuals - shift
        index += explained(terms, residuals, TERMS_PER_COLUMN * width)
        if (added := tree_fit(candidates, partners, scores, index)) is not None:
            index += added
        return Regression(scores, index, candidates[partners] * to_unit_variance, terms)

    def _with_squares(self, columns: np.ndarray, plain: np.ndarray, squared: np.ndarray) -> np.ndarray:
        """Some columns and then some squares, with unit length and weighted as the columns are."""
        terms = columns[np.concatenate([plain, squared])]
        squares = terms[len(plain) :]
        if self.scale is None:
            squares *= squares
            squares -= 1 / terms.shape[1]  # the mean square at unit length
        else:  # a weighted column has 1 / scale where another has 1, and so has the intercept
            squares *= squares * self.scale
            squares -= np.outer(squares @ (1 / self.scale), 1 / self.scale / np.sum(self.scale**-2))
        squares *= (np.vecdot(squares, squares)[:, None] + 1e-18) ** -0.5
        return terms

    def _draw_group(self, group: Group, regression: Regression, rng: np.random.Generator) -> list[np.ndarray]:
        """For each unit, the donors: the row whose value each row's knockoff takes.

        The knockoffs must be a fresh draw of the whole group given the columns outside it. So each unit's
        law is learnt given the earlier units' originals, and is then applied given their knockoffs. No
        original of the group enters its own row's draw.
        """
        scores, index = regression.scores, regression.index
        residuals, knockoff_residuals = scores - index, np.empty_like(scores)
        all_donors = []
        for unit in group.units:
            own, earlier = unit.rows, slice(unit.rows.start)
            original_index = knockoff_index = index[own]
            if earlier.stop:
                slopes = np.linalg.lstsq(residuals[earlier].T, residuals[own].T, rcond=1e-6)[0].T
                original_index = index[own] + slopes @ residuals[earlier]
                knockoff_index = index[own] + slopes @ knockoff_residuals[earlier]
            if unit.ordered:
                donors = self._match(scores[own], original_index, knockoff_index, regression.terms, rng)
            else:
                donors = draw_levels(scores[own], original_index, knockoff_index, regression.partners, rng)
            knockoff_residuals[own] = self._donated(scores[own], donors, unit) - index[own]
            all_donors.append(donors)
        return all_donors

    def _match(
        self,
        score: np.ndarray,
        index: np.ndarray,
        new_index: np.ndarray,
        terms: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Donors for an ordered column, after a linear model of its absolute residuals (as in Glejser's test)."""
        shared: np.ndarray | float = 1.0
        if self.scale_powers is not None:  # back from the weighted regression to the scores' own units
            score, index, new_index = score * self.scale, index * self.scale, new_index * self.scale
            shared = likeliest_power(np.abs(score - index), self.scale_powers)
        size = np.abs(score - index) / shared + 1e-12
        mean = size.sum() / size.size
        own = mean + explained(terms, size, TERMS_PER_COLUMN * len(self.columns))[0]
        spread = shared * np.maximum(own, LEAST_SPREAD * mean)
        return draw_ordered(score[0], index[0], new_index[0], spread, rng)

    def _donated(self, columns: np.ndarray, donors: np.ndarray, unit: Unit) -> np.ndarray:
        """The regression columns of a unit's knockoff. A donor gives its value, and a row keeps its own weight."""
        if self.scale is None or not unit.ordered:
            return columns[..., donors]
        return (columns * self.scale)[..., donors] / self.scale


def _calibrated_index(fitted: np.ndarray, residuals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Ridge fitted values, with just enough noise that a column's regression on them has slope one.

    Shrunken fitted values follow their own column's noise, so they are correlated with the residuals, and
    matching on them would undo the shrinkage. Noise with that covariance cancels the correlation.
    """
    noise, covariance = rng.standard_normal(residuals.shape), fitted @ residuals.T / residuals.shape[1]
    if len(covariance) == 1:
        return fitted + max(covariance[0, 0], 0) ** 0.5 * noise
    variances, directions = np.linalg.eigh(covariance)
    return fitted + directions * np.sqrt(variances.clip(min=0)) @ noise


def _varying_slope(index: np.ndarray, residuals: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The fit of each row of residuals to the log scale, and to its product with the index.

    A row may be quiet because its columns are more tightly related, as in a mixture, and not because it is smaller.
    """
    log_scale, fits = np.log(scale), []
    for own_index, own_residuals in zip(index, residuals, strict=True):
        terms = np.stack([log_scale, log_scale * own_index])
        fits.append(np.linalg.solve(terms @ terms.T + 1e-9 * np.eye(2), terms @ own_residuals) @ terms)
    return np.stack(fits)


def _determined(X: Tensor, levels: list[int]) -> list[bool]:
    """Which columns are exact linear functions of the others, as a total is of its parts."""
    determined, numeric = torch.zeros(X.shape[1], dtype=torch.bool), torch.tensor(levels) <= 2
    if numeric.any() and len(X) > 1.1 * X.shape[1] + 10:  # with fewer rows, chance makes such relations
        precision = torch.cholesky_inverse(ridged_cholesky(torch.atleast_2d(X[:, numeric].T.corrcoef())))
        determined[numeric] = precision.diagonal() > 1 / NO_VARIANCE
    return determined.tolist()
