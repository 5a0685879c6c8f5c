"""Normal variables behind the columns that vary within clusters.

Means and contrasts suit normal columns, so each column is taken as a step function of one: a Gaussian copula
(Hoff, 2007, Extending the rank likelihood for semiparametric copula estimation, Annals of Applied Statistics
1, 265-283). Where values are tied, they only bound that variable, and it is drawn within its bounds from a
probit model with a random intercept. Knockoffs of the normal variables then give knockoffs of the columns.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy.special import ndtr, ndtri

from cpf_torch.knockoffs.grouped_rows import GroupedRows
from cpf_torch.knockoffs.partners import choose_partners, nearest_columns, neighbours, unit_rows
from cpf_torch.regression.nearest import WIDE, find_nearest

SWEEPS = 20  # of the Gibbs sampler. The slopes of a binary column settle in about ten
# Ties hide the sum of their cubed shares of a column's rank variance. Below this, mid-ranks are as good.
LEAST_HIDDEN = 0.005
LEAST_RESIDUAL = 0.02  # the share of either variance that partners leave, so that the draws keep moving
WITHIN_SPREADS = np.array([0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1])  # tried for the latent variable
LEAST_SPREAD = 0.01  # within clusters, for a column that changes in next to none
GRID = 150  # points a side, for the integral over two normal variables


@dataclass(frozen=True, eq=False)
class LatentColumn:
    """A column, or a one-hot block, and its normal variables: one if ordered, or L - 1 for L levels."""

    columns: list[int]
    values: np.ndarray  # (L, columns): the distinct ones, rising if ordered, and otherwise rarest first
    codes: np.ndarray  # (N,) places in `values`
    is_ordered: bool

    @classmethod
    def of(cls, X: np.ndarray, columns: list[int], *, is_ordered: bool) -> "LatentColumn":
        if len(columns) == 1:  # far quicker than by rows
            distinct, codes = np.unique(X[:, columns[0]], return_inverse=True)
            values = distinct[:, None]
        else:
            values, codes = np.unique(X[:, columns], axis=0, return_inverse=True)
        if not is_ordered:
            by_count = np.argsort(np.bincount(codes.ravel()), kind="stable")
            values, codes = values[by_count], np.argsort(by_count)[codes]
        return cls(columns, values, codes.ravel(), is_ordered)

    @property
    def width(self) -> int:
        return 1 if self.is_ordered else len(self.values) - 1

    def bounds(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each normal variable, the quantiles between which it lies in each row.

        A category's k-th variable is high for level k and low for the commoner levels. In the rows of a rarer
        level it is free.
        """
        counts = np.bincount(self.codes)
        if self.is_ordered:
            edges = np.append(0, np.cumsum(counts)) / len(self.codes)
            return [(edges[self.codes], edges[self.codes + 1])]
        edges = 1 - counts / np.cumsum(counts[::-1])[::-1]
        return [
            (np.where(self.codes == level, edge, 0.0), np.where(self.codes > level, edge, 1.0))
            for level, edge in enumerate(edges[:-1])
        ]

    def deal(self, latent: np.ndarray) -> np.ndarray:
        """(N, width) normal variables to (N, columns) values, each as often as in the original."""
        codes = np.full_like(self.codes, len(self.values) - 1)
        if self.is_ordered:
            codes[np.argsort(latent[:, 0], kind="stable")] = np.sort(self.codes)
            return self.values[codes]
        open_rows = np.arange(len(codes))
        for level, count in enumerate(np.bincount(self.codes)[:-1]):
            ranked = open_rows[np.argsort(-latent[open_rows, level], kind="stable")]
            codes[ranked[:count]], open_rows = level, ranked[count:]
        return self.values[codes]


def latent_variables(
    units: list[LatentColumn], others: np.ndarray, rows: GroupedRows, rng: np.random.Generator
) -> np.ndarray:
    """(N, total width): the units' normal variables. `others` (N, c) holds more columns that may predict them."""
    bounds = [pair for unit in units for pair in unit.bounds()]
    Z = np.vstack([*(ndtri((low + high) / 2) for low, high in bounds), others.T])  # a variable in each row
    tied = [k for k, (low, high) in enumerate(bounds) if np.mean((high - low) ** 2) > LEAST_HIDDEN]
    if tied:
        between, within = _partners(rows.means(Z.T).T, tied), _partners(rows.deviations(Z.T).T, tied)
        probits = {k: _Probit(*bounds[k], np.union1d(between[k], within[k]), rows) for k in tied}
        for _ in range(SWEEPS):
            for k, probit in probits.items():
                Z[k] = probit.redraw(Z[k], Z[probit.partners].T, rng)
    return Z[: len(bounds)].T


def _partners(variables: np.ndarray, targets: list[int]) -> dict[int, np.ndarray]:
    """For each target, the few variables that clearly predict it."""
    columns = unit_rows(torch.from_numpy(variables))
    nearest = nearest_columns(columns) if len(columns) <= WIDE else find_nearest(columns).index
    partners = {}
    for k in targets:
        near = neighbours(nearest, torch.tensor([k])).numpy()
        partners[k] = near[choose_partners(columns[near], columns[[k]], max(len(columns), 2))]
    return partners


class _Probit:
    """z = slopes . (partners' cluster means, partners' deviations) + cluster effect + noise, within bounds."""

    def __init__(self, low: np.ndarray, high: np.ndarray, partners: np.ndarray, rows: GroupedRows) -> None:
        self.low, self.high, self.partners, self.rows = ndtri(low), ndtri(high), partners, rows
        # A Gibbs sampler would take hundreds of sweeps to find this for a column that seldom changes.
        self.within = _within_share(low, high, rows)

    def redraw(self, z: np.ndarray, partners: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        rows = self.rows
        fitted_means = _fitted(rows.means(partners), rows.means(z))
        fitted_deviations = _fitted(rows.deviations(partners), rows.deviations(z))
        fitted = fitted_means[rows.codes] + fitted_deviations
        explained_within = float(rows.within_variance(fitted_deviations))
        explained_between = max(fitted_means.var() - explained_within * np.mean(1 / rows.sizes), 0)
        noise = max(self.within - explained_within, LEAST_RESIDUAL * self.within)
        between = max(1 - self.within - explained_between, LEAST_RESIDUAL * (1 - self.within), 1e-6)

        precision = 1 / between + rows.sizes / noise
        effects = rows.sums(z - fitted) / noise / precision
        effects += rng.standard_normal(len(rows)) / np.sqrt(precision)
        z = _truncated_normal(fitted + effects[rows.codes], noise**0.5, self.low, self.high, rng)
        # Move each cluster as a whole too, or small noise would hold it where it started.
        room = rows.extreme(np.fmax, self.low - z), rows.extreme(np.fmin, self.high - z)
        return z + _truncated_normal(-effects, between**0.5, *room, rng)[rows.codes]


def _within_share(low: np.ndarray, high: np.ndarray, rows: GroupedRows) -> float:
    """The share of a normal variable's variance within clusters at which its steps vary as the column does.

    For a binary column, this is one less the tetrachoric correlation of two rows of a cluster.
    """
    is_bounded = high - low < 1
    bounded = GroupedRows(np.unique(rows.codes[is_bounded], return_inverse=True)[1])
    middles = ((low + high) / 2)[is_bounded]
    first, second = np.sort(middles)[(_pair_quantiles() * (len(middles) - 1e-6)).astype(np.intp)]
    variances = np.square(first - second).mean(1) / 2
    spread = np.interp(bounded.within_variance(middles), variances, WITHIN_SPREADS)
    return max(float(spread), LEAST_SPREAD) ** 2


@cache
def _pair_quantiles() -> np.ndarray:
    """(2, spreads, points): the quantiles of two rows of a cluster, on a grid of their sum and difference."""
    grid = ndtri((np.arange(GRID) + 0.5) / GRID)
    total, difference = (each.ravel() for each in np.meshgrid(grid, grid))
    share = WITHIN_SPREADS[:, None] ** 2 / 2  # of each row's variance, in half of their difference
    return ndtr([np.sqrt(1 - share) * total + sign * np.sqrt(share) * difference for sign in (1, -1)])


def _fitted(predictors: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The least-squares fit, with an intercept."""
    centred = predictors - predictors.mean(0)
    gram = centred.T @ centred + 1e-6 * len(target) * np.eye(centred.shape[1])
    return target.mean() + centred @ np.linalg.solve(gram, centred.T @ target)


def _truncated_normal(
    mean: np.ndarray, spread: float, low: np.ndarray, high: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    side = np.where(low > mean, -1.0, 1.0)  # the normal's distribution function is precise only on its left
    first, second = (ndtr(side * (end - mean) / spread) for end in (low, high))
    quantile = first + rng.random(len(mean)) * (second - first)
    return np.clip(mean + side * spread * ndtri(quantile.clip(1e-300, 1 - 1e-16)), low, high)
