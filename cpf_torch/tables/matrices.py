"""Sparse matrices and AnnData objects, which are cut down before they are made dense."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpf_torch._utils.checks import MAX_WIDTH, whole_number
from cpf_torch._utils.spelling import option
from cpf_torch.cells import listed
from cpf_torch.errors import InputError
from cpf_torch.outcomes import as_outcome
from cpf_torch.tables.limits import check_memory, too_wide
from cpf_torch.tables.names import Name, distinct_names, find_column

CHUNK_CELLS = 1 << 17


def variances(values: Any) -> np.ndarray:
    """The variance of each column of a dense or sparse matrix, without its NaN. 0 for a constant column."""
    if hasattr(values, "toarray"):
        return _sparse_variances(values.tocsc())
    width = max(1, CHUNK_CELLS // len(values))
    result = np.empty(values.shape[1])
    for start in range(0, values.shape[1], width):
        block = np.array(values[:, start : start + width], dtype=np.float64, order="F")
        gaps = np.isnan(block)
        count = len(block) - np.count_nonzero(gaps, axis=0) if gaps.any() else np.array(len(block))
        np.copyto(block, 0, where=gaps)
        block -= block.sum(axis=0) / count.clip(min=1)
        np.copyto(block, 0, where=gaps)
        result[start : start + width] = np.einsum("ij,ij->j", block, block) / (count - 1).clip(min=1)
    return result


def _sparse_variances(values: Any) -> np.ndarray:
    rows, width = values.shape
    stored = np.diff(values.indptr)
    column, data = np.repeat(np.arange(width), stored), values.data.astype(np.float64)
    known = ~np.isnan(data)
    column, data = column[known], data[known]
    count = rows - stored + np.bincount(column, minlength=width)
    mean = np.bincount(column, data, width) / count.clip(min=1)
    squares = np.bincount(column, (data - mean[column]) ** 2, width) + (rows - stored) * mean**2
    return squares / (count - 1).clip(min=1)


def highest(variance: np.ndarray, count: int) -> np.ndarray:
    """The places of the `count` highest variances. Of equal ones, the first is kept."""
    return np.argsort(-variance.astype(np.float32), kind="stable")[:count]


def cut_notice(kept: int, cut: int) -> str:
    return f"The {kept:,} numeric columns of highest variance were kept, and {cut:,} cut."


@dataclass(frozen=True, eq=False)
class Matrix:
    """Numbers with a name for each column, dense or sparse."""

    values: Any
    names: list[Name]
    dtype: type = np.float64  # of its dense tables

    def frame(self, places: Iterable[int], rows: np.ndarray | None = None) -> pd.DataFrame:
        """These columns as a dense table. `rows` are positions."""
        chosen = list(places)
        check_memory(
            8 * self.values.shape[0] * len(chosen),
            f"A dense table of {self.values.shape[0]:,} rows and {len(chosen):,} columns",
            f"Keep fewer columns with {option('top_variance', 'K')}.",
        )
        block = self.values[:, chosen] if rows is None else self.values[:, chosen][rows]
        dense = block.toarray() if hasattr(block, "toarray") else block
        names = pd.Index([self.names[place] for place in chosen], dtype=object)
        return pd.DataFrame(np.asarray(dense, dtype=self.dtype), columns=names, copy=False)

    def dense(self) -> "Matrix":
        """The matrix with every zero stored."""
        return Matrix(self.frame(range(len(self.names))).to_numpy(), self.names)

    def without(self, is_missing: Callable[[np.ndarray], np.ndarray]) -> "Matrix":
        """A copy with NaN for the stored values that `is_missing` marks."""
        values = self.values.astype(np.float64)
        stored = values.data if hasattr(values, "toarray") else values
        stored[is_missing(stored)] = np.nan
        return Matrix(values, self.names)

    def most_variable(
        self, rows: np.ndarray, top_variance: int | None, keep: Collection[Name], drop: Collection[Name] = ()
    ) -> tuple[list[int], list[str]]:
        """The columns to make dense, judged on the positions `rows`, and a notice of any cut.

        Raises:
            InputError: If more columns vary than can be analysed.
        """
        variance = variances(self.values if len(rows) == self.values.shape[0] else self.values[rows])
        kept = [place for place, name in enumerate(self.names) if name in keep]
        free = np.flatnonzero([name not in keep and name not in drop for name in self.names])
        varying = free[variance[free] > 0]
        count = len(free) if top_variance is None else whole_number(option("top_variance"), top_variance)
        if min(count, len(varying)) > MAX_WIDTH:
            raise too_wide(f"X has {len(varying):,} columns that vary")
        if count >= len(free):
            return sorted([*kept, *free.tolist()]), []
        chosen = varying[highest(variance[varying], count)].tolist()
        return sorted([*kept, *chosen]), [cut_notice(len(chosen), len(free) - len(chosen))]


def is_matrix(X: Any) -> bool:
    """Whether X is an AnnData object or a SciPy sparse matrix."""
    return not isinstance(X, pd.DataFrame) and (hasattr(X, "toarray") or hasattr(X, "var_names"))


def _matrix(values: Any, names: list[Name]) -> Matrix:
    if hasattr(values, "to_memory"):  # backed by a file
        values = values.to_memory()
    if not hasattr(values, "tocsc"):  # a dense view of AnnData has `toarray` too
        return Matrix(np.asarray(values), names)
    by_column = values.tocsc(copy=True)
    by_column.sum_duplicates()
    return Matrix(by_column, names)


def split_anndata(data: Any) -> tuple[Matrix, pd.DataFrame, list[str]]:
    """The matrix `X` of an AnnData object, its `obs`, and notices."""
    if data.X is None:
        raise InputError(f"The AnnData object has no X. Set it to one of its layers: {listed(data.layers)}.")
    names, notices = distinct_names([*map(str, data.var_names)])
    return _matrix(data.X, names), data.obs, notices


def hidden_notices(names: list[Name]) -> list[str]:
    """A notice of the names that options gave, and that both `obs` and `var` have."""
    said = f"Both obs and var have {listed(names)}. The column of obs was used, and that of X left out."
    return [said] if names else []


def as_table(
    X: Any, y: Any, *, named: Iterable[Any] = (), top_variance: int | None = None
) -> tuple[Any, Any]:
    """X as a DataFrame if it is a sparse matrix, an AnnData object or a Polars or Arrow table, and y.

    For AnnData, y may name a column of `obs`. `named` holds the values of the options that can name columns,
    such as `adjust` and `cluster`. Those columns are taken from `obs`, and are never cut by `top_variance`.
    Any other X and y come back as they are.
    """
    if not is_matrix(X):
        return (X.to_pandas() if hasattr(X, "to_pandas") else X), y
    if hasattr(X, "var_names"):
        matrix, obs, notices = split_anndata(X)
    else:
        matrix, notices = _matrix(X, list(range(X.shape[1]))), []
        labels = y.index if isinstance(y, pd.Series) else getattr(y, "index", None)
        has_labels = isinstance(labels, pd.Index) and len(labels) == X.shape[0]
        obs = pd.DataFrame(index=labels if has_labels else range(X.shape[0]))
    from_obs = []
    if isinstance(y, str):
        from_obs.append(find_column(y, obs.columns, "y, a column of obs"))
        y = obs[from_obs[0]]
    observed = np.ones(len(obs), dtype=bool) if y is None else as_outcome(y).observed
    if len(observed) != len(obs):
        raise InputError(f"The lengths differ: X has {len(obs)} rows and the outcome has {len(observed)}.")
    names = [name for value in named for name in _names_in(value, len(obs))]
    hidden = {*from_obs, *names} & set(obs.columns) & set(matrix.names)
    notices += hidden_notices(sorted(hidden, key=str))
    places, cut = matrix.most_variable(np.flatnonzero(observed), top_variance, set(names) - hidden, hidden)
    frame = matrix.frame(places).set_axis(obs.index)
    for name in names:
        if name in obs.columns and name not in frame.columns:
            frame[name] = obs[name]
    frame.attrs["notices"] = notices + cut
    return frame, y


def with_annotations(X: Any, features: Collection[Name]) -> Any:
    """New rows of AnnData as a table with the columns of `obs`. A name of both means what it did in the fit."""
    if not (is_matrix(X) and hasattr(X, "var_names")):
        return X
    from_matrix = set(features) & set(map(str, X.var_names))
    return as_table(X, None, named=[name for name in X.obs.columns if name not in from_matrix])[0]


def _names_in(value: Any, rows: int) -> list[Name]:
    """The column names in an option's value, which may instead hold a value for each row."""
    if isinstance(value, str | int | np.integer):
        return [] if isinstance(value, bool) else [value if isinstance(value, str) else int(value)]
    if not pd.api.types.is_list_like(value) or len(value) == rows:
        return []
    return [name for item in value for name in _names_in(item, rows)]
