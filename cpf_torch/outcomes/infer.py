"""The outcome type that a column of values stands for."""

from typing import Any

import numpy as np
import pandas as pd

from cpf_torch._utils.spelling import option
from cpf_torch.cells import Cells, as_series, is_numeric, parse_labels, parse_numbers
from cpf_torch.cells.flags import flag_mark
from cpf_torch.cells.measurements import Measurements
from cpf_torch.errors import InputError
from cpf_torch.outcomes.base import REGISTRY, Outcome
from cpf_torch.outcomes.grades import evident_order
from cpf_torch.outcomes.matched import MatchedSets
from cpf_torch.outcomes.survival import Survival

MAX_CODED_CLASSES = 10
LEAST_CLASS_SIZE = 5  # counts thin out into a tail of rare values; class labels do not


def as_outcome(y: Any, kind: str | None = None) -> Outcome:
    """`y` as an Outcome of the given kind, or of the kind that its values suggest.

    Labels and two-valued columns are classes. So are the codes 0..K-1 or 1..K, for K up to 10, when each
    occurs five times or more. Other numbers are continuous. A structured array of an event indicator and
    a time, as scikit-survival makes, is a survival outcome.
    """
    if isinstance(y, Outcome):
        return y
    if y is None:
        raise InputError("y is missing: an outcome is needed.")
    if _is_structured(y):
        return _survival(y)
    if kind in (None, "auto"):
        kind, y, _ = _infer(y)
    types: dict[Any, Any] = {name: each for name, each in REGISTRY.items() if len(each.target_names) == 1}
    del types[MatchedSets.kind]  # it needs its sets too
    if kind not in types:
        raise InputError(f"The outcome type must be one of {', '.join(types)}, not {kind!r}.")
    outcome = types[kind](y)
    if kind == "binary" and outcome.kind != kind:
        raise InputError(f"The outcome {outcome.name} is not binary: it is {outcome.summary()}.")
    return outcome


def outcome_notices(y: Any) -> list[str]:
    """What `as_outcome(y)` assumes that the user may want to overrule."""
    if isinstance(y, Outcome) or _is_structured(y):
        return []
    kind, values, notices = _infer(y)
    return notices + _other_types(*as_series(values, "y"), kind)


def _other_types(column: pd.Series, name: str, kind: str) -> list[str]:
    """A notice for an outcome that looks like counts or grades. Neither is ever chosen unasked."""
    values = (
        pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        if column.dtype.kind not in "mM"
        else np.zeros(0)
    )
    values, notices = values[np.isfinite(values)], []
    is_ordered = getattr(column.dtype, "ordered", False)
    if len(np.unique(values)) > 2 and (values == values.round()).all() and not is_ordered:
        is_skewed = values.mean() - values.min() < values.max() - values.mean()
        if values.min() >= 0 and is_skewed and (values.min() == 0 or values.min() < values.std() / 2):
            notices.append(
                f"The outcome {name} looks like counts, but is taken as {kind}. For rate ratios, and to allow "
                f"for a time at risk, {_state('counts')}."
            )
    if kind == "categorical" and len(labels := parse_labels(column)[1]) > 2 and evident_order(column, labels):
        notices.append(
            f"The classes of {name} seem to have an order, which is not used. For common odds ratios, and "
            f"mostly more power, {_state('ordinal')}."
        )
    return notices


def _is_structured(y: Any) -> bool:
    return isinstance(y, np.ndarray) and y.dtype.names is not None


def _survival(y: np.ndarray) -> Survival:
    fields = y.dtype.names or ()
    events = [field for field in fields if y.dtype[field].kind == "b"]
    if len(fields) != 2 or len(events) != 1:
        raise InputError(
            f"A structured y needs a boolean event field and a time field, but its type is {y.dtype}. "
            "Pass Survival(time, event) or CompetingRisks(time, event, cause)."
        )
    (time,) = set(fields) - set(events)
    return Survival(y[time].copy(), y[events[0]].copy())


def _state(kind: str) -> str:
    return f"give {option('outcome_type', kind, python=f'{kind.capitalize()}(y)')}"


def _infer(y: Any) -> tuple[str, Any, list[str]]:
    """The kind of outcome, the values to make it from, and notices."""
    if (isinstance(y, tuple) and len(y) == 2) or getattr(y, "shape", ())[1:] == (2,):
        raise InputError("y has two columns. For a time and an event, pass Survival(time, event).")
    column, name = as_series(y, "y")
    if flag_mark(column) is not None:
        return "categorical", y, []
    if is_numeric(column.dtype) or column.dtype.kind in "mM":
        kind, notices = _kind_of_numbers(parse_numbers(column, name), name)
        return kind, y, notices
    cells = Cells(column)
    measured, is_labelled = Measurements(cells), isinstance(column.dtype, pd.CategoricalDtype)
    if not (measured.are_annotated_numbers() if is_labelled else measured.are_numbers()):
        return "categorical", y, cells.merge_notices(name)
    values, reading = measured.read(name, f" If the values are classes, {_state('categorical')}.")
    kind, notices = _kind_of_numbers(values, name)
    if kind == "categorical" and reading:  # so that Unknown, read as missing, is no class
        return kind, pd.Series(values, index=column.index, name=column.name), reading + notices
    return kind, y, notices


def _kind_of_numbers(values: np.ndarray, name: str) -> tuple[str, list[str]]:
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) == 2 and np.isfinite(distinct).all():
        return "categorical", []
    if not 2 < len(distinct) <= MAX_CODED_CLASSES or (distinct != distinct.round()).any():
        return "continuous", []
    holds = f"The outcome {name} holds {len(distinct)} whole numbers from {distinct[0]:g} to {distinct[-1]:g}"
    if distinct[0] in (0, 1) and (np.diff(distinct) == 1).all() and counts.min() >= LEAST_CLASS_SIZE:
        return "categorical", [
            f"{holds}, taken as classes. If they are counts or scores, {_state('continuous')}."
        ]
    return "continuous", [f"{holds}, taken as continuous. If they are classes, {_state('categorical')}."]
