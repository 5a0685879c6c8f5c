"""Whether a stored final model is whole. A damaged one must be refused, and never predict."""

import numpy as np

from cpf_torch.outcomes.base import REGISTRY
from cpf_torch.regression.parameters import EVERY_OUTPUT
from cpf_torch.results.estimates import FinalModel, PredictionRule, Variable
from cpf_torch.tables.names import Name


def _is_matrix(rows: list[list[float]], height: int, width: int) -> bool:
    return len(rows) == height and all(len(row) == width for row in rows) and bool(np.isfinite(rows).all())


def _raw_width(variable: Variable) -> int:
    if variable.levels:
        return len(variable.levels) - 1
    return len(variable.knots) + bool(variable.log_scale) if variable.knots else 1


def _is_whole(variable: Variable, variables: list[Variable]) -> bool:
    width = len(variable.means)
    lines = [max(1, len(other.levels) - 1) for other in variables]
    return (
        0 < width <= _raw_width(variable)
        and (width == _raw_width(variable) or not variable.levels)
        and _is_matrix(variable.rotation, width, width)
        and _is_matrix(variable.fill, len(variable.helpers) + bool(variable.helpers), width)
        and len(variable.limits) == (0 if variable.levels else 2)
        and {len(variable.log_scale), len(variable.two_values)} <= {0, 2}
        and bool(np.isfinite(variable.means + variable.limits + variable.knots + variable.log_scale).all())
        and all(_names_a_function(helper, lines) for helper in variable.helpers)
    )


def _names_a_function(factor: list[int], widths: list[int]) -> bool:
    return len(factor) == 2 and 0 <= factor[0] < len(widths) and 0 <= factor[1] < widths[factor[0]]


def _check_predictor(predictor: PredictionRule) -> None:
    for variable in predictor.variables:
        if not _is_whole(variable, predictor.variables):
            raise ValueError(f"the final model's basis for {variable.name!r} is incomplete")
    widths = [len(variable.means) for variable in predictor.variables]
    for each in predictor.coefficients:
        has_place = all(_names_a_function(factor, widths) for factor in each.factors)
        if not (has_place and EVERY_OUTPUT <= each.output < predictor.outputs and np.isfinite(each.value)):
            raise ValueError("a coefficient of the final model is not a number, or belongs to no term")
    if not np.isfinite([predictor.centre, predictor.scale, predictor.shift]).all():
        raise ValueError("the final model's scale is not a number")


def check_final_model(model: FinalModel, features: set[Name], kind: str) -> None:
    """Raises a ValueError that says what is wrong. `kind` is the outcome's."""
    rule = model.predictor
    if kind in REGISTRY and not REGISTRY[kind].can_predict(rule, rule.outputs):
        link = f"the final model's link {rule.link!r}"
        raise ValueError(f"{link}, or its baseline or classes, do not suit its outcome")
    _check_predictor(rule)
    with_average = {size.feature for size in model.sizes if not size.given}
    if not with_average == {size.feature for size in model.sizes} == set(model.features) <= features:
        raise ValueError("the final model's sizes are not those of its features")
    if [curve.feature for curve in model.curves] != model.features:
        raise ValueError("the final model's curves are not those of its features")
    for curve in [*model.curves, *(interaction.curve for interaction in model.interactions)]:
        lengths = {len(part) for band in curve.bands for part in (band.estimate, band.lower, band.upper)}
        if lengths != {len(curve.values)} or len(curve.values) < 2 or not curve.counts:
            raise ValueError(f"the final model's curve of {curve.feature!r} is incomplete")
