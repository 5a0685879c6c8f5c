"""Covariates as one matrix of numbers, with a type for each column. The outcome plays no part."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from cpf_torch.cells import Cells, as_array, is_numeric, listed, parse_numbers
from cpf_torch.checks import whole_number
from cpf_torch.data import kinds
from cpf_torch.data.limits import MAX_FEATURES, MAX_LEVELS, check_memory
from cpf_torch.data.names import distinct_names, find_column
from cpf_torch.errors import InputError
from cpf_torch.findings import Name

USABLE = ("continuous", "binary", "categorical")
SET_ASIDE = {
    "identifier": "identifiers or free text",
    "date": "dates",
    "constant": "constant",
    "empty": "empty",
}
CHUNK_CELLS = 1 << 20


@dataclass(frozen=True)
class Column:
    """One column of X, and what it was taken for."""

    name: Name
    kind: str  # one of USABLE, or the reason for which it was set aside
    levels: tuple[str, ...] = ()  # the label of each code; empty where the values are the column's own
    missing: int = 0

    @property
    def usable(self) -> bool:
        return self.kind in USABLE


@dataclass(frozen=True, eq=False)
class Features:
    """The columns of X, and the values of the usable ones."""

    columns: list[Column]
    values: np.ndarray  # (rows, usable columns), float64, column-major, never a view of the input
    notices: list[str]
    warnings: list[str]


def prepare_features(
    X: Any,
    *,
    rows: np.ndarray | None = None,
    types: Mapping[Name, str] | None = None,
    protect: Iterable[Name] | None = None,
    top_variance: int | None = None,
) -> Features:
    """Type the columns of X on the rows that the mask `rows` keeps.

    Numbers stay as they are, labels become codes from 0, and a missing value is NaN. `types` overrules the
    inferred types. Columns in `protect` are neither taken for identifiers nor cut by `top_variance`, which
    keeps that many of the numeric columns.
    """
    frame, names, notices = _as_frame(X)
    declared = _declared_types(types or {}, names)
    protected = {find_column(name, names, "adjust (--adjust)") for name in protect or ()}
    if rows is not None and len(rows) != len(frame):
        raise InputError(f"The lengths differ: X has {len(frame)} rows and the outcome has {len(rows)}.")
    if top_variance is not None:
        whole_number("top_variance (--top-variance)", top_variance)
    kept = np.arange(len(frame)) if rows is None else np.flatnonzero(rows)
    if len(kept) < 2 or not names:
        raise InputError(f"X has {len(kept)} rows and {len(names)} columns, too few to analyse.")
    check_memory(  # the input, this copy and the knockoffs
        8 * len(kept) * (2 * len(names) + min(len(names), top_variance or len(names))),
        f"A table of {len(kept):,} rows and {len(names):,} columns",
        "Use fewer rows or columns.",
    )

    values = np.empty((len(kept), len(names)), order="F")
    plain = np.array([is_numeric(dtype) for dtype in frame.dtypes])
    _copy_numbers(frame, np.flatnonzero(plain), kept, values)
    parsed: dict[int, Column] = {}
    for place, name in enumerate(names):
        if not plain[place] or declared.get(name) == "categorical":
            column = frame.iloc[:, place]
            if len(kept) < len(frame):  # blanked, not removed, so that messages count the input's rows
                column = column.where(np.asarray(rows, dtype=bool))
            parsed[place], numbers, more = _parse(column, name, declared.get(name), name in protected)
            values[:, place] = numbers[kept]
            notices += more
    _check_levels(parsed.values())

    columns = []
    for place, (name, distinct, missing) in enumerate(zip(names, *_survey(values, names, kept), strict=True)):
        column = parsed.get(place, Column(name, "continuous"))
        kind = column.kind
        if column.usable and distinct < 3 and (distinct < 2 or declared.get(name) != "continuous"):
            kind = ("empty", "constant", "binary")[distinct]
        elif kind == "continuous" and isinstance(name, str) and not (name in declared or name in protected):
            kind = kinds.numeric_non_covariate(name, values[:, place]) or kind
        columns.append(replace(column, kind=kind, missing=missing if column.usable else column.missing))

    cut = _low_variance(values, columns, protected, top_variance)
    if cut:
        notices.append(
            f"The {top_variance:,} numeric columns of highest variance were kept, and {len(cut):,} cut."
        )
    usable = [place for place, column in enumerate(columns) if column.usable and place not in cut]
    warnings = [
        f"Column {names[place]!r} rises by one from row to row. If it only numbers the rows, leave it out (--drop)."
        for place in kinds.counts_rows(values)
        if place in usable and not (names[place] in declared or names[place] in protected)
    ]
    columns = [column for place, column in enumerate(columns) if place not in cut]
    notices += _type_notices(columns)
    if not usable:
        raise InputError(" ".join(["X has no usable column.", *notices]))
    if len(usable) > MAX_FEATURES:
        raise InputError(
            f"X has {len(usable):,} usable columns, and the limit is {MAX_FEATURES:,}. "
            "Keep the most variable with --top-variance K (top_variance=K in Python)."
        )
    return Features(columns, _compact(values, usable), notices, warnings)


def _as_frame(X: Any) -> tuple[pd.DataFrame, list[Name], list[str]]:
    if hasattr(X, "toarray"):
        raise InputError("X is a sparse matrix. Knockoffs are dense, so pass X.toarray().")
    if hasattr(X, "to_pandas"):  # Polars and Arrow tables, whose names would otherwise be lost
        X = X.to_pandas()
    if isinstance(X, pd.DataFrame):
        names = [int(name) if isinstance(name, Integral) else _joined(name) for name in X.columns]
        return X, *distinct_names(names)
    array = as_array(X, "X")
    if array.ndim != 2:
        raise InputError(
            f"X must be a table of rows and columns, but it is a {type(X).__name__} of shape {array.shape}."
            + (" Read a file with read_table." if isinstance(X, str) or hasattr(X, "__fspath__") else "")
        )
    return pd.DataFrame(array, copy=False), list(range(array.shape[1])), []


def _joined(name: Any) -> str:
    return " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)


def _declared_types(types: Mapping[Name, str], names: list[Name]) -> dict[Name, str]:
    if not isinstance(types, Mapping):
        raise InputError('types must map column names to "continuous" or "categorical".')
    for name, kind in types.items():
        if kind not in ("continuous", "categorical"):
            raise InputError(f'types: {name!r} must be "continuous" or "categorical", not {kind!r}.')
    known = set(names)
    return {
        name if name in known else find_column(name, names, "types"): kind for name, kind in types.items()
    }


def _copy_numbers(frame: pd.DataFrame, places: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    width = max(16, CHUNK_CELLS // len(frame))
    for run in np.split(places, np.flatnonzero(np.diff(places) > 1) + 1):  # slices are views
        for start in run[::width]:
            span = slice(start, min(start + width, run[-1] + 1))
            block = frame.iloc[:, span].to_numpy(dtype=np.float64)
            values[:, span] = block if len(rows) == len(frame) else block[rows]


def _parse(
    column: pd.Series, name: Name, declared: str | None, protected: bool
) -> tuple[Column, np.ndarray, list[str]]:
    """A column that is not plain numbers: its description, its values and any notices."""
    title = f"Column {name!r}"
    if column.dtype.kind == "c":
        raise InputError(f"{title} holds complex numbers.")
    if declared == "continuous" or (column.dtype.kind == "m" and not declared):
        return Column(name, "continuous"), parse_numbers(column, title), []
    cells = Cells(column)
    if not declared:
        labelled = isinstance(column.dtype, pd.CategoricalDtype)
        numeric = not labelled and cells.looks_numeric()
        reason = None
        if not numeric and (column.dtype.kind == "M" or kinds.holds_dates(cells)):
            reason = "date"
        elif not protected and (not numeric or (kinds.named_as_identifier(name) and cells.words().any())):
            reason = "identifier" if kinds.holds_identifiers(name, cells, MAX_LEVELS) else None
        if reason:
            missing = int(column.size - cells.counts.sum())
            return Column(name, reason, missing=missing), np.zeros(len(column)), []
        if numeric:
            advice = " If the values are labels, give --categorical COL (types= in Python)."
            return Column(name, "continuous"), cells.numbers(title, advice=advice), []
    codes, levels = cells.labels()
    notices = cells.merge_notices(f"column {name!r}")
    return Column(name, "categorical", tuple(levels)), np.where(codes < 0, np.nan, codes), notices


def _check_levels(columns: Iterable[Column]) -> None:
    if large := {column.name: len(column.levels) for column in columns if len(column.levels) > MAX_LEVELS}:
        raise InputError(
            f"A categorical column may have {MAX_LEVELS} levels, but there are up to {max(large.values()):,} "
            f"in {listed(large)}. Merge rare levels, or leave the column out (--drop COL)."
        )


def _survey(values: np.ndarray, names: list[Name], rows: np.ndarray) -> tuple[list[int], list[int]]:
    """For each column, its number of distinct values, counted up to 3, and of missing ones."""
    low, high = values.min(axis=0), values.max(axis=0)
    missing = np.zeros(len(names), dtype=int)
    for place in np.flatnonzero(np.isnan(low)):
        column = values[:, place]
        low[place], high[place] = np.fmin.reduce(column), np.fmax.reduce(column)
        missing[place] = np.isnan(column).sum()
    for place in np.flatnonzero(np.isinf(low) | np.isinf(high))[:1]:
        row = rows[np.isinf(values[:, place]).argmax()] + 1
        raise InputError(
            f"Column {names[place]!r} of X is infinite in row {row}. Correct it, or leave it empty."
        )
    between = ((values[:32] > low) & (values[:32] < high)).any(axis=0)  # settles most columns
    for place in np.flatnonzero(~between & (low < high)):
        between[place] = ((values[:, place] > low[place]) & (values[:, place] < high[place])).any()
    return (~np.isnan(low) * (1 + (low < high) + between)).tolist(), missing.tolist()


def _low_variance(
    values: np.ndarray, columns: list[Column], protected: set[Name], keep: int | None
) -> set[int]:
    if keep is None:
        return set()
    places = [
        place
        for place, column in enumerate(columns)
        if column.usable and not column.levels and column.name not in protected
    ]
    variance = np.array([(np.nanvar if columns[k].missing else np.var)(values[:, k], ddof=1) for k in places])
    return {places[rank] for rank in np.argsort(-variance, kind="stable")[keep:]}


def _compact(values: np.ndarray, places: list[int]) -> np.ndarray:
    """These columns alone, moved up in place unless a copy frees most of the memory."""
    if 2 * len(places) < values.shape[1]:
        return np.asfortranarray(values[:, places])
    for target, source in enumerate(places):
        if target != source:
            values[:, target] = values[:, source]
    return values[:, : len(places)]


def _type_notices(columns: list[Column]) -> list[str]:
    counts = Counter(column.kind for column in columns)
    named = {kind: listed(column.name for column in columns if column.kind == kind) for kind in counts}
    types = "; ".join(f"{counts[kind]:,} {kind} ({named[kind]})" for kind in USABLE if kind in counts)
    notices = [f"Column types: {types}."] if types else []
    return notices + [
        f"Set aside as {reason}: {named[kind]}." for kind, reason in SET_ASIDE.items() if kind in counts
    ]
