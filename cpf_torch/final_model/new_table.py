"""A table to predict for, read as the table of the fit was."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpf_torch._utils.spelling import option, phrase
from cpf_torch.cells import Cells, as_array, is_numeric, label_key, listed, read_numbers, tidy
from cpf_torch.cells.decimal_marks import FittedCells, NewMarks
from cpf_torch.cells.flags import as_flag_levels
from cpf_torch.cells.reading import NumbersAsFitted, Reading, carried_reading
from cpf_torch.errors import InputError
from cpf_torch.outcomes.design import crossed, crossed_names, design_column, rows_phrase
from cpf_torch.readers.declared_missing import DeclaredMissing
from cpf_torch.readers.value_labels import merged_again, unlabelled_again
from cpf_torch.results.estimates import Variable
from cpf_torch.tables.frames import as_frame
from cpf_torch.tables.names import Name, nearest

TRUTH_VALUES = {"false": 0.0, "true": 1.0}


def read_times(times: Any) -> np.ndarray:
    try:
        chosen = as_array(times, "times").astype(float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{option('times')} must be a number or a list of numbers, not {times!r}.") from None
    if not len(chosen) or not (np.isfinite(chosen) & (chosen >= 0)).all():
        raise InputError(f"{option('times')} must be finite and not negative, but is {chosen.tolist()}.")
    return chosen


def fitted_cells(variable: Variable, reading: Reading) -> FittedCells:
    decimal = reading.of(variable.name).decimal or reading.decimal
    return FittedCells(decimal, variable.limits or variable.two_values, variable.levels)


def _readings(cells: Cells, decimal: str | None = None) -> list[tuple[str, float]]:
    """Each distinct cell as a label and as a number: "Male" is the level "male", and 1.0 is the level "01"."""
    return list(zip(cells.keys, cells.reading(decimal or cells.own_decimal()).tolist(), strict=True))


def _codes(
    column: pd.Series, levels: Sequence[str], title: str, labels: Mapping[str, str], decimal: str | None
) -> np.ndarray:
    """The place of each cell among `levels`, or NaN where it is missing. A code in `labels` stands for its label."""
    readings = _readings(Cells(pd.Series(levels, dtype=object)))
    known = {reading: code for code, both in enumerate(readings) for reading in both}
    if labels:
        file_codes = _readings(Cells(pd.Series(list(labels), dtype=object)))
        places = [known.get(label_key(label), -1) for label in labels.values()]
        known = {each: place for both, place in zip(file_codes, places, strict=True) for each in both} | known
    cells = Cells(column)
    codes = np.array(
        [known.get(key, known.get(number, -1)) for key, number in _readings(cells, decimal)], dtype=float
    )
    if (unseen := cells.by_row(codes) == -1).any():
        distinct = zip(cells.texts, codes, cells.counts, strict=True)
        new = [text for text, code, count in distinct if code < 0 < count]
        raise InputError(
            f"{title} has {listed(new)}, which the model never saw, in {rows_phrase(unseen)}. "
            f"It knows the levels {listed(levels, 12)}. Use one of those, or leave those rows out."
        )
    return cells.by_row(codes)


def is_other(values: np.ndarray, known: Sequence[float]) -> np.ndarray:
    """Which values are neither missing nor, to a thousandth of the gap between them, one of two known ones."""
    return np.abs(values[:, None] - known).min(1) > (known[1] - known[0]) / 1000


def _numbers(column: pd.Series, variable: Variable, title: str, reader: NumbersAsFitted | None) -> np.ndarray:
    # A gap or a file turns booleans into objects or text.
    if variable.two_values == [0, 1] and not is_numeric(column.dtype):
        column = column.astype(object).map(lambda cell: TRUTH_VALUES.get(label_key(cell), cell))
    values = reader.read(column) if reader else read_numbers(column, title)[0]
    if (infinite := np.isinf(values)).any():
        raise InputError(f"{title} is infinite in {rows_phrase(infinite)}. Correct it, or leave it empty.")
    # Nothing lies between or beyond no and yes, so a third value is a change of coding.
    if variable.two_values == [0, 1] and (other := is_other(values, variable.two_values)).any():
        raise InputError(
            f"{title} has {values[other][0]:g}, which the model never saw, in {rows_phrase(other)}. "
            "It knows the levels 0 and 1. Use one of those, or leave those rows out."
        )
    return values


class NewTable:
    """Columns are found by name, in any order. Those that the model does not use are not read."""

    def __init__(
        self, X: Any, width: int, times: Any = None, strata: Any = None, reading: Reading | None = None
    ) -> None:
        """With no `reading`, as in a result of 0.3.0, each column is read by what it holds."""
        self.reading, self._of_file = reading, carried_reading(X)
        self.given_times, self.given_strata, self.cautions = times, strata, list[str]()
        if isinstance(X, dict):
            X = pd.DataFrame(X if any(map(pd.api.types.is_list_like, X.values())) else [X])
        elif isinstance(X, pd.Series):  # one row
            X = X.to_frame().T.infer_objects()
        self.frame, self.names, _ = as_frame(X)
        self.index, self.width = self.frame.index, width
        self.is_named = isinstance(X, pd.DataFrame) or any(isinstance(name, str) for name in self.names)
        if not len(self.frame):
            raise InputError("The new table has no rows.")
        self._places = {name: place for place, name in enumerate(self.names)}
        self._by_text: dict[str, list[int]] = defaultdict(list)
        for name, place in self._places.items():
            self._by_text[tidy(name)].append(place)

    def _as_given(self, name: Name) -> pd.Series | None:
        """The column of that name, or the only one that differs from it in stray spaces."""
        places = [self._places[name]] if name in self._places else self._by_text.get(tidy(name), [])
        return self.frame.iloc[:, places[0]] if len(places) == 1 else None

    def _find(self, name: Name) -> pd.Series | None:
        return self.without_codes(self._as_given(name))

    def _with_points(self, column: pd.Series, fitted: FittedCells, title: str) -> pd.Series:
        """Text with decimal points. The reader of a file has given them to all numbers but some with a comma."""
        if column.dtype.kind not in "OU":
            return column
        text = column
        if self._of_file.decimal:
            text = column.where([isinstance(cell, str) and "," in cell for cell in column.tolist()])
        missing = self.reading.missing if self.reading else ()
        marks = NewMarks(lambda: [Cells(text)], self._of_file.decimal, missing=missing)
        spelled = marks.with_points(text, fitted, title)
        self.cautions += marks.warnings.values()
        return spelled.where(text.notna().to_numpy(), column.to_numpy(dtype=object))

    def without_codes(self, column: Any, decimal: str | None = None) -> Any:
        """A Series with gaps for the fit's missing codes. Anything else stays as it is."""
        if not (self.reading and self.reading.missing and isinstance(column, pd.Series)):
            return column
        missing = DeclaredMissing(self.reading.missing)
        if column.dtype.kind not in "OU":
            return missing.blank(column.to_frame()).iloc[:, 0].rename(column.name)
        cells = missing.cells(
            column, decimal or ("." if self._of_file.decimal else self.reading.decimal or ".")
        )
        return column.where(cells.by_row(cells.present, False))

    def _level_codes(
        self, column: pd.Series, levels: Sequence[str], title: str, name: Name | None
    ) -> np.ndarray:
        if self.reading is None:
            return _codes(column, levels, title, {}, None)
        return _codes(column, levels, title, {} if name is None else self.reading.of(name).labels, ".")

    def _values_of(self, variable: Variable, column: pd.Series) -> np.ndarray:
        title, levels = f"Column {variable.name!r}", variable.levels
        if self.reading is None:
            if not levels:
                return _numbers(column, variable, title, None)
            return self._level_codes(
                as_flag_levels(merged_again(column, levels), levels), levels, title, None
            )
        fitted, seen = self.reading.of(variable.name), fitted_cells(variable, self.reading)
        column = unlabelled_again(column, self._of_file.of(variable.name).labels, levels, fitted.labels)
        column = fitted.without_codes(self.without_codes(self._with_points(column, seen, title), "."))
        if levels:
            return self._level_codes(as_flag_levels(column, levels), levels, title, variable.name)
        reader = NumbersAsFitted(fitted, list(seen.span), title, self._of_file.of(variable.name).unit)
        values = _numbers(column, variable, title, reader)
        self.cautions += reader.cautions
        return values

    def column(self, name: Name) -> pd.Series | None:
        """The column of that name, or the labels that the columns behind it make together."""
        if (column := self._find(name)) is not None:
            return column
        parts = [self._find(each) for each in crossed_names(name)]
        return None if any(part is None for part in parts) else crossed(pd.concat(parts, axis=1))

    def numbers(self, name: Name) -> np.ndarray | None:
        column, title = self._as_given(name), f"Column {name!r}"
        if column is not None and self.reading:
            column = self._with_points(column, FittedCells(self.reading.decimal), title)
        return None if column is None else read_numbers(self.without_codes(column, "."), title)[0]

    def values(self, variables: Sequence[Variable]) -> np.ndarray:
        """(rows, variables): numbers, the codes of levels, and NaN in the gaps."""
        names = [variable.name for variable in variables]
        if not self.is_named and any(isinstance(name, str) for name in names):
            needed = listed(names)
            raise InputError(f"The model finds its columns by name, so give a DataFrame with {needed}.")
        if not self.is_named and len(self.names) < self.width:
            raise InputError(
                f"X has {len(self.names):,} columns, and the array of the analysis had {self.width:,}. "
                "Give all of them, in the same order."
            )
        columns = [self._as_given(name) for name in names]
        if absent := [name for name, column in zip(names, columns, strict=True) if column is None]:
            spare = [name for name in self.names if name not in set(names)]
            hint = nearest(absent[0], spare) if spare else ""
            message = f"The new table has no column {listed(absent)}. The model needs {listed(names, 20)}."
            raise InputError(f"{message} {hint}" if hint.endswith("?") else message)
        values = np.empty((len(self.frame), len(variables)), order="F")
        for j, (variable, column) in enumerate(zip(variables, columns, strict=True)):
            values[:, j] = self._values_of(variable, column)
        return values

    def times(self, default: Sequence[float]) -> np.ndarray:
        return read_times(default if self.given_times is None else self.given_times)

    def strata(self, labels: Sequence[str], name: Name | None) -> np.ndarray:
        """Each row's place in `labels`. The user gave a column's name or a label a row; by default, `name`."""
        given, fitted_name = self.given_strata, name
        if labels == [""]:
            if given is not None:
                raise InputError(f"The model has no strata. Leave out {option('strata')}.")
            return np.zeros(len(self.frame), dtype=int)
        if pd.api.types.is_list_like(given):
            column, title = design_column(given, "strata", len(self.frame), self.index)
        else:
            name = name if given is None else given
            column, title = None if name is None else self.column(name), f"Column {name!r}"
        if column is None and given is None and len(labels) == 1:
            return np.zeros(len(self.frame), dtype=int)
        if column is None:
            lack = "" if name is None else f", and the new table has no column {name!r}"
            way_out = phrase("Give each row's stratum as strata=", "Name its column with --strata COL")
            raise InputError(f"The model has a baseline hazard for each stratum{lack}. {way_out}.")
        if self.reading:
            column = self._with_points(column, FittedCells(self.reading.decimal, levels=labels), title)
        codes = self._level_codes(column, labels, title, fitted_name)
        if (gaps := np.isnan(codes)).any():
            raise InputError(f"{title} is missing in {rows_phrase(gaps)}. Each row needs a stratum.")
        return codes.astype(int)
