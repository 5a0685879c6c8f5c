"""Event columns, however they are labelled, as integer codes."""

from typing import Any

import numpy as np
import pandas as pd

from cpf_torch.cells import DASHES, label_key, listed, parse_labels
from cpf_torch.errors import InputError

MAX_CAUSES = 20
NO = {"0", "false", "f", "no", "n"}
YES = {"1", "true", "t", "yes", "y"}
NAME_CENSORED = "Name the label of a censored row: --censored LABEL (censored= in Python)."


def _key(label: Any) -> str:
    """One spelling for 1, 1.0, true and yes, and likewise for other numbers."""
    key = label_key(label)
    try:
        return label_key(float(key))
    except ValueError:
        return "0" if key in NO else "1" if key in YES else key


def _read(column: pd.Series, name: str) -> tuple[np.ndarray, list[str]]:
    codes, labels = parse_labels(column)
    if len(labels) > MAX_CAUSES + 1:
        raise InputError(
            f"{name} has {len(labels):,} distinct values, too many for an event column "
            f"(the limit is {MAX_CAUSES} causes). Are time and event swapped?"
        )
    if not labels:
        raise InputError(f"No row has a value for {name}.")
    return codes, labels


def _censored_keys(labels: list[str], name: str, censored: Any) -> set[str]:
    given = list(censored) if pd.api.types.is_list_like(censored) else [censored]
    known = {*map(_key, labels)}
    for label in given:
        # A sample may have no censored row, but then its causes are numbers.
        if _key(label) not in known and not (_key(label) == "0" and all(map(str.isdecimal, known))):
            raise InputError(
                f"{name} has no label {label!r} (--censored, censored=). Its labels are {listed(labels)}."
            )
    return set(map(_key, given))


def _causes(labels: list[str], censored: set[str]) -> list[str]:
    return list(dict.fromkeys(key for key in map(_key, labels) if key not in censored | DASHES))


def _recode(codes: np.ndarray, labels: list[str], censored: set[str]) -> np.ndarray:
    numbers = dict.fromkeys(censored, 0) | {key: k for k, key in enumerate(_causes(labels, censored), 1)}
    return np.array([*(numbers.get(_key(label), np.nan) for label in labels), np.nan])[codes]


def event_indicator(column: pd.Series, name: str, censored: Any = None) -> np.ndarray:
    """1.0 for an event, 0.0 for a censored row, NaN where missing."""
    codes, labels = _read(column, name)
    no_event = {"0"} if censored is None else _censored_keys(labels, name, censored)
    causes = _causes(labels, no_event)
    if censored is None and "0" not in map(_key, labels):
        if causes == ["1", "2"]:
            raise InputError(
                f"{name} is coded 1 and 2. If 1 is censored and 2 the event, as in R, give --censored 1 "
                "(censored=1 in Python). If they are two causes, choose one with --cause (CompetingRisks)."
            )
        if causes != ["1"]:
            raise InputError(f"{name} has the labels {listed(labels)}. {NAME_CENSORED}")
    if len(causes) > 1:
        events = [label for label in labels if _key(label) in causes]
        raise InputError(
            f"{name} has several kinds of event: {listed(events)}. Choose one with --cause LABEL "
            "(CompetingRisks(time, event, cause) in Python), and the others compete with it. Or list every "
            "label that is no event after --censored (censored=), or mark one as missing (--missing WORD)."
        )
    if censored is None and causes not in ([], ["1"]):
        raise InputError(f"{name} has the labels {listed(labels)}. {NAME_CENSORED}")
    return _recode(codes, labels, no_event)


def cause_codes(column: pd.Series, name: str, cause: Any, censored: Any = None) -> tuple[np.ndarray, int]:
    """0.0 if censored, 1.0 to K for the causes in sorted order, NaN if missing; and the code of `cause`."""
    codes, labels = _read(column, name)
    no_event = {"0"} if censored is None else _censored_keys(labels, name, censored)
    causes = _causes(labels, no_event)
    if censored is None and not all(key.isdecimal() for key in causes):
        raise InputError(f"{name} has the labels {listed(labels)}. {NAME_CENSORED}")
    if _key(cause) in no_event:
        raise InputError(f"The cause {cause!r} (--cause, cause=) is the label of censored rows in {name}.")
    if _key(cause) not in causes:
        raise InputError(
            f"{name} has no events of cause {cause!r} (--cause, cause=). Its labels are {listed(labels)}."
        )
    return _recode(codes, labels, no_event), causes.index(_key(cause)) + 1
