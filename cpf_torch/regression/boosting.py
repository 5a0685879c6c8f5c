"""Gradient boosting by least squares, and a short trial that says whether it is worth the time.

Friedman (2002), Stochastic gradient boosting, Computational Statistics and Data Analysis 38, 367-378.
The arguments are those of `trees.grow`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpf_torch.regression.trees import Tree, grow, leaf_means

DEPTH = 4
GROWING_SHARE = 0.7  # of the rows choose a tree's splits. All rows then give its values
AMPLE_ROWS, LEAST_SHARE, MOST_ROWS = 800, 0.2, 4000  # past the first number, the second share will do
LEAF_ROWS = 3.5  # of those, at their mean weight
TRIAL_TREES, TRIAL_RATE, TRIAL_LEAF_ROWS = 3, 0.5, 10


class Stage(NamedTuple):
    tree: Tree
    values: np.ndarray  # (k, leaves)
    fitted: np.ndarray  # (k, N)


def boost(
    codes: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray | None,
    count: int,
    rate: float,
    costs: np.ndarray | None = None,
    ridge: float = 0.0,
) -> Iterator[Stage]:
    """So many trees, each fitted to what the earlier ones leave. No seed bears on them.

    `ridge` is added to each leaf's weight, which shrinks its value.
    """
    residuals, N, rng = targets.copy(), codes.shape[1], np.random.default_rng(0)
    size, least = _growing_rows(N), LEAF_ROWS * _mean(weights)
    for _ in range(count):
        rows = rng.choice(N, size, replace=False)
        tree, _ = grow(codes[:, rows], residuals[:, rows], _of(weights, rows), DEPTH, least, costs=costs)
        leaves = tree.leaves(codes)
        sizes = np.bincount(leaves, weights, tree.n_leaves) + 1e-300
        values = rate * sizes / (sizes + ridge) * leaf_means(leaves, tree.n_leaves, residuals, weights)
        fitted = values[:, leaves]
        residuals -= fitted
        yield Stage(tree, values, fitted)


def held_out_gain(
    codes: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray | None,
    units: np.ndarray | None = None,
    costs: np.ndarray | None = None,
) -> float:
    """How fast the loss of each half of the rows falls along a few trees from the other half, in standard errors.

    `units` numbers each row's cluster from 0. A cluster is never split, and counts as one observation.
    """
    units = np.arange(codes.shape[1]) if units is None else units
    rng, least = np.random.default_rng(0), TRIAL_LEAF_ROWS * _mean(weights)
    is_first = rng.permutation(units.max() + 1)[units] % 2 == 0
    halves = [rng.permutation(np.flatnonzero(half)) for half in (is_first, ~is_first)]
    predictions = np.zeros_like(targets)
    for seen, unseen in (halves, halves[::-1]):
        seen = seen[: _growing_rows(len(units))]
        own, residuals = _of(weights, seen), targets[:, seen]
        for _ in range(TRIAL_TREES if len(seen) else 0):
            tree, leaves = grow(codes[:, seen], residuals, own, DEPTH, least, costs=costs)
            values = TRIAL_RATE * leaf_means(leaves, tree.n_leaves, residuals, own)
            residuals -= values[:, leaves]
            predictions[:, unseen] += values[:, tree.leaves(codes[:, unseen])]
    gains = np.bincount(units, (predictions * targets).sum(0) * (1 if weights is None else weights))
    return float(gains.sum() / np.sqrt(gains @ gains + 1e-300))


def _growing_rows(N: int) -> int:
    return int(min(GROWING_SHARE * N, max(AMPLE_ROWS, LEAST_SHARE * N), MOST_ROWS))


def _of(weights: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    return None if weights is None else weights[rows]


def _mean(weights: np.ndarray | None) -> float:
    return 1.0 if weights is None else float(weights.mean())
