"""`select_modifiers`: which features change a treatment's effect."""

import warnings
from collections.abc import Hashable, Mapping, Sequence

import pandas as pd

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch.errors import AnalysisWarning
from cpf_torch.modifiers.analysis import find_modifiers
from cpf_torch.modifiers.result import Modifiers
from cpf_torch.outcomes import Outcome
from cpf_torch.pipeline.argument_types import ByRow, Table, Values
from cpf_torch.tables.names import Name


@cpu_by_default()
def select_modifiers(
    X: Table,
    y: Outcome | Values | Name,
    treatment: Name,
    fdr: float = 0.2,
    *,
    reference: Hashable | Mapping[Name, Hashable] | None = None,
    seed: int = 0,
    adjust: Sequence[Name] | Name | None = None,
    cluster: ByRow | pd.DataFrame | bool = None,
    weights: ByRow = None,
    frequency: ByRow = None,
    types: Mapping[Name, str] | None = None,
    outcome_type: str | None = None,
    top_variance: int | None = None,
) -> Modifiers:
    """Select the columns of X that change the effect of a treatment on y, given the others, with the FDR controlled.

    A feature that only predicts the outcome is null. The effect is the outcome's own measure: a difference in
    means, or a ratio of odds, rates or hazards. The treatment may depend on the features.

    Args:
        X: As in `select`. Its columns must have been measured before the treatment.
        y: As in `select`, but not three or more classes without an order.
        treatment: The column of X that holds two or more arms, or a dose.
        fdr: The target false discovery rate.
        reference: The arm that the others are compared with. By default, the first.
        seed: Fixes the draws that fill any gaps. Nothing else is random.
        adjust: Columns to condition on and never test.
        cluster: As in `select`.
        weights: Likewise.
        frequency: Likewise.
        types: Likewise. A treatment whose arms are numbers needs "categorical", unless there are just two.
        outcome_type: Likewise.
        top_variance: Likewise.

    Returns:
        `Modifiers`, with `selected`, `p_values`, `global_p_value`, `subgroups`, `scale`, `summary()`,
        `plot_forest()` and `save()`.

    Raises:
        InputError: If the data or a setting cannot be used, or the features determine the treatment.
        TrainingError: If a regression could not be fitted.

    Warns:
        AnalysisWarning: Once for each of the result's `warnings`.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> rng = np.random.default_rng(0)
        >>> X = pd.DataFrame(rng.normal(size=(500, 3)), columns=["age", "marker", "noise"])
        >>> X["rx"] = rng.choice(["control", "drug"], 500)
        >>> y = X.age**2 + (X.rx == "drug") * (X.marker > 0) + rng.normal(size=500)
        >>> found = select_modifiers(X, y, treatment="rx", fdr=0.05)
        >>> found.selected, found.scale
        (['marker'], 'difference')
    """
    options = {
        name: value for name, value in locals().items() if name not in ("X", "y", "treatment", "reference")
    }
    found = find_modifiers(X, y, treatment, reference, options)
    for message in found.warnings:
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    return found
