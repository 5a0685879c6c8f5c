"""The decimal mark of each number in new rows.

In an analysis, all cells vote on one mark. Here they must not, or 1,234 would change with the rows beside it.
So other cells can only cast doubt on a reading, which gives a warning or a stop.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from cpf_torch._utils.spelling import format_option
from cpf_torch.cells.column import Cells, ambiguous_number, read_number
from cpf_torch.cells.measurements import Measurements, split_alone
from cpf_torch.cells.text import label_key, narrow, tidy
from cpf_torch.errors import InputError

USUAL_MARKS = {",": ".", ";": ","}  # by delimiter
# The two readings are a factor of 1,000 apart, so this much beyond the fit's range still tells them apart.
LEEWAY = 10
COMMA_IN_NUMBER = re.compile(r"\d,\d")


@dataclass(frozen=True)
class FittedCells:
    """What the fit saw of a column."""

    decimal: str | None = None
    span: Sequence[float] = ()  # the least and the greatest value
    levels: Sequence[str] = ()

    def is_near(self, number: float) -> bool:
        """Whether a positive number is of the size of the fit's values, or is one of its levels."""
        if self.levels:
            return any(read_number(level, mark) == number for level in self.levels for mark in ".,")
        if not self.span:
            return False
        low, high = self.span[0], self.span[-1]
        return max(low, -high, 0) / LEEWAY <= number <= LEEWAY * max(high, -low)


@dataclass
class NewMarks:
    """Spells the numbers of one new table with a decimal point."""

    columns: Callable[[], Iterable[Cells]]  # those of numbers, which may show a mark
    given: str | None = None  # by the user
    delimiter: str | None = None
    missing: Sequence[str] = ()  # declared words, which are found as they are spelled
    warnings: dict[str, str] = field(default_factory=dict)  # at most one for each column

    @cached_property
    def shown(self) -> str | None:
        """The mark that most of the table's numbers need, if any do."""
        evidence = sum(Measurements(each).bare.evidence() for each in self.columns())
        return "," if evidence > 0 else "." if evidence else None

    def with_points(self, column: pd.Series, fitted: FittedCells, title: str) -> pd.Series:
        """The column, with the text around each number, and any level of the fit, left as it is."""
        cells, kept = Cells(column), set(map(label_key, [*fitted.levels, *self.missing]))
        spelled = np.array([*cells.raw, None], dtype=object)
        for place in np.flatnonzero(cells.filled).tolist():
            text = narrow(cells.texts[place])
            if not isinstance(cells.raw[place], str | bytes) or cells.keys[place] in kept:
                continue
            digits = split_alone(text).number.lstrip("+-") if "," in text or "." in text else ""
            if digits and not np.isnan(number := self._number(digits, fitted, title)):
                is_same = "," not in digits and number == read_number(digits, ".")
                spelled[place] = text if is_same else text.replace(digits, tidy(number), 1)
        return pd.Series(spelled[cells.codes], column.index, object, column.name)

    def _number(self, digits: str, fitted: FittedCells, title: str) -> float:
        readings = {mark: read_number(digits, mark) for mark in ".,"}
        point, comma = readings.values()
        if np.isnan(point) or np.isnan(comma) or point == comma:
            return comma if np.isnan(point) else point
        if self.given:
            return readings[self.given]
        mark, own = fitted.decimal or ".", "," if "," in digits else "."
        usual = USUAL_MARKS.get(self.delimiter or "")
        near = [each for each, number in readings.items() if fitted.is_near(number)]
        is_sure = True
        if own == usual != mark:  # the file was written in another locale than the fit's, it seems
            mark, is_sure = (near[0], True) if len(near) == 1 else (usual, self.shown == usual)
        elif own == "," and not (fitted.decimal or usual):
            raise InputError(ambiguous_number(title, digits))
        if self.shown not in (None, mark):
            if mark not in near:
                raise InputError(ambiguous_number(title, digits))
            is_sure = False
        if not is_sure:
            self.warnings.setdefault(
                title,
                f"{title} has {digits!r}, which was read as {tidy(readings[mark])}. If its mark sets off "
                f"{'thousands' if mark == own else 'decimals'}, name the decimal mark with "
                f"{format_option('decimal', and_flag=True)}.",
            )
        return readings[mark]
