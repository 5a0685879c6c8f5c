"""The columns that describe a study's design, read and checked: entry times, strata, clusters and weights."""

from typing import Any

import numpy as np
import pandas as pd

from cpf_torch._utils.spelling import option
from cpf_torch.cells import Cells, as_array, as_series, parse_labels, parse_numbers, rows_phrase
from cpf_torch.errors import InputError

MOST_CELLS = 10**8  # of a table whose rows are repeated. An analysis holds several copies of it
AND = " & "  # between the parts of a label, or of a name, that stands for several columns


def crossed(columns: Any) -> pd.Series:
    """One label for each combination of the columns' values, such as "A & F". It is missing where any is."""
    frame = columns if isinstance(columns, pd.DataFrame) else pd.DataFrame(as_array(columns, "labels"))
    parts, has_gap = [], np.zeros(len(frame), dtype=bool)
    for _, column in frame.items():
        cells = Cells(column)
        parts.append(cells.by_row(np.array([text.replace("&", "\\&") for text in cells.texts], object), ""))
        has_gap |= ~cells.by_row(cells.present, False)
    name = AND.join(map(str, frame.columns)) if isinstance(columns, pd.DataFrame) else None
    return pd.Series([*map(AND.join, zip(*parts, strict=True))], frame.index, object, name).mask(has_gap)


def crossed_names(name: Any) -> list[Any]:
    """The names of the columns behind one that `crossed` may have made."""
    return name.split(AND) if isinstance(name, str) else [name]


def design_column(values: Any, role: str, n_rows: int, index: pd.Index | None) -> tuple[pd.Series, str]:
    """One value a row as a Series, and what messages call it. `index` holds the row labels that it must fit."""
    if isinstance(values, str):
        raise InputError(f"{role} takes one value for each row, such as table[{values!r}], not a name.")
    if role in ("strata", "cluster") and getattr(values, "shape", ())[1:] > (1,):
        values = crossed(values.to_pandas() if hasattr(values, "to_pandas") else values)
    column, name = as_series(values, role)
    if len(column) != n_rows:
        raise InputError(
            f"The lengths differ: {name} has {len(column):,} rows, and the data have {n_rows:,}."
        )
    is_labelled = isinstance(values, pd.Series | pd.DataFrame)
    if is_labelled and index is not None and labels_disagree(index, column.index):
        raise InputError(
            f"{name} has other row labels than the data, or the same ones in another order. Align them, or "
            "pass its .to_numpy() to match rows by position."
        )
    return column, name


def labels_disagree(first: pd.Index, second: pd.Index) -> bool:
    """Whether row labels speak against matching rows by position. Default labels say nothing."""
    if first.equals(second):
        return False
    default = pd.RangeIndex(len(first))
    return set(first) == set(second) or not (first.equals(default) or second.equals(default))


def read_labels(column: pd.Series, name: str, used: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Codes from 0 for the rows in the mask `used`, and the label of each code. None may be missing."""
    codes, labels = parse_labels(column)
    _refuse_missing(used & (codes < 0), name)
    present, codes = np.unique(codes[used], return_inverse=True)
    return codes, [labels[code] for code in present]


def read_clusters(column: pd.Series, name: str, used: np.ndarray) -> np.ndarray:
    """Codes from 0, in order of first appearance, for the rows in the mask `used`. None may be missing.

    Identifiers are never read as numbers, which would merge long ones, and 1.1 with 1.10.
    """
    cells = Cells(column)
    codes = cells.by_row(pd.factorize(np.array(cells.keys, dtype=object))[0], -1)
    _refuse_missing(used & (codes < 0), name)
    return pd.factorize(codes[used])[0]


def _refuse_missing(missing: np.ndarray, name: str) -> None:
    if missing.any():
        raise InputError(f"{name} is missing in {rows_phrase(missing)}. Fill it in, or leave those rows out.")


def read_weights(column: pd.Series, name: str, used: np.ndarray) -> np.ndarray:
    """A weight for every row. Those in the mask `used` are finite, not negative and not all zero."""
    weights = parse_numbers(column, name)
    for faulty, fault in (
        (np.isnan(weights), "missing"),
        (weights < 0, "negative"),
        (np.isinf(weights), "infinite"),
    ):
        if (faulty & used).any():
            raise InputError(
                f"{name} is {fault} in {rows_phrase(faulty & used)}. A weight is a number of 0 or more."
            )
    if not weights[used].any():
        raise InputError(f"{name} is zero in every row.")
    return weights


def scaled_weights(weights: np.ndarray) -> np.ndarray | None:
    """Weights that sum to Kish's effective number of rows, (sum w)^2 / sum w^2. None if all are equal.

    On this scale a score's variance equals its curvature on average, as it does without weights, so a
    weighted likelihood claims no more evidence than the rows hold.
    """
    # Rounding to single precision makes a constant factor change nothing, down to the last bit.
    relative = (weights / weights.max()).astype(np.float32).astype(np.float64)
    if relative.min() == 1:
        return None
    return relative * (relative.sum() / (relative @ relative))


def read_frequencies(column: pd.Series, name: str, width: int) -> np.ndarray:
    """How many rows each stands for, in a table of that `width`."""
    counts = parse_numbers(column, name)
    for faulty, fault in (
        (~np.isfinite(counts), "missing or infinite"),
        (counts < 0, "negative"),
        (counts != counts.round(), "fractional"),
    ):
        if faulty.any():
            raise InputError(
                f"{name} is {fault} in {rows_phrase(faulty)}. A frequency is a whole number of 0 or more. For "
                f"sampling weights, give {option('weights', 'COL')}."
            )
    if not counts.any():
        raise InputError(f"{name} is zero in every row.")
    if counts.sum() * width > MOST_CELLS:
        raise InputError(
            f"{name} adds up to {counts.sum():,.0f} rows, which are too many to hold with {width:,} columns. For "
            f"events among large populations, give {option('at_risk', 'COL', python='Counts(events, at_risk)')}."
        )
    return counts.astype(int)
