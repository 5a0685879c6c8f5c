"""Covariates as one matrix of numbers, with a type for each column. The outcome plays no part."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cpf_torch._utils.checks import MAX_WIDTH, whole_number
from cpf_torch._utils.spelling import option
from cpf_torch.cells import is_numeric, listed, parse_labels
from cpf_torch.cells.column import EXACT_INTEGERS
from cpf_torch.cells.flags import BLANK, flag_mark, is_marked
from cpf_torch.cells.missing_codes import CODES, REPEATED, SMALL_CODES, code_warning, suspect_codes
from cpf_torch.cells.text import is_sas_zero
from cpf_torch.errors import InputError, Remarks
from cpf_torch.tables import kinds
from cpf_torch.tables.columns import USABLE, Column, Parsed, leave_out, parse_column
from cpf_torch.tables.frames import as_frame
from cpf_torch.tables.limits import MAX_LEVELS, check_memory, too_wide
from cpf_torch.tables.matrices import cut_notice, highest, variances
from cpf_torch.tables.names import Name, find_column

SET_ASIDE = {
    "identifier": "identifiers or free text",
    "date": "dates",
    "constant": "constant",
    "empty": "empty",
}
CHUNK_CELLS = 1 << 20
MOST_REMARKS = 8  # of one kind, each about one column
MANY_COLUMNS = 200  # from here on, some column will end in a lone 99 by chance


@dataclass(frozen=True, eq=False)
class Features:
    """The columns of X, and the values of the usable ones."""

    columns: list[Column]
    values: np.ndarray  # (rows, usable columns), float64, column-major, never a view of the input
    notices: list[str]
    warnings: list[str]
    # For each column that was set aside as an identifier: int64 codes of the rows, -1 where missing.
    identifiers: dict[Name, np.ndarray] = field(default_factory=dict)


def prepare_features(
    X: Any,
    *,
    rows: np.ndarray | None = None,
    types: Mapping[Name, str] | None = None,
    protect: Iterable[Name] | None = None,
    top_variance: int | None = None,
    limited: bool = True,
) -> Features:
    """Type the columns of X on the rows that the mask `rows` keeps.

    Numbers stay as they are, labels become codes from 0, and a missing value is NaN. `types` overrules the
    inferred types. Columns in `protect` are neither taken for identifiers nor cut by `top_variance`, which
    keeps that many of the numeric columns. Without `limited`, as when the caller has the knockoffs already,
    any number of columns is accepted.
    """
    frame, names, notices = as_frame(X)
    declared = _declared_types(types or {}, names)
    protected = {find_column(name, names, option("adjust")) for name in protect or ()}
    if rows is not None and len(rows) != len(frame):
        raise InputError(f"The lengths differ: X has {len(frame)} rows and the outcome has {len(rows)}.")
    if top_variance is not None:
        whole_number(option("top_variance"), top_variance)
    kept = np.arange(len(frame)) if rows is None else np.flatnonzero(rows)
    if len(kept) < 2 or not names:
        raise InputError(f"X has {len(kept)} rows and {len(names)} columns, too few to analyse.")
    check_memory(  # the input, this copy and the knockoffs
        8 * len(kept) * (2 * len(names) + min(len(names), top_variance or len(names))),
        f"A table of {len(kept):,} rows and {len(names):,} columns",
        "Use fewer rows or columns.",
    )

    plain = np.array([is_numeric(dtype) for dtype in frame.dtypes])
    is_mostly_cut = top_variance is not None and 2 * (top_variance + len(protected)) < len(names)
    shares_memory = is_mostly_cut and plain.all() and len(kept) == len(frame) and not declared
    if shares_memory:
        values = frame.to_numpy(dtype=np.float64)  # only read: `_compact` will copy the few that stay
    else:
        values = np.empty((len(kept), len(names)), order="F")
        _copy_numbers(frame, np.flatnonzero(plain), kept, values)
    parsed: dict[int, Parsed] = {}
    for place, name in enumerate(names):
        if not plain[place] or declared.get(name) == "categorical":
            column = frame.iloc[:, place]
            if len(kept) < len(frame):  # blanked, not removed, so that messages count the input's rows
                column = column.where(np.asarray(rows, dtype=bool))
            parsed[place] = parse_column(column, name, declared.get(name), name in protected)
            values[:, place] = parsed[place].values[kept]
    _check_levels(each.column for each in parsed.values())

    stated = declared.keys() | protected
    if not shares_memory:
        _renumber_long_identifiers(frame, names, kept, values, stated)
    columns = _describe(values, names, kept, parsed, declared, stated)
    for place in _likely_flags(columns, declared) if hasattr(X, "columns") else ():
        if flag := _as_flag(frame.iloc[:, place], names[place]):
            if shares_memory:
                values, shares_memory = values.copy(order="F"), False
            parsed[place], columns[place], values[:, place] = flag, flag.column, flag.values[kept]
    cut = _low_variance(values, columns, protected, top_variance)
    shown = [place for place in range(len(names)) if place not in cut]
    usable = [place for place in shown if columns[place].usable]
    remarks = [each.remarks for place, each in parsed.items() if place not in cut]
    notices += _first_few([notice for each in remarks for notice in each.notices])
    notices += [cut_notice(top_variance, len(cut))] if cut and top_variance else []
    notices += _type_notices([columns[place] for place in shown])
    if not usable:
        raise InputError(" ".join(["X has no usable column.", *notices]))
    if limited and len(usable) > MAX_WIDTH:
        raise too_wide(f"X has {len(usable):,} usable columns")

    identifiers = {
        names[place]: pd.factorize(values[:, place])[0].astype(np.int64)
        for place in shown
        if columns[place].kind == "identifier" and _identifies(parsed.get(place))
    }
    values = _compact(values, usable)
    warnings = _first_few([warning for each in remarks for warning in each.warnings])
    warnings += _value_warnings(values, [columns[place] for place in usable], stated)
    return Features([columns[place] for place in shown], values, notices, warnings, identifiers)


def _describe(
    values: np.ndarray,
    names: list[Name],
    rows: np.ndarray,
    parsed: dict[int, Parsed],
    declared: dict[Name, str],
    stated: set[Name],
) -> list[Column]:
    """The final type of each column, now that its values are known."""
    columns = []
    for place, (name, distinct, missing) in enumerate(zip(names, *_survey(values, names, rows), strict=True)):
        column = parsed[place].column if place in parsed else None
        if column and not column.usable:
            columns.append(column)
            continue
        kind = column.kind if column else "continuous"
        if distinct < 2 or (distinct == 2 and declared.get(name) != "continuous"):
            kind = ("empty", "constant", "binary")[distinct]
        elif kind == "continuous" and isinstance(name, str) and name not in stated:
            kind = kinds.numeric_non_covariate(name, values[:, place]) or kind
        columns.append(replace(column or Column(name, kind), kind=kind, missing=missing))
    return columns


def _likely_flags(columns: list[Column], declared: dict[Name, str]) -> list[int]:
    return [
        place
        for place, column in enumerate(columns)
        if column.kind == "constant" and column.missing and declared.get(column.name) != "continuous"
    ]


def _as_flag(column: pd.Series, name: Name) -> Parsed | None:
    """A column of one value and blanks as a binary one. Rows that are not analysed may show another value."""
    if (mark := flag_mark(column)) is None:
        return None
    notice = f"Column {name!r} holds only {mark!r} and blanks, so it is binary, and a blank was read as no."
    described = Column(name, "binary", (BLANK, mark), order=(0, 1))
    return Parsed(described, is_marked(column).astype(np.float64), Remarks([notice]))


def _renumber_long_identifiers(
    frame: pd.DataFrame, names: list[Name], rows: np.ndarray, values: np.ndarray, stated: set[Name]
) -> None:
    """As floats, identifiers of 17 digits or more would run together."""
    for place in np.flatnonzero(np.fmax.reduce(values) >= EXACT_INTEGERS):
        if names[place] not in stated and kinds.named_as_identifier(names[place]):
            codes = parse_labels(frame.iloc[rows, place])[0]
            numbers = np.where(codes < 0, np.nan, codes)
            if kinds.numeric_non_covariate(names[place], numbers) == "identifier":
                values[:, place] = numbers


def _identifies(parsed: Parsed | None) -> bool:
    """For a column that was set aside: numbers are so only by their name, but text may be free text."""
    return parsed is None or parsed.column.usable or parsed.identifies


def _first_few(remarks: list[str]) -> list[str]:
    if len(remarks) <= MOST_REMARKS + 1:
        return remarks
    rest = [remark.partition("'")[2].partition("'")[0] for remark in remarks[MOST_REMARKS:]]
    return [*remarks[:MOST_REMARKS], f"There is more of the kind in {listed(dict.fromkeys(rest), 20)}."]


def _value_warnings(values: np.ndarray, columns: list[Column], stated: set[Name]) -> list[str]:
    """Warnings of row numbers and of missing codes, among the usable columns."""
    counters = [columns[k].name for k in kinds.counts_rows(values) if columns[k].name not in stated]
    warnings = [
        f"Column {name!r} rises by one from row to row. If it only numbers the rows, {leave_out(name)}."
        for name in counters
    ]
    starts_in_code = np.isin(np.fmin.reduce(values), [*CODES, *SMALL_CODES])
    ends_in_code = starts_in_code | np.isin(np.fmax.reduce(values), CODES)
    least_count = REPEATED if len(columns) > MANY_COLUMNS else 1
    coded = [
        code_warning(f"Column {columns[place].name!r}", values[:, place], codes)
        for place in np.flatnonzero(ends_in_code)
        if not columns[place].levels and (codes := suspect_codes(values[:, place], least_count))
    ]
    return warnings + _first_few(coded)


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
            np.copyto(values[:, span], 0, where=is_sas_zero(values[:, span]))


def _check_levels(columns: Iterable[Column]) -> None:
    if large := {column.name: len(column.levels) for column in columns if len(column.levels) > MAX_LEVELS}:
        raise InputError(
            f"A categorical column may have {MAX_LEVELS} levels, but there are up to {max(large.values()):,} "
            f"in {listed(large)}. Merge rare levels, or {leave_out(next(iter(large)))}. If it names each row's "
            f"patient or site, give {option('cluster', next(iter(large)))}."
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
    numeric = [place for place, column in enumerate(columns) if column.usable and not column.levels]
    places = [place for place in numeric if columns[place].name not in protected]
    return set(places) - {places[rank] for rank in highest(variances(values)[places], keep)}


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
    aside = [f"Set aside as {reason}: {named[kind]}." for kind, reason in SET_ASIDE.items() if kind in counts]
    return notices + aside
