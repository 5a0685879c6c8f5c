"""A caller's table as a tensor, and knockoffs put back in the table's own form."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cpf_torch.cells import Cells, as_array, is_numeric, listed
from cpf_torch.errors import InputError

DenseTable: TypeAlias = pd.DataFrame | np.ndarray | Tensor


@dataclass(frozen=True, eq=False)
class Encoded:
    """A table, with its numbers as they are and its labels as codes from 0. A gap is NaN."""

    table: DenseTable
    values: Tensor  # (N, p)
    levels: list[int]  # the number of labels in each column, or 0 if it holds numbers

    def restore(self, X_tilde: Tensor) -> DenseTable:
        """Knockoffs of `values` as the same kind of table."""
        if isinstance(self.table, Tensor):
            return X_tilde
        values, drawn = self.values.numpy(), X_tilde.cpu().numpy()
        if isinstance(self.table, np.ndarray) and is_numeric(self.table.dtype):
            return _in_own_type(drawn, self.table.dtype)
        restored = with_knockoffs(as_frame(self.table), list(range(values.shape[1])), values, drawn)
        return restored if isinstance(self.table, pd.DataFrame) else restored.to_numpy()


def _in_own_type(drawn: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Floats as `dtype`, unless that is a type of whole numbers that cannot hold them."""
    with np.errstate(invalid="ignore"):
        converted = drawn.astype(dtype)
    return converted if dtype.kind == "f" or (converted == drawn).all() else drawn


def as_frame(X: DenseTable, role: str = "X") -> pd.DataFrame:
    if hasattr(X, "to_pandas"):  # Polars and Arrow tables
        X = X.to_pandas()
    if isinstance(X, pd.DataFrame):
        return X
    array = as_array(X, role)
    if array.ndim != 2:
        raise InputError(f"{role} must be a table of rows and columns, but has shape {array.shape}.")
    return pd.DataFrame(array, copy=False)


def encode(X: DenseTable) -> Encoded:
    """A tensor is taken as it is."""
    if isinstance(X, Tensor):
        return Encoded(X, X.detach(), [0] * X.shape[-1] if X.ndim else [])
    frame = as_frame(X)
    table = frame if hasattr(X, "columns") else frame.to_numpy()
    if all(map(is_numeric, set(frame.dtypes))):
        values = frame.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        return Encoded(table, torch.from_numpy(values), [0] * frame.shape[1])
    encoded = [_encode_column(cells, f"Column {name!r}") for name, cells in frame.items()]
    columns, levels = zip(*encoded, strict=True)
    return Encoded(table, torch.from_numpy(np.stack(columns)).T, list(levels))


def _encode_column(column: pd.Series, title: str) -> tuple[np.ndarray, int]:
    if is_numeric(column.dtype):
        return column.to_numpy(dtype=np.float64, na_value=np.nan), 0
    if column.dtype.kind in "mM":
        return ((column - column.min()) / pd.Timedelta(days=1)).to_numpy(dtype=np.float64), 0
    cells = Cells(column)
    if not isinstance(column.dtype, pd.CategoricalDtype) and cells.looks_numeric():
        return cells.numbers(title), 0
    codes, labels = cells.labels()
    return np.where(codes < 0, np.nan, codes), len(labels)


def encode_pair(X: DenseTable, X_tilde: DenseTable) -> tuple[Tensor, Tensor, list[int]]:
    """X and its knockoffs under one coding, and its levels. A gap that tables share gets one value in both."""
    if isinstance(X, Tensor) and isinstance(X_tilde, Tensor):
        _check_shapes(X.shape, X_tilde.shape)
        return X.detach(), X_tilde.detach(), encode(X).levels
    first, second = as_frame(X), as_frame(X_tilde, "knockoffs")
    _check_shapes(first.shape, second.shape)
    if first.columns.is_unique and set(first.columns) == set(second.columns):
        second = second[first.columns]
    pooled = encode(pd.concat([first, second.set_axis(first.columns, axis=1)]))
    gaps = pooled.values.isnan().chunk(2)
    if unmatched := first.columns[(gaps[0] != gaps[1]).any(0).numpy()].tolist():
        raise InputError(f"X and its knockoffs have gaps in different cells of column {listed(unmatched)}.")
    middle = pooled.values.nanmedian(0).values.nan_to_num()
    original, knockoff = torch.where(pooled.values.isnan(), middle, pooled.values).chunk(2)
    return original, knockoff, pooled.levels


def _check_shapes(shape: tuple[int, ...], knockoff_shape: tuple[int, ...]) -> None:
    if shape != knockoff_shape:
        raise InputError(f"knockoffs must have the shape of X, {tuple(shape)}, not {tuple(knockoff_shape)}.")


def with_knockoffs(
    frame: pd.DataFrame, places: list[int], values: np.ndarray, drawn: np.ndarray
) -> pd.DataFrame:
    """A copy of `frame`, in which the columns at `places`, coded as `values`, are replaced by `drawn`.

    A cell whose value is NaN stays as it is.
    """
    if {str(dtype) for dtype in frame.dtypes} in ({"float64"}, {"float32"}):  # all columns at once
        cells = frame.to_numpy(copy=True)
        cells[:, places] = np.where(np.isnan(values), cells[:, places], drawn)
        return pd.DataFrame(cells, frame.index, frame.columns)
    columns = [column.reset_index(drop=True) for _, column in frame.items()]
    for place, own, new in zip(places, values.T, drawn.T, strict=True):
        columns[place] = _restore_column(columns[place], own, new)
    return pd.concat(columns, axis=1).set_axis(frame.index, axis=0).set_axis(frame.columns, axis=1)


def _restore_column(column: pd.Series, values: np.ndarray, drawn: np.ndarray) -> pd.Series:
    """The column's own cells, if it has every value that was drawn, and otherwise floats."""
    kept, order = np.isnan(values), np.argsort(values, kind="stable")
    donors = order[np.searchsorted(values[order], drawn).clip(max=len(order) - 1)]
    donors[kept] = np.flatnonzero(kept)
    if (values[donors] == drawn)[~kept].all():
        return column.iloc[donors].reset_index(drop=True)
    if column.dtype.kind in "mM":
        days = pd.Series(np.where(kept, np.nan, drawn) - np.nanmin(values))
        times = pd.to_timedelta(days, unit="D") + column[~kept].min()
        return column.where(kept, times.astype(column.dtype))
    if not is_numeric(column.dtype):
        return pd.Series(np.where(kept, np.nan, drawn))
    floats = pd.Series(np.where(kept, column.to_numpy(dtype=np.float64, na_value=np.nan), drawn))
    is_whole = column.dtype.kind in "iu" and not (floats % 1).any()
    if is_whole:
        limits = np.iinfo(getattr(column.dtype, "numpy_dtype", column.dtype))
        is_whole = limits.min <= floats.min() and floats.max() <= limits.max
    return floats.astype(column.dtype) if is_whole or column.dtype.kind == "f" else floats
