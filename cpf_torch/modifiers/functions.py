"""The functions of each feature that the models are built from, and that the tests look along."""

from collections.abc import Sequence

import numpy as np
import torch

from cpf_torch.regression.bases import expand
from cpf_torch.regression.columns import normal_scores, standardise_

CLIPPED = 0.01  # of the rows at each end of a line, so that a few outliers cannot carry a test
LEAST_LEVEL_ROWS = 10  # a rarer level has no function of its own
# A number's functions, in order. The tests look along the first few; the rest only predict.
LINE, STEP, BEND = 0, 1, 2
TESTED = 5
MANY_VALUES = 10  # with fewer, a number's waves would repeat each other


def _of_number(x: np.ndarray, scores: torch.Tensor) -> np.ndarray:
    """Its line, a soft step, a parabola in its ranks and faster waves; then its normal scores and itself."""
    distinct = len(np.unique(x))
    if distinct < 3:
        return x[:, None][:, : distinct - 1]
    clipped = x.clip(*np.quantile(x, [CLIPPED, 1 - CLIPPED]))
    z, parabola, step, *waves = expand(scores).numpy().T
    line = clipped if np.ptp(clipped) else x
    if distinct < MANY_VALUES:
        return np.column_stack([line, step, parabola, *waves[: distinct - 3]])
    return np.column_stack([line, step, parabola, *waves, z, x])


def _of_category(codes: np.ndarray) -> np.ndarray:
    """An indicator of each level but the commonest."""
    levels, counts = np.unique(codes, return_counts=True)
    is_kept = (counts >= LEAST_LEVEL_ROWS) & (np.arange(len(levels)) != counts.argmax())
    return (codes[:, None] == levels[is_kept]).astype(float)


class FeatureFunctions:
    """Standardised functions of each column of `values` (N, p), side by side."""

    def __init__(self, values: np.ndarray, missing: np.ndarray, is_category: Sequence[bool]) -> None:
        self.missing = missing
        scores = normal_scores(torch.from_numpy(values)).T
        blocks = [
            _of_category(x) if is_labelled else _of_number(x, z)
            for x, z, is_labelled in zip(values.T, scores, is_category, strict=True)
        ]
        self.count, widths = len(blocks), [block.shape[1] for block in blocks]
        self.matrix = standardise_(torch.from_numpy(np.hstack(blocks))).numpy()
        self.owner = np.repeat(np.arange(self.count), widths)
        # Each function's place among its number's. Every indicator is a line.
        self.rank = np.concatenate([np.arange(width) for width in widths])
        self.rank[np.array(is_category)[self.owner]] = LINE

    def tested(self, features: Sequence[int] | np.ndarray) -> np.ndarray:
        """The places of those features' tested functions."""
        return np.flatnonzero(np.isin(self.owner, features) & (self.rank < TESTED))

    def measured(self, places: np.ndarray) -> np.ndarray:
        """Those functions, centred on the rows where their feature was measured, and 0 in the rest."""
        values, known = self.matrix[:, places], ~self.missing[:, self.owner[places]]
        return (values - (values * known).sum(0) / known.sum(0).clip(min=1)) * known

    def lines(self, features: Sequence[int] | np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(self.owner, features) & (self.rank == LINE))
