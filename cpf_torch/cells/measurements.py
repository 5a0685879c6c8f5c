"""Numbers that come with text: a detection limit, a unit, or a label on a few of the values."""

import re
from collections import Counter
from decimal import Decimal
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpf_torch.cells.column import Cells, read_number
from cpf_torch.cells.elapsed import ELAPSED, Elapsed, elapsed_notice
from cpf_torch.cells.text import MISSING, label_key, listed, narrow, tidy
from cpf_torch.cells.units import is_known_unit, unit_key
from cpf_torch.errors import InputError

FEW_VALUES = 10  # so few doses, such as 10 mg and 20 mg, may as well be labels
NUMBERS_PER_WORD = 4  # a column with more distinct words than this allows is text


class Form(Enum):
    NUMBER = auto()  # 5.2, or 5.2 mg
    BELOW = auto()  # <0.40, or BLQ with no number
    ABOVE = auto()  # >1000
    LABELLED = auto()  # 0 = none, 90 or older
    UNANSWERED = auto()  # Refused
    WORD = auto()


class Parts(NamedTuple):
    form: Form
    number: str = ""
    unit: str = ""


_CELL = re.compile(
    r"(?P<limit>[<>]=?|=[<>]|[≤≥]|(?:less|more|greater) than|under|over|below|above)? ?"
    r"(?P<sign>[+-]?)(?:(?P<currency>[$€£¥]) ?)?"
    r"(?P<number>(?:\d+(?:[.,'\u2019]\d+| \d{3}(?!\d))*|[.,]\d+)(?:e[+-]?\d+)?)(?:\.$)? ?(?P<rest>.*)",
    re.IGNORECASE,
)
_STRICTLY = dict.fromkeys(("<", "less than", "under", "below"), Form.BELOW)
_STRICTLY |= dict.fromkeys((">", "more than", "greater than", "over", "above"), Form.ABOVE)
# These include the number itself, so the number can stand for them.
_OPEN_END = re.compile(
    r"(?P<unit>.*?) ?(?:\+|(?:or|and|&) (?:older|more|over|above|higher|greater|up|less|younger|fewer|under|below))",
    re.IGNORECASE,
)
_ACCOUNTING = re.compile(r"\((?P<bracketed>[$€£¥]?[\d.,]+%?)\)|(?P<trailing>[\d.,]+)-")
_LABEL = re.compile(r"(?:[=:(\[]|[-\N{EN DASH}.)] ) ?(?P<label>[^\W\d_].*?)[)\]]?")
_UNIT = re.compile(
    r"(?:[^\W\d_]|[%°$€£¥\N{MULTIPLICATION SIGN}]|/[^\W\d_]|\*?10[\^*])\S{0,20}(?: \S{1,12}){0,2}"
)
_UNDETECTED = re.compile(
    r"<(l?lo[dq]|[lm]?dl|ql)|b(lq|ql|loq|dl|ld|lod)|undetect(able|ed)|(not|none)detect(ed|able)"
    r"|below(l?lo[dq]|(the)?(detection|quantification)(limit)?|(the)?limit(of[a-z]+)?)"
)
_OFF_SCALE = re.compile(r">(u?lo[dq]|ul)|a(lq|ql|loq)|above(u?loq|(the)?limit(of[a-z]+)?)")
_UNANSWERED = re.compile(
    r"unknown|unk|refused|refusal|declined|dk|(don['\u2019]?t|donot)know|no(answer|response|data)|skipped"
    r"|not(done|measured|applicable|recorded|assessed|tested|known|stated|asked|answered|ascertained|sure)"
    r"|prefernotto(say|answer)|inapplicable"
)


def is_non_answer(label: str) -> bool:
    """Whether a label among numbers says that there is no value, as Refused and Not done do."""
    key = label_key(label)
    return all(part in MISSING or _UNANSWERED.fullmatch(part) for part in key.split("/")) or key in MISSING


def _split(text: str) -> Parts:
    if ELAPSED.fullmatch(text):  # or "1 day, 17:31:12" would be 1 with a unit
        return Parts(Form.WORD)
    cell = _CELL.fullmatch(narrow(text).replace("\N{MINUS SIGN}", "-"))
    if not cell:
        key = label_key(text)
        if _UNDETECTED.fullmatch(key) or _OFF_SCALE.fullmatch(key):
            return Parts(Form.BELOW if _UNDETECTED.fullmatch(key) else Form.ABOVE)
        return Parts(Form.UNANSWERED if is_non_answer(text) else Form.WORD)
    number, rest = cell["sign"] + cell["number"], cell["rest"]
    form = _STRICTLY.get(cell["limit"].casefold(), Form.LABELLED) if cell["limit"] else Form.NUMBER
    if open_end := _OPEN_END.fullmatch(rest):
        form, rest = Form.LABELLED, open_end["unit"]
    if labelled := _LABEL.fullmatch(rest):
        if is_non_answer(labelled["label"]):
            return Parts(Form.UNANSWERED)
        is_unit = len(labelled["label"]) > 1 and is_known_unit(labelled["label"])  # (H) and (L) are flags
        form, rest = (form, labelled["label"]) if is_unit else (Form.LABELLED, "")
    if rest and not _UNIT.fullmatch(rest):
        return Parts(Form.WORD)
    return Parts(form, number, (cell["currency"] or "") + rest)


def _last_digit(value: float) -> float:
    """The size of a step in the last digit that `value` needs: 1 for 1000, and 0.1 for 2.5."""
    return 10.0 ** int(Decimal(tidy(value)).as_tuple().exponent)


def past_limit(limit: float, is_below: bool) -> float:
    """What stands for a value past a limit. Below a positive one it is half, as is usual for a concentration."""
    if is_below:
        return limit / 2 if limit > 0 else limit - _last_digit(limit)
    return limit + _last_digit(limit)


def split_alone(text: str) -> Parts:
    """One cell of a column that is known to hold numbers, where (1.5) and 1.5- can only be negative."""
    negative = _ACCOUNTING.fullmatch(text)
    return _split(f"-{negative['bracketed'] or negative['trailing']}" if negative else text)


class Measurements:
    """A column's distinct values, each split into a number and what is written around it."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells

    @cached_property
    def _negatives(self) -> dict[int, str]:
        """Negative numbers as accounts write them, (1.5) or 1.5-, in a column of many with no other minus."""
        texts = self.cells.texts
        if len(texts) <= FEW_VALUES or any(re.match(r"-[\d.,]", text) for text in texts):
            return {}
        matches = enumerate(map(_ACCOUNTING.fullmatch, texts))
        return {place: f"-{match['bracketed'] or match['trailing']}" for place, match in matches if match}

    @cached_property
    def parts(self) -> dict[int, Parts]:
        """By the place of each filled value among the distinct ones."""
        places = np.flatnonzero(self.cells.filled).tolist()
        return {place: _split(self._negatives.get(place, self.cells.texts[place])) for place in places}

    @cached_property
    def bare(self) -> Cells:
        """The numbers without their text, with a row for each distinct value."""
        numbers = np.full(len(self.cells.texts), None, dtype=object)
        for place, parts in self.parts.items():
            raw = self.cells.raw[place]
            if parts.number:
                numbers[place] = parts.number if isinstance(raw, str | bytes) else raw
        return Cells(pd.Series(numbers, dtype=object))

    @cached_property
    def elapsed(self) -> Elapsed:
        return Elapsed(self.cells)

    def _read_elapsed(self, name: str, advice: str) -> tuple[np.ndarray, list[str]]:
        days = self.elapsed.days()
        unread = self.cells.filled & np.isnan(days)
        unread[self._places(Form.UNANSWERED)] = False
        self.cells.refuse(unread, name, f" The other cells are durations, such as 41:31.{advice}")
        if clash := self.elapsed.clash():
            raise InputError(
                f"{name} has {clash[0]!r} beside {clash[1]!r}, so the first may count hours or minutes. "
                "Write every duration as hours:minutes:seconds."
            )
        return self.cells.by_row(days), [elapsed_notice(name)]

    def _places(self, *forms: Form) -> list[int]:
        return [place for place, parts in self.parts.items() if parts.form in forms]

    def word_places(self) -> list[int]:
        """The distinct values in which no number can be read."""
        return self._places(Form.WORD)

    @cached_property
    def _units(self) -> Counter[str]:
        """The number of cells in each unit. Zero and limits need none, so they are not counted as bare."""
        units = Counter[str]()
        for place, (form, number, unit) in self.parts.items():
            if unit or (form is Form.NUMBER and number.strip("0.,")):
                units[unit_key(unit)] += int(self.cells.counts[place])
        return units

    def _units_are_credible(self) -> bool:
        """Whether the endings are units, and not parts of labels such as 101A and 102B."""
        with_unit = [place for place, parts in self.parts.items() if parts.unit]
        if not with_unit:
            return True
        known = [place for place in with_unit if is_known_unit(self.parts[place].unit)]
        is_set_off = all(re.search(r"\d[ .,]", self.cells.texts[place]) for place in with_unit)
        if len(self._units.keys() - {""}) == 1:
            is_padded = any(re.match(r"0\d", self.parts[place].number) for place in with_unit)
            return (bool(known) or is_set_off) and not is_padded
        has_long_unit = any(len(self.parts[place].unit) > 1 for place in known)
        return 2 * len(known) > len(with_unit) and (has_long_unit or is_set_off)

    def are_many(self) -> bool:
        """Whether the column has the variety of a measurement, whatever else it holds."""
        numbers = self._places(Form.NUMBER)
        is_varied = len(numbers) > FEW_VALUES or len(numbers) > max(2, self.cells.counts[numbers].sum() / 2)
        return (
            is_varied
            and len(numbers) > NUMBERS_PER_WORD * len(self._places(Form.WORD))
            and len(numbers) > len(self._places(Form.LABELLED))
            and self._units_are_credible()
        )

    def are_numbers(self) -> bool:
        """Whether the column should be read as numbers, with an error if that fails."""
        if self.cells.is_multi_select:
            return False
        if self.elapsed.fill_the_column():
            return True
        return self.cells.looks_numeric() or (self.are_many() and not self._places(Form.WORD))

    def are_annotated_numbers(self) -> bool:
        """`are_numbers` for a column typed as categories: only many numbers, some with text, overrule that."""
        has_text = self.cells.words().any() and not self._places(Form.WORD)
        return bool(has_text) and len(self._places(Form.NUMBER)) > FEW_VALUES and self.are_many()

    def with_decimal_points(self, decimal: str) -> list[str]:
        """The distinct values, with each number that has this decimal mark spelled plainly."""
        texts = list(self.cells.texts)
        for place, parts in self.parts.items():
            digits = parts.number.lstrip("+-")
            is_marked = "," in digits or decimal == ","
            number = read_number(digits, decimal)
            if is_marked and isinstance(self.cells.raw[place], str) and not np.isnan(number):
                texts[place] = texts[place].replace(digits, tidy(number), 1)
        return texts

    def read(self, name: str, advice: str = "") -> tuple[np.ndarray, list[str]]:
        """float64 values by row, NaN where missing, and notices of how text was read.

        Raises:
            InputError: For mixed units, or for a word that is no number. The latter ends with `advice`.
        """
        cells = self.cells
        if not cells.words().any():
            return cells.numbers(name), []
        if len(self.elapsed.matches) >= max(1, len(self._places(Form.NUMBER))):
            return self._read_elapsed(name, advice)
        notices = self._check_units(name)
        decimal = "," if self.bare.evidence() > 0 else "."
        words = self.bare.by_row(self.bare.words(decimal), False)
        words[self._places(Form.WORD)] = True
        has_unit = np.zeros_like(words)
        has_unit[[place for place, parts in self.parts.items() if parts.unit]] = True
        words |= has_unit & (not notices)
        if not any(parts.number for parts in self.parts.values()):
            words[self._places(Form.BELOW, Form.ABOVE)] = True
        cells.refuse(words, name, advice)
        values = self.bare.numbers(name, "," if decimal == "," else None)
        notices += self._place_limits(values, name)
        if negatives := [cells.texts[place] for place in self._negatives]:
            notices.append(f"{name} is read as numbers, with {listed(negatives, 2)} as negative.")
        if labelled := [cells.texts[place] for place in self._places(Form.LABELLED)]:
            notices.append(f"{name} is read as numbers, without the text of {listed(labelled, 4)}.")
        if unanswered := self._places(Form.UNANSWERED):
            notices.append(
                f"{name} is read as numbers, and {listed([cells.texts[place] for place in unanswered], 4)} "
                f"as missing ({cells.counts[unanswered].sum():,} cells)."
            )
        return cells.by_row(values), notices

    def _check_units(self, name: str) -> list[str]:
        """A notice of the unit that the column shares, if it has one."""
        first_places: dict[str, int] = {}
        for place, parts in self.parts.items():
            if unit_key(parts.unit) in self._units and parts.number:
                first_places.setdefault(unit_key(parts.unit), place)
        units = [unit for unit in first_places if unit]
        if not units:
            return []
        bare = self._units[""]
        # A few cells may have lost the unit. But 0.12 beside 12% is on another scale.
        if len(units) == 1 and (not bare or (bare < self._units[units[0]] and units != ["%"])):
            assumed = f" It is assumed for {bare:,} cells that have none." if bare else ""
            return [f"{name} is read as numbers in {self.parts[first_places[units[0]]].unit!r}.{assumed}"]
        if not self._units_are_credible():
            return []
        examples = [
            f"row {(self.cells.codes == place).argmax() + 1} has {listed([self.cells.texts[place]])}"
            for place in list(first_places.values())[:3]
        ]
        raise InputError(f"{name} mixes units: {', '.join(examples)}. Convert its values to one unit.")

    def _place_limits(self, values: np.ndarray, name: str) -> list[str]:
        """Move each limit just past its number, in place. One with no number goes past all the others."""
        limits = self._places(Form.BELOW, Form.ABOVE)
        for place in sorted(limits, key=lambda place: not self.parts[place].number):
            is_below = self.parts[place].form is Form.BELOW
            if not self.parts[place].number:
                numbered = values[[other for other, parts in self.parts.items() if parts.number]]
                values[place] = numbered.min() if is_below else numbered.max()
            values[place] = past_limit(float(values[place]), is_below)
        if not limits:
            return []
        shown = ", ".join(f"{self.cells.texts[place]!r} as {values[place]:.10g}" for place in limits[:4])
        return [
            f"{name} has {self.cells.counts[limits].sum():,} values past a detection limit. They keep their "
            f"rank, as the lowest or highest values: {shown}{', and so on' * (len(limits) > 4)}."
        ]
