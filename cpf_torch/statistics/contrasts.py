"""The values that the CPF statistic sets each column to, and the weight of each comparison."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cpf_torch.errors import InputError

MAX_LEVELS = 1000
SORTED_AT_ONCE = 2**20  # cells


class Contrasts(NamedTuple):
    """C features of w columns each. A feature has G comparisons, each among L levels.

    A comparison adds weight * sum_{a < b} share_a share_b ||M(level a) - M(level b)||^2 for each row.
    """

    columns: Tensor  # (C, w)
    levels: Tensor  # (C, G, L, w)
    shares: Tensor  # (C, L), summing to one
    weights: Tensor  # (C, G)

    def to(self, device: torch.device) -> "Contrasts":
        return Contrasts(*(part.to(device) for part in self))


def plan_contrasts(
    X: np.ndarray,
    in_use: np.ndarray,
    blocks: Sequence[Sequence[int]],
    discrete: np.ndarray | None,
    *,
    J: int,
    delta: float,
    by_frequency: bool,
    dtype: torch.dtype,
) -> list[Contrasts]:
    """The contrasts of every feature that has a column in use and can vary, grouped by shape."""
    alone = in_use.copy()
    factors = []  # (columns, levels, counts)
    for block in map(list, blocks):
        alone[block] = False
        levels, counts = _block_levels(X[:, block], block)
        if in_use[block].any():
            factors.append((block, levels, counts))

    continuous, percentiles = [], []
    for columns, ordered in _sorted_columns(X, np.flatnonzero(alone)):
        if discrete is None:  # those with two values at most
            is_factor = ((ordered == ordered[:, :1]) | (ordered == ordered[:, -1:])).all(1)
        else:
            is_factor = discrete[columns]
        continuous += columns[~is_factor].tolist()
        percentiles.append(_percentiles(ordered, J)[~is_factor])
        for place in np.flatnonzero(is_factor):
            levels, counts = np.unique(ordered[place], return_counts=True)
            if len(levels) > MAX_LEVELS:
                raise InputError(
                    f"Column {columns[place]} of X has {len(levels)} values, and the limit for a discrete "
                    f"column is {MAX_LEVELS}. Set discrete to False for it."
                )
            factors.append(([columns[place]], levels[:, None], counts))

    by_shape = defaultdict(list)
    for factor in factors:
        by_shape[factor[1].shape].append(factor)
    plan = [_among_levels(alike, by_frequency, dtype) for shape, alike in by_shape.items() if shape[0] > 1]
    if continuous:
        plan.append(_slopes(continuous, np.concatenate(percentiles), delta, dtype))
    return plan


def _slopes(columns: list[int], percentiles: np.ndarray, delta: float, dtype: torch.dtype) -> Contrasts:
    levels = torch.from_numpy(percentiles[..., None] + [-delta / 2, delta / 2]).to(dtype)  # (C, J, 2)
    # Divide by the step that the model sees, which rounding makes a little different from delta.
    steps = levels.double().diff()[..., 0]
    lost = ~((steps - delta).abs() <= delta / 10).all(1)
    if lost.any():
        raise InputError(
            f"A step of delta = {delta:g} is lost to {dtype} rounding in column "
            f"{columns[int(lost.nonzero()[0])]} of X. Standardise the column, or raise delta."
        )
    halves = steps.new_full((len(columns), 2), 0.5)
    weights = 4 / (steps.shape[1] * steps**2)
    return Contrasts(torch.tensor(columns)[:, None], levels[..., None], halves, weights)


def _among_levels(factors: list, by_frequency: bool, dtype: torch.dtype) -> Contrasts:
    columns, levels, counts = (torch.from_numpy(np.array(part)) for part in zip(*factors, strict=True))
    size = counts.shape[1]
    shares = counts.double() if by_frequency else torch.ones_like(counts, dtype=torch.float64)
    weight = 1.0 if by_frequency else 2 * size / (size - 1)  # equal shares then give the mean over pairs
    weights = shares.new_full((len(columns), 1), weight)
    return Contrasts(columns.long(), levels.to(dtype)[:, None], shares / shares.sum(1, keepdim=True), weights)


def _block_levels(indicators: np.ndarray, block: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The rows that occur in a one-hot block, a reference level with no column included, and their counts."""
    hot = indicators > indicators.min(0)
    codes = np.where(hot.any(1), hot.argmax(1), len(block))
    _, first, level, counts = np.unique(codes, return_index=True, return_inverse=True, return_counts=True)
    if (hot.sum(1) > 1).any() or (indicators != indicators[first[level]]).any():
        raise InputError(
            f"The columns {block} in blocks are not one-hot: each must have two values at most, "
            "and a row may have the higher value in only one of them."
        )
    return indicators[first], counts


def _sorted_columns(X: np.ndarray, columns: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A few columns at a time, with their values in order, (columns, N)."""
    count = max(16, SORTED_AT_ONCE // len(X))
    for start in range(0, len(columns), count):
        some = columns[start : start + count]
        ordered = np.empty((len(some), len(X)), X.dtype)
        for row in range(0, len(X), 256):  # transposing in tiles stays in the cache
            ordered[:, row : row + 256] = X[row : row + 256, some].T
        ordered.sort()
        yield some, ordered


def _percentiles(ordered: np.ndarray, J: int) -> np.ndarray:
    """The 100 j / (J + 1) percentiles of sorted rows, interpolated as NumPy does."""
    place = np.arange(1, J + 1) * (ordered.shape[1] - 1) / (J + 1)
    below, above = (ordered[:, side(place).astype(int)].astype(np.float64) for side in (np.floor, np.ceil))
    return below + (above - below) * (place % 1)
