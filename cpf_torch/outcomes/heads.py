"""Maps from a model's raw outputs to M, the prediction that the CPF statistic differentiates."""

import torch
from torch import Tensor, nn


class Rescale(nn.Module):
    """A standardised prediction, back in the outcome's units."""

    def __init__(self, mean: float, scale: float) -> None:
        super().__init__()
        self.mean, self.scale = mean, scale

    def forward(self, output: Tensor) -> Tensor:
        # float64, or a large mean would round the small differences away.
        return output.double() * self.scale + self.mean


class ClassProbabilities(nn.Module):
    """The probability of every class, from one logit (two classes) or one logit a class."""

    def forward(self, logits: Tensor) -> Tensor:
        if logits.shape[-1] == 1:
            return torch.cat([-logits, logits], dim=-1).sigmoid()
        return logits.softmax(dim=-1)


class HazardCurve(nn.Module):
    """S(t) = exp(-H0(t) e^eta) at fixed times, or 1 - S(t) when `incidence` is set.

    With an eta for each time window, the exponent is a sum over the windows, each with its own part of H0.
    """

    log_baseline: Tensor  # (times,) or (windows, times): log H0(t)

    def __init__(self, log_baseline: Tensor, *, incidence: bool = False) -> None:
        super().__init__()
        self.register_buffer("log_baseline", log_baseline)
        self.incidence = incidence

    def forward(self, log_risk: Tensor) -> Tensor:
        log_baseline = self.log_baseline.to(log_risk.dtype)
        by_window = zip(log_risk.split(1, -1), torch.atleast_2d(log_baseline), strict=True)
        first, *later = ((own + baseline).exp() for own, baseline in by_window)
        hazard = sum(later, first)  # (..., times)
        return -torch.expm1(-hazard) if self.incidence else torch.exp(-hazard)
