"""Small regression trees on binned columns, in NumPy.

Our callers grow a few trees for each of many targets. scikit-learn's take ten times as long at that size, and a
second to import.
"""

from dataclasses import dataclass

import numpy as np

N_BINS = 64  # of about equal counts: finer steps than these are under 2% of the rows wide


class Binned:
    """Columns (p, N) as bin numbers. A column with few values has a bin for each."""

    def __init__(self, columns: np.ndarray) -> None:
        self.edges = [_edges(column) for column in columns]
        self.codes = np.array(
            [np.searchsorted(*pair) for pair in zip(self.edges, columns, strict=True)], np.uint8
        )

    def threshold(self, column: int, code: int) -> float:
        """The value above which a row's bin is beyond `code`."""
        edges = self.edges[column]
        return float(edges[code]) if code < len(edges) else np.inf


def _edges(column: np.ndarray) -> np.ndarray:
    """Midway between neighbouring values, so that no rounding moves a row to another bin."""
    distinct, counts = np.unique(column, return_counts=True)
    places = np.arange(len(distinct) - 1)
    if len(distinct) > N_BINS:
        at_quantiles = np.searchsorted(counts.cumsum(), np.arange(1, N_BINS) * len(column) / N_BINS)
        places = np.unique(at_quantiles.clip(max=len(distinct) - 2))
    return (distinct[places] + distinct[places + 1]) / 2


@dataclass(frozen=True, eq=False)
class Tree:
    """A full binary tree, level by level: node k has the children 2k + 1 and 2k + 2.

    A row goes right if its code in the node's column is above the node's own. A node that was not split sends
    every row left.
    """

    columns: np.ndarray  # (nodes,)
    codes: np.ndarray  # (nodes,)
    gains: np.ndarray  # (nodes,): the fall in the weighted sum of squares; 0 where there is no split

    @property
    def n_leaves(self) -> int:
        return len(self.columns) + 1

    def leaves(self, codes: np.ndarray) -> np.ndarray:
        """The leaf of each row of binned columns (p, N)."""
        node, rows = np.zeros(codes.shape[1], dtype=np.intp), np.arange(codes.shape[1])
        for _ in range(len(self.columns).bit_length()):
            node = 2 * node + 1 + (codes[self.columns[node], rows] > self.codes[node])
        return node - len(self.columns)


def grow(
    codes: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray | None,
    depth: int,
    least_weight: float,
    least_gain: float = 0.0,
    costs: np.ndarray | None = None,
) -> tuple[Tree, np.ndarray]:
    """The tree that greedily fits `targets` (k, N) together by least squares, and each row's leaf in it.

    `codes` (p, N) are `Binned.codes`. A split must leave `least_weight` on each side, where a row weighs 1
    without `weights`, and must gain more than `least_gain`. `costs` (p,) are taken off each column's gains
    when the best split is chosen.
    """
    width, count = codes.shape
    cells = codes + N_BINS * np.arange(width)[:, None]
    summed = [weights, *targets] if weights is None else [weights, *(targets * weights)]
    tiled = [None if values is None else np.tile(values, width) for values in summed]
    node, rows, levels = np.zeros(count, dtype=np.intp), np.arange(count), []
    for level in range(depth):
        nodes, places = 2**level, (cells + node * (width * N_BINS)).ravel()
        sums = np.array([np.bincount(places, values, nodes * width * N_BINS) for values in tiled], np.float64)
        gains = _split_gains(sums.reshape(-1, nodes, width, N_BINS), least_weight)
        best = gains.max(2)
        column = (best if costs is None else np.where(best > 0, best - costs, -np.inf)).argmax(1)
        code, gain = gains[np.arange(nodes), column].argmax(1), best[np.arange(nodes), column]
        is_split = gain > least_gain
        code = np.where(is_split, code, N_BINS)
        levels.append((column, code, gain * is_split))
        node = 2 * node + (codes[column[node], rows] > code[node])
    return Tree(*map(np.concatenate, zip(*levels, strict=True))), node


def _split_gains(sums: np.ndarray, least_weight: float) -> np.ndarray:
    """(nodes, p, bins), from each bin's weight and its weighted targets, (1 + k, nodes, p, bins)."""
    left = sums.cumsum(-1)
    weight, total = left[0], left[0, ..., -1:].clip(min=1e-300)
    excess = left[1:] - left[1:, ..., -1:] * (weight / total)
    is_allowed = (weight >= least_weight) & (total - weight >= least_weight)
    return np.square(excess).sum(0) * total / np.where(is_allowed, weight * (total - weight), np.inf)


def leaf_means(
    leaves: np.ndarray, n_leaves: int, targets: np.ndarray, weights: np.ndarray | None
) -> np.ndarray:
    """(k, leaves): the weighted mean of each of `targets` (k, N) in each leaf; 0 in an empty one."""
    totals = np.bincount(leaves, weights, n_leaves).clip(min=1e-300)
    weighted = targets if weights is None else targets * weights
    return np.array([np.bincount(leaves, values, n_leaves) for values in weighted]) / totals
