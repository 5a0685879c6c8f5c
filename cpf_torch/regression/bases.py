"""The functions that SparseNet is a sum of, and the tests look for: a few of each input, and their products."""

import math

import torch
from torch import Tensor

N_WAVES = 6  # cosines of up to three periods over an input's range, enough for a step or a fast sine
N_BASIS = 2 + N_WAVES
MAX_FACTORS = 3  # in a product. Longer ones are too many to search
NO_FACTOR = -1


def parabola(z: Tensor) -> Tensor:
    return (z.square() - 1) / math.sqrt(2)


def expand(z: Tensor, count: int = N_BASIS) -> Tensor:
    """(...) standardised values to (..., count): z, z^2 and cosines of Phi(z), each of unit variance."""
    frequencies = math.pi * torch.arange(1, max(count - 1, 1), dtype=z.dtype, device=z.device)
    waves = math.sqrt(2) * torch.cos(torch.special.ndtr(z)[..., None] * frequencies)
    return torch.cat([z[..., None], parabola(z)[..., None], waves], dim=-1)[..., :count]


def factor_values(z: Tensor, factors: Tensor) -> Tensor:
    """Each factor, given the value `z` of its input. Factor 2i is input i, and 2i + 1 is its parabola."""
    return torch.where(factors == NO_FACTOR, 1.0, torch.where(factors % 2 == 1, parabola(z), z))


def multiply(z: Tensor, factors: Tensor) -> Tensor:
    """(N, inputs) values and (T, MAX_FACTORS) factors to (N, T) products."""
    return factor_values(z[:, factors // 2], factors).prod(-1)
