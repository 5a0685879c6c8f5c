"""Whether residuals still depend on some inputs, in any way: a kernel test on random partitions of the rows.

A misfit is spread over many small regions. No single split of a tree shows it, but their sum of squares does.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

PARTITIONS = 16  # more hardly sharpen the test
ROWS_PER_CELL, MOST_SPLITS = 8, 10
REPLICATES = 16  # they give the statistic's null spread to within a fifth


class Roughness:
    """The sum of squares between cells, in standard errors above what it is for residuals with no structure."""

    def __init__(
        self,
        codes: np.ndarray,
        residuals: Tensor,
        project: Callable[[Tensor], Tensor],
        clusters: Tensor | None,
    ) -> None:
        """`codes` (p, N) are binned inputs, and `residuals` (T, N) are what `project` has left.

        A projection smooths residuals, so the null is found by projecting them again with random signs.
        """
        rng = np.random.default_rng(0)  # fixed, so that no seed bears on a p-value
        self.cells = _random_cells(codes, rng)
        signs = torch.from_numpy(rng.choice([-1.0, 1.0], (REPLICATES, 1, codes.shape[1]))).to(
            residuals.device
        )
        null = self._share(
            project(residuals * (signs if clusters is None else signs[..., clusters])).cpu().numpy()
        )
        self.mean, self.spread = null.mean(), max(null.std(ddof=1), 1e-12)

    def _share(self, residuals: np.ndarray) -> np.ndarray:
        """(..., T, N) to (...)."""
        between = np.square(self.cells @ residuals.reshape(-1, residuals.shape[-1]).T).sum(0)
        return between.reshape(residuals.shape[:-1]).sum(-1) / np.square(residuals).sum((-2, -1)).clip(
            min=1e-200
        )

    def __call__(self, residuals: np.ndarray) -> float:
        return float((self._share(residuals) - self.mean) / self.spread)


def _random_cells(codes: np.ndarray, rng: np.random.Generator) -> sparse.csc_array:
    """(cells, N): the indicators of each partition's cells, of unit length. A cut is at a random row's value."""
    width, rows = codes.shape
    splits = int(np.clip(math.log2(rows / ROWS_PER_CELL) + 1, 1, MOST_SPLITS))
    cell = np.arange(PARTITIONS, dtype=np.int32)[:, None]
    for _ in range(splits):
        chosen = codes[rng.integers(width, size=PARTITIONS)]
        cuts = np.take_along_axis(chosen, rng.integers(rows, size=(PARTITIONS, 1)), 1)
        cell = 2 * cell + (chosen >= cuts.clip(min=1))
    places = cell.T.ravel()
    lengths = np.sqrt(np.bincount(places))
    return sparse.csc_array((1 / lengths[places], places, np.arange(rows + 1) * PARTITIONS))
