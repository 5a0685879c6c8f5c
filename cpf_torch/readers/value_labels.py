"""Value labels that several codes share."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from cpf_torch.cells import MISSING, label_key, tidy
from cpf_torch.cells.measurements import is_non_answer


def kept_apart(labels: Mapping[Any, str]) -> dict[Any, str]:
    """The label of each code, followed by the code where the label is shared: Other (3) and Other (7)."""
    uses = Counter(map(label_key, labels.values()))
    shared = {key for key, count in uses.items() if count > 1} - MISSING
    return {
        code: f"{label} ({tidy(code)})" if label_key(label) in shared else label
        for code, label in labels.items()
    }


def sharing(label: object, labels: Mapping[str, str]) -> list[str]:
    """What `kept_apart` made of this label, if several codes have it."""
    return [own for code, own in labels.items() if label_key(own) == label_key(f"{label} ({code})")]


def merged_again(column: pd.Series, levels: Sequence[str]) -> pd.Series:
    """A column for a model of release 0.3.0, which had one level for all codes of a label."""
    known = set(map(label_key, levels))

    def merged(cell: object) -> object:
        plain = re.sub(r" \([^()]+\)$", "", str(cell))
        return plain if label_key(cell) not in known and label_key(plain) in known else cell

    is_labelled = isinstance(column.dtype, pd.CategoricalDtype)
    return column.astype(object).map(merged, na_action="ignore") if is_labelled else column


def unlabelled_again(
    column: pd.Series, labels: Mapping[str, str], levels: Sequence[str], fitted_labels: Mapping[str, str]
) -> pd.Series:
    """The codes behind a new file's `labels`, where the fit kept its numbers.

    A scale with labels at its ends is read as labels from a file whose few rows happen to lie there.
    """
    if not labels or fitted_labels:
        return column
    known = set(map(label_key, levels))
    codes = {
        label: code
        for code, label in labels.items()
        if label_key(label) not in known and (levels or not is_non_answer(label))
    }
    return column.astype(object).map(lambda cell: codes.get(cell, cell))
