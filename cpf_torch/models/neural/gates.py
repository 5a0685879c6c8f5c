"""A first layer that lets a network select its inputs."""

import math

import torch
from torch import Tensor, nn

WAVES = 4  # cosines beside the line. The fastest turns four times, which is enough for a step or a sine
# Adam moves every weight at about one speed, and the gates must sort themselves out before the layers after them
# learn the noise. So a gate's weights count this many times.
SPEED = 3.0
AJAR = 0.03  # each gate's slope at the start


class InputGates(nn.Module):
    """Passes each input through a curve of its own, which a group penalty holds at zero unless the input helps.

    The curve is a line plus cosines of the input's normal percentile. A plain gate would never open for a U shape,
    whose slope is zero on average. The inputs should be normal scores, or at least standardised.
    """

    def __init__(self, n_inputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(1 + WAVES, n_inputs))
        with torch.no_grad():
            self.weight[0] = AJAR / SPEED

    def forward(self, x: Tensor) -> Tensor:
        return curves(x, self.weight)

    def penalty(self) -> Tensor:
        return SPEED * torch.linalg.vector_norm(self.weight, dim=0).sum()


def shapes(x: Tensor) -> Tensor:
    """(1 + WAVES, ...) from x (...). The faster a wave, the smaller it is, so that smooth curves are the cheapest."""
    angle = (torch.erf(x * 0.5**0.5) + 1) * (math.pi / 2)
    # The slowest cosine is left out, since it is nearly the line.
    waves = [(angle * (wave + 1)).cos() * (2 / wave) ** 0.5 for wave in range(1, WAVES + 1)]
    return torch.stack([x, *waves])


def weighted_sum(shapes: Tensor, weight: Tensor) -> Tensor:
    total = shapes[0] * weight[0]
    for wave in range(1, 1 + WAVES):
        total.addcmul_(shapes[wave], weight[wave])
    return total.mul_(SPEED)


def curves(x: Tensor, weight: Tensor) -> Tensor:
    """The gates' outputs, for a `weight` (1 + WAVES, ...) whose other dimensions broadcast against x."""
    return weighted_sum(shapes(x), weight)


def penalty_gradient(weight: Tensor) -> Tensor:
    """That of `InputGates.penalty`, for weights (..., 1 + WAVES, inputs)."""
    length = weight.square().sum(-2, keepdim=True).sqrt_()
    return weight * (SPEED / length.clamp_(min=torch.finfo(weight.dtype).tiny ** 0.5))


@torch.no_grad()
def start_as_a_sum(linears: list[nn.Linear]) -> None:
    """Add a path through the layers that sums the gates' outputs, so that every input starts with an equal say.

    Random weights alone give some inputs next to none, and the penalty would shut those out. The path runs through
    units of alternating sign, so half of them pass a ReLU whatever the sum is. With several outputs it raises the
    first and lowers the last, as from an early event to a late one.
    """
    arriving = torch.ones(linears[0].in_features)
    for linear in linears[:-1]:
        signs = (-1.0) ** torch.arange(linear.out_features) / linear.out_features**0.5
        linear.weight += signs.outer(arriving)
        arriving = 2 * signs
    linears[-1].weight += torch.linspace(1, -1, linears[-1].out_features).outer(arriving)
