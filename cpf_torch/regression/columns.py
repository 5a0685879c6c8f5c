"""Moving between a column's own values and the numbers that a regression works with."""

import numpy as np
import torch
from torch import Tensor

WIDE_CHUNK = 2500  # columns at a time
TALLIED = 3  # whole numbers from 0 are ranked by counting, if they are below this


def normal_scores(X: Tensor) -> Tensor:
    """The normal quantile of each value's mid-rank in its column. Equal values get equal scores."""
    N = len(X)
    quantiles = torch.special.ndtri(torch.arange(1, 2 * N, dtype=X.dtype, device=X.device) / (2 * N))
    scores = X.new_empty(X.shape[1], N)
    for start in range(0, X.shape[1], 32):
        rows = X[:, start : start + 32].T.contiguous()
        if (tallied := tally(rows)) is not None:
            codes, counts = tallied
            places = (2 * counts.cumsum(1) - counts - 1).clamp_(
                0, 2 * N - 2
            )  # the first and last position, added
            torch.gather(quantiles[places], 1, codes, out=scores[start : start + 32])
            continue
        ordered, order = sort_rows(rows)
        first, last = tie_bounds(ordered)
        scores[start : start + 32].scatter_(1, order, quantiles[first + last])
    return scores.T


def tally(rows: Tensor) -> tuple[Tensor, Tensor] | None:
    """Rows of small counts, such as genotypes, as integers, and how often each occurs; None for any others.

    Counting ranks them several times as fast as sorting does. It is done only on a CPU.
    """
    if (
        not rows.is_cpu
        or not rows.numel()
        or not all(value in range(TALLIED) for value in rows[:, 0].tolist())
    ):
        return None
    values = rows.detach().numpy()
    if not (values.min() >= 0 and values.max() < TALLIED):
        return None
    codes = values.astype(np.int64)
    if (codes != values).any():
        return None
    return torch.from_numpy(codes), torch.from_numpy(
        np.array([np.bincount(row, minlength=TALLIED) for row in codes])
    )


def sort_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """`rows.sort()`, with ties in any order. On a CPU, NumPy's is four times as fast."""
    order = torch.from_numpy(rows.numpy().argsort()) if rows.is_cpu else rows.argsort()
    return rows.gather(1, order), order


def tie_bounds(ordered: Tensor) -> tuple[Tensor, Tensor]:
    """For sorted rows, the first and last position of the run of equal values that holds each entry."""
    N = ordered.shape[1]
    position = torch.arange(N, device=ordered.device).expand_as(ordered)
    differs = ordered[:, 1:] != ordered[:, :-1]
    if differs.all():
        return position, position
    first = (position * torch.nn.functional.pad(differs, (1, 0))).cummax(1).values
    ends = torch.where(torch.nn.functional.pad(differs, (0, 1)), position, N - 1)
    return first, ends.flip(1).cummin(1).values.flip(1)


def standardise_(Z: Tensor) -> Tensor:
    """Give each column mean 0 and variance 1, in place. A constant column becomes zero."""
    Z -= Z.mean(0)
    return Z.div_((torch.linalg.vector_norm(Z, dim=0) / len(Z) ** 0.5).clamp(min=torch.finfo(Z.dtype).tiny))


def indicators(codes: Tensor) -> Tensor:
    """(N, L) indicators of the levels that occur, in increasing order of code."""
    return (codes[:, None] == codes.unique()).to(codes.dtype)


def expand_categories(X: Tensor, levels: list[int]) -> tuple[Tensor, Tensor]:
    """A new matrix with indicators for all but the first level of each category, and its columns' sources."""
    if max(levels) <= 2:
        return X.clone(), torch.arange(X.shape[1], device=X.device)
    parts = [indicators(x)[:, 1:] if count > 2 else x[:, None] for x, count in zip(X.T, levels, strict=True)]
    widths = torch.tensor([part.shape[1] for part in parts], device=X.device)
    return torch.cat(parts, 1), torch.repeat_interleave(widths)


def standardised_columns(X: Tensor, levels: list[int]) -> tuple[Tensor, Tensor]:
    """`expand_categories`, standardised and in float32. No whole float64 copy of a wide table is made."""
    columns = X.new_empty(sum(max(1, count - 1) for count in levels), len(X), dtype=torch.float32)
    sources, filled = [], 0
    for start in range(0, len(levels), WIDE_CHUNK):
        part, source = expand_categories(X[:, start : start + WIDE_CHUNK], levels[start : start + WIDE_CHUNK])
        columns[filled : filled + len(source)] = standardise_(part).T
        sources.append(source + start)
        filled += len(source)
    return columns[:filled].T, torch.cat(sources)


def regression_columns(X: Tensor, levels: list[int]) -> tuple[Tensor, tuple[Tensor, ...]]:
    """Normal scores, or a category's indicators, as centred rows of unit length; and each column's rows."""
    scores = normal_scores(X).T
    parts = [
        indicators(x).T if count > 2 else z[None] for x, z, count in zip(X.T, scores, levels, strict=True)
    ]
    columns = standardise_((torch.cat(parts) if max(levels) > 2 else scores).T).T.div_(len(X) ** 0.5)
    return columns, torch.arange(len(columns), device=X.device).split([len(part) for part in parts])


def two_valued(X: Tensor) -> Tensor:
    """(p,) whether each column takes just two values."""
    return ((X.amin(0) == X) | (X.amax(0) == X)).all(0)


def deal_by_rank(ordered: Tensor, score: Tensor) -> Tensor:
    """Hand out sorted values so that the row with the highest score gets the highest value."""
    return torch.empty_like(ordered).scatter_(0, score.argsort(stable=True), ordered)


def deal_levels(codes: Tensor, scores: Tensor) -> Tensor:
    """Hand out a category's codes by `scores` (N, L), rarest level first, keeping every level's count."""
    values, counts = codes.unique(return_counts=True)
    dealt, taken = torch.empty_like(codes), torch.zeros_like(codes, dtype=torch.bool)
    for level in counts.argsort(stable=True).tolist():
        rows = scores[:, level].masked_fill(taken, -torch.inf).topk(int(counts[level])).indices
        dealt[rows], taken[rows] = values[level], True
    return dealt
