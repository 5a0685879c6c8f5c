"""What a reader is told: the user's options, and what the caller will do with the file."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from cpf_torch.cells.decimal_marks import FittedCells
from cpf_torch.options.tables import FileFormat, Source, TableOptions

__all__ = ["FileFormat", "Intent", "Source", "TableOptions"]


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
    # Its decimal mark and encoding apply where the file does not show its own.
    likely: FileFormat = FileFormat()  # noqa: RUF009
    # The missing codes and the decimal mark of the analysis that these rows are new to.
    fitted: FileFormat = FileFormat()  # noqa: RUF009
    # The columns that a fitted model will use, by their tidy names. No cell of them may bear on another.
    by_cell: Mapping[str, FittedCells] = field(default_factory=dict)
    every_row: bool = False  # each row gets an answer, so none is skipped for its gaps
