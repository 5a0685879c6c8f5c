"""The names and cells of a file, before its columns have types."""

import contextlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from cpf_torch._utils.progress import progress_bar
from cpf_torch.cells import is_numeric, tidy
from cpf_torch.cells.column import EXACT_INTEGERS
from cpf_torch.readers.options import Intent
from cpf_torch.tables.limits import too_wide
from cpf_torch.tables.names import matching


@dataclass
class Grid:
    """Every cell as an object of its own."""

    names: list[str]
    cells: np.ndarray  # (rows, columns) of objects
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def column(self, place: int) -> np.ndarray:
        return self.cells[:, place]

    def plain_numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """A float64 matrix, and a mask of the columns that it holds: those of numbers with a decimal point."""
        numbers, is_plain = np.empty(self.cells.shape, order="F"), np.zeros(len(self.names), dtype=bool)
        for place, cells in enumerate(progress_bar("Reading numbers", over=self.cells.T, unit="column")):
            with contextlib.suppress(ValueError, TypeError):
                numbers[:, place] = np.where((cells == "") | (cells == "NA"), np.nan, cells)
                is_short = not (np.abs(numbers[:, place]) >= EXACT_INTEGERS).any()
                # Python reads 1_2 as twelve.
                is_plain[place] = is_short and "_" not in "".join(map(str, cells.tolist()))
        return numbers, is_plain

    def transposed(self, skipped: int) -> "Grid":
        """The first column as the names, and the names as the first column, less the `skipped` next columns."""
        samples = np.array(self.names[1 + skipped :], dtype=object)[:, None]
        names = [self.names[0], *map(tidy, self.column(0))]
        return Grid(names, np.hstack([samples, self.cells[:, 1 + skipped :].T]), self.notices, self.warnings)


@dataclass
class NumberGrid:
    """Numbers in one matrix, and the few other cells in a list: 8 bytes a cell, where `Grid` takes 60.

    Row 0 of the matrix is spare. It stands for the names, so that transposing copies nothing.
    """

    names: list[str]
    numbers: np.ndarray  # (1 + rows, columns), NaN where a cell is missing or is a word
    word_rows: np.ndarray  # from 1
    word_columns: np.ndarray
    words: np.ndarray
    decimal: str | None = None  # the file's mark, where the numbers have shown it
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def _by_column(self) -> tuple[np.ndarray, np.ndarray]:
        """The order that sorts the words by column, and where each column starts in it."""
        order = np.argsort(self.word_columns, kind="stable")
        return order, np.searchsorted(self.word_columns[order], np.arange(len(self.names) + 1))

    def column(self, place: int) -> np.ndarray:
        numbers, (order, starts) = self.numbers[:, place], self._by_column
        cells = np.where(np.isnan(numbers), np.array("", dtype=object), numbers.astype(object))
        own = order[starts[place] : starts[place + 1]]
        cells[self.word_rows[own]] = self.words[own]
        return cells[1:]

    def plain_numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix itself, and a mask of the columns that have no word."""
        return self.numbers[1:], np.bincount(self.word_columns, minlength=len(self.names)) == 0

    def transposed(self, skipped: int) -> "NumberGrid":
        """As `Grid.transposed`."""
        names, samples = [self.names[0], *map(tidy, self.column(0))], self.names[1 + skipped :]
        kept = self.word_columns > skipped
        rows = np.append(self.word_columns[kept] - skipped, np.arange(1, len(samples) + 1))
        columns = np.append(self.word_rows[kept], np.zeros(len(samples), dtype=int))
        words = np.append(self.words[kept], np.array(samples, dtype=object))
        numbers = self.numbers[:, skipped:].T
        return NumberGrid(names, numbers, rows, columns, words, self.decimal, self.notices, self.warnings)


def grid_of(frame: pd.DataFrame) -> NumberGrid:
    """The cells of a table that has types already, such as a Parquet file's."""
    numbers = np.full((1 + len(frame), frame.shape[1]), np.nan)
    rows, columns, words = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0, object)]
    for place, (_, column) in enumerate(frame.items()):
        if is_numeric(column.dtype):
            values = column.to_numpy(dtype=np.float64, na_value=np.nan)
            if column.dtype.kind == "f" or not (np.abs(values) >= EXACT_INTEGERS).any():
                numbers[1:, place] = values
                continue
        filled = np.flatnonzero(column.notna())
        rows.append(filled + 1)
        columns.append(np.full(len(filled), place))
        words.append(column.to_numpy(dtype=object)[filled])
    names = [*map(str, frame.columns)]
    return NumberGrid(names, numbers, np.concatenate(rows), np.concatenate(columns), np.concatenate(words))


def refuse_too_wide(varying: list[str], count: int, intent: Intent) -> None:
    """Refuse a file of `count` features unread, if too many of those that are known to vary would be analysed."""
    analysed = len(varying) - len(matching([*intent.unused, *intent.wanted], varying))
    if intent.most_features is not None and analysed > intent.most_features:
        raise too_wide(f"it has {count:,} features, of which {analysed:,} or more vary")
