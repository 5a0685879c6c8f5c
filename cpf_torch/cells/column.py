"""One column of cells, read as numbers or as labels.

Text is examined once for each distinct value, however long the column.
"""

import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpf_torch._utils.spelling import format_option, phrase
from cpf_torch.cells.text import DASHES, MISSING, is_sas_zero, label_key, listed, narrow, tidy, tidy_key
from cpf_torch.errors import InputError

EXACT_INTEGERS = 2**53  # a longer identifier would lose its last digits as a float
_UNIT = re.compile(r"^([+-]?)([$€£¥]) ?| ?([%$€£¥])$")
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)(?:[{decimal}]\d*)?|[{decimal}]\d+)"
        r"(?:e[+-]?\d+)?|[+-]?inf(?:inity)?",
        re.IGNORECASE,
    )
    for decimal, group in (".,", ",.")
}
_PLAIN = {decimal: str.maketrans(decimal, ".", f"{group} '\u2019") for decimal, group in (".,", ",.")}
_ANSWER_LIST = re.compile(r"[1-9]?\d(?: ?[,;| ] ?[1-9]\d?)*")
# Decimals that step by a half or a quarter end in these, and are no lists.
_COMMON_FRACTIONS = frozenset({"5", "25", "75"})


def read_number(text: str, decimal: str) -> float:
    """The number that tidy text spells under this decimal mark, or NaN."""
    plain = narrow(text).replace("\N{MINUS SIGN}", "-")
    number = float(plain.translate(_PLAIN[decimal])) if _NUMBER[decimal].fullmatch(plain) else np.nan
    return 0.0 if is_sas_zero(number) else number


def missing_advice(*words: str) -> str:
    """How the caller says that these words stand for a missing value."""
    quoted = [word if re.fullmatch(r"[\w.+-]+", word) else repr(word) for word in words]
    return phrase(
        f"set it to NaN, or give read_table missing={list(words)}",
        f"give --missing {' '.join(quoted)}",
        f"give data.missing=[{','.join(quoted)}]",
    )


def ambiguous_number(name: str, text: str) -> str:
    """The message for a number whose mark may set off decimals or thousands."""
    return (
        f"{name} has {text!r}, where the mark may set off decimals or thousands. "
        f"Name the decimal mark, . or , with {format_option('decimal', and_flag=True)}."
    )


class Cells:
    """The distinct values of a column, and the rows that hold each."""

    def __init__(self, column: pd.Series, missing: Iterable[str] = ()) -> None:
        try:
            codes, distinct = pd.factorize(column)
        except (TypeError, NotImplementedError):  # lists or mappings in the cells
            codes, distinct = pd.factorize(column.astype(object).map(str))
        self.raw = distinct.tolist()
        self.texts = [tidy(cell) for cell in self.raw]
        self.keys = [tidy_key(text) for text in self.texts]
        absent = MISSING.union(map(label_key, missing))
        self.present = np.array([key not in absent for key in self.keys], dtype=bool)
        self.codes = codes
        self.counts = np.bincount(codes[codes >= 0], minlength=len(self.texts)) * self.present
        self.filled = self.present & np.array([key not in DASHES for key in self.keys], dtype=bool)
        self._readings: dict[str, np.ndarray] = {}

    def by_row(self, by_value: np.ndarray, missing: Any = np.nan) -> np.ndarray:
        """Spread one entry for each distinct value over the rows."""
        return np.append(np.where(self.present, by_value, missing), missing)[self.codes]

    def reading(self, decimal: str) -> np.ndarray:
        """Each distinct value as a number under this decimal mark, or NaN."""
        if decimal not in self._readings:
            numbers, units = np.full(len(self.texts), np.nan), {}
            for place in np.flatnonzero(self.filled):
                text = narrow(self.texts[place]).replace("\N{MINUS SIGN}", "-")
                if unit := _UNIT.search(text):
                    text = _UNIT.sub(r"\1", text, count=1)
                mark = decimal if isinstance(self.raw[place], str | bytes) else "."
                numbers[place] = read_number(text, mark)
                if not np.isnan(numbers[place]):
                    units[place] = unit[2] or unit[3] if unit else ""
            if len(set(units.values())) > 1:  # 12% beside 0.12 is not one scale
                usual = pd.Series(units).mode()[0]
                numbers[[place for place, unit in units.items() if unit != usual]] = np.nan
            self._readings[decimal] = numbers
        return self._readings[decimal]

    def symbol(self) -> str:
        """The % or currency of a column of plain numbers, which `reading` drops."""
        found = _UNIT.search(narrow(self.texts[int(self.filled.argmax())]).replace("\N{MINUS SIGN}", "-"))
        return found[2] or found[3] if found else ""

    def evidence(self) -> int:
        """Cells that are numbers only with a decimal comma, less those that are only with a point."""
        if not any("," in text or "." in text for text in self.texts):
            return 0
        point, comma = np.isnan(self.reading(".")), np.isnan(self.reading(","))
        return int(self.counts[point & ~comma].sum() - self.counts[comma & ~point].sum())

    def ambiguous(self) -> list[str]:
        """Values such as 1,234, which are different numbers under the two decimal marks."""
        point, comma = self.reading("."), self.reading(",")
        return [self.texts[place] for place in np.flatnonzero((point < comma) | (point > comma))]

    @cached_property
    def is_multi_select(self) -> bool:
        """Whether the cells list the numbers of ticked answers, as in 2, "1,3" and "1,2,4".

        Decimals give themselves away: they repeat a digit (1,1), end in 0, step by halves, or use
        digits that never stand alone.
        """
        texts = [self.texts[place] for place in np.flatnonzero(self.filled)]
        if not all(map(_ANSWER_LIST.fullmatch, texts)):
            return False
        answers = [re.findall(r"\d+", text) for text in texts]
        lists = [ticked for ticked in answers if len(ticked) > 1]
        if not lists or any(len(set(ticked)) < len(ticked) for ticked in lists):
            return False
        if self.words(",").any():
            return True
        alone = {ticked[0] for ticked in answers if len(ticked) == 1}
        endings = {ticked[-1] for ticked in lists}
        if not alone and all(int(first) < int(last) for first, last in lists):  # everyone ticked two
            alone = {ticked[0] for ticked in lists}
        return 2 * len(endings & alone) >= len(endings) and not endings <= _COMMON_FRACTIONS

    def own_decimal(self) -> str:
        """The decimal mark that this column alone suggests."""
        has_commas = any("," in text for text in self.texts)
        return "," if has_commas and self.evidence() > 0 and not self.is_multi_select else "."

    def words(self, decimal: str | None = None) -> np.ndarray:
        """Which distinct values are neither numbers nor missing."""
        return self.filled & np.isnan(self.reading(decimal or self.own_decimal()))

    def looks_numeric(self, decimal: str | None = None) -> bool:
        """Whether numbers fill half of the cells, or far outnumber the words in variety."""
        words = self.words(decimal)
        numbers = self.filled & ~words
        if not numbers.any():
            return False
        return self.counts[numbers].sum() >= self.counts[words].sum() or numbers.sum() > 4 * words.sum()

    def are_plain_numbers(self, decimal: str) -> bool:
        """Whether there are numbers and nothing else, and none is so long that it would lose digits."""
        is_long = any(re.fullmatch(r"\d{16,}", text) for text in self.texts)
        return self.looks_numeric(decimal) and not self.words(decimal).any() and not is_long

    def refuse(self, words: np.ndarray, name: str, advice: str = "") -> None:
        """Raise an error, which ends with `advice`, if any of the distinct values is marked in `words`."""
        if not words.any():
            return
        row = int(self.by_row(words, False).argmax())
        word, others = self.texts[self.codes[row]], int(self.counts[words].sum()) - 1
        raise InputError(
            f"{name} should hold numbers, but row {row + 1} has {listed([word])}"
            + (f", and {others:,} more of its cells are not numbers" if others else "")
            + f". Correct it. If it means that there is no value, {missing_advice(word[:60])}.{advice}"
        )

    def numbers(self, name: str, decimal: str | None = None, advice: str = "") -> np.ndarray:
        """float64 values, NaN where missing. A word is an error, which ends with `advice`."""
        self.refuse(self.words(decimal), name, advice)
        commas = decimal is None and [text for text in self.texts if "," in text]
        if commas and self.evidence() == 0 and self.ambiguous():
            raise InputError(ambiguous_number(name, commas[0]))
        return self.by_row(self.reading(decimal or self.own_decimal()))

    def spellings(self) -> list[list[int]]:
        """The distinct values of each level, the commonest first, in the order of the levels."""
        numbers = self.reading(self.own_decimal())
        levels: dict[tuple[float, str], list[int]] = {}
        present = np.flatnonzero(self.present).tolist()
        for place in sorted(present, key=lambda k: (-self.counts[k], self.texts[k])):
            # 1 and 1.0 are one level, and 2 comes before 10.
            key = (np.inf, self.keys[place]) if np.isnan(numbers[place]) else (numbers[place], "")
            if abs(numbers[place]) >= EXACT_INTEGERS and self.keys[place].isdecimal():
                key = (numbers[place], self.keys[place])
            levels.setdefault(key, []).append(place)
        return [levels[key] for key in sorted(levels)]

    def labels(self) -> tuple[np.ndarray, list[str]]:
        """int64 codes, -1 where missing, and the sorted levels, each in its commonest spelling."""
        codes, levels = np.full(len(self.texts), -1, dtype=np.int64), self.spellings()
        for code, places in enumerate(levels):
            codes[places] = code
        return self.by_row(codes, -1), [self.texts[places[0]] for places in levels]

    def merge_notices(self, name: str) -> list[str]:
        """A notice of the labels that were taken for one level."""
        variants = [list(dict.fromkeys(self.texts[place] for place in places)) for places in self.spellings()]
        merged = [" = ".join(map(repr, texts[:4])) for texts in variants if len(texts) > 1]
        shown = "; ".join(merged[:4]) + ("; and others" if len(merged) > 4 else "")
        return [f"In {name}, labels that differ in case or spaces are one level: {shown}."] if merged else []
