"""How to read a table, and which of its columns play which part."""

import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Literal

Source = str | os.PathLike[str]


@dataclass(frozen=True)
class FileFormat:
    """What a file may leave ambiguous. None asks for it to be detected."""

    sheet: str | int | None = None
    header: int | None = None  # the row of column names, counted from 1; 0 for none
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Sequence[str] = ()
    transpose: bool = False


@dataclass(frozen=True)
class TableOptions(FileFormat):
    """The table options of `cpf select`, of `data=table`, and of nothing else."""

    outcome: str | None = None
    time: str | Sequence[str] | None = None  # of two columns, each row takes the first that is filled
    event: str | None = None
    cause: str | int | None = None
    censored: Sequence[str] = ()
    drop: Sequence[str] = ()
    where: Sequence[str] = ()
    outcomes: Source | None = None
    id: Sequence[str] = ()
    id_prefix: bool = False  # an identifier matches those that start with it
    origin: str | None = None  # the dates from which `time` is counted
    date_order: str | None = None
    entry: str | None = None
    strata: str | None = None
    cluster: str | Literal[False] | None = None
    weights: str | None = None
    outcome_type: str | None = None
    categorical: Sequence[str] = ()
    continuous: Sequence[str] = ()
    top_variance: int | None = None
    outcomes_sheet: str | int | None = None
    outcomes_header: int | None = None
    outcomes_delimiter: str | None = None
    outcomes_decimal: str | None = None
    outcomes_encoding: str | None = None
    outcomes_missing: Sequence[str] = ()
    outcomes_transpose: bool = False

    def outcomes_format(self) -> FileFormat:
        """The outcomes file's own options. The words for a missing value apply to both files."""
        return FileFormat(
            self.outcomes_sheet,
            self.outcomes_header,
            self.outcomes_delimiter,
            self.outcomes_decimal,
            self.outcomes_encoding,
            [*self.missing, *self.outcomes_missing],
            self.outcomes_transpose,
        )


@dataclass(frozen=True)
class Intent:
    """What the caller will do with a file, so that a column that does not matter cannot make it fail.

    The collections hold names, or patterns with * and ?.
    """

    wanted: Collection[str] = ()  # columns that options name: they show which row holds the names
    required: Collection[str] = ()  # those that no other file can supply: they show which sheet to read
    only_wanted: bool = False  # no other column will be used
    unused: Collection[str] = ()
    labels: Collection[str] = ()  # declared as categorical
    numbers: Collection[str] = ()  # declared as continuous
    is_verbatim: Callable[[str | int], bool] | None = None  # which columns stay text, so that 007 is not 7
    most_features: int | None = None  # more columns than this, if they vary, are refused unread
    likely: FileFormat = (
        FileFormat()
    )  # its decimal mark and encoding apply where the file does not show its own
