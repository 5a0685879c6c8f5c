"""Predictions for a new table, in the user's own units and labels."""

from typing import Any

import numpy as np

from cpf_torch._utils.spelling import option
from cpf_torch.cells.reading import Reading
from cpf_torch.errors import InputError
from cpf_torch.final_model.new_table import NewTable, is_other
from cpf_torch.final_model.variables import BasisTable
from cpf_torch.outcomes.design import rows_phrase
from cpf_torch.regression.parameters import Parameter, output_pattern
from cpf_torch.results.estimates import PredictionRule, Variable


def _eta(predictor: PredictionRule, values: np.ndarray) -> np.ndarray:
    coefficients = predictor.coefficients
    parameters = [Parameter(tuple((j, k) for j, k in each.factors), each.output) for each in coefficients]
    weights = np.array([each.value for each in coefficients]).reshape(-1, 1)
    matrix = BasisTable(predictor.variables, values).matrix(parameters)
    return matrix @ (weights * output_pattern(parameters, predictor.outputs))


def _cautions(variables: list[Variable], table: NewTable, values: np.ndarray) -> list[str]:
    cautions = []
    if not table.is_named and len(table.names) > table.width > 0:
        cautions.append(
            f"X has {len(table.names):,} columns, and the analysis used the first {table.width:,}. "
            "Columns are matched by position, so check that they are in the same order."
        )
    if not variables:
        cautions.append("Nothing was selected or significant, so no column bears on these predictions.")
    for variable, column in zip(variables, values.T, strict=True):
        if np.isnan(column).all():
            cautions.append(f"Column {variable.name!r} is empty, so it was predicted from the other columns.")
        elif variable.two_values and (other := is_other(column, variable.two_values)).any():
            low, high = variable.two_values
            cautions.append(
                f"Column {variable.name!r} is {column[other][0]:g} in {rows_phrase(other)}, but the model saw "
                f"only {low:g} and {high:g}. It follows the line through those two. Check the column's coding."
            )
        elif variable.limits:
            low, high = variable.limits
            # Further out than the whole range is wide: more likely another unit than another patient.
            if (far := (column < 2 * low - high) | (column > 2 * high - low)).any():
                cautions.append(
                    f"Column {variable.name!r} is {column[far][0]:g} in {rows_phrase(far)}, far outside the "
                    f"range that the model saw, {low:g} to {high:g}. Check its units."
                )
    return cautions


def linear_predictor(
    predictor: PredictionRule,
    X: Any,
    times: Any = None,
    strata: Any = None,
    width: int = 0,
    reading: Reading | None = None,
) -> tuple[NewTable, np.ndarray]:
    """The new table, which holds what its user should be warned of, and its eta. See `Result.predict`.

    `width` is the number of columns that an array is known to have had in the analysis.
    """
    if not predictor.baselines and not (times is None and strata is None):
        name = "strata" if times is None else "times"
        raise InputError(f"{option(name)} applies only to survival and competing risks. Leave it out.")
    table = NewTable(X, width, times, strata, reading)
    values = table.values(predictor.variables)
    table.cautions += _cautions(predictor.variables, table, values)
    return table, _eta(predictor, values)
