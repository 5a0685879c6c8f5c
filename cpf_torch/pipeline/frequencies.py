"""Frequency weights. The rows are repeated, so that every result is that of the table that they abbreviate."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch

from cpf_torch._utils.spelling import option
from cpf_torch.cells import name_words
from cpf_torch.errors import InputError
from cpf_torch.options.tables import DataOptions
from cpf_torch.outcomes import Outcome
from cpf_torch.outcomes.design import design_column, read_frequencies
from cpf_torch.tables.frames import as_frame
from cpf_torch.tables.names import find_column

COUNT_WORDS = {"n", "freq", "frequency", "count", "counts", "fweight"}
MOST_COMBINATIONS = 10  # of the columns' values, for each row. Among more, rows differ by chance
Options = TypeVar("Options", bound=DataOptions)


@dataclass(frozen=True, eq=False)
class Repeated:
    """The option `frequency` once the rows have been repeated."""

    counts: pd.Series  # for each row, how many copies of it there are
    notice: str


def named_columns(given: Any, frame: pd.DataFrame, part: str) -> Any:
    """The column or columns of `frame` that an option names. Values are returned as they are."""
    if isinstance(given, bool):
        raise InputError(f"{option(part)} takes a column of X or one value for each row, not {given}.")
    if isinstance(given, str | Integral):
        name = int(given) if isinstance(given, Integral) else given
        return frame[find_column(name, frame.columns, option(part))]
    if part != "cluster" or not isinstance(given, list | tuple) or not 0 < len(given) < len(frame):
        return given
    are_names = len(set(map(str, given))) == len(given) and any(each in list(frame.columns) for each in given)
    return frame[[find_column(name, frame.columns, option(part)) for name in given]] if are_names else given


def _taken(values: Any, rows: np.ndarray) -> Any:
    if hasattr(values, "to_pandas"):
        values = values.to_pandas()
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.iloc[rows].reset_index(drop=True)
    return [values[row] for row in rows] if isinstance(values, list | tuple) else values[rows]


def _repeated_outcome(outcome: Outcome, rows: np.ndarray) -> Outcome:
    observed = outcome.observed[rows]
    places = (outcome.observed.cumsum() - 1)[rows[observed]]
    if not len(places):
        raise InputError(f"No row with an outcome has a {option('frequency')} above zero.")
    repeated = copy.copy(outcome.restricted(torch.from_numpy(places)))
    repeated.observed, repeated.gaps = observed, outcome.gaps
    repeated.uninformative = 0
    return repeated


def repeat_rows(X: Any, y: Any, options: Options) -> tuple[Any, Any, Options]:
    """X, y and the options, with each row as many times as `frequency` says. Their rows are already aligned."""
    if options.frequency is None or isinstance(options.frequency, Repeated):
        return X, y, options
    frame, names, _ = as_frame(X)
    frame = frame.set_axis(pd.Index(names, dtype=object), axis=1)

    def read(part: str) -> tuple[pd.Series, str]:
        given = named_columns(getattr(options, part), frame, part)
        return design_column(given, part, len(frame), frame.index)

    column, name = read("frequency")
    counts = read_frequencies(column, name, frame.shape[1])
    rows = np.repeat(np.arange(len(frame)), counts)
    notice = f"By {name}, the {len(frame):,} rows stand for {len(rows):,}, and were repeated."
    changes: dict[str, Any] = {"frequency": Repeated(pd.Series(counts[rows], name=column.name), notice)}
    for part in ("cluster", "weights"):
        if np.ndim(given := getattr(options, part)) and len(given) == len(frame):
            read(part)  # which checks its row labels
            changes[part] = _taken(given, rows)
    if y is not None:
        if (length := len(y.observed if isinstance(y, Outcome) else y)) != len(frame):
            raise InputError(f"The lengths differ: X has {len(frame)} rows and the outcome has {length}.")
        y = _repeated_outcome(y, rows) if isinstance(y, Outcome) else _taken(y, rows)
    return _taken(X, rows), y, replace(options, **changes)


def look_like_frequencies(weights: np.ndarray, name: Any, columns: Sequence[np.ndarray]) -> bool:
    """Whether weights are whole numbers that are named as counts, or go with one row for each combination.

    `columns` are the features and the outcome.
    """
    if (weights != weights.round()).any() or weights.max() < 2:
        return False
    if COUNT_WORDS.intersection(name_words(name)[-1:]):
        return True
    combinations = 1
    for column in columns:
        combinations *= len(np.unique(column))
        if combinations > MOST_COMBINATIONS * len(weights):
            return False
    return len(np.unique(np.column_stack(columns), axis=0)) == len(weights)
