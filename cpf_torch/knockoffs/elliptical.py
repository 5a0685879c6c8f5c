"""Knockoffs for rows that are Gaussian but for a scale of their own, such as those of a multivariate t."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cpf_torch.knockoffs.gaussian import GaussianSampler
from cpf_torch.knockoffs.row_scale import MOST_ROWS, find_row_scale
from cpf_torch.knockoffs.sampler import BaseFitted

# The mean square of sqrt(N) times Bowley's skewness is about 1.8 to 2 for symmetric columns.
MOST_SKEW = 4.0


@dataclass(frozen=True)
class ScaledRows:
    X: Tensor
    scale: Tensor  # (N, 1) a posterior draw
    unscaled: Tensor  # (X - centre) / scale


def split_off_scale(X: Tensor) -> ScaledRows | None:
    """X as a centre plus each row's scale times a remainder; None if it is skewed, or its rows have no scale."""
    columns = X.cpu().numpy().T
    sample = columns[:, :: -(-len(X) // MOST_ROWS)]
    low, median, high = np.quantile(sample, [0.25, 0.5, 0.75], axis=1, keepdims=True)
    spread = high - low
    if not spread.all() or sample.shape[1] * np.mean(((high + low - 2 * median) / spread) ** 2) > MOST_SKEW:
        return None
    found = find_row_scale((columns - median) / spread, copula=False)
    if found is None:
        return None
    unscaled = found.scores * spread / found.scale
    return ScaledRows(X, torch.from_numpy(found.scale[:, None]).to(X), torch.from_numpy(unscaled.T).to(X))


class FittedElliptical(BaseFitted):
    """Gaussian knockoffs of the remainder, scaled back. Each knockoff row has its original's scale."""

    name = "elliptical"

    def __init__(self, rows: ScaledRows, groups: Tensor) -> None:
        self.rows, self.gaussian = rows, GaussianSampler().fit(rows.unscaled, None, groups)
        self.description = f"{self.gaussian.description}, given a scale that each row's columns share"

    def _draw(self, generator: torch.Generator) -> Tensor:
        change = self.gaussian.draw(generator) - self.rows.unscaled  # exactly zero for a copy
        return change.mul_(self.rows.scale).add_(self.rows.X)
