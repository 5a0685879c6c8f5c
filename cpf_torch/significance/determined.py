"""Groups that the other columns determine exactly, such as shares of a whole, or a total and its parts.

Such a group adds nothing to the rest, whatever the outcome, so its p-value would mean nothing.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from cpf_torch.significance.inputs import CHUNK, Inputs

# Of a column's variance, left by the others in their own units. Rounding to three digits leaves less, and
# measurements as close as a circle's radius and its perimeter leave more.
EXACT = 1e-4
# Shares are often rounded to whole percents. Columns that leave less than this are checked for a constant sum.
NEARLY = 0.03
SUM_TOLERANCE = 0.02  # the standard deviation of a constant sum, as a share of its mean
LINK = 0.05  # the partial correlation that ties two such groups into one block
RIDGE = 1e-10
MOST_INPUTS = 2000  # beyond this the inverse is slow
SPARE_ROWS = 10  # with fewer to spare, chance alone determines a column


@dataclass(frozen=True)
class Block:
    """Tested groups, each of which follows from the rest of the table."""

    groups: list[int]
    is_shares: bool  # whether their columns have a constant sum


def sums_to_a_constant(X: Tensor) -> bool:
    """Whether the columns of X (N, k) are shares of a whole."""
    total = X.sum(1)
    is_steady = (total.std() < SUM_TOLERANCE * total.mean()) & (total.var() < NEARLY * X.var(0).sum())
    return bool(is_steady & (X.min() >= 0))


def determined_blocks(inputs: Inputs) -> list[Block]:
    """Empty for a table too wide to tell: there, any column is a sum of the others by chance."""
    if len(inputs) > min(inputs.rows - SPARE_ROWS, MOST_INPUTS):
        return []
    lines = _lines(inputs)
    correlation = (lines @ lines.T / inputs.rows).cpu().numpy()
    precision = np.linalg.inv(correlation + RIDGE * np.eye(len(inputs)))
    unexplained = np.zeros(len(inputs))
    for own in inputs.members:
        unexplained[own] = np.linalg.inv(precision[np.ix_(own, own)]).diagonal()
    unexplained /= 1 - len(inputs) / inputs.rows

    def is_exact(own: np.ndarray) -> bool:
        left = unexplained[own]
        return left.max() < EXACT and bool((left < EXACT * _typical(lines[own])).all())

    def is_shares(groups: list[int]) -> bool:
        own = np.concatenate([inputs.members[group] for group in groups])
        columns = inputs.source[own].unique()
        rows = slice(None) if inputs.gaps is None else ~inputs.gaps[columns].any(0)
        return len(groups) > 1 and len(columns) == len(own) and sums_to_a_constant(inputs.X[:, columns][rows])

    near = [group for group, own in enumerate(inputs.members) if unexplained[own].max() < NEARLY]
    shares = [groups for groups in _linked(near, inputs, precision) if is_shares(groups)]
    rest = sorted(set(near).difference(*shares))
    exact = [group for group in rest if is_exact(inputs.members[group])]
    others = [Block(groups, is_shares(groups)) for groups in _linked(exact, inputs, precision)]
    return [Block(groups, True) for groups in shares] + others


def _lines(inputs: Inputs) -> Tensor:
    """(d, N): each input standardised in its own units, and zero in its gaps."""
    lines = inputs.X.new_empty(len(inputs), inputs.rows)
    every = torch.arange(len(inputs), device=lines.device)
    for chosen, out in zip(every.split(CHUNK), lines.split(CHUNK), strict=True):
        missing = inputs.missing(chosen)
        indicators = inputs.z[chosen] if missing is None else inputs.z[chosen] * ~missing
        out.copy_(torch.where(inputs.curved[chosen, None], inputs.own_units(chosen), indicators))
    return lines


def _typical(lines: Tensor) -> np.ndarray:
    """The squared typical distance of each line from its median.

    One wild row can make two columns look alike. It leaves this small, and so does not pass for exactness.
    """
    values = lines.cpu().numpy()
    distances = np.abs(values - np.median(values, axis=1, keepdims=True))
    return np.array([np.median(row[row > 0]) ** 2 if row.any() else 0.0 for row in distances])


def _linked(groups: list[int], inputs: Inputs, precision: np.ndarray) -> list[list[int]]:
    """`groups`, split into the sets that partial correlations connect."""
    if not groups:
        return []
    own = np.concatenate([inputs.members[group] for group in groups])
    scale = np.sqrt(precision.diagonal()[own])
    linked = np.abs(precision[np.ix_(own, own)]) > LINK * np.outer(scale, scale)
    labels = connected_components(linked | (inputs.group[own, None] == inputs.group[own]), directed=False)[1]
    return [np.unique(inputs.group[own[labels == label]]).tolist() for label in range(labels.max() + 1)]
