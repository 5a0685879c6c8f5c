"""Single cells as text: one spelling for each, and the words that mean no value."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

# As `label_key` spells them. "None" and "Unknown" are left out: they are often real levels.
MISSING = frozenset(
    {"", ".", "..", "na", "n/a", "n.a.", "nan", "null", "<na>", "nat", "\\n", "--", "'--", "?", "missing"}
    | {"#n/a", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#spill!", "#calc!", "#field!"}
    | {
        "#blocked!",
        "#connect!",
        "#busy!",
        "#unknown!",
        "#getting_data",
        "#error!",
        "notreported",
        "notavailable",
    }
    | {"[notavailable]", "[notevaluated]", "[notapplicable]", "[unknown]", "[discrepancy]"}
)
# Missing among numbers. Among labels a dash is a level: negative, or the consensus letter.
DASHES = frozenset("-\N{EN DASH}\N{EM DASH}")

# pandas reads a SAS transport file's zero as 16 ** -65. The bounds allow for its rounding to 5.4e-79.
SAS_ZERO = (5.39e-79, 5.41e-79)

_FLOATS = (float, np.floating)
_INVISIBLE = re.compile("[\u200b\ufeff\u200e\u200f\u2060]")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def is_sas_zero(numbers: Any) -> Any:
    """Whether a float64, or each of an array, stands for zero."""
    return (numbers > SAS_ZERO[0]) & (numbers < SAS_ZERO[1])


def tidy(cell: Any) -> str:
    """A cell as text, with single plain spaces. Whole numbers have no decimal point."""
    if isinstance(cell, _FLOATS):
        if is_sas_zero(float(cell)):
            return "0"
        return str(cell + 0).removesuffix(".0")  # adding 0 turns -0 into 0
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def label_key(cell: Any) -> str:
    """What two spellings of one label have in common."""
    return tidy_key(tidy(cell))


def tidy_key(text: str) -> str:
    """`label_key` of text that is tidy already."""
    return narrow(text).replace(" ", "").casefold()


def narrow(text: str) -> str:
    """Full-width letters and digits, as East Asian keyboards type them, as plain ones."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def listed(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, quoted, for a message."""
    texts = [text if len(text) <= 60 else f"{text[:56]}...{text[-1]}" for text in map(repr, items)]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def rows_phrase(faulty: np.ndarray) -> str:
    """The first row of a mask, counting from 1, and how many there are."""
    count = int(faulty.sum())
    return f"row {int(faulty.argmax()) + 1} ({count:,} {'row' if count == 1 else 'rows'} in all)"


def name_words(name: object) -> list[str]:
    """The words of a column's name, in lower case: patientID and patient_id both give patient, id."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())
