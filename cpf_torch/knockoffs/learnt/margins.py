"""The scale that the networks work on: normal scores, by the quantiles of the rows that were prepared."""

import torch
from torch import Tensor, nn

MOST_QUANTILES = 2000
TIED = 0.02  # a value that holds this share of the rows makes its column discrete, wholly or in part


class Margins(nn.Module):
    """Equal values share an interval of normal scores. Their score is that of its middle, standardised."""

    quantiles: Tensor  # (p, K)
    centre: Tensor
    scale: Tensor
    has_ties: Tensor

    def __init__(self, p: int, count: int) -> None:
        super().__init__()
        self.register_buffer("quantiles", torch.zeros(p, count, dtype=torch.float64))
        self.register_buffer("centre", torch.zeros(p))
        self.register_buffer("scale", torch.ones(p))
        self.register_buffer("has_ties", torch.zeros(p, dtype=torch.bool))

    def learn(self, X: Tensor) -> None:
        count = self.quantiles.shape[1]
        self.quantiles.copy_(X.T.sort().values[:, torch.linspace(0, len(X) - 1, count).round().long()])
        intervals = self.intervals(self.quantiles.T)
        self.has_ties.copy_((intervals[:, 1] - intervals[:, 0] > max(TIED, 1.5 / count)).any(0))
        unscaled = torch.special.ndtri(intervals.mean(1))
        self.centre.copy_(unscaled.mean(0))
        self.scale.copy_(unscaled.std(0))

    def intervals(self, X: Tensor) -> Tensor:
        """(rows, 2, p): the shares of the quantiles that are below each value, and at or below it."""
        count, values = self.quantiles.shape[1], X.T.to(self.quantiles).contiguous()
        below = torch.searchsorted(self.quantiles, values).clamp(max=count - 1)
        through = torch.searchsorted(self.quantiles, values, right=True).maximum(below + 1)
        return torch.stack([below.T, through.T], 1).float() / count

    def scores(self, intervals: Tensor) -> Tensor:
        return ((torch.special.ndtri(intervals.mean(1)) - self.centre) / self.scale).to(self.centre.dtype)


def dealt_like(Z: Tensor, drawn: Tensor) -> Tensor:
    """Each column of Z in the order of `drawn`, as the knockoffs will be. Gradients pass straight through."""
    standardised = (drawn - drawn.mean(0)) / (drawn.std(0) + 1e-6)  # the order ignores shifts and scales
    dealt = torch.empty_like(Z).scatter_(0, drawn.argsort(0), Z.sort(0).values)
    return dealt + (standardised - standardised.detach())
