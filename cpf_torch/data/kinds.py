"""Signs that a column is an identifier or a date, and so no covariate."""

import re

import numpy as np

from cpf_torch.cells import Cells
from cpf_torch.findings import Name

# A word that marks an identifier anywhere in a name, and names that do so only as a whole.
_ID_WORD = re.compile(
    r"(p|e|i|f|u|uu|gu|pt|pat|patient|u?subj|subject|sample|case|record|row)?id|mrn|barcode"
)
_ID_NAME = re.compile(
    r"(patient|pat|subject|participant|sample|case|record|row|obs|serial)(no|nr|num|number|names?)?"
    r"|no|nr|index|seqn|unnamed\d*"
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY, _YEAR = r"[0-3]?\d", r"(1[89]|20)\d\d"
_DATE = re.compile(
    rf"\W*({_YEAR}[-/.][01]?\d[-/.]{_DAY}|{_DAY}[-/.]{_DAY}[-/.]{_YEAR}|{_DAY}/{_DAY}/\d\d"
    rf"|[0-3]\d[-.][0-3]\d[-.]\d\d|{_DAY}(st|nd|rd|th|\.)?[- /]?{_MONTH}[- /,]*({_YEAR}|\d\d)"
    rf"|{_MONTH} {_DAY}(st|nd|rd|th)?,? {_YEAR}|{_MONTH}[- ]{_YEAR}|{_YEAR}-[01]\d|\d\d?:\d\d:\d\d)"
    r"(t\d.*|[ ,'\"].*)?",
    re.IGNORECASE,
)
FEW_LEVELS = 10


def _words(name: Name) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())


def named_as_identifier(name: Name) -> bool:
    """Whether the name is one such as id, patient_id or SampleNo. Not lipid, and not the gene ID1."""
    words = _words(name)
    return any(map(_ID_WORD.fullmatch, words)) or bool(_ID_NAME.fullmatch("".join(words)))


def numeric_non_covariate(name: Name, values: np.ndarray) -> str | None:
    """Whether numbers are an "identifier" or a "date". Values alone never decide: the name must agree."""
    identifier, date = named_as_identifier(name), "date" in _words(name)
    if not (identifier or date):
        return None
    values = values[~np.isnan(values)]
    if (values != values.round()).any():
        return None
    # Written as 20210304, or as a spreadsheet's count of days.
    if date and any(((values >= low) & (values <= high)).all() for low, high in ((18e6, 21.1e6), (1e4, 6e4))):
        return "date"
    distinct = len(np.unique(values))
    return "identifier" if identifier and distinct > max(2, len(values) / 4) else None


def counts_rows(values: np.ndarray) -> np.ndarray:
    """Which columns of a matrix rise by one from each row to the next."""
    likely = np.flatnonzero((np.diff(values[:FEW_LEVELS], axis=0) == 1).all(axis=0))
    return likely[(np.diff(values[:, likely], axis=0) == 1).all(axis=0) & (len(values) > FEW_LEVELS)]


def holds_dates(cells: Cells) -> bool:
    """Whether most cells are dates, in any common spelling."""
    dates = np.array([bool(_DATE.fullmatch(text)) for text in cells.texts], dtype=bool)
    return cells.counts[dates].sum() > cells.counts.sum() / 2


def holds_identifiers(name: Name, cells: Cells, max_levels: int) -> bool:
    """Whether text has nearly as many labels as cells, as names and free text do."""
    distinct = len({key for key, present in zip(cells.keys, cells.present, strict=True) if present})
    filled = cells.counts.sum()
    if named_as_identifier(name) and distinct > min(max_levels, max(FEW_LEVELS, filled / 4)):
        return True
    return distinct == filled > 2 or distinct > max(FEW_LEVELS, filled / 2)
