"""How to read a table, and which of its columns play which part."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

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
    time: str | None = None
    event: str | None = None
    cause: str | int | None = None
    censored: Sequence[str] = ()
    drop: Sequence[str] = ()
    where: Sequence[str] = ()
    outcomes: Source | None = None
    id: Sequence[str] = ()
