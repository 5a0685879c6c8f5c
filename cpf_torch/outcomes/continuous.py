"""A continuous outcome."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from cpf_torch.cells import as_series, parse_numbers
from cpf_torch.errors import InputError
from cpf_torch.outcomes.base import Outcome, Times
from cpf_torch.outcomes.heads import Rescale
from cpf_torch.outcomes.losses import squared_error

TAIL_WEIGHTS = (1.5, 3.0, 6.0, 15.0, 100.0)  # candidate degrees of freedom
LEAST_NOISE = 0.03  # as a share of the outcome's spread, so that a noiseless fit stays finite


class Continuous(Outcome):
    """A number for each row. M is its predicted value; eta is that value, standardised.

    The likelihood is normal with unit variance until `noise_model` fits a Student t to the residuals.
    """

    kind = "continuous"
    prediction = "predicted outcome"
    noise_variance: float = 1.0
    degrees_of_freedom: float = math.inf

    def __init__(self, y: Any) -> None:
        column, self.name = as_series(y, "y")
        (values,) = self._keep_observed(y, {self.name: parse_numbers(column, self.name)})
        if values.min() == values.max():
            raise InputError(f"The outcome {self.name} is constant: every value is {values[0]:g}.")
        self.targets = (values,)
        self.mean, self.scale = float(values.mean()), float(values.std())

    def _residual(self, eta: Tensor) -> Tensor:
        return eta.double() - self.eta_from(self.targets[0][:, None])

    def noise_model(self, eta: Tensor) -> "Continuous":
        squares = self._residual(eta).square()  # (N, 1)
        y = self.targets[0]
        spread = float((y - y.median()).abs().mean()) / self.scale
        least = max(LEAST_NOISE * spread, 1e-6) ** 2
        df = squares.new_tensor(TAIL_WEIGHTS)
        variance = squares.mean().clamp(min=least).expand_as(df)
        for _ in range(12):  # EM for the scale, at every df at once
            variance = (squares * (df + 1) / (df + squares / variance)).mean(0).clamp(min=least)
        constant = torch.lgamma((df + 1) / 2) - torch.lgamma(df / 2) - (df * variance).log() / 2
        best = (constant - (df + 1) / 2 * torch.log1p(squares / (df * variance)).mean(0)).argmax()
        fitted = copy.copy(self)
        fitted.noise_variance, fitted.degrees_of_freedom = float(variance[best]), float(df[best])
        return fitted

    def batch_loss(self, eta: Tensor, *targets: Tensor) -> Tensor:
        return squared_error(eta, self.eta_from(targets[0]).to(eta.dtype))

    def loss(self, eta: Tensor) -> Tensor:
        squares, df = self._residual(eta).square() / self.noise_variance, self.degrees_of_freedom
        return (squares if math.isinf(df) else (df + 1) * torch.log1p(squares / df)).sum() / 2

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        residual, tail = self._residual(eta), 1 / self.degrees_of_freedom
        gradient = residual * (1 + tail) / (self.noise_variance + tail * residual.square())
        fisher = (1 + tail) / (1 + 3 * tail) / self.noise_variance
        return gradient, torch.full_like(gradient, fisher)

    def head(self, eta: Tensor, times: Times = None) -> nn.Module:
        return Rescale(self.mean, self.scale)

    def head_labels(self, times: Times = None) -> list[str]:
        return [self.prediction]

    def metrics(self, eta: Tensor) -> dict[str, float]:
        return {"mse": float(self._residual(eta).square().mean()) * self.scale**2}

    def score(self, eta: Tensor) -> float:
        return -super().score(eta)

    def eta_from(self, prediction: Tensor) -> Tensor:
        return (prediction - self.mean) / self.scale

    def summary(self) -> str:
        return f"continuous, mean {self.mean:.4g}, standard deviation {self.scale:.4g}"
