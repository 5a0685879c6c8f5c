"""How well a final model predicts rows that it was not fitted to, as plain data."""

from dataclasses import dataclass

from cpf_torch.tables.names import Name


@dataclass(frozen=True)
class Metric:
    """One measure with its 95% interval. NaN where the rows give none."""

    name: str  # such as concordance, calibration_slope or brier
    at: str  # the time or the class that it is of, if there are several
    estimate: float
    lower: float
    upper: float

    @property
    def key(self) -> str:
        return f"{self.name}({self.at})" if self.at else self.name


@dataclass(frozen=True)
class CalibrationCurve:
    """The rows in groups by their prediction: each group's mean prediction, and what was observed in it."""

    label: str
    is_probability: bool
    rows: list[int]
    predicted: list[float]
    observed: list[float]
    lower: list[float]
    upper: list[float]


@dataclass(frozen=True)
class Performance:
    outcome: str  # its name
    description: str  # of its values in these rows
    rows: int
    measures: list[Metric]
    calibration: list[CalibrationCurve]
    notes: list[str]
    warnings: list[str]
    fold_features: list[list[Name]]  # what each fold's model held, if the procedure was cross-validated
