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


class Rate(nn.Module):
    """exp(centre + eta)."""

    def __init__(self, centre: float) -> None:
        super().__init__()
        self.centre = centre

    def forward(self, output: Tensor) -> Tensor:
        return (output.double() + self.centre).exp()


class GradeProbabilities(nn.Module):
    """The probability of every grade, where logit P(grade <= k) = cut-point k - eta."""

    cut_points: Tensor

    def __init__(self, cut_points: Tensor) -> None:
        super().__init__()
        self.register_buffer("cut_points", cut_points)

    def forward(self, output: Tensor) -> Tensor:
        up_to = (self.cut_points.to(output.dtype) - output).sigmoid()
        return nn.functional.pad(up_to, (0, 1), value=1) - nn.functional.pad(up_to, (1, 0))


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
