"""The final model as plain data: what it estimates, and what it needs to predict. It holds no training rows."""

from dataclasses import dataclass, field

from cpf_torch.outcomes.links import Link
from cpf_torch.tables.names import Name


@dataclass(frozen=True)
class EffectSize:
    """One contrast of one feature, with its 95% interval."""

    feature: Name
    contrast: str  # in words
    estimate: float  # NaN where the data give no finite one
    lower: float  # NaN for an open end
    upper: float
    shape: str
    borderline: bool  # whether the evidence is weak enough for selection to have exaggerated it
    value: float | str
    reference: float | str  # what `value` is compared with
    given: str  # the values of other features, or the time window, at which it holds; empty for the average
    outcome_class: str  # for a multiclass outcome, the class that is compared with the first
    standard_error: float  # of the difference, or of the logarithm of the ratio
    note: str


@dataclass(frozen=True)
class Band:
    """An effect at each of a curve's values, with pointwise 95% intervals. NaN where there is none."""

    label: str
    estimate: list[float]
    lower: list[float]
    upper: list[float]


@dataclass(frozen=True)
class FittedCurve:
    """The effect of each value of a feature against a reference, in the model's measure."""

    feature: Name
    values: list[float] | list[str]
    reference: float | str
    bands: list[Band]  # one, or one for each class, time window or value of another feature
    counts: list[int]  # rows at each level, or in bins of equal width from the first value to the last


@dataclass(frozen=True)
class Interaction:
    features: list[Name]
    strength: float  # the standard deviation of its terms over the rows, as a difference or a log ratio
    p_value: float  # Wald's, with no allowance for the search that found it
    curve: FittedCurve  # one member's effect at a few values of the others


@dataclass(frozen=True)
class Variable:
    """How one column of a table becomes the model's basis functions. See `final_model.variables`."""

    name: Name
    levels: list[str]  # empty for a number
    means: list[float]  # of the raw functions
    rotation: list[list[float]]  # from the centred raw functions to the basis
    limits: list[float] = field(default_factory=list)  # the least and the greatest value
    two_values: list[float] = field(default_factory=list)  # of a number that has no others
    log_scale: list[float] = field(default_factory=list)  # origin and unit, if it is skewed or has outliers
    knots: list[float] = field(default_factory=list)  # the two outer ones, then the inner
    helpers: list[list[int]] = field(default_factory=list)  # (variable, function) that predict it in a gap
    fill: list[list[float]] = field(default_factory=list)  # (1 + helpers, functions): that regression


@dataclass(frozen=True)
class Coefficient:
    factors: list[
        list[int]
    ]  # the (variable, function) pairs that it multiplies together; none for a constant
    output: int  # the class or time window that it applies to, or EVERY_OUTPUT
    value: float


@dataclass(frozen=True)
class PredictionRule(Link):
    """From a new table to eta, and on through the link to a prediction."""

    variables: list[Variable]
    coefficients: list[Coefficient]
    outputs: int


def is_ratio(measure: str) -> bool:
    """Whether a measure, such as "odds ratio", is the exponential of a difference in eta."""
    return "ratio" in measure.split()


@dataclass(frozen=True)
class FinalModel:
    """A regression on the treatment, the features that were found and the adjustment covariates.

    `predictor` holds just those. The sizes come from a second fit, which holds other candidates too.
    """

    features: list[Name]  # any treatment first
    family: str  # such as linear, logistic or Cox
    measure: str  # difference, or some kind of ratio
    variance: str  # model-based, robust or cluster-robust
    sizes: list[EffectSize]
    curves: list[FittedCurve]
    interactions: list[Interaction]
    splines: list[Name]  # the columns that entered as curves
    time_varying: list[Name]  # the features that have an effect for each time window
    notes: list[str]
    predictor: PredictionRule
    # The candidates that were not found, and that the sizes allow for by terms of their own;
    adjusted_for: list[Name] = field(default_factory=list, metadata={"optional": True})
    # or by a score that predicts the treatment.
    scored: list[Name] = field(default_factory=list, metadata={"optional": True})
    # The sizes of the treatment in a model with no other column.
    unadjusted: list[EffectSize] = field(default_factory=list, metadata={"optional": True})
    # The candidates that were tried and left out, since they changed no size.
    needless: list[Name] = field(default_factory=list, metadata={"optional": True})

    @property
    def is_ratio(self) -> bool:
        return is_ratio(self.measure)
