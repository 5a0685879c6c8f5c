"""A continuous outcome."""

import copy
import math
from functools import cached_property
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch.errors import InputError
from cpf_torch.outcomes.base import Outcome, Times
from cpf_torch.outcomes.heads import Rescale
from cpf_torch.outcomes.links import Link
from cpf_torch.outcomes.losses import squared_error

CORNERS = (1000.0, 4.0, 2.0, 1.0, 0.5)  # where the loss may turn linear, in typical residuals
LEAST_NOISE = 0.03  # as a share of the outcome's spread, so that a noiseless fit stays finite
LOG_SKEWNESS = 2.5
# Wild values are the few that lie this many times as far from the median as every other. A log-normal
# outcome whose middle 95% spans a factor of 50 seldom has such a gap.
WILD_GAP, MOST_WILD_SHARE = 10.0, 0.01


def _skewness(values: Tensor) -> float:
    return float(((values - values.mean()) / values.std()).pow(3).mean())


@Outcome.register
class Continuous(Outcome):
    """A number for each row. M is its predicted value; eta is that value, standardised.

    The loss is half the squared error until `noise_model` adapts it to the residuals. It is then the
    pseudo-Huber loss precision * c^2 * (sqrt(1 + (r / c)^2) - 1), with the corner c that is most efficient.

    `select` may take the logarithm of a very skewed outcome that is given as bare numbers, but never of this.

    Args:
        y: A number for each row. Rows where it is missing are left out.

    Raises:
        InputError: If y is not numeric, is infinite or is constant.

    References:
        Charbonnier P, Blanc-Féraud L, Aubert G, Barlaud M (1997). Deterministic edge-preserving
        regularization in computed imaging. IEEE Transactions on Image Processing 6, 298-311.

    Examples:
        >>> Continuous([1.0, 2.0, None, 6.0]).summary()
        'continuous, mean 3, standard deviation 2.646'
    """

    kind = "continuous"
    prediction = "predicted outcome"
    precision: float = 1.0
    corner: float = math.inf
    log_shift: float | None = None  # after `logged`, the outcome is log(y + log_shift)
    family = "linear"
    takes_weights = is_least_squares = lower_is_better = True
    saved = ("mean", "scale")
    _cached = ("wild_rows", "tame")

    @cpu_by_default()
    def __init__(self, y: ArrayLike | Tensor) -> None:
        self._standardise(self.read(y))

    def _standardise(self, values: Tensor) -> None:
        if values.min() == values.max():
            raise InputError(f"The outcome {self.name} is constant: every value is {values[0]:g}.")
        self.targets = (values,)
        self.mean, self.scale = float(values.mean()), float(values.std())

    def restricted(self, rows: Tensor) -> Self:
        other = self.subset(rows)
        other._standardise(other.targets[0])
        return other

    def logged(self) -> "Continuous | None":
        """The logarithm of an outcome that is never negative and far more symmetric so; otherwise None."""
        y = self.targets[0]
        if y.min() < 0 or (before := _skewness(y)) < LOG_SKEWNESS:
            return None
        shift = float(np.quantile(y[y > 0].cpu(), 0.25, method="lower")) if y.min() == 0 else 0.0
        if abs(_skewness(logs := (y + shift).log())) > before / 2:
            return None
        other = self._copy()
        other.targets, other.mean, other.scale = (logs,), float(logs.mean()), float(logs.std())
        other.title = f"log({self.title} + {shift:g})" if shift else f"log({self.title})"
        other.prediction, other.log_shift = "predicted log outcome", shift
        other.measure, other.link = "ratio", "log"
        return other

    @cached_property
    def wild_rows(self) -> list[int]:  # type: ignore[override]
        y = self.numbers()
        distances = np.abs(y - np.median(y))
        farthest = np.argsort(-distances)[: max(1, int(MOST_WILD_SHARE * len(y))) + 1]
        nearer = distances[farthest[1:]]
        gaps = np.flatnonzero((distances[farthest[:-1]] > WILD_GAP * nearer) & (nearer > 0))
        return sorted(farthest[: gaps[-1] + 1].tolist()) if len(gaps) else []

    @cached_property
    def tame(self) -> Tensor:
        """The values, with the median in place of wild ones. A robust fit starts from these, and takes their scale."""
        y = self.targets[0].clone()
        y[list(self.wild_rows)] = y.median()
        return y

    def _residual(self, eta: Tensor) -> Tensor:
        return eta.double() - self.eta_from(self.targets[0][:, None])

    def null_eta(self) -> Tensor:
        return self.eta_from(self._average(self.tame[:, None]))

    def noise_model(self, eta: Tensor, parameters: float = 0.0) -> Self:
        residual, y = self._residual(eta), self.tame
        least = (LEAST_NOISE * (y - y.median()).abs().mean() / self.scale).clamp(min=1e-9)
        size = residual.abs()
        largest = size.topk(len(size) + 1 - math.ceil(0.95 * len(size)), dim=0, sorted=False).values
        typical = size.minimum(largest.min()).mean()
        corners = torch.stack([corner * typical.clamp(min=least) for corner in CORNERS])
        damping = (1 + (residual / corners).square()).rsqrt()  # (N, corners)
        slope = self._average(damping.pow(3))
        variance = self._average(self._weighted((residual * damping).square())).clamp(min=least**2)
        # Each step away from least squares must gain 3% in efficiency.
        handicap = 0.97 ** torch.arange(len(CORNERS), device=eta.device)
        best = (handicap * slope.square() / variance).argmax(0, keepdim=True)
        fitted = copy.copy(self)
        # This scale makes the gradient's variance equal the curvature, as in a true likelihood.
        fitted.corner, precision = torch.cat([corners[best], (slope / variance)[best]]).tolist()
        effective_rows = len(self) if self.weights is None else float(self.weights.sum())
        fitted.precision = precision * max(1 - parameters / effective_rows, 0.1)
        return fitted

    def batch_loss(self, eta: Tensor, *targets: Tensor) -> Tensor:
        return squared_error(eta, self.eta_from(targets[0]).to(eta.dtype))

    def loss(self, eta: Tensor) -> Tensor:
        squares = self._residual(eta).square()
        if math.isinf(self.corner):  # least squares, without the roots that slow a lasso path
            return self.precision * self._weighted(squares).sum() / 2
        return self.precision * self._weighted(squares / (1 + (1 + squares / self.corner**2).sqrt())).sum()

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        residual = self._residual(eta)
        if math.isinf(self.corner):
            gradient, curvature = self.precision * residual, torch.full_like(residual, self.precision)
        else:
            damping = (1 + (residual / self.corner).square()).rsqrt()
            gradient = self.precision * residual * damping
            curvature = self.precision * self._average(damping.pow(3)).expand_as(residual)
        return self._weighted(gradient), self._weighted(curvature)

    def head(self, eta: Tensor, times: Times = None) -> nn.Module:
        return Rescale(self.mean, self.scale)

    def metrics(self, eta: Tensor) -> dict[str, float]:
        return {"mse": float(self._average(self._residual(eta).square())) * self.scale**2}

    def eta_from(self, prediction: Tensor) -> Tensor:
        return (prediction - self.mean) / self.scale

    def summary(self) -> str:
        scale = "" if self.prediction == Continuous.prediction else " and taken on the log scale"
        return f"continuous{scale}, mean {self.mean:.4g}, standard deviation {self.scale:.4g}"

    def numbers(self) -> np.ndarray:
        return self.targets[0].cpu().numpy()

    def estimator_target(self) -> tuple[np.ndarray, None]:
        return self.numbers().copy(), None

    def notes(self) -> list[str]:
        if self.log_shift is None:
            return []
        plus = f" plus {self.log_shift:g}" if self.log_shift else ""
        return [f"The outcome was logged, so each size is a ratio of geometric means of the outcome{plus}."]

    def fitted_link(self, eta: Tensor) -> Link:
        if self.log_shift is None:
            return Link(link="identity", centre=self.mean, scale=self.scale)
        # Duan's smearing turns the mean of the logarithm into the logarithm of the mean.
        smearing = float(self._average((-self.scale * self._residual(eta)).exp()).log())
        return Link(link="log", centre=self.mean + smearing, scale=self.scale, shift=self.log_shift)

    def as_fitted(self, link: Link) -> Self:
        other, y = self._copy(), self.targets[0]
        if link.link == "log" and self.log_shift is None:
            if (y <= -link.shift).any():
                raise InputError(
                    f"The model is of the logarithm of the outcome, which must be above {0 - link.shift:g}, but "
                    f"{self.name} is {y.min():g}. Leave such rows out, or fit the outcome on its own scale."
                )
            other.targets, other.log_shift = ((y + link.shift).log(),), link.shift
        other.mean, other.scale = link.centre, link.scale
        return other

    def observation(self, key: float) -> tuple[np.ndarray, np.ndarray]:
        values, weights = super().observation(key)
        return values if self.log_shift is None else np.exp(values) - self.log_shift, weights

    @classmethod
    def can_predict(cls, link: Link, outputs: int) -> bool:
        return link.link in ("identity", "log") and outputs == 1
