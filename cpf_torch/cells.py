"""One column of cells, read as numbers or as labels.

Text is examined once for each distinct value, however long the column.
"""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from cpf_torch.errors import InputError

# As `label_key` spells them. "None" and "Unknown" are left out: they are often real levels.
MISSING = frozenset(
    {"", ".", "..", "na", "n/a", "n.a.", "nan", "null", "<na>", "nat", "\\n", "--", "'--", "?", "missing"}
    | {"#n/a", "#null!", "#div/0!", "#value!", "#num!", "notreported", "notavailable"}
    | {"[notavailable]", "[notevaluated]", "[notapplicable]", "[unknown]", "[discrepancy]"}
)
# Missing among numbers. Among labels a dash is a level: negative, or the consensus letter.
DASHES = frozenset("-\N{EN DASH}\N{EM DASH}")

_INVISIBLE = re.compile("[\u200b\ufeff\u200e\u200f\u2060]")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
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


def as_series(values: Any, role: str) -> tuple[pd.Series, str]:
    """One column as a Series, and what messages should call it."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values, role if values.name is None else f"{role} (column {values.name!r})"
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return pd.Series(values), role
    array = as_array(values, role)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{role} must hold one value a row, but its shape is {array.shape}.")
    return pd.Series(array), role


def as_array(values: Any, role: str) -> np.ndarray:
    """A tensor, a masked array or nested lists as an array, not copied where that is possible."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        if values.is_floating_point() and values.element_size() < 4:  # NumPy has no bfloat16
            values = values.float()
    if np.ma.is_masked(values):
        return np.where(values.mask, np.nan, values.data)
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(f"The rows of {role} differ in length.") from None


def tidy(cell: Any) -> str:
    """A cell as text, with single plain spaces. Whole numbers have no decimal point."""
    if isinstance(cell, float | np.floating):
        return str(cell + 0).removesuffix(".0")  # adding 0 turns -0 into 0
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def label_key(cell: Any) -> str:
    """What two spellings of one label have in common."""
    return _key(tidy(cell))


def _key(text: str) -> str:
    return _narrow(text).replace(" ", "").casefold()


def _narrow(text: str) -> str:
    """Full-width letters and digits, as East Asian keyboards type them, as plain ones."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def listed(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, quoted, for a message."""
    texts = [text if len(text) <= 60 else f"{text[:56]}...{text[-1]}" for text in map(repr, items)]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def is_numeric(dtype: Any) -> bool:
    """Whether a column of this type needs no parsing."""
    return dtype.kind in "biuf"


class Cells:
    """The distinct values of a column, and the rows that hold each."""

    def __init__(self, column: pd.Series, missing: Iterable[str] = ()) -> None:
        try:
            codes, distinct = pd.factorize(column)
        except (TypeError, NotImplementedError):  # lists or mappings in the cells
            codes, distinct = pd.factorize(column.astype(object).map(str))
        self.raw = distinct.tolist()
        self.texts = [tidy(cell) for cell in self.raw]
        self.keys = [_key(text) for text in self.texts]
        absent = MISSING.union(map(label_key, missing))
        self.present = np.array([key not in absent for key in self.keys], dtype=bool)
        self.codes = codes
        self.counts = np.bincount(codes[codes >= 0], minlength=len(self.texts)) * self.present
        self._filled = self.present & np.array([key not in DASHES for key in self.keys], dtype=bool)
        self._readings: dict[str, np.ndarray] = {}

    def by_row(self, by_value: np.ndarray, missing: Any = np.nan) -> np.ndarray:
        """Spread one entry for each distinct value over the rows."""
        return np.append(np.where(self.present, by_value, missing), missing)[self.codes]

    def reading(self, decimal: str) -> np.ndarray:
        """Each distinct value as a number under this decimal mark, or NaN."""
        if decimal not in self._readings:
            numbers, units = np.full(len(self.texts), np.nan), {}
            for place in np.flatnonzero(self._filled):
                text = _narrow(self.texts[place]).replace("\N{MINUS SIGN}", "-")
                if unit := _UNIT.search(text):
                    text = _UNIT.sub(r"\1", text, count=1)
                mark = decimal if isinstance(self.raw[place], str | bytes) else "."
                if _NUMBER[mark].fullmatch(text):
                    numbers[place] = float(text.translate(_PLAIN[mark]))
                    units[place] = unit[2] or unit[3] if unit else ""
            if len(set(units.values())) > 1:  # 12% beside 0.12 is not one scale
                usual = pd.Series(units).mode()[0]
                numbers[[place for place, unit in units.items() if unit != usual]] = np.nan
            self._readings[decimal] = numbers
        return self._readings[decimal]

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

    def own_decimal(self) -> str:
        """The decimal mark that this column alone suggests."""
        return "," if any("," in text for text in self.texts) and self.evidence() > 0 else "."

    def words(self, decimal: str | None = None) -> np.ndarray:
        """Which distinct values are neither numbers nor missing."""
        return self._filled & np.isnan(self.reading(decimal or self.own_decimal()))

    def looks_numeric(self, decimal: str | None = None) -> bool:
        """Whether numbers fill half of the cells, or far outnumber the words in variety."""
        words = self.words(decimal)
        numbers = self._filled & ~words
        if not numbers.any():
            return False
        return self.counts[numbers].sum() >= self.counts[words].sum() or numbers.sum() > 4 * words.sum()

    def numbers(self, name: str, decimal: str | None = None, advice: str = "") -> np.ndarray:
        """float64 values, NaN where missing. A word is an error, which ends with `advice`."""
        words = self.words(decimal)
        if words.any():
            row = int(self.by_row(words, False).argmax())
            others = int(self.counts[words].sum()) - 1
            raise InputError(
                f"{name} should hold numbers, but row {row + 1} has {listed([self.texts[self.codes[row]]])}"
                + (f", and {others:,} more of its cells are not numbers" if others else "")
                + f". Correct it, or mark it as missing (--missing WORD; NaN in Python).{advice}"
            )
        commas = decimal is None and [text for text in self.texts if "," in text]
        if commas and self.evidence() == 0 and self.ambiguous():
            raise InputError(ambiguous_number(name, commas[0]))
        return self.by_row(self.reading(decimal or self.own_decimal()))

    def spellings(self) -> list[list[int]]:
        """The distinct values of each level, the commonest first, in the order of the levels."""
        numbers = self.reading(self.own_decimal())
        levels: dict[tuple[float, str], list[int]] = {}
        for place in sorted(
            np.flatnonzero(self.present).tolist(), key=lambda k: (-self.counts[k], self.texts[k])
        ):
            # 1 and 1.0 are one level, and 2 comes before 10.
            key = (np.inf, self.keys[place]) if np.isnan(numbers[place]) else (numbers[place], "")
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


def ambiguous_number(name: str, text: str) -> str:
    """The message for a number whose mark may set off decimals or thousands."""
    return (
        f"{name} has {text!r}, where the mark may set off decimals or thousands. "
        "Name the decimal mark: --decimal . or --decimal , (decimal= of read_table in Python)."
    )


def parse_numbers(column: pd.Series, name: str) -> np.ndarray:
    """float64 values, NaN where missing. Durations are in days."""
    if is_numeric(column.dtype):
        return column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    if column.dtype.kind == "m":
        return parse_numbers(column / pd.Timedelta(days=1), name)
    if column.dtype.kind == "M":
        raise InputError(f"{name} holds dates. Subtract each row's starting date to get a duration.")
    return Cells(column).numbers(name)


def parse_labels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """int64 codes, -1 where missing, and the sorted levels. Case and spaces do not make a new level."""
    return Cells(column).labels()
