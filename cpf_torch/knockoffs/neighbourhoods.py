"""A wide table in blocks of related columns, each with the columns outside it that bear on it most."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cpf_torch.regression.columns import regression_columns
from cpf_torch.regression.nearest import MOST_ROWS, find_nearest

CHUNK = 1024  # columns at a time, so that no whole float64 copy of the table is made


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Positions in X."""

    block: np.ndarray
    border: np.ndarray  # the columns outside the block with the strongest links into it


def compact_columns(X: Tensor, levels: list[int]) -> tuple[Tensor, np.ndarray]:
    """`regression_columns` in float32 on the CPU, with the median in any gap; and each row's column of X."""
    columns = torch.empty(sum(count if count > 2 else 1 for count in levels), len(X), dtype=torch.float32)
    sizes: list[int] = []
    filled = 0
    for start in range(0, len(levels), CHUNK):
        part = X[:, start : start + CHUNK].cpu()
        if (gaps := part.isnan()).any():
            part = part.where(~gaps, part.nanmedian(0).values)
        own, places = regression_columns(part, levels[start : start + CHUNK])
        columns[filled : filled + len(own)] = own
        filled += len(own)
        sizes += map(len, places)
    return columns[:filled], np.repeat(np.arange(len(levels)), sizes)


def neighbourhoods(
    X: Tensor,
    levels: list[int],
    labels: np.ndarray,
    size: int,
    border: int = 0,
    least: float = 0.0,
    progress: bool = False,
) -> list[Neighbourhood]:
    """Blocks of about `size` columns, with borders of at most `border`. The rest is as in `Nearest.blocks`."""
    columns, source = compact_columns(X[:: math.ceil(len(X) / MOST_ROWS)], levels)
    nearest = find_nearest(columns, progress)
    blocks = [np.unique(source[rows]) for rows in nearest.blocks(labels[source], size, least)]
    block_of = np.full(len(levels), -1)
    for number, block in enumerate(blocks):
        block_of[block] = number
    # A link counts at both of its ends, whichever of them listed it.
    ends = source[np.stack(nearest.links(least), 1)]
    ends = ends[block_of[ends[:, 0]] != block_of[ends[:, 1]]]
    inside, outside = block_of[ends.ravel()], ends[:, ::-1].ravel()
    order = np.argsort(inside, kind="stable")
    by_block = np.split(outside[order], np.searchsorted(inside[order], np.arange(len(blocks))))[1:]
    borders = [np.array([*dict.fromkeys(each.tolist())][:border], dtype=np.int64) for each in by_block]
    return [Neighbourhood(*pair) for pair in zip(blocks, borders, strict=True)]
