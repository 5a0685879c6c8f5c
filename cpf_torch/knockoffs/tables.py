"""A caller's table as a tensor, and knockoffs put back in the table's own form."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cpf_torch.cells import Cells, as_array, is_numeric, listed
from cpf_torch.errors import InputError

Table: TypeAlias = pd.DataFrame | np.ndarray | Tensor


@dataclass(frozen=True, eq=False)
class Encoded:
    """A table, with its numbers as they are and its labels as codes from 0. A gap is NaN."""

    table: Table
    values: Tensor  # (N, p)
    levels: list[int]  # the number of labels in each column, or 0 if it holds numbers

    def restore(self, X_tilde: Tensor) -> Table:
        """Knockoffs of `values` as the same kind of table."""
        if isinstance(self.table, Tensor):
            return X_tilde
        values, drawn = self.values.numpy(), X_tilde.cpu().numpy()
        restored = with_knockoffs(as_frame(self.table), list(range(values.shape[1])), values, drawn)
        return restored if isinstance(self.table, pd.DataFrame) else restored.to_numpy()


def as_frame(X: Table, role: str = "X") -> pd.DataFrame:
    if hasattr(X, "to_pandas"):  # Polars and Arrow tables
        X = X.to_pandas()
    if isinstance(X, pd.DataFrame):
        return X
    array = as_array(X, role)
    if array.ndim != 2:
        raise InputError(f"{role} must be a table of rows and columns, but has shape {array.shape}.")
    return pd.DataFrame(array, copy=False)


def encode(X: Table) -> Encoded:
    """A tensor is taken as it is."""
    if isinstance(X, Tensor):
        return Encoded(X, X.detach(), [0] * X.shape[-1] if X.ndim else [])
    frame = as_frame(X)
    values, levels = np.empty(frame.shape, order="F"), []
    for place, (name, column) in enumerate(frame.items()):
        values[:, place], count = _encode_column(column, f"Column {name!r}")
        levels.append(count)
    return Encoded(frame if hasattr(X, "columns") else frame.to_numpy(), torch.from_numpy(values), levels)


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


def encode_pair(X: Table, X_tilde: Table) -> tuple[Tensor, Tensor, list[int]]:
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
    """A copy of `frame`, in which the columns at `places`, coded as `values`, are replaced by `drawn`."""
    columns = [frame.iloc[:, place].array for place in range(frame.shape[1])]
    for place, own, new in zip(places, values.T, drawn.T, strict=True):
        columns[place] = _restore_column(frame.iloc[:, place], own, new).array
    series = {place: pd.Series(column, dtype=_dtype(column)) for place, column in enumerate(columns)}
    return pd.DataFrame(series).set_axis(frame.index, axis=0).set_axis(frame.columns, axis=1)


def _dtype(column: pd.api.extensions.ExtensionArray) -> object:
    """Stated, since pandas would otherwise infer a new type for a column of objects."""
    return column.dtype.numpy_dtype if isinstance(column, pd.arrays.NumpyExtensionArray) else column.dtype


def _restore_column(column: pd.Series, values: np.ndarray, drawn: np.ndarray) -> pd.Series:
    """The column's own cells, if it has every value that was drawn, and otherwise floats. Gaps stay gaps."""
    gaps, order = np.isnan(values), np.argsort(values, kind="stable")
    donors = order[np.searchsorted(values[order], drawn).clip(max=len(order) - 1)]
    donors[gaps] = np.flatnonzero(gaps)
    if (values[donors] == drawn)[~gaps].all():
        return column.iloc[donors]
    floats = pd.Series(np.where(gaps, np.nan, drawn))
    if column.dtype.kind in "mM":
        own_units = pd.to_timedelta(floats - np.nanmin(values), unit="D") + column.min()
        return own_units.astype(column.dtype)
    return floats.astype(column.dtype) if column.dtype.kind == "f" else floats
