"""A continuous outcome."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cpf_torch.cells import as_series, parse_numbers
from cpf_torch.errors import InputError
from cpf_torch.outcomes.base import Outcome, Times
from cpf_torch.outcomes.heads import Rescale
from cpf_torch.outcomes.losses import squared_error

CORNERS = (1000.0, 4.0, 2.0, 1.0, 0.5)  # where the loss may turn linear, in typical residuals
LEAST_NOISE = 0.03  # as a share of the outcome's spread, so that a noiseless fit stays finite
LOG_SKEWNESS = 2.5


def _skewness(values: Tensor) -> float:
    return float(((values - values.mean()) / values.std()).pow(3).mean())


class Continuous(Outcome):
    """A number for each row. M is its predicted value; eta is that value, standardised.

    The loss is half the squared error until `noise_model` adapts it to the residuals. It is then the
    pseudo-Huber loss precision * c^2 * (sqrt(1 + (r / c)^2) - 1), with the corner c that is most efficient.
    """

    kind = "continuous"
    prediction = "predicted outcome"
    precision: float = 1.0
    corner: float = math.inf

    def __init__(self, y: Any) -> None:
        column, self.name = as_series(y, "y")
        (values,) = self._keep_observed(y, {self.name: parse_numbers(column, self.name)})
        if values.min() == values.max():
            raise InputError(f"The outcome {self.name} is constant: every value is {values[0]:g}.")
        self.targets = (values,)
        self.mean, self.scale = float(values.mean()), float(values.std())

    def logged(self) -> "Continuous | None":
        """The logarithm of an outcome that is never negative and far more symmetric so; otherwise None."""
        y = self.targets[0]
        if y.min() < 0 or (before := _skewness(y)) < LOG_SKEWNESS:
            return None
        shift = float(np.quantile(y[y > 0].cpu(), 0.25, method="lower")) if y.min() == 0 else 0.0
        if abs(_skewness(logs := (y + shift).log())) > before / 2:
            return None
        other = copy.copy(self)
        other.targets, other.mean, other.scale = (logs,), float(logs.mean()), float(logs.std())
        other.title = f"log({self.title} + {shift:g})" if shift else f"log({self.title})"
        other.prediction = "predicted log outcome"
        return other

    def _residual(self, eta: Tensor) -> Tensor:
        return eta.double() - self.eta_from(self.targets[0][:, None])

    def null_eta(self) -> Tensor:
        return self.eta_from(self.targets[0].mean(0, keepdim=True))

    def noise_model(self, eta: Tensor, parameters: float = 0.0) -> "Continuous":
        residual, y = self._residual(eta), self.targets[0]
        least = max(LEAST_NOISE * float((y - y.median()).abs().mean()) / self.scale, 1e-6)
        size = residual.abs()
        typical = size.minimum(size.kthvalue(math.ceil(0.95 * len(size)), dim=0).values).mean()
        corners = typical.clamp(min=least) * residual.new_tensor(CORNERS)
        damping = (1 + (residual / corners).square()).rsqrt()  # (N, corners)
        slope = damping.pow(3).mean(0)
        variance = (residual * damping).square().mean(0).clamp(min=least**2)
        # Each step away from least squares must gain 3% in efficiency.
        handicap = 0.97 ** torch.arange(len(CORNERS), device=eta.device)
        best = (handicap * slope.square() / variance).argmax()
        fitted = copy.copy(self)
        fitted.corner = float(corners[best])
        # This scale makes the gradient's variance equal the curvature, as in a true likelihood.
        fitted.precision = float(slope[best] / variance[best]) * max(1 - parameters / len(self), 0.1)
        return fitted

    def batch_loss(self, eta: Tensor, *targets: Tensor) -> Tensor:
        return squared_error(eta, self.eta_from(targets[0]).to(eta.dtype))

    def loss(self, eta: Tensor) -> Tensor:
        squares = self._residual(eta).square()
        if math.isinf(self.corner):  # least squares, without the roots that slow a lasso path
            return self.precision * squares.sum() / 2
        return self.precision * (squares / (1 + (1 + squares / self.corner**2).sqrt())).sum()

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        residual = self._residual(eta)
        if math.isinf(self.corner):
            return self.precision * residual, torch.full_like(residual, self.precision)
        damping = (1 + (residual / self.corner).square()).rsqrt()
        return self.precision * residual * damping, self.precision * damping.pow(3).mean().expand_as(residual)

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
        scale = "" if self.prediction == Continuous.prediction else " and taken on the log scale"
        return f"continuous{scale}, mean {self.mean:.4g}, standard deviation {self.scale:.4g}"
