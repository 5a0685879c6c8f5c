"""Tail probabilities: of a skewed sum, of a chi-square, and of several tests joined into one."""

import math

import torch
from torch import Tensor

# A p-value near 1 would pull the Cauchy sum to minus infinity and hide a small one.
LARGEST_JOINED = 0.9
SMALLEST = 1e-300  # what float64 still holds with all its digits


def shape(values: Tensor) -> tuple[Tensor, Tensor]:
    """The skewness and the excess kurtosis along the last dimension, about zero."""
    squares = values.square()
    variance = squares.mean(-1).clamp(min=1e-100)
    skewness = torch.linalg.vecdot(squares, values) / (values.shape[-1] * variance**1.5)
    return skewness, torch.linalg.vecdot(squares, squares) / (values.shape[-1] * variance**2) - 3


def saddlepoint_square(z: Tensor, skewness: Tensor, kurtosis: Tensor) -> Tensor:
    """The squared normal deviate that is as rare as z >= 0 is for a sum of unit variance and this shape.

    The sum is taken to move by jumps of +c and -c at the Poisson rates u / c^2 and (1 - u) / c^2. That
    matches any skewness c (2u - 1) and excess kurtosis c^2, and is the limiting law where a rare level meets
    a rare event. Its cumulant generating function is

        K(t) = [u (e^ct - 1 - ct) + (1 - u) (e^-ct - 1 + ct)] / c^2,

    and the result is 2 (tz - K(t)) at the saddlepoint K'(t) = z, which is a quadratic in e^ct. This is the
    statistic of Robinson, Ronchetti and Young. It is never taken above z^2.
    """
    jump = kurtosis.clamp(min=0).sqrt().maximum(skewness.abs()).clamp(min=1e-3)
    # With no upward jumps the sum would be bounded, and a z beyond the bound would have no saddlepoint.
    up = ((1 + skewness / jump) / 2).clamp(0.01, 1)
    down = 1 - up
    middle = jump * z + up - down
    growth = (middle + (middle.square() + 4 * up * down).sqrt()) / (2 * up)  # e^ct
    step = growth.log()
    cumulant = (up * (step.expm1() - step) + down * ((-step).expm1() + step)) / jump.square()
    return (2 * (step / jump * z - cumulant)).clamp(min=0).minimum(z.square())


def chi_square_tail(statistic: Tensor, degrees: Tensor) -> Tensor:
    """P(chi-square > statistic). NaN where there are no degrees of freedom."""
    tail = torch.special.gammaincc(degrees.clamp(min=1) / 2, statistic / 2)
    return tail.clamp(min=SMALLEST).where(degrees > 0, torch.nan)


def best_of(p_value: Tensor, tries: Tensor | float) -> Tensor:
    """Sidak's p-value for the best of so many tests."""
    return -torch.expm1(tries * torch.log1p(-p_value))


def allowing_for_bias(p_value: Tensor, bias: Tensor) -> Tensor:
    """A two-sided p-value again, if its normal deviate has this mean under the null."""
    z = -torch.special.ndtri(p_value / 2)
    return (torch.erfc((z - bias) / 2**0.5) + torch.erfc((z + bias) / 2**0.5)).div(2).clamp(SMALLEST, 1)


def cauchy_combination(p_values: Tensor, weights: Tensor) -> Tensor:
    """One p-value from those along the last dimension, whatever their dependence (Liu and Xie).

    A NaN gives its weight to the others.
    """
    weights = weights * ~p_values.isnan()
    deviates = 1 / torch.tan(math.pi * p_values.nan_to_num(0.5).clamp(SMALLEST, LARGEST_JOINED))
    mean = (weights * deviates).sum(-1) / weights.sum(-1)
    return torch.atan2(torch.ones_like(mean), mean) / math.pi


class Combination:
    """Gathers the tests of H hypotheses."""

    def __init__(self) -> None:
        self.p_values: list[Tensor] = []
        self.weights: list[float] = []

    def add(self, p_values: Tensor, weight: float) -> None:
        """S tests (H, S), each of that weight."""
        self.p_values.append(p_values)
        self.weights += [weight] * p_values.shape[1]

    def p_value(self) -> Tensor:
        p_values = torch.cat(self.p_values, 1)
        return cauchy_combination(p_values, p_values.new_tensor(self.weights))
