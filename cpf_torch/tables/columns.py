"""What one column of X is taken for, when it is not plain numbers."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cpf_torch._utils.spelling import format_option, option
from cpf_torch.cells import Cells, listed, read_numbers
from cpf_torch.cells.column import missing_advice
from cpf_torch.cells.dates import holds_dates
from cpf_torch.cells.elapsed import DURATION_UNIT
from cpf_torch.cells.measurements import Measurements
from cpf_torch.cells.reading import ColumnReading, reading_of
from cpf_torch.errors import InputError, Remarks
from cpf_torch.tables import kinds
from cpf_torch.tables.level_order import level_order
from cpf_torch.tables.limits import MAX_LEVELS
from cpf_torch.tables.names import Name

USABLE = ("continuous", "binary", "categorical")


@dataclass(frozen=True)
class Column:
    """One column of X, and what it was taken for."""

    name: Name
    kind: str  # one of USABLE, or the reason for which it was set aside
    levels: tuple[str, ...] = ()  # the label of each code; empty where the values are the column's own
    missing: int = 0
    order: tuple[int, ...] = field(default=(), compare=False)  # the codes, as effect sizes list them
    reading: ColumnReading | None = field(default=None, compare=False)  # of numbers that came as text

    @property
    def usable(self) -> bool:
        return self.kind in USABLE


@dataclass(frozen=True, eq=False)
class Parsed:
    column: Column
    values: np.ndarray  # numbers, or the codes of labels or identifiers. NaN where missing
    remarks: Remarks = field(default_factory=Remarks)
    identifies: bool = False  # equal values mean the same individual


def declare(name: Name, kind: str) -> str:
    """The option that states a column's type."""
    return option(kind, name, python=f"types={ {name: kind} }")


def leave_out(name: Name) -> str:
    """Advice to do without a column."""
    return f"leave it out ({option('drop', name, python=f'X.drop(columns={name!r})')})"


def parse_column(column: pd.Series, name: Name, declared: str | None, protected: bool) -> Parsed:
    """Type and read a column. One that is `declared` or `protected` is never taken for an identifier."""
    title = f"Column {name!r}"
    if column.dtype.kind == "c":
        raise InputError(f"{title} holds complex numbers.")
    if declared == "continuous" or (column.dtype.kind == "m" and not declared):
        values, notices = read_numbers(column, title)
        reading = reading_of(Measurements(Cells(column)), values, name) if column.dtype.kind in "OU" else None
        reading = ColumnReading(name, DURATION_UNIT) if column.dtype.kind == "m" else reading
        return Parsed(Column(name, "continuous", reading=reading), values, Remarks(notices))
    cells = Cells(column)
    if declared:
        return _labels(column, cells, name)
    measured, is_labelled = Measurements(cells), isinstance(column.dtype, pd.CategoricalDtype)
    if column.dtype.kind == "M" or (holds_dates(cells) and (is_labelled or not cells.looks_numeric())):
        return Parsed(Column(name, "date", missing=_missing(cells)), np.zeros(len(column)))
    is_number = measured.are_annotated_numbers() if is_labelled else measured.are_numbers()
    may_identify = not is_number or (kinds.named_as_identifier(name) and cells.words().any())
    if may_identify and not protected and kinds.holds_identifiers(name, cells, MAX_LEVELS):
        return _set_aside(measured, name)
    # With too many levels to be labels, the message about the word that is no number helps more.
    if is_number or (cells.filled.sum() > MAX_LEVELS and measured.are_many() and not is_labelled):
        advice = f" If the values are labels, give {declare(name, 'categorical')}."
        values, notices = measured.read(title, advice)
        return Parsed(
            Column(name, "continuous", reading=reading_of(measured, values, name)), values, Remarks(notices)
        )
    parsed = _labels(column, cells, name)
    if cells.is_multi_select and not is_labelled:
        parsed.remarks.add(_multi_select_remarks(cells, name))
    elif len(parsed.column.levels) > kinds.FEW_LEVELS and measured.word_places() and measured.are_many():
        parsed.remarks.warnings.append(_unread_warning(measured, name, "each value was taken as a label"))
    return parsed


def _missing(cells: Cells) -> int:
    return int(len(cells.codes) - cells.counts.sum())


def _labels(column: pd.Series, cells: Cells, name: Name) -> Parsed:
    codes, levels = cells.labels()
    remarks = Remarks(cells.merge_notices(f"column {name!r}"))
    described = Column(name, "categorical", tuple(levels), order=level_order(column, cells))
    return Parsed(described, np.where(codes < 0, np.nan, codes), remarks)


def _set_aside(measured: Measurements, name: Name) -> Parsed:
    cells = measured.cells
    column = Column(name, "identifier", missing=_missing(cells))
    codes = cells.by_row(pd.factorize(np.array(cells.keys, dtype=object))[0].astype(np.float64))
    if not kinds.resembles_quantities(name, cells):
        return Parsed(column, codes, identifies=not kinds.is_free_text(name, cells))
    warning = _unread_warning(measured, name, "it was set aside as text and not tested")
    return Parsed(column, codes, Remarks(warnings=[warning]))


def _unread_warning(measured: Measurements, name: Name, outcome: str) -> str:
    examples = [measured.cells.texts[place] for place in measured.word_places() or measured.parts]
    return (
        f"Column {name!r} looks like a measurement, but has values such as {listed(examples[:3])}, so {outcome}. "
        f"Give each cell one number, or if the values are labels, give {declare(name, 'categorical')}. "
        f"If a word means that there is no value, {missing_advice('WORD')}."
    )


def _multi_select_remarks(cells: Cells, name: Name) -> Remarks:
    lists = [cells.texts[place] for place in np.flatnonzero(cells.words("."))]
    said = f"Column {name!r} lists several answers in a cell ({listed(lists, 3)}). Each combination is one label."
    if cells.words(",").any():
        return Remarks([said])
    doubt = (
        f" If they are numbers with decimal commas, give {format_option('decimal', ',')}. "
        f"If they are answers, {declare(name, 'categorical')} says so."
    )
    return Remarks(warnings=[said + doubt])
