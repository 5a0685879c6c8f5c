"""Columns with one value and blanks, as CDISC's flags and many checkboxes are. There a blank means no."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpf_torch.cells.column import Cells, read_number
from cpf_torch.cells.text import label_key, tidy

BLANK = "(blank)"  # the label of the empty cells
NO = {"0", "false", "f", "no", "n"}
YES = {"1", "true", "t", "yes", "y"}
TICKS = YES | {"x", "checked", "selected", "\N{CHECK MARK}", "\N{HEAVY CHECK MARK}"}
TICKS |= {"ja", "oui", "si", "sí", "sì", "sim"}
FIRST_ROWS = 50  # these settle it for most columns
LEAST_BLANK_SHARE = 0.1  # with fewer blanks, a value that is no tick is a constant with gaps


def flag_mark(column: pd.Series) -> str | None:
    """The one value of a flag, or None if the column is no flag."""
    if column.dtype.kind in "mMc" or len(Cells(column.iloc[:FIRST_ROWS]).spellings()) > 1:
        return None
    cells = Cells(column)
    if not cells.filled.any() or cells.counts.sum() == len(column) or len(labels := cells.labels()[1]) != 1:
        return None
    mark, number = labels[0], read_number(labels[0], ".")
    if label_key(mark) in TICKS or number == 1:
        return mark
    is_measurement = number <= 0 or number % 1 > 0  # and not the number of a checkbox
    has_blanks = cells.counts.sum() <= (1 - LEAST_BLANK_SHARE) * len(column)
    return mark if has_blanks and not is_measurement else None


def is_flag(levels: Sequence[str]) -> bool:
    return len(levels) == 2 and levels[0] == BLANK


def is_marked(column: pd.Series) -> np.ndarray:
    cells = Cells(column)
    return cells.by_row(cells.present, False)


def flag_notice(name: str, column: pd.Series, mark: str, meaning: str) -> str:
    return (
        f"{name} holds only {mark!r} and {(~is_marked(column)).sum():,} blanks, so a blank was read as "
        f"{meaning}. If it means that the value is not known, leave those rows out."
    )


def outcome_with_blanks(column: pd.Series, name: str) -> tuple[pd.Series, list[str]]:
    """An outcome that is a flag, with a label for its blanks that sorts first, and a notice. Any other as it is."""
    if (mark := flag_mark(column)) is None:
        return column, []
    blank = BLANK if np.isnan(read_number(mark, ".")) else "0"
    labels = pd.Series(np.where(is_marked(column), mark, blank), column.index, object, column.name)
    return labels, [flag_notice(f"The outcome {name}", column, mark, "no")]


def as_flag_levels(column: pd.Series, levels: Sequence[str]) -> pd.Series:
    """New cells of a column with these levels. If it was a flag, blanks and any yes or no become its levels."""
    if not is_flag(levels):
        return column
    cells, mark = Cells(column), label_key(levels[1])
    same = {}
    if mark not in NO:
        same = dict.fromkeys(NO, BLANK) | dict.fromkeys(TICKS if mark in TICKS else (), levels[1])
    numbers = cells.reading(".")
    keys = [
        key if np.isnan(number) else tidy(number) for key, number in zip(cells.keys, numbers, strict=True)
    ]
    labels = np.array([same.get(key, text) for key, text in zip(keys, cells.texts, strict=True)], object)
    return pd.Series(cells.by_row(labels, BLANK), column.index, object, column.name)
