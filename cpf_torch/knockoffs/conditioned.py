"""Knockoffs that are drawn given more columns than those of X."""

from collections.abc import Callable

import torch
from torch import Tensor

from cpf_torch.knockoffs.sampler import ADJUST, FittedSampler

FitSampler = Callable[[Tensor, list[int], Tensor], FittedSampler]


class FittedGiven:
    """Fits X with the columns `given` (N, c) beside it as adjustment covariates, and draws the columns of X."""

    def __init__(
        self,
        fit: FitSampler,
        X: Tensor,
        levels: list[int],
        groups: Tensor,
        given: Tensor,
        given_levels: list[int],
    ) -> None:
        self.width = X.shape[1]
        every_group = torch.cat([groups, groups.new_full((given.shape[1],), ADJUST)])
        self.fitted = fit(torch.cat([X, given], 1), levels + given_levels, every_group)
        self.name, self.description = self.fitted.name, self.fitted.description
        self.groups = getattr(self.fitted, "groups", every_group)[: self.width]
        self.one_hot = getattr(self.fitted, "one_hot", [])
        self.warnings = getattr(self.fitted, "warnings", [])

    def draw(self, generator: torch.Generator) -> Tensor:
        return self.fitted.draw(generator)[:, : self.width]
