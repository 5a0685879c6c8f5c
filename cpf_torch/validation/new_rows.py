"""A final model held against a new table and its outcome."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from cpf_torch._utils.spelling import option
from cpf_torch.errors import InputError
from cpf_torch.final_model.new_table import NewTable
from cpf_torch.outcomes import Outcome, as_outcome
from cpf_torch.outcomes.base import REGISTRY, registered
from cpf_torch.outcomes.design import design_column, labels_disagree, read_frequencies
from cpf_torch.results.circumstances import DesignPart, OutcomeSummary
from cpf_torch.results.estimates import PredictionRule
from cpf_torch.results.performance import Performance
from cpf_torch.validation.held_out import held_out
from cpf_torch.validation.measures import assess

LEAST_ROWS = 10
WITHOUT = {"cluster": "independent", "weights": "of equal weight", "frequency": "one observation each"}


def _outcome(y: Any, kind: str, predictor: PredictionRule, table: NewTable) -> Outcome:
    """`y`, read as an outcome of the fit's type, with a row for each of the table's."""
    if y is None or getattr(getattr(y, "dtype", None), "names", None):
        y = as_outcome(y)
    outcome = y if isinstance(y, Outcome) else registered(kind).of_new_rows(y, predictor, table)
    if REGISTRY.get(outcome.kind, outcome.kind) != REGISTRY.get(kind, kind):
        fitted, given = (each.replace("_", " ") for each in (kind, outcome.kind))
        raise InputError(
            f"The model is of a {fitted} outcome, but the new one is {given}. Give one of the same type."
        )
    if len(outcome.observed) != len(table.index):
        raise InputError(
            f"The lengths differ: X has {len(table.index)} rows and the outcome has {len(outcome.observed)}."
        )
    if table.is_named and outcome.index is not None and labels_disagree(table.index, outcome.index):
        raise InputError(
            "The new table and its outcome have different row labels, or the same ones in another order. Align "
            "them, or give the outcome as an array to match rows by position."
        )
    return outcome


def _design_values(part: str, given: Any, fitted: DesignPart, outcome: Outcome, table: NewTable) -> Any:
    """Of the observed rows: the values given, or the column named, or the column that the fit had; or None."""
    if given is False or (given is None and part in outcome.design_parts):
        return None
    if isinstance(name := given, str | int):
        if (given := table.column(name)) is None:
            raise InputError(f"{option(part)}: the new table has no column {name!r}.")
    elif given is None and fitted.column is not None:
        given = table.column(fitted.column)
    if given is not None:
        return design_column(given, part, len(table.index), table.index)[0][outcome.observed]
    if fitted:
        table.cautions.append(
            f"The analysis had {option(part)}, but the new rows have none, and were taken as {WITHOUT[part]}."
        )
    return None


def validate(
    predictor: PredictionRule,
    fitted: OutcomeSummary,
    table: NewTable,
    eta: np.ndarray,
    y: Any,
    design: dict[str, Any],
) -> Performance:
    """`eta` is the model's for `table`. `design` has the user's `cluster`, `weights` and `frequency`."""
    outcome = _outcome(y, fitted.kind, predictor, table)
    cluster, weights, frequency = (
        _design_values(part, design[part], getattr(fitted.design, part), outcome, table) for part in WITHOUT
    )
    notes, dropped = list(outcome.remarks.notices), int((~outcome.observed).sum())
    notes += [f"{dropped:,} of {len(eta):,} rows have no usable outcome, and were left out."] * bool(dropped)
    table.cautions += outcome.remarks.warnings
    outcome = outcome.with_design(cluster=cluster, weights=weights)
    has_intervals = fitted.design.entry.start_stop and "entry" in outcome.design_parts
    part = held_out(predictor, outcome.under(replace(outcome.design, start_stop=has_intervals)), table, eta)
    counts = np.ones(len(outcome), dtype=int)
    if frequency is not None:
        counts = read_frequencies(frequency, option("frequency"), len(predictor.variables) + 1)
    part = part.subset(np.repeat(np.arange(len(outcome)), counts * (outcome.row_weights().numpy() > 0)))
    if len(part.eta) < LEAST_ROWS:
        raise InputError(
            f"The new table has {len(part.eta)} rows with an outcome, and at least {LEAST_ROWS} are needed."
        )
    found = assess(part.outcome, part.forecasts, [part], torch.Generator().manual_seed(0))
    return replace(found, notes=notes + found.notes, warnings=table.cautions + found.warnings)
