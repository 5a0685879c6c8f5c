"""How the columns of a fit were read, so that each new cell can be read likewise and on its own."""

import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cpf_torch.cells.arrays import is_numeric
from cpf_torch.cells.column import Cells, read_number
from cpf_torch.cells.elapsed import DURATION_UNIT, Elapsed
from cpf_torch.cells.measurements import Form, Measurements, Parts, past_limit, split_alone
from cpf_torch.cells.parsing import read_numbers
from cpf_torch.cells.text import rows_phrase
from cpf_torch.cells.units import is_known_unit, unit_key
from cpf_torch.errors import InputError


@dataclass(frozen=True)
class ColumnReading:
    name: str | int
    unit: str = ""
    decimal: str | None = None  # where the column's own text showed it
    below: float | None = None  # what a limit with no number, such as BLQ, was taken as
    above: float | None = None
    labels: dict[str, str] = field(default_factory=dict)  # by the file's code
    # The lowest and highest of each run of codes that the file itself marks as missing in this column.
    missing: list[list[float]] = field(default_factory=list, metadata={"optional": True})

    def without_codes(self, column: pd.Series) -> pd.Series:
        """The column with gaps for those codes."""
        if not self.missing:
            return column
        cells = Cells(column)
        numbers = cells.by_row(cells.reading("."))
        return column.mask(
            np.any([(numbers >= low) & (numbers <= high) for low, high in self.missing], axis=0)
        )


@dataclass(frozen=True)
class Reading:
    """Of a table. It lists only the columns about which there is something to say."""

    missing: list[str] = field(default_factory=list)  # the declared words and codes
    decimal: str | None = None  # the file's mark
    columns: list[ColumnReading] = field(default_factory=list)

    def of(self, name: str | int) -> ColumnReading:
        return next((each for each in self.columns if each.name == name), ColumnReading(name))

    @property
    def changes_values(self) -> bool:
        """Whether some cell would be taken for a wrong number without it."""
        return bool(self.missing) or any(
            each.unit or each.missing or each.below is not None or each.above is not None
            for each in self.columns
        )

    def attach(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame, carrying this. As text, since pandas copies `attrs` deeply at every step."""
        frame.attrs["reading"] = json.dumps(asdict(self))
        return frame


def carried_reading(X: Any) -> Reading:
    """What the reader of a file left on its table. It is empty for any other table."""
    try:
        stored = json.loads(X.attrs["reading"])
        return Reading(
            stored["missing"], stored["decimal"], [ColumnReading(**each) for each in stored["columns"]]
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        return Reading()


def reading_of(measured: Measurements, values: np.ndarray, name: str | int) -> ColumnReading:
    """How these cells became `values`, which has a number for each row."""
    cells = measured.cells
    evidence = measured.bare.evidence()
    reading = ColumnReading(name, decimal="," if evidence > 0 else "." if evidence else None)
    if measured.elapsed.matches:
        return replace(reading, unit=DURATION_UNIT)
    for place, (form, number, unit) in measured.parts.items():
        if unit and not reading.unit:
            reading = replace(reading, unit=unit)
        if form in (Form.BELOW, Form.ABOVE) and not number:
            value = float(values[(cells.codes == place).argmax()])
            reading = replace(reading, below=value) if form is Form.BELOW else replace(reading, above=value)
    return reading


class NumbersAsFitted:
    """Reads a new column of numbers, which have decimal points by now. No cell bears on another."""

    def __init__(self, fitted: ColumnReading, span: list[float], title: str, unit: str) -> None:
        """`span` is the fit's least and greatest value. `unit` is one that a file's reader took off the new ones."""
        self.fitted, self.span, self.title, self.unit = fitted, span, title, unit
        self.cautions: list[str] = []

    def read(self, column: pd.Series) -> np.ndarray:
        self._check_unit(DURATION_UNIT if column.dtype.kind == "m" else self.unit, column.notna().to_numpy())
        if is_numeric(column.dtype) or column.dtype.kind in "mM":
            return read_numbers(column, self.title)[0]
        cells = Cells(column)
        if durations := list(Elapsed(cells).matches):
            self._check_unit(DURATION_UNIT, np.isin(cells.codes, durations))
        values, is_unread = np.full(len(cells.texts), np.nan), np.zeros(len(cells.texts), dtype=bool)
        for place in np.flatnonzero(cells.filled).tolist():
            parts = split_alone(cells.texts[place])
            if parts.form is Form.UNANSWERED:
                continue
            if parts.form is not Form.WORD and self._accepts_unit(parts.unit, cells, place):
                values[place] = self._value(parts)
            is_unread[place] = np.isnan(values[place])
        rows, unread = cells.by_row(values), cells.by_row(is_unread, False)
        if unread.any():  # other spellings, such as "inf", or else the message about a word
            cells.refuse(
                is_unread & np.array([bool(split_alone(text).number) for text in cells.texts]), self.title
            )
            rows[unread] = read_numbers(column.where(unread), self.title)[0][unread]
        return rows

    def _accepts_unit(self, unit: str, cells: Cells, place: int) -> bool:
        """False for an ending that is no unit. A cell with none is in the fit's unit."""
        if self._is_fitted(unit):
            return True
        self._check_unit(unit, cells.codes == place)
        return is_known_unit(unit) or " " in cells.texts[place]

    def _is_fitted(self, unit: str) -> bool:
        return not unit or unit_key(unit) == unit_key(self.fitted.unit)

    def _check_unit(self, unit: str, rows: np.ndarray) -> None:
        if self._is_fitted(unit) or not rows.any():
            return
        if self.fitted.unit:
            raise InputError(
                f"{self.title} is in {unit!r} in {rows_phrase(rows)}, but the model was fitted "
                f"in {self.fitted.unit!r}. Convert its values to that unit."
            )
        if not self.cautions:
            self.cautions.append(
                f"{self.title} is in {unit!r}, and the table of the fit named no unit. Check that it was the same."
            )

    def _value(self, parts: Parts) -> float:
        is_below = parts.form is Form.BELOW
        if not parts.number:
            stored = self.fitted.below if is_below else self.fitted.above
            if stored is None and self.span:  # as the fit would have placed it
                return past_limit(self.span[0 if is_below else -1], is_below)
            return np.nan if stored is None else stored
        number = read_number(parts.number, ".")
        is_limit = parts.form in (Form.BELOW, Form.ABOVE) and np.isfinite(number)
        return past_limit(number, is_below) if is_limit else number
