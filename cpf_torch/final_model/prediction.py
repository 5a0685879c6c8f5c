"""Predictions for a new table, in the user's own units and labels."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from cpf_torch._utils.spelling import option
from cpf_torch.errors import InputError
from cpf_torch.final_model.new_table import NewTable, read_times
from cpf_torch.final_model.variables import BasisTable, Parameter, output_pattern
from cpf_torch.outcomes.design import rows_phrase
from cpf_torch.report.text import in_words
from cpf_torch.results.estimates import Baseline, PredictionRule, Variable

LARGEST_LOG = 700.0  # whose exponential float64 still holds


def _eta(predictor: PredictionRule, values: np.ndarray) -> np.ndarray:
    parameters = [
        Parameter(tuple((j, k) for j, k in each.factors), each.output) for each in predictor.coefficients
    ]
    weights = np.array([each.value for each in predictor.coefficients]).reshape(-1, 1)
    matrix = BasisTable(predictor.variables, values).matrix(parameters)
    return matrix @ (weights * output_pattern(parameters, predictor.outputs))


def _cumulative_hazard(baseline: Baseline, eta: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(rows, times). It is NaN after the end of follow-up, about which the data say nothing."""
    hazard = np.zeros((len(eta), len(times)))
    for logs, own in zip(baseline.log_hazard, eta.T, strict=True):
        if np.isnan(logs).all():  # no event in this window
            continue
        largest = np.nanmax(logs)
        steps = np.nan_to_num(np.exp(np.array(logs) - largest))
        if baseline.stepwise:
            by_time = np.append(0, steps)[np.searchsorted(baseline.times, times, side="right")]
        else:
            by_time = np.interp(times, baseline.times, steps, left=0)
        hazard += np.outer(np.exp((own + largest).clip(max=LARGEST_LOG)), by_time)
    return np.where(times > baseline.last_time, np.nan, hazard)


def _curves(
    predictor: PredictionRule, table: NewTable, eta: np.ndarray, times: Any, strata: Any
) -> tuple[pd.DataFrame, list[str]]:
    times = read_times(predictor.times if times is None else times)
    codes = table.strata([each.stratum for each in predictor.baselines], predictor.strata_column, strata)
    hazard = np.empty((len(eta), len(times)))
    for code in np.unique(codes):
        hazard[codes == code] = _cumulative_hazard(predictor.baselines[code], eta[codes == code], times)
    symbol, curves = ("S", np.exp(-hazard)) if predictor.link == "survival" else ("CIF", -np.expm1(-hazard))
    cautions = []
    if late := [f"{time:g}" for time in times[np.isnan(hazard).any(0)]]:
        end = min(predictor.baselines[code].last_time for code in np.unique(codes))
        where = " in some strata" * (len(predictor.baselines) > 1)
        cautions.append(f"Follow-up ended at {end:g}{where}, so there is no prediction at {in_words(late)}.")
    labels = [f"{symbol}({time:g})" for time in times]
    if len(set(labels)) < len(set(times)):  # six digits do not keep them apart
        labels = [f"{symbol}({time})" for time in times]
    return pd.DataFrame(curves, table.index, labels), cautions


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
        elif variable.limits:
            low, high = variable.limits
            # Further out than the whole range is wide: more likely another unit than another patient.
            if (far := (column < 2 * low - high) | (column > 2 * high - low)).any():
                cautions.append(
                    f"Column {variable.name!r} is {column[far][0]:g} in {rows_phrase(far)}, far outside the "
                    f"range that the model saw, {low:g} to {high:g}. Check its units."
                )
    return cautions


def predict(
    predictor: PredictionRule, X: Any, times: Any = None, strata: Any = None, width: int = 0
) -> tuple[pd.Series | pd.DataFrame, list[str]]:
    """The predictions, and what their user should be warned of. See `Result.predict`.

    `width` is the number of columns that an array is known to have had in the analysis.
    """
    if not predictor.baselines and not (times is None and strata is None):
        name = "strata" if times is None else "times"
        raise InputError(f"{option(name)} applies only to survival and competing risks. Leave it out.")
    table = NewTable(X, width)
    values = table.values(predictor.variables)
    eta, cautions = _eta(predictor, values), _cautions(predictor.variables, table, values)
    if predictor.baselines:
        curves, late = _curves(predictor, table, eta, times, strata)
        return curves, cautions + late
    if predictor.link == "logit":
        logits = np.column_stack([np.zeros(len(eta)), eta]) if predictor.outputs == 1 else eta
        return pd.DataFrame(softmax(logits, 1), table.index, [f"P({c})" for c in predictor.labels]), cautions
    mean = predictor.centre + predictor.scale * eta[:, 0]
    if predictor.link == "log":
        mean = (np.exp(mean.clip(max=LARGEST_LOG)) - predictor.shift).clip(min=0)
    return pd.Series(mean, table.index, name="prediction"), cautions
