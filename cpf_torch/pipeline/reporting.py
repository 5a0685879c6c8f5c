"""The treatment, references and units that the user named, checked against the table before any work."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cpf_torch._utils.spelling import option, phrase
from cpf_torch.cells import label_key, listed, tidy
from cpf_torch.cells.column import read_number
from cpf_torch.errors import InputError
from cpf_torch.final_model.new_table import TRUTH_VALUES
from cpf_torch.options.analysis import AnalysisOptions
from cpf_torch.outcomes.grades import place_of
from cpf_torch.pipeline.covariates import Covariates
from cpf_torch.tables.columns import Column, declare
from cpf_torch.tables.names import Name, find_column


@dataclass(frozen=True)
class Reporting:
    """Columns are known by their places among the usable ones."""

    treatment: int | None = None
    references: dict[int, float] = field(default_factory=dict)  # a level's code, or a number's value
    steps: dict[int, float] = field(default_factory=dict)


def _place(name: Any, covariates: Covariates, argument: str) -> int:
    kinds = {column.name: column.kind for column in covariates.features.columns}
    name, usable = find_column(name, kinds, option(argument)), [each.name for each in covariates.columns]
    if name not in usable:
        raise InputError(
            f"{option(argument)}: {name!r} was set aside ({kinds[name]}), so it has no effect size."
        )
    return usable.index(name)


def _pairs(given: Any, covariates: Covariates, argument: str) -> Iterator[tuple[int, Any]]:
    if given is not None and not isinstance(given, Mapping):
        example = phrase(f"{argument}={{'age': 10}}", f"--{argument} age=10", f"{argument}={{age:10}}")
        raise InputError(
            f"{option(argument)} must give a value for each column, as in {example}, not {given!r}."
        )
    for name, value in (given or {}).items():
        yield _place(name, covariates, argument), value


def _as_number(value: Any) -> float:
    return TRUTH_VALUES.get(label_key(value), read_number(tidy(value), "."))


def _reference(value: Any, column: Column, known: np.ndarray) -> float:
    title = f"{option('reference')}: {column.name!r}"
    if column.levels:
        if (code := place_of(value, column.levels)) < 0:
            levels = [column.levels[each] for each in column.order]
            raise InputError(f"{title} has no level {value!r}. Its levels are {listed(levels, 12)}.")
        return code
    number, low, high = _as_number(value), float(known.min()), float(known.max())
    if column.kind == "binary" and number not in (low, high):
        raise InputError(f"{title} has the values {low:g} and {high:g}, and not {value!r}.")
    if not low <= number <= high:
        raise InputError(
            f"{title} is a number from {low:g} to {high:g}, so its reference cannot be {value!r}. "
            f"If its values are labels, give {declare(column.name, 'categorical')}."
        )
    return number


def _step(value: Any, column: Column) -> float:
    if column.levels:
        raise InputError(
            f"{option('per')}: {column.name!r} has levels, and no unit. Use {option('reference')}."
        )
    if not 0 < (step := read_number(tidy(value), ".")) < math.inf:
        raise InputError(
            f"{option('per')}: the step of {column.name!r} must be a number above 0, not {value!r}."
        )
    return step


def reporting(covariates: Covariates, options: AnalysisOptions) -> Reporting:
    references, columns = {}, covariates.columns
    for j, value in _pairs(options.reference, covariates, "reference"):
        references[j] = _reference(value, columns[j], covariates.X[:, j].cpu().numpy())
    steps = {j: _step(value, columns[j]) for j, value in _pairs(options.per, covariates, "per")}
    named: Name | None = options.treatment
    return Reporting(None if named is None else _place(named, covariates, "treatment"), references, steps)
