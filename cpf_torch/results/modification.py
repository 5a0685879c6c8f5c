"""Which features change a treatment's effect, as plain data."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cpf_torch.results.estimates import is_ratio
from cpf_torch.tables.names import Name

# A modifier predicts the outcome in one arm at least, and so mostly in the arms together. That evidence is
# independent of its test, so it may weight the test without harm to the FDR.
PROGNOSTIC_WEIGHT = 6.0


@dataclass(frozen=True)
class Subgroup:
    """The effect of one arm within some rows, with its 95% interval. NaN where they give none."""

    feature: Name | None  # None for all rows
    label: str
    arm: str  # empty for a dose
    rows: list[int]  # in that arm and in the reference; for a dose, in all
    events: list[int]  # likewise, if the outcome has events
    estimate: float
    lower: float
    upper: float


def adjusted(p_values: ArrayLike, is_prognostic: ArrayLike) -> np.ndarray:
    """The lowest target at which the weighted rule of Benjamini and Hochberg selects each. NaN stays NaN."""
    from scipy.stats import false_discovery_control  # slow to import, and only this needs it

    values = np.array(p_values, dtype=float)
    if (known := ~np.isnan(values)).any():
        weights = np.where(is_prognostic, PROGNOSTIC_WEIGHT, 1.0)[known]
        weighted = false_discovery_control((values[known] * weights.mean() / weights).clip(max=1))
        values[known] = np.maximum(
            weighted, values[known]
        )  # no weight makes up for a p-value above the target
    return values


@dataclass(frozen=True)
class Modification:
    outcome: str  # its name
    description: str  # of its values
    rows: int
    treatment: Name
    arms: list[str]  # the reference first; empty for a dose
    measure: str  # of the effect, such as "difference" or "hazard ratio"
    fdr: float
    features: list[Name]
    conditional_p_values: list[float]  # given the other features; NaN where there is no test
    marginal_p_values: list[float]
    is_prognostic: list[bool]  # whether each predicts the outcome
    effects: list[Subgroup]
    adjusted_for: list[Name]
    confounders: list[Name]  # what clearly predicts the treatment
    notes: list[str]  # what a reader of the effects must know
    notices: list[str]  # what was done to the data
    warnings: list[str]

    @cached_property
    def q_values(self) -> np.ndarray:
        return adjusted(self.conditional_p_values, self.is_prognostic)

    @cached_property
    def marginal_q_values(self) -> np.ndarray:
        return adjusted(self.marginal_p_values, self.is_prognostic)

    @property
    def is_ratio(self) -> bool:
        return is_ratio(self.measure)

    @property
    def selected(self) -> list[Name]:
        """The modifiers, in column order."""
        return [name for name, q in zip(self.features, self.q_values, strict=True) if q <= self.fdr]

    @property
    def global_p_value(self) -> float:
        """Simes's p-value that the effect is the same in all rows."""
        return min((float(q) for q in self.marginal_q_values if not math.isnan(q)), default=math.nan)
