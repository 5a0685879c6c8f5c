"""The layers that the learnt samplers share. None touches torch's global random state."""

import torch
from torch import Tensor, nn

from cpf_torch.knockoffs.gaussian import knockoff_maps

MEAN_SIZE, SIZE_DEVIATION = 0.8, 0.6  # of the absolute value of a standard normal
ROW_SIZE_GAIN = 8.0
MOST_CORRECTION = 2.0  # in standard deviations, or on the log scale


def linear(inputs: int, outputs: int, generator: torch.Generator | None) -> nn.Linear:
    """With weights that keep the variance of its input, or with zeros if there is no generator."""
    layer = nn.utils.skip_init(nn.Linear, inputs, outputs)
    nn.init.zeros_(layer.bias)
    if generator is None:
        nn.init.zeros_(layer.weight)
    else:
        nn.init.normal_(layer.weight, std=inputs**-0.5, generator=generator)
    return layer


def correction(inputs: int, hidden: int, outputs: int, generator: torch.Generator) -> nn.Sequential:
    """A network of two hidden layers whose output starts at zero."""
    first, second = linear(inputs, hidden, generator), linear(hidden, hidden, generator)
    return nn.Sequential(first, nn.SiLU(), second, nn.SiLU(), linear(hidden, outputs, None))


def bounded(corrections: Tensor) -> Tensor:
    """Softly held within MOST_CORRECTION, so that one extreme row cannot throw the training off."""
    return MOST_CORRECTION * torch.tanh(corrections / MOST_CORRECTION)


def with_sizes(Z: Tensor) -> Tensor:
    """Normal scores beside their standardised absolute values."""
    return torch.cat([Z, (Z.abs() - MEAN_SIZE) / SIZE_DEVIATION], 1)


def row_size(Z: Tensor) -> Tensor:
    """(rows, 1): the log of each row's mean absolute score, magnified so that its weights are learnt quickly."""
    return ROW_SIZE_GAIN * torch.log(Z.abs().mean(1, keepdim=True) / MEAN_SIZE + 0.01)


class KnockoffGenerator(nn.Module):
    """A Gaussian knockoff, which a network of the row and of that draw shifts and rescales."""

    shift: Tensor
    colouring: Tensor

    def __init__(self, p: int, hidden: int, generator: torch.Generator) -> None:
        super().__init__()
        self.register_buffer("shift", torch.zeros(p, p))
        self.register_buffer("colouring", torch.zeros(p, p))
        self.network = correction(3 * p, hidden, 3 * p, generator)
        self.by_row_size = linear(1, 3 * p, None)

    def start_from(self, correlation: Tensor, groups: Tensor) -> None:
        shift, colouring = knockoff_maps(correlation, groups)
        self.shift.copy_(shift)
        self.colouring.copy_(colouring)

    def forward(self, Z: Tensor, noise: Tensor) -> Tensor:
        towards_others, scatter = Z @ self.shift, noise @ self.colouring
        spread = self.colouring.norm(dim=0)  # zero for a column that must be copied
        features = torch.cat([with_sizes(Z), scatter / spread.clamp(min=1e-6)], 1)
        offset, log_scale, gain = bounded(self.network(features) + self.by_row_size(row_size(Z))).chunk(3, 1)
        return Z + towards_others * (1 + gain) + scatter * log_scale.exp() + offset * spread
