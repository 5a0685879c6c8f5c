"""The identifiers of two files: one spelling for each, and which columns hold them."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpf_torch.cells import is_numeric, label_key, name_words
from cpf_torch.tables.kinds import named_as_identifier
from cpf_torch.tables.names import Name

SEARCHED_COLUMNS = 10  # of whole numbers with no telling name, from the left
LEAST_IDENTIFIERS = 10  # fewer distinct values may be the levels of a category
_ROW_NUMBER = re.compile(r"unnamed\d*|index|row(no|nr|num|number|id)?|obs|no|nr")
_BOUNDARY = re.compile(r"(?<=[^-])(?=-)|(?<=\d)(?=[^\W\d])|(?<=[^\W\d])(?=\d)")


def exact_keys(column: pd.Series) -> pd.Series:
    """One spelling for each identifier. A spreadsheet drops leading zeros, so they do not count."""
    keys = column.astype(object).map(label_key, na_action="ignore")
    keys = keys.map(lambda key: key.lstrip("0") or "0" if key.isdecimal() else key, na_action="ignore")
    return keys.astype(object).where(keys != "")


def _loosened(keys: pd.Series) -> pd.Series:
    """R rewrites names: TCGA-05 becomes TCGA.05, and 7 becomes X7."""
    loose = keys.map(lambda key: re.sub(r"[\W_]+", "-", re.sub(r"^x(?=\d)", "", key)), na_action="ignore")
    loose = exact_keys(loose)
    return loose if loose.nunique() == keys.nunique() else keys


def _shared(keys: pd.Series, their_keys: pd.Series) -> int:
    return len(set(keys.dropna()) & set(their_keys.dropna()))


def comparable_keys(ids: pd.Series, their_ids: pd.Series) -> tuple[pd.Series, pd.Series, bool]:
    """Keys for both columns, and whether punctuation had to be ignored to match them."""
    exact = exact_keys(ids), exact_keys(their_ids)
    if _shared(*exact) == min(keys.nunique() for keys in exact):
        return *exact, False
    loose = _loosened(exact[0]), _loosened(exact[1])
    return (*loose, True) if _shared(*loose) > _shared(*exact) else (*exact, False)


def prefix_keys(ids: pd.Series, their_ids: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Keys for both columns, with the longer identifiers cut to the other file's: samples to their patients."""
    keys, their_keys = _loosened(exact_keys(ids)), _loosened(exact_keys(their_ids))
    ways = [(_cut(keys, their_keys), their_keys), (keys, _cut(their_keys, keys))]
    return max(ways, key=lambda way: _shared(*way))


def _cut(keys: pd.Series, prefixes: pd.Series) -> pd.Series:
    """Each key as its longest known prefix. A prefix ends with a field: P1 is one of P1-A, and not of P10."""
    known = set(prefixes.dropna())

    def longest(key: str) -> str:
        ends = [len(key), *reversed([boundary.start() for boundary in _BOUNDARY.finditer(key)])]
        starts = (key[:end].lstrip("0") if key[:end].isdecimal() else key[:end] for end in ends)
        return next((start for start in starts if start in known), key)

    return keys.map(longest, na_action="ignore").astype(object)


class KeyPair(NamedTuple):
    """A column of each file that hold the same identifiers. `certainty` is 0 if that may be chance."""

    certainty: int
    own: Name
    theirs: Name
    in_order: bool  # matching by these is the same as matching by row


def candidates(frame: pd.DataFrame) -> list[Name]:
    """The columns that may identify rows: text and whole numbers of some variety."""
    names = []
    for place, (name, dtype) in enumerate(frame.dtypes.items()):
        if dtype.kind in "bmM" or (is_numeric(dtype) and place >= SEARCHED_COLUMNS and not _is_named(name)):
            continue
        values = frame[name].dropna()
        if is_numeric(dtype) and (values != np.round(values)).any():
            continue
        if values.astype(str).nunique() >= max(min(LEAST_IDENTIFIERS, len(frame)), len(frame) / 50):
            names.append(name)
    return names


def _is_named(name: Name) -> bool:
    return named_as_identifier(name) and not _ROW_NUMBER.fullmatch("".join(name_words(name)))


def key_pairs(
    frame: pd.DataFrame, other: pd.DataFrame, excluded: list[Name], transposed: bool
) -> list[KeyPair]:
    """The pairs of columns that the files could be joined on, the most certain first."""
    eligible = [name for name in candidates(other) if name not in excluded]
    their_names = [name for name in eligible if other[name].astype(str).nunique() >= 0.9 * len(other)]
    pairs = []
    for own in candidates(frame) if their_names else []:
        for theirs in their_names:
            keys, their_keys, _ = comparable_keys(frame[own], other[theirs])
            shared, counts = _shared(keys, their_keys), (keys.nunique(), their_keys.nunique())
            if 2 * shared < min(counts) or not shared:
                continue
            is_named = _is_named(own) or (transposed and own == frame.columns[0])
            is_same_set, is_unique = shared == max(counts), counts[0] >= 0.9 * keys.count()
            if not (is_numeric(frame[own].dtype) or is_numeric(other[theirs].dtype)):
                certainty = 3 if is_unique or is_named else -1
            elif is_same_set and is_unique and not _counts_up(frame[own], other[theirs]):
                certainty = 3
            elif is_named and _is_named(theirs):
                certainty = 2 if is_same_set or own == theirs else 0
            elif is_same_set and is_unique:  # 1 to N in both: identifiers, or row numbers and a rank?
                leads = (is_named or own == frame.columns[0], _is_named(theirs) or theirs == other.columns[0])
                is_counter = any(_ROW_NUMBER.fullmatch("".join(name_words(name))) for name in (own, theirs))
                certainty = int(all(leads) and (own == theirs or not is_counter))
            else:
                certainty = -1
            if certainty >= 0:
                pairs.append(KeyPair(certainty, own, theirs, in_order(keys, their_keys)))
    return sorted(pairs, key=lambda pair: (-pair.certainty, pair.own != pair.theirs))


def _counts_up(*columns: pd.Series) -> bool:
    """Whether the numbers fill most of their range, so that two files may share them by chance."""
    numbers = next(column for column in columns if is_numeric(column.dtype))
    return bool(numbers.min() <= 1 and numbers.max() - numbers.min() < 2 * numbers.nunique())


def in_order(keys: pd.Series, their_keys: pd.Series) -> bool:
    """Whether each identifier that both files have is on the same row of both."""
    if len(keys) != len(their_keys):
        return False
    is_shared = (keys.notna() & keys.isin(their_keys)).to_numpy()
    return bool((keys.to_numpy()[is_shared] == their_keys.to_numpy()[is_shared]).all())
