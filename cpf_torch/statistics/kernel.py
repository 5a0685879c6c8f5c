"""The conditional prediction function (CPF) statistic of Shi and Martens."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from cpf_torch._utils.checks import real_number, whole_number
from cpf_torch._utils.devices import cpu_by_default
from cpf_torch._utils.progress import progress_bar
from cpf_torch.errors import InputError
from cpf_torch.outcomes.base import Times
from cpf_torch.statistics.arguments import as_blocks, as_mask, as_matrix
from cpf_torch.statistics.contrasts import Contrasts, plan_contrasts
from cpf_torch.statistics.paths import GeneralPath, choose_path
from cpf_torch.statistics.predictor import NOT_FINITE, as_predictor

MEMORY = 2**28  # bytes


class PycoxModel(Protocol):
    """A model of pycox or torchtuples, which need not be installed."""

    net: nn.Module


Predict: TypeAlias = nn.Module | PycoxModel | Callable[[Tensor], Tensor | np.ndarray]


@cpu_by_default()
def cpf(
    predict: Predict,
    X: ArrayLike | Tensor,
    n: int = 100,
    J: int = 5,
    delta: float = 0.1,
    seed: int = 0,
    *,
    blocks: Sequence[Sequence[int]] | None = None,
    discrete: ArrayLike | Tensor | None = None,
    by_frequency: bool = False,
    times: Times = None,
    cause: int | None = None,
    memory: int = MEMORY,
    fast: bool = True,
    progress: bool = True,
) -> Tensor:
    """The importance U of each column of X for a fitted model's prediction M.

    Over the same n sampled rows k for every column, with q_j the column's 100 j / (J + 1) percentile:

        continuous:  U = sum_k sum_j ||M(q_j + delta/2 | row k) - M(q_j - delta/2 | row k)||^2 / (J delta^2)
        discrete:    U = sum_k ||M(a | row k) - M(b | row k)||^2, averaged over the pairs of levels a, b in X

    Args:
        predict: A model of cpf_torch, pycox or torchtuples, a torch module, or a function from a
            (rows, columns) tensor to one prediction or vector of predictions a row.
        X: An array, DataFrame or tensor, on the scale that the model takes.
        n: Rows to sum over. If X has fewer, all are used and n is their number.
        J: Percentiles of each continuous column.
        delta: The step, in the units of X.
        seed: Fixes the sample of rows.
        blocks: The column positions of each one-hot block. Every column of a block gets the block's U.
        discrete: True or False for each column. By default, those with at most two values are discrete.
        by_frequency: Weight a pair of levels by the product of their frequencies, which makes U / n the
            variance of the feature's effect, comparable with a standardised continuous column's.
        times: Where a survival model's curve is read: the quintiles of its times, "all", or a list.
        cause: The cause of interest of a competing-risks model.
        memory: Bytes that one chunk of changed rows may take.
        fast: False builds every changed row in full, whatever the model.
        progress: Show a bar on standard error when the work is long.

    Returns:
        One U for each column, as a float64 tensor on the device of X.

    Raises:
        InputError: If X is not a table of finite numbers, a setting is not valid, or `predict` fails, is
            random or gives a value that is not finite.

    References:
        Shi Y, Martens M (2023). The conditional prediction function: a novel technique to control false
        discovery rate for complex models. arXiv:2310.04919.

    Examples:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(size=(200, 3))
        >>> cpf(lambda x: 3 * x[:, 0] + x[:, 1], X, n=100).round().tolist()  # n times each squared slope
        [900.0, 100.0, 0.0]
    """
    for name, value, least in (("n", n, 1), ("J", J, 1), ("seed", seed, 0), ("memory", memory, 1)):
        whole_number(name, value, least)
    real_number("delta", delta, positive=True)
    matrix, device = as_matrix(X, "X"), _device_of(X)
    N, width = matrix.shape
    blocks = as_blocks(blocks, width, "blocks")
    discrete = None if discrete is None else as_mask(discrete, width, "discrete")
    sample = matrix if n >= N else matrix[np.random.default_rng(seed).choice(N, n, replace=False)]

    U = torch.zeros(width, dtype=torch.float64)
    with as_predictor(predict, times, cause) as predictor:
        path = choose_path(predictor, *predictor.try_on(sample, device), fast=fast)
        dtype = path.rows.dtype
        plan = plan_contrasts(
            matrix, path.in_use, blocks, discrete, J=J, delta=delta, by_frequency=by_frequency, dtype=dtype
        )
        total = sum(len(contrasts.columns) for contrasts in plan)
        with progress_bar("CPF", total, show=progress, unit="feature") as bar:
            for contrasts in plan:
                values = importance(path, contrasts.to(path.rows.device), memory, bar.update)
                U[contrasts.columns] = values.cpu()[:, None]
    return _finite(U).to(device)


def importance(path: GeneralPath, contrasts: Contrasts, memory: int, advance: Callable[[int], Any]) -> Tensor:
    """U for each of the C features of `contrasts`, on the model's device and with no value read back."""
    values, reduce = contrasts.levels.flatten(1, 2), partial(_squared_changes, contrasts)
    return _sum_over_rows(path, contrasts.columns, values, reduce, memory, advance)


def _squared_changes(contrasts: Contrasts, M: Tensor, features: slice) -> Tensor:
    """(C, G * L, n, m) to (C,)."""
    shares, weights = contrasts.shares[features], contrasts.weights[features]
    M = M.flatten(2).unflatten(1, contrasts.levels.shape[1:3])  # (C, G, L, n * m)
    change = M[:, :, 1:] - M[:, :, :1]  # from the first level, so that no effect gives exactly zero
    if shares.shape[1] == 2:
        return (change.square_().sum((2, 3)) * weights).sum(1) * shares.prod(1)
    # The sum over pairs of levels is the variance over levels.
    first, others = shares[:, None, :1], shares[:, None, 1:]
    mean = others[:, :, None] @ change  # (C, G, 1, n * m)
    variance = (first * mean.square().sum(3)).sum(2) + (others * change.sub_(mean).square_().sum(3)).sum(2)
    return (variance * weights).sum(1)


@cpu_by_default()
def mean_response(
    predict: Predict,
    rows: ArrayLike | Tensor,
    columns: Sequence[int],
    values: ArrayLike | Tensor,
    times: Times = None,
    cause: int | None = None,
) -> Tensor:
    """The partial dependence of a prediction M on some columns: its mean over rows as those columns are set.

    Args:
        predict: As in `cpf`.
        rows: The table that M is averaged over.
        columns: The positions of the columns that are set together.
        values: A table (V, len(columns)), with a row for each setting.
        times: As in `cpf`.
        cause: As in `cpf`.

    Returns:
        A float64 tensor (V, m), for the m components of M.

    Raises:
        InputError: As `cpf` does, and if `values` and `columns` differ in width.

    Examples:
        >>> rows = [[0.0, 1.0], [0.0, 3.0]]
        >>> mean_response(lambda x: x[:, 0] * x[:, 1], rows, columns=[0], values=[[1.0], [10.0]]).tolist()
        [[2.0], [20.0]]
    """
    sample, settings = as_matrix(rows, "rows"), as_matrix(values, "values")
    (block,) = as_blocks([columns], sample.shape[1], "columns")
    if settings.shape[1] != len(block):
        raise InputError(f"values has {settings.shape[1]} columns, but columns lists {len(block)}.")
    with as_predictor(predict, times, cause) as predictor:
        path = choose_path(predictor, *predictor.try_on(sample, _device_of(rows)), fast=True)
        blocks = torch.tensor([block] * len(settings), device=path.rows.device)
        levels = torch.tensor(np.ascontiguousarray(settings[:, None])).to(path.rows)
        sums = _sum_over_rows(path, blocks, levels, lambda M, _: M.sum((1, 2)), MEMORY, lambda _: None)
    return _finite(sums / len(sample)).to(_device_of(rows))


def _sum_over_rows(
    path: GeneralPath,
    columns: Tensor,
    values: Tensor,
    reduce: Callable[[Tensor, slice], Tensor],
    memory: int,
    advance: Callable[[int], Any],
) -> Tensor:
    """The chunk loop. `reduce` takes M (C, V, n, m) for a slice of the features, and sums over its rows."""
    (count, V, width), n = values.shape, len(path.rows)
    size = min(max(1, path.rows_within(memory, width) // V), count * n)  # (feature, row) pairs in a chunk

    def chunk(features: slice, rows: slice) -> Tensor:
        M = path.predictor.respond(path(rows, columns[features], values[features]))
        return reduce(M.unflatten(0, (features.stop - features.start, V, -1)), features)

    sums, done = [], 0
    while done < count:
        features = slice(done, min(count, done + max(1, size // n)))
        try:
            parts = [chunk(features, slice(start, start + size)) for start in range(0, n, size)]
        except torch.OutOfMemoryError:
            if size == 1:
                raise
            size //= 2
            continue
        sums.append(torch.stack(parts).sum(0))
        advance(features.stop - done)
        done = features.stop
    return torch.cat(sums)


def _device_of(X: Any) -> torch.device:
    return X.device if isinstance(X, Tensor) else torch.device("cpu")


def _finite(values: Tensor) -> Tensor:
    if not values.isfinite().all():
        raise InputError(NOT_FINITE)
    return values
