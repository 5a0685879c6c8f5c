"""Signs that a column is an identifier or a date, and so no covariate."""

import re

import numpy as np

from cpf_torch.cells import Cells, name_words
from cpf_torch.cells.dates import SPREADSHEET_DAYS
from cpf_torch.cells.dates import holds_dates as holds_dates  # importable from here too
from cpf_torch.tables.limits import MAX_LEVELS
from cpf_torch.tables.names import Name

# A word that marks an identifier anywhere in a name, and names that do so only as a whole.
_ID_WORD = re.compile(
    r"(p|e|i|f|u|uu|gu|pt|pat|patient|u?subj|subject|sample|case|record|row)?id|mrn|barcode"
)
_ID_NAME = re.compile(
    r"(patient|pat|subj|subject|participant|sample|case|record|row|obs|serial)(no|nr|num|number|names?|code)?"
    r"|no|nr|index|seqn|unnamed\d*"
)
# Names that stand for a person or an animal, however many rows each has.
_INDIVIDUAL = re.compile(
    r"(patient|u?subj|subject|participant|person|animal|mouse)(id|no|nr|num|number|code)?"
    r"|(p|e|i|pt|pat|record|donor)?id|mrn"
)
# Each of the names above, and that of a date, holds one of these. Gene names seldom do, so most are passed over.
_HINT = re.compile(
    r"id|mrn|barcode|pat|subj|part|pers|anim|mouse|sample|case|rec|row|obs|se[rq]|n[or]|index|unn|date"
)
_QUANTITY = re.compile(
    r"([<>≤≥~≈=]|ca\.?|c\.|approx\.?|about)? ?[(\[]?[-+$€£¥]?(0|[1-9]\d*)([.,]\d+)?(?!\d).{0,24}", re.I
)
_SERIAL = re.compile(
    r"\d+[a-z]|[\da-f-]{8,}|\d+[a-z]+\d\w*|\d+([-_]\w+){2,}|\d+_\w+|\d+-(0|\d{3}|[a-z])\w*", re.I
)
FEW_LEVELS = 10


def named_as_identifier(name: Name) -> bool:
    """Whether the name is one such as id, patient_id or SampleNo. Not lipid, and not the gene ID1."""
    words = name_words(name)
    whole = "".join(words)
    is_known = _ID_NAME.fullmatch(whole) or _INDIVIDUAL.fullmatch(whole)
    return bool(is_known) or any(map(_ID_WORD.fullmatch, words))


def names_individuals(name: Name, distinct: int) -> bool:
    """Whether a column such as patient_id has enough values to be one, even with many rows for each."""
    whole = "".join(name_words(name))
    return bool(_INDIVIDUAL.fullmatch(whole)) and distinct > (2 if whole.endswith("id") else FEW_LEVELS)


def numeric_non_covariate(name: Name, values: np.ndarray) -> str | None:
    """Whether numbers are an "identifier" or a "date". Values alone never decide: the name must agree."""
    if not _HINT.search(str(name).casefold()):
        return None
    identifier, date = named_as_identifier(name), "date" in name_words(name)
    if not (identifier or date):
        return None
    values = values[~np.isnan(values)]
    if (values != values.round()).any():
        return None
    # Written as 20210304, or as a spreadsheet's count of days.
    spans = (18e6, 21.1e6), SPREADSHEET_DAYS
    if date and any(((values >= low) & (values <= high)).all() for low, high in spans):
        return "date"
    distinct = len(np.unique(values))
    # Such as family_id. With fewer values it may hold the codes of a category, such as a site.
    labels_groups = name_words(name)[-1] == "id" and distinct > MAX_LEVELS
    is_varied = distinct > max(2, len(values) / 4) or labels_groups or names_individuals(name, distinct)
    return "identifier" if identifier and is_varied else None


def counts_rows(values: np.ndarray) -> np.ndarray:
    """Which columns of a matrix rise by one from each row to the next."""
    likely = np.flatnonzero((np.diff(values[:FEW_LEVELS], axis=0) == 1).all(axis=0))
    return likely[(np.diff(values[:, likely], axis=0) == 1).all(axis=0) & (len(values) > FEW_LEVELS)]


def holds_identifiers(name: Name, cells: Cells, max_levels: int) -> bool:
    """Whether text has nearly as many labels as cells, as names and free text do."""
    distinct = len({key for key, present in zip(cells.keys, cells.present, strict=True) if present})
    filled = cells.counts.sum()
    if named_as_identifier(name) and distinct > min(max_levels, max(FEW_LEVELS, filled / 4)):
        return True
    if names_individuals(name, distinct):
        return True
    return distinct == filled > 2 or distinct > max(FEW_LEVELS, filled / 2)


def resembles_quantities(name: Name, cells: Cells) -> bool:
    """Whether most cells are a number with a little text, as 120/80 and "about 5" are, and no serial number.

    Fewer will do if they have decimals, which an identifier does not.
    """
    if named_as_identifier(name):
        return False
    matches = [bool(_QUANTITY.fullmatch(text)) and not _SERIAL.fullmatch(text) for text in cells.texts]
    numbers = cells.reading(cells.own_decimal())
    has_fractions = cells.counts[numbers % 1 > 0].sum() > cells.counts.sum() / 5
    return has_fractions or cells.counts[np.array(matches, dtype=bool)].sum() > cells.counts.sum() / 2


def is_free_text(name: Name, cells: Cells) -> bool:
    """Whether text that was set aside is remarks or terms, so that a repeat does not mean the same individual."""
    if named_as_identifier(name) or "name" in name_words(name):
        return False
    are_codes = [" " not in text and any(map(str.isdecimal, text)) for text in cells.texts]
    return cells.counts[np.array(are_codes, dtype=bool)].sum() < 0.9 * cells.counts.sum()
