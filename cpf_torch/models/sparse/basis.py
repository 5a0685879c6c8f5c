"""The functions that SparseNet is a sum of: a few of each input, and products across inputs."""

import math

import torch
from torch import Tensor

N_WAVES = 6  # cosines of up to three periods over an input's range, enough for a step or a fast sine
N_BASIS = 2 + N_WAVES
MAX_FACTORS = 3  # in a product. Longer ones are too many to search
NO_FACTOR = -1

# The kinds of curve that one input may contribute: the prior probability of each, and the prior spread of
# its coefficients on the line, the parabola and the waves. Lines get most, so that little is lost to the lasso
# where effects are linear. The spreads fall with the frequency, as in any smoothness prior.
SHAPES = {
    "line": (0.70, [1, 0, 0, 0, 0, 0, 0, 0]),
    "bowl": (0.12, [0, 1, 0, 0.3, 0, 0.05, 0, 0]),
    "bend": (0.04, [1, 0.5, 0.7, 0.3, 0.1, 0, 0, 0]),
    "smooth": (0.10, [0.5, 0.4, 1, 0.8, 0.5, 0.3, 0.2, 0.1]),
    "wavy": (0.04, [0.3, 0.2, 1, 1, 1, 0.8, 0.7, 0.5]),
}


def parabola(z: Tensor) -> Tensor:
    return (z.square() - 1) / math.sqrt(2)


def expand(z: Tensor) -> Tensor:
    """(...) standardised values to (..., N_BASIS): z, z^2 and cosines of Phi(z), each of unit variance."""
    frequencies = math.pi * torch.arange(1, N_WAVES + 1, dtype=z.dtype, device=z.device)
    waves = math.sqrt(2) * torch.cos(torch.special.ndtr(z)[..., None] * frequencies)
    return torch.cat([z[..., None], parabola(z)[..., None], waves], dim=-1)


def factor_values(z: Tensor, factors: Tensor) -> Tensor:
    """Each factor, given the value `z` of its input. Factor 2i is input i, and 2i + 1 is its parabola."""
    return torch.where(factors == NO_FACTOR, 1.0, torch.where(factors % 2 == 1, parabola(z), z))


def multiply(z: Tensor, factors: Tensor) -> Tensor:
    """(N, inputs) values and (T, MAX_FACTORS) factors to (N, T) products."""
    return factor_values(z[:, factors // 2], factors).prod(-1)
