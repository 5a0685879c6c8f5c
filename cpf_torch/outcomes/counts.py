"""A count of events, over a time or among a population at risk."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from scipy import optimize, special
from torch import Tensor, nn

from cpf_torch._utils.devices import cpu_by_default, gram
from cpf_torch._utils.spelling import option
from cpf_torch.cells import as_series, parse_numbers, read_numbers, rows_phrase
from cpf_torch.errors import InputError, Remarks
from cpf_torch.outcomes.base import MISFIT_LEVEL, Outcome, Times
from cpf_torch.outcomes.design import design_column
from cpf_torch.outcomes.forecasts import Forecast
from cpf_torch.outcomes.heads import Rate
from cpf_torch.outcomes.links import LARGEST_LOG, Link, NewRows

LEAST_EXCESS = 1e-3  # of the variance over Poisson's, at the mean count. Less is taken as none
MOST_DISPERSION = 1e3
LARGEST_LOG_MEAN = 200.0  # so that the square of a trial step's mean stays finite
NULL_STEPS = 12  # of Newton's method for a constant, from the overall rate
UNNAMED = "at_risk"  # the column that predictions look for, if the values came without a name


def _refuse(faulty: np.ndarray, values: np.ndarray, name: str, fault: str, remedy: str) -> None:
    if faulty.any():
        raise InputError(f"{name} is {fault} in {rows_phrase(faulty)}: {values[faulty][0]:g}. {remedy}")


def _check_at_risk(amounts: np.ndarray, name: str) -> None:
    _refuse(amounts < 0, amounts, name, "negative", "Give the time or the population itself, not its log.")


@Outcome.register
class Counts(Outcome):
    """A number of events for each row. M is their rate; eta is its logarithm, less that of the overall rate.

    The likelihood is negative binomial, with the variance mean + dispersion * mean^2. The dispersion is
    estimated, and is 0, which is Poisson's likelihood, where the counts vary no more than that allows.

    Args:
        y: A whole number of 0 or more for each row. Rows where it or `at_risk` is missing are left out.
        at_risk: The time or the population in which the events were counted, in its own units, not logged.

    Raises:
        InputError: If a count is negative or fractional, or has events with nothing at risk.

    References:
        Lawless JF (1987). Negative binomial and mixed Poisson regression. Canadian Journal of Statistics 15,
        209-225.

    Examples:
        >>> Counts([0, 3, 1], at_risk=[0.5, 2.0, 1.5]).summary()
        'counts, 4 events at a rate of 1 for each unit at risk'
    """

    kind, prediction = "counts", "predicted rate"
    measure, link = "rate ratio", "log rate"
    takes_weights = lower_is_better = may_be_quasi = True
    takes_design = ("offset",)
    saved = ("centre", "dispersion")
    centre: float = 0.0  # the logarithm of the overall rate
    dispersion: float = 0.0  # 1 / theta, in the terms of R's glm.nb

    @cpu_by_default()
    def __init__(self, y: ArrayLike | Tensor, at_risk: ArrayLike | Tensor | None = None) -> None:
        column, self.name = as_series(y, "y")
        counts, notices = read_numbers(column, self.name)
        self.remarks = Remarks(notices)
        remedy = "A count is a whole number of 0 or more. For a rate, give its events and what was at risk."
        _refuse(counts < 0, counts, self.name, "negative", remedy)
        finite = np.where(np.isfinite(counts), counts, 0)
        _refuse(~np.isclose(finite, finite.round(), 1e-12), counts, self.name, "fractional", remedy)
        if at_risk is None:
            self.targets = tuple(self._keep_observed(y, {self.name: counts.round()}))
        else:
            self._keep_at_risk(y, counts.round(), at_risk)
        self._fit_null()

    def _keep_at_risk(self, y: ArrayLike | Tensor, counts: np.ndarray, at_risk: ArrayLike | Tensor) -> None:
        index = y.index if isinstance(y, pd.Series | pd.DataFrame) else None
        column, name = design_column(at_risk, "at_risk", len(counts), index)
        amounts = parse_numbers(column, name)
        _check_at_risk(amounts, name)
        remedy = "Events need some time or population at risk. Correct those rows, or leave them out."
        _refuse((amounts == 0) & (counts > 0), counts, name, "zero beside a count", remedy)
        if (is_empty := (amounts == 0) & (counts == 0)).any():
            self.remarks.notices.append(
                f"{name} is zero in {rows_phrase(is_empty)}. Such rows say nothing, and were dropped."
            )
        events, kept = self._keep_observed(y, {self.name: counts, name: amounts}, is_empty)
        self.targets = (events,)
        self.design = replace(self.design, offset=kept.log(), columns={"offset": column.name})

    def _fit_null(self) -> None:
        """The overall rate, and the dispersion around it, which serves the models that fit none of their own."""
        y, offset = self.targets[0], self.design.offset
        if not y.any() or (offset is None and y.min() == y.max()):
            raise InputError(f"The outcome {self.name} is constant: every value is {y[0]:g}.")
        self.centre = math.log(y.sum() / (len(y) if offset is None else offset.exp().sum()))
        self.dispersion = self.fitted_around(torch.zeros_like(y)[:, None]).dispersion

    @classmethod
    def from_targets(cls, targets: Sequence[Tensor], cause: int = 1, **design: Tensor) -> Self:
        return cls(targets[0], design["offset"].double().exp() if "offset" in design else None)

    def restricted(self, rows: Tensor) -> Self:
        other = self.subset(rows)
        other._fit_null()
        return other

    @property
    def family(self) -> str:  # type: ignore[override]
        return "negative binomial" if self.dispersion else "Poisson"

    def _log_mean(self, eta: Tensor) -> Tensor:
        """(N,)."""
        offset = 0 if self.design.offset is None else self.design.offset
        return (eta.double()[:, 0] + self.centre + offset).clamp(max=LARGEST_LOG_MEAN)

    def _losses(self, log_mean: Tensor) -> Tensor:
        y, mean = self.targets[0].double(), log_mean.exp()
        common = (y + 1).lgamma() - y * log_mean
        if not self.dispersion:
            return common + mean
        size = 1 / self.dispersion
        constant = math.lgamma(size) + y * math.log(size) - (y + size).lgamma()
        return common + constant + (y + size) * (mean / size).log1p()

    def loss(self, eta: Tensor) -> Tensor:
        return self._weighted(self._losses(self._log_mean(eta))).sum()

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The curvature is the expected one, which does not follow a row's own count."""
        mean = self._log_mean(eta).exp()[:, None]
        damping = self._weighted(1 / (1 + self.dispersion * mean))
        return (mean - self.targets[0][:, None]) * damping, mean * damping

    def _observed_curvature(self, eta: Tensor) -> Tensor:
        """(N, 1)."""
        ratio = (1 + self.dispersion * self.targets[0]) / (1 + self.dispersion * self._log_mean(eta).exp())
        return self.derivatives(eta)[1] * ratio[:, None]

    def hessian(self, eta: Tensor, basis: Tensor, pattern: Tensor, *, exact: bool = True) -> Tensor:
        return gram(basis * self._observed_curvature(eta).sqrt())

    def efficient_information(
        self, eta: Tensor, basis: Tensor, pattern: Tensor, *, exact: bool = True
    ) -> Tensor:
        """The expected information, in which the dispersion has no part."""
        return super().hessian(eta, basis, pattern)

    def null_eta(self) -> Tensor:
        eta = super().null_eta()
        for _ in range(NULL_STEPS):
            rows = eta.expand(len(self), 1)
            step = self.derivatives(rows)[0].sum(0) / self._observed_curvature(rows).sum(0)
            eta = eta - step.clamp(-1, 1)
        return eta

    def fitted_around(self, eta: Tensor) -> Self:
        parts = self.targets[0], self._log_mean(eta).exp(), self.row_weights()
        y, mean, weights = (part.detach().cpu().numpy() for part in parts)

        def slope(log_size: float) -> float:
            size = math.exp(log_size)
            own = special.digamma(y + size) - special.digamma(size)
            return size * weights @ (own - np.log1p(mean / size) + (mean - y) / (size + mean))

        ends, fitted = (-math.log(MOST_DISPERSION), math.log(max(y.mean(), 1) / LEAST_EXCESS)), self._copy()
        if not slope(ends[1]) < 0:
            fitted.dispersion = 0.0
        elif slope(ends[0]) <= 0:
            fitted.dispersion = MOST_DISPERSION
        else:
            fitted.dispersion = math.exp(-optimize.brentq(slope, *ends, xtol=1e-8))
        return fitted

    def information_count(self) -> tuple[int, str]:
        return min((len(self), "rows"), (int(self.targets[0].sum()), "events"))

    def split_labels(self) -> Tensor:
        return (self.targets[0] > 0).long()

    def head(self, eta: Tensor, times: Times = None) -> nn.Module:
        return Rate(self.centre)

    def metrics(self, eta: Tensor) -> dict[str, float]:
        saturated = self._losses(self.targets[0].clamp(min=1e-300).log())
        return {"deviance": 2 * float(self._average(self._losses(self._log_mean(eta)) - saturated))}

    def summary(self) -> str:
        unit = "row" if self.design.offset is None else "unit at risk"
        events = int(self.targets[0].sum())
        return f"counts, {events} events at a rate of {math.exp(self.centre):.4g} for each {unit}"

    def numbers(self) -> np.ndarray:
        return self.targets[0].cpu().numpy()

    def notes(self) -> list[str]:
        if not self.dispersion:
            return ["The counts vary no more than Poisson's model allows."]
        return [
            f"The counts are overdispersed: their variance is mean + {self.dispersion:.3g} x mean squared."
        ]

    def misfit_notes(self, eta: Tensor, basis: Tensor, lines: Mapping[Any, Tensor]) -> list[str]:
        """A test that the offset's coefficient is 1."""
        offset, gradient = self.design.offset, self.derivatives(eta)[0]
        if offset is None or offset.min() == offset.max():
            return []
        terms = gradient * (offset - offset.mean())[:, None]
        if self.score_test(terms, gradient * basis) >= MISFIT_LEVEL:
            return []
        return [
            "The counts are not in proportion to what was at risk: the rate is "
            f"{'lower' if terms.sum() > 0 else 'higher'} where more was. A feature that only predicts that amount "
            f"can then look important. To rule that out, give its column as {option('adjust')} too."
        ]

    def fitted_link(self, eta: Tensor) -> Link:
        name = self.design.columns.get("offset")
        columns = [] if self.design.offset is None else [name if isinstance(name, str | int) else UNNAMED]
        return Link(link=self.link, centre=self.centre, parameters=[self.dispersion], columns=columns)

    @classmethod
    def of_new_rows(cls, y: Any, link: Link, rows: NewRows) -> Self:
        return cls(y, rows.numbers(link.columns[0]) if link.columns else None)

    def as_fitted(self, link: Link) -> Self:
        if link.columns and self.design.offset is None:
            remedy = option("at_risk", "COL", python="Counts(y, at_risk)")
            raise InputError(f"The model predicts a rate, and nothing says what was at risk. Give {remedy}.")
        if self.design.offset is not None and not link.columns:
            raise InputError("The model predicts a count for each row, with nothing at risk. Leave that out.")
        other = self._copy()
        other.centre, other.dispersion = link.centre, link.parameters[0]
        return other

    def forecasts(self, link: Link, eta: np.ndarray, rows: NewRows) -> list[Forecast]:
        means = self._log_mean(torch.from_numpy(eta[self.observed])).exp()
        return [Forecast(f"mean of {self.title}", means.numpy())]

    @staticmethod
    def predict(link: Link, eta: np.ndarray, rows: NewRows) -> pd.Series | pd.DataFrame:
        rate = np.exp((link.centre + eta[:, 0]).clip(max=LARGEST_LOG))
        if not link.columns:
            return pd.Series(rate, rows.index, name="count")
        name = link.columns[0]
        if (amounts := rows.numbers(name)) is None:
            rows.cautions.append(f"The new table has no column {name!r}, so there are rates but no counts.")
            return pd.DataFrame({"rate": rate}, rows.index)
        _check_at_risk(amounts, f"Column {name!r}")
        return pd.DataFrame({"count": rate * amounts, "rate": rate}, rows.index)

    @classmethod
    def can_predict(cls, link: Link, outputs: int) -> bool:
        return link.link == cls.link and outputs == 1
