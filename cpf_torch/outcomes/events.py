"""Event columns, however they are labelled, as integer codes."""

import re
from typing import Any

import numpy as np
import pandas as pd

from cpf_torch._utils.spelling import is_python_caller, option, option_and_flag, phrase
from cpf_torch.cells import DASHES, is_numeric, label_key, listed, name_words, parse_labels
from cpf_torch.cells.column import missing_advice
from cpf_torch.cells.flags import BLANK, NO, YES, flag_mark
from cpf_torch.cells.missing_codes import code_warnings
from cpf_torch.errors import InputError

MAX_CAUSES = 20
# Words that make 1 likely to mean that there was no event.
_NO_EVENT_WORD = re.compile(r"(is)?(censor[a-z]*|cens|alive|living|survived|survivor)\d*|[a-z]*cnsr\d*")


def _key(label: Any) -> str:
    """One spelling for 1, 1.0, true and yes, and likewise for other numbers."""
    key = label_key(label)
    try:
        return label_key(float(key))
    except ValueError:
        return "0" if key in NO or key == BLANK else "1" if key in YES else key


def _read(column: pd.Series, name: str) -> tuple[np.ndarray, list[str]]:
    codes, labels = parse_labels(column)
    if len(labels) > MAX_CAUSES + 1:
        raise InputError(
            f"{name} has {len(labels):,} distinct values, too many for an event column "
            f"(the limit is {MAX_CAUSES} causes). Are time and event swapped?"
        )
    if not labels:
        raise InputError(f"No row has a value for {name}.")
    if flag_mark(column) is not None:
        return codes + 1, [BLANK, *labels]
    return codes, labels


def _censored_option(labels: list[str]) -> str:
    """The option that names these labels as the censored ones."""
    if len(labels) == 1:
        return option(
            "censored", labels[0], python=f"censored={labels[0]}" if labels[0].isdecimal() else None
        )
    values = [int(label) if label.isdecimal() else label for label in labels]
    return phrase(
        f"censored={values}", f"--censored {' '.join(labels)}", f"data.censored=[{','.join(labels)}]"
    )


def _cause_option() -> str:
    return option_and_flag("cause", "LABEL", python="CompetingRisks(time, event, cause)")


def _unclear_labels(name: str, labels: list[str]) -> InputError:
    advice = f"Name the label of a censored row: {option_and_flag('censored', 'LABEL')}."
    return InputError(f"{name} has the labels {listed(labels)}. {advice}")


def _check_cdisc(column: pd.Series, name: str, labels: list[str], censored: set[str] | None) -> None:
    """Stop at CDISC's CNSR, in which 0 is the event and each positive code is a reason for censoring."""
    if not any(word.rstrip("0123456789").endswith("cnsr") for word in name_words(column.name)):
        return
    keys = [key for key in map(_key, labels) if key not in DASHES]
    reasons = [key for key in keys if key != "0"]
    if not all(map(str.isdecimal, keys)) or (set(keys) <= {"0", "1"} and _may_be_recoded(column)):
        return
    if censored is None or ("0" not in censored and set(reasons) - censored):
        raise InputError(
            f"{name} is named as in CDISC, where 0 is the event and every positive code is censored. If so, "
            f"give {_censored_option(reasons or ['1'])}. If 0 is censored here, give {_censored_option(['0'])}."
        )


def _may_be_recoded(column: pd.Series) -> bool:
    """Whether a Python caller computed the column: `1 - table.CNSR` keeps the name, but not the meaning.

    A column that is taken straight from a table is a view of the table's memory.
    """
    if not is_python_caller() or not is_numeric(column.dtype):
        return False
    return column.dtype.kind == "b" or np.asarray(column.array).base is None


def coding_warnings(column: pd.Series, codes: np.ndarray, censored: object, competing: bool) -> list[str]:
    """Warnings that the event column, read as `codes`, may have been read the wrong way round."""
    name = "The event" if column.name is None else f"The event {column.name!r}"
    warnings = []
    if competing and is_numeric(column.dtype):
        warnings += code_warnings(name, column.to_numpy(dtype=np.float64, na_value=np.nan))
    if censored is not None:
        return warnings
    words = name_words(column.name)
    if any(map(_NO_EVENT_WORD.fullmatch, words)) and not {"not", "non"} & set(words):
        warnings.append(
            f"{name} was read with 0 (or no, false) as censored, but its name suggests that 1 is censored. "
            f"Such names are used both ways: say which with {_censored_option(['1'])} or "
            f"{_censored_option(['0'])}."
        )
    if competing and not (codes == 0).any():
        warnings.append(
            f"{name} has no 0, so no row was taken as censored, and every code as a cause. If a code means "
            f"censored, name it with {option('censored', 'LABEL')}. If none does, give {_censored_option(['0'])}."
        )
    return warnings


def _censored_keys(labels: list[str], name: str, censored: Any) -> set[str]:
    given = list(censored) if pd.api.types.is_list_like(censored) else [censored]
    known = {*map(_key, labels)}
    for label in given:
        # A sample may have no censored row, but then its causes are numbers.
        if _key(label) not in known and not (_key(label) == "0" and all(map(str.isdecimal, known))):
            raise InputError(
                f"{name} has no label {label!r} ({option('censored')}). Its labels are {listed(labels)}."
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
    _check_cdisc(column, name, labels, None if censored is None else no_event)
    causes = _causes(labels, no_event)
    if censored is None and "0" not in map(_key, labels):
        if causes == ["1", "2"]:
            raise InputError(
                f"{name} is coded 1 and 2. If 1 is censored and 2 the event, as in R, give "
                f"{_censored_option(['1'])}. If they are two causes, choose one with {_cause_option()}."
            )
        if causes != ["1"]:
            raise _unclear_labels(name, labels)
    if len(causes) > 1:
        events = [label for label in labels if _key(label) in causes]
        raise InputError(
            f"{name} has several kinds of event: {listed(events)}. Choose one with {_cause_option()}, and "
            f"the others compete with it. Or list every label that is no event in {option('censored')}. "
            f"If one means that the status is not known, {missing_advice('LABEL')}."
        )
    if censored is None and causes not in ([], ["1"]):
        raise _unclear_labels(name, labels)
    return _recode(codes, labels, no_event)


def cause_codes(column: pd.Series, name: str, cause: Any, censored: Any = None) -> tuple[np.ndarray, int]:
    """0.0 if censored, 1.0 to K for the causes in sorted order, NaN if missing; and the code of `cause`."""
    codes, labels = _read(column, name)
    no_event = {"0"} if censored is None else _censored_keys(labels, name, censored)
    if censored is None:
        _check_cdisc(column, name, labels, None)
    causes = _causes(labels, no_event)
    if censored is None and not all(key.isdecimal() for key in causes):
        raise _unclear_labels(name, labels)
    if _key(cause) in no_event:
        raise InputError(f"The cause {cause!r} ({option('cause')}) is the label of censored rows in {name}.")
    if _key(cause) not in causes:
        raise InputError(
            f"{name} has no events of cause {cause!r} ({option('cause')}). Its labels are {listed(labels)}."
        )
    return _recode(codes, labels, no_event), causes.index(_key(cause)) + 1
