"""The order of labels: of grades from lowest to highest, and of two classes."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from cpf_torch._utils.spelling import option
from cpf_torch.cells import label_key, listed, parse_labels, rows_phrase, tidy
from cpf_torch.cells.column import read_number
from cpf_torch.cells.flags import outcome_with_blanks
from cpf_torch.errors import InputError, Remarks

# Common scales from least to most, as `label_key` spells them.
SCALES = (
    "none verylow low medium mid intermediate moderate high veryhigh",
    "none absent minimal mild moderate severe verysevere critical",
    "verypoor poor fair good verygood excellent",
    "never rarely sometimes often usually always",
    "stronglydisagree disagree neutral agree stronglyagree",
)
TRUTH_VALUES = {"false": "0", "true": "1"}
NUMERALS = ("0", "i", "ii", "iii", "iv", "v")
# Words for the class that is not the subject of a study, and for the one that is.
NEGATIVE = {
    "control",
    "controls",
    "ctrl",
    "healthy",
    "normal",
    "negative",
    "no",
    "none",
    "absent",
    "survived",
}
POSITIVE = {"case", "cases", "dead", "death", "died", "deceased", "disease", "diseased", "cancer", "event"}
# Such as Stage IIA, grade 3 and T1b.
_STAGE = re.compile(r"(stage|grade|class|[gtn])?(\d+|iv|v|i{1,3})([a-c]?\d?)")


def evident_order(column: pd.Series, labels: Sequence[str]) -> list[str] | None:
    """`labels` from least to most, if the column declares an order, or they are numbers, stages or a known scale."""
    declared = [tidy(each) for each in getattr(column.dtype, "categories", ())]
    if getattr(column.dtype, "ordered", False):
        return declared
    numbers = {label: read_number(label, ".") for label in labels}
    if np.isfinite(list(numbers.values())).all():
        return sorted(labels, key=numbers.__getitem__)
    keys = {label: label_key(label) for label in labels}
    for scale in map(str.split, SCALES):
        if set(keys.values()) <= set(scale):
            return sorted(labels, key=lambda label: scale.index(keys[label]))
    stages = {label: match for label in labels if (match := _STAGE.fullmatch(keys[label]))}
    if len(stages) < len(labels) or len({match[1] for match in stages.values()}) > 1:
        return None

    def rank(label: str) -> tuple[int, str]:
        _, number, suffix = stages[label].groups()
        return NUMERALS.index(number) if number in NUMERALS else int(number), suffix

    return sorted(labels, key=rank)


def place_of(label: Hashable, labels: Sequence[str]) -> int:
    """Where `label` is among `labels`, whatever its case, and with 1.0 for 1. It is -1 if it is not there."""
    key, number = label_key(label), read_number(tidy(label), ".")
    same = (label_key(each) == key or read_number(each, ".") == number for each in labels)
    return next((place for place, is_same in enumerate(same) if is_same), -1)


def places_among(labels: Sequence[str], fitted: Sequence[str], name: str) -> list[int]:
    """Where each class of a new outcome is among those of a model."""
    places = [
        place_of(
            TRUTH_VALUES.get(label_key(label), label),
            [TRUTH_VALUES.get(label_key(each), each) for each in fitted],
        )
        for label in labels
    ]
    if unknown := [label for label, place in zip(labels, places, strict=True) if place < 0]:
        raise InputError(f"{name} has {listed(unknown)}, but the model's classes are {listed(fitted, 20)}.")
    return places


def read_grades(
    column: pd.Series, name: str, levels: Sequence[Hashable] | None
) -> tuple[np.ndarray, list[str], list[str]]:
    """Each row's place among the grades that occur, or NaN; those grades; and any of `levels` that no row has."""
    codes, labels = parse_labels(column)
    state = option("levels", "LOWEST ... HIGHEST", python="Ordinal(y, levels=[...])")
    if isinstance(levels, str):
        raise InputError(f"levels takes a list of the grades, from lowest to highest, not {levels!r}.")
    order = evident_order(column, labels) if levels is None else [tidy(each) for each in levels]
    if order is None:
        raise InputError(f"The order of the grades of {name} is not evident: {listed(labels)}. Give {state}.")
    if twice := [each for place, each in enumerate(order) if place_of(each, order) != place]:
        raise InputError(f"The grade {twice[0]!r} is listed twice. Give each once, in {state}.")
    places = np.array([place_of(label, order) for label in labels], dtype=int)
    if (unknown := np.isin(codes, np.flatnonzero(places < 0))).any():
        raise InputError(
            f"{name} has the unknown grade {labels[codes[unknown][0]]!r} in {rows_phrase(unknown)}. The grades "
            f"are {listed(order, 20)}. Correct it, leave it empty, or add it to {state}."
        )
    used, ranks = np.unique(places, return_inverse=True)
    unused = [each for place, each in enumerate(order) if place not in used]
    return np.append(ranks, np.nan)[codes], [order[place] for place in used], unused


def read_classes(
    column: pd.Series, name: str, positive: Hashable | None
) -> tuple[np.ndarray, list[str], Remarks]:
    """Each row's class, or NaN; and their labels, sorted, but with any `positive` one last."""
    column, notices = outcome_with_blanks(column, name)
    codes, labels = parse_labels(column)
    values, remarks = np.where(codes < 0, np.nan, codes), Remarks(notices)
    if positive is None:
        if len(labels) == 2 and _look_reversed(*map(label_key, labels)):
            state = option("positive", labels[0], python=f"Categorical(y, positive={labels[0]!r})")
            remarks.notices.append(
                f"The odds that are modelled are those of {labels[1]!r}, which comes last in the alphabet. For "
                f"those of {labels[0]!r}, give {state}."
            )
        return values, labels, remarks
    if len(labels) > 2:
        raise InputError(f"{option('positive')} names one of two classes, but {name} has {len(labels)}.")
    if (place := place_of(positive, labels)) < 0:
        raise InputError(f"{option('positive')}: {name} has no class {positive!r}. It has {listed(labels)}.")
    return (values, labels, remarks) if place == len(labels) - 1 else (1 - values, labels[::-1], remarks)


def _look_reversed(first: str, last: str) -> bool:
    is_negation = last in (f"{prefix}{first}" for prefix in ("no", "non", "non-", "not"))
    return (
        is_negation
        or (last in NEGATIVE and first not in NEGATIVE)
        or (first in POSITIVE and last not in POSITIVE)
    )
