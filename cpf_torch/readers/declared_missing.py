"""The words and numbers that the user has declared to mean a missing value."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from cpf_torch._utils.spelling import option
from cpf_torch.cells import MISSING, Cells, is_numeric, label_key, listed, tidy
from cpf_torch.cells.column import read_number
from cpf_torch.cells.flags import flag_mark
from cpf_torch.cells.measurements import split_alone
from cpf_torch.tables.names import Name


def _leading_number(text: str) -> str:
    """The first word is enough: a code may have the column's unit, or a label, after it. (9) and 9- are -9."""
    first = text.partition(" ")[0].rstrip("%:")
    is_as_in_accounts = first == text and (text.startswith("(") or text.endswith("-"))
    return split_alone(text).number if is_as_in_accounts else first


class DeclaredMissing:
    """Finds the declared words, and counts them. A number matches by value: -999 finds -999.0 and -999,00."""

    def __init__(self, words: Iterable[object]) -> None:
        self.words = [*map(tidy, words)]
        self.counts = Counter[str]()
        self.columns: list[Name] = []  # in which some were found

    def _values(self, decimal: str) -> dict[str, list[float]]:
        values = {}
        for word in self.words:
            readings = [read_number(word, mark) for mark in (decimal, ".", ",")]
            if numbers := [number for number in readings if not np.isnan(number)]:
                # A file with single precision holds 999.9 only roughly.
                exact = numbers[0]
                values[word] = [exact, exact if exact.is_integer() else float(np.float32(exact))]
        return values

    def in_numbers(self, numbers: np.ndarray, decimal: str = ".") -> np.ndarray:
        """A mask of the declared values in an array."""
        found = np.zeros(numbers.shape, dtype=bool)
        for word, (exact, rough) in self._values(decimal).items():
            matches = (numbers == exact) | (numbers == rough)
            self.counts[word] += int(matches.sum())
            found |= matches
        return found

    def cells(self, column: pd.Series, decimal: str = ".") -> Cells:
        """The column's cells, in which the declared words count as missing."""
        cells = Cells(column)
        if not self.words:
            return cells
        marks = [decimal if isinstance(raw, str) else "." for raw in cells.raw]
        starts = [*map(_leading_number, cells.texts)]
        numbers = np.array([*map(read_number, starts, marks)], dtype=np.float64)
        numbers = np.where(np.isnan(cells.reading(decimal)), numbers, cells.reading(decimal))
        values, spellings = self._values(decimal), []
        for word in self.words:
            matches = np.isin(numbers, values.get(word, []))
            matches |= np.array(cells.keys, dtype=object) == label_key(word)
            self.counts[word] += int(cells.counts[matches].sum())
            spellings += [cells.texts[place] for place in np.flatnonzero(matches)]
        self.columns += [column.name] * bool(spellings)
        return Cells(column, spellings) if spellings else cells

    def blank(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A table that has types already, with the declared words missing."""
        if not self.words:
            return frame
        columns = {place: self._blank(column) for place, (_, column) in enumerate(frame.items())}
        return pd.DataFrame(columns, index=frame.index).set_axis(frame.columns, axis=1)

    def _blank(self, column: pd.Series) -> pd.Series:
        if column.dtype.kind in "bmM":
            return column
        if is_numeric(column.dtype):
            found = self.in_numbers(column.to_numpy(dtype=np.float64, na_value=np.nan))
            self.columns += [column.name] * bool(found.any())
            return column.mask(found)
        cells = self.cells(column)
        is_text = not isinstance(column.dtype, pd.CategoricalDtype)
        if is_text and cells.are_plain_numbers(".") and not cells.ambiguous():
            return pd.Series(cells.by_row(cells.reading(".")), index=column.index)
        return column.where(cells.by_row(cells.present, False))

    def is_declared(self, label: str, rows: pd.Series) -> bool:
        """Whether a value label, which these rows have, is one of the words."""
        words = [word for word in self.words if label_key(word) == label_key(label)]
        self.counts.update(dict.fromkeys(words, int(rows.sum())))
        return bool(words)

    def found(self) -> set[str]:
        return {word for word, count in self.counts.items() if count}

    def notices(self) -> list[str]:
        counted = ", ".join(f"{word!r} in {count:,} cells" for word, count in self.counts.items() if count)
        return [f"read as missing: {counted}."] if counted else []

    def warnings(self, frame: pd.DataFrame) -> list[str]:
        """In a flag, a declared word has become a blank like the others, and so will be read as no."""
        found = frame.loc[:, frame.columns.isin(self.columns)]
        flags = [name for name, column in found.items() if not _varies(column) and flag_mark(column)]
        warning = (
            f"besides cells that were declared missing, {listed(flags)} has only one value, and so is a flag. "
            f"Those cells count as blanks, which mean no. If they do not, drop the column or those rows."
        )
        return [warning] if flags else []


def _varies(column: pd.Series) -> bool:
    """A quick answer for the many numbers of a wide table."""
    return is_numeric(column.dtype) and len(column.dropna().unique()) > 1


def unmatched_warnings(words: Sequence[object], found: set[str]) -> list[str]:
    """A warning of the declared words that are nowhere. Those that are missing anyway do no harm."""
    absent = [word for word in map(tidy, words) if word not in found and label_key(word) not in MISSING]
    advice = "Check how the file spells its missing values."
    return [f"{option('missing')}: {listed(absent)} matched nothing. {advice}"] if absent else []
