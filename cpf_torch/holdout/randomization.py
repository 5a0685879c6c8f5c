"""The p-value of one feature: how rarely predictions from its redrawn values fit as well as the real ones."""

from collections.abc import Callable

import torch
from scipy.special import stdtr
from torch import Tensor

from cpf_torch.outcomes import Outcome
from cpf_torch.significance.tails import SMALLEST, saddlepoint_square

FIRST_DRAWS, DRAWS = 20, 100
CLEARLY_NULL = 0.3  # a feature whose p-value is above this after the first draws gets no more
ROUNDING = 1e-6  # a change in the score that float32 predictions could make by themselves


class PredictionScore:
    """The score statistic for a slope of the outcome on the prediction. It ignores shift and scale."""

    def __init__(self, outcome: Outcome) -> None:
        gradient, curvature = outcome.derivatives(outcome.null_eta().expand(len(outcome), -1))
        self.residual, self.curvature = -gradient.double(), curvature.double()

    def of_rows(self, predictions: Tensor) -> tuple[Tensor, Tensor]:
        """The score of each of `predictions` (K, N, outputs); and each row's part in how it varies, (K, N)."""
        centre = (self.curvature * predictions).sum(1, keepdim=True) / self.curvature.sum(0)
        centred = predictions - centre
        variances = (self.curvature * centred.square()).sum(2)
        variance = variances.sum(1, keepdim=True).clamp(min=SMALLEST)
        terms = (self.residual * centred).sum(2) / variance.sqrt()
        scores = terms.sum(1)
        return scores, terms - scores.mean() / 2 * variances / variance


def p_value(score: PredictionScore, real: Tensor, redrawn: Callable[[int], Tensor]) -> float:
    """`real` is (1, N, outputs), and `redrawn(K)` gives the predictions of K new draws."""
    predictions = torch.cat([real, redrawn(FIRST_DRAWS)])
    if (early := upper_tail(*score.of_rows(predictions))) > CLEARLY_NULL:
        return early
    return upper_tail(*score.of_rows(torch.cat([predictions, redrawn(DRAWS - FIRST_DRAWS)])))


def upper_tail(scores: Tensor, parts: Tensor) -> float:
    """The chance that a draw scores as high as the first of `scores`, which is the real one.

    Counting the draws would give nothing below 1 / draws, which is too coarse for many features. So the tail is that
    of a sum with the draws' mean and variance, and the skewness and kurtosis of the rows' `parts`.
    """
    real, drawn = scores[0], scores[1:]
    count, rounding = len(drawn), ROUNDING * float(scores.abs().max())
    counted = float((drawn >= real - rounding).double().mean())
    if counted == 1:
        return 1.0
    # Under the null the real rows are one more draw. They count here, in case one of them is far beyond the rest.
    parts = parts - parts.mean(0)
    second = parts.square().mean(0)
    variance = second.sum().clamp(min=1e-100)
    skewness = parts.pow(3).mean(0).sum() / variance**1.5
    kurtosis = (parts.pow(4).mean(0) - 3 * second.square()).sum() / variance**2
    z = (real - drawn.mean()) / (drawn.std().clamp(min=rounding) * (1 + 1 / count) ** 0.5)
    deviate = z.sign() * saddlepoint_square(z.abs(), z.sign() * skewness, kurtosis).sqrt()
    # The count guards a score that takes few values, which no smooth tail describes.
    return max(float(stdtr(count - 1, -float(deviate))), counted, SMALLEST)
