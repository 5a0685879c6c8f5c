"""Knockoffs for a wide table, block by block, from any sampler that takes adjustment covariates.

Knockoffs are exact if each block in turn is drawn given all other columns and the earlier knockoffs. Here
three things stand for those: the block's border, the border's knockoffs so far, and a few common factors.
"""

import copy
from collections import Counter
from typing import cast

import numpy as np
import torch
from torch import Tensor

from cpf_torch._utils.checks import MAX_WIDTH
from cpf_torch._utils.progress import progress_bar
from cpf_torch.knockoffs.allele_counts import FittedAlleleCounts, has_few_values
from cpf_torch.knockoffs.auto import AutoSampler
from cpf_torch.knockoffs.gaussian import GaussianSampler
from cpf_torch.knockoffs.neighbourhoods import Neighbourhood, compact_columns, neighbourhoods
from cpf_torch.knockoffs.one_hot import join_one_hot, one_hot_blocks
from cpf_torch.knockoffs.sampler import ADJUST, BaseFitted, BaseSampler, Sampler, regression_width
from cpf_torch.knockoffs.sequential import SequentialSampler
from cpf_torch.regression.nearest import WIDE

BLOCK, BORDER = 200, 60  # columns. A column's cost grows with both, and most modules of genes fit a block
MOST_ADJUSTED = (
    200  # covariates that every block is given. More are given only to the blocks that they border
)
MOST_FACTORS, ROWS_PER_FACTOR, POWER_STEPS = 40, 10, 4
RELEVANT = 2.0  # a factor's mean squared correlation with a block, over what chance gives


def for_width(sampler: Sampler, levels: list[int], progress: bool) -> Sampler:
    """`sampler`, block by block if the table is wide and it can learn a block from the data alone."""
    learns_blocks = type(sampler) in (AutoSampler, SequentialSampler, GaussianSampler)
    if (
        regression_width(levels) <= WIDE
        or not learns_blocks
        or getattr(sampler, "covariance", None) is not None
    ):
        return sampler
    return BlockwiseSampler(cast(BaseSampler, sampler), progress=progress)


class BlockwiseSampler(BaseSampler):
    """Applies `sampler` to one block of related columns at a time. Time and memory are linear in the columns."""

    title = "The blockwise sampler"
    most_columns = MAX_WIDTH

    def __init__(self, sampler: BaseSampler, *, progress: bool = False) -> None:
        self.sampler, self.progress = copy.copy(sampler), progress
        vars(self.sampler)["progress"] = False  # one bar serves all blocks

    def _fit(self, X: Tensor, levels: list[int], groups: Tensor) -> BaseFitted:
        return FittedBlockwise(self.sampler, X, levels, groups, self.progress)


class FittedBlockwise(BaseFitted):
    """A block's sampler depends on the earlier knockoffs, so it is fitted in each draw."""

    name = "blockwise"

    def __init__(
        self, sampler: BaseSampler, X: Tensor, levels: list[int], groups: Tensor, progress: bool
    ) -> None:
        self.sampler, self.levels, self.progress, self.device = sampler, levels, progress, X.device
        self.X = X = X.cpu()
        self.one_hot, groups = join_one_hot(one_hot_blocks(X, groups.cpu()), groups.cpu())
        self.groups = groups.to(self.device)  # the sets of columns that can be swapped with their knockoffs
        is_tested = groups.numpy() != ADJUST
        self.labels = np.where(is_tested, np.unique(groups.numpy(), return_inverse=True)[1], ADJUST)
        adjusted = np.flatnonzero(~is_tested)
        self.adjusted = adjusted if len(adjusted) <= MOST_ADJUSTED else adjusted[:0]
        self.parts = neighbourhoods(X, levels, self.labels, BLOCK, BORDER, progress=progress)
        self.factors = _factors_by_block(X, levels, self.parts)
        self.description = self._described(Counter())

    def _described(self, kinds: Counter[str]) -> str:
        used = ", ".join(f"{count:,} {name}" for name, count in kinds.most_common())
        return (
            f"knockoffs drawn in {len(self.parts):,} blocks of related columns{f' ({used})' * bool(used)}, each "
            "given the nearest columns outside it, their earlier knockoffs, and common factors"
        )

    def _draw(self, generator: torch.Generator) -> Tensor:
        X_tilde, kinds = self.X.T.clone(memory_format=torch.contiguous_format), Counter[str]()
        total = sum(len(part.block) for part in self.parts)
        with progress_bar("Knockoffs", total, show=self.progress, unit="feature") as bar:
            for number in torch.randperm(len(self.parts), generator=generator).tolist():
                block = self.parts[number].block
                fitted = self._fit_block(number, X_tilde)
                X_tilde[block] = fitted.draw(generator).T[: len(block)]
                kinds[fitted.name] += 1
                bar.update(len(block))
        self.description = self._described(kinds)
        return X_tilde.to(self.device).T

    def _fit_block(self, number: int, X_tilde: Tensor) -> BaseFitted:
        """`X_tilde` (p, N) holds the knockoffs so far, and the originals of the rest."""
        X, part, factors = self.X.T, self.parts[number], self.factors[number]
        given = np.union1d(part.border, self.adjusted)
        drawn = given[(X_tilde[given] != X[given]).any(1).numpy()]
        table = torch.cat([X[part.block], X[given], X_tilde[drawn], factors.to(X)])
        levels = [self.levels[j] for j in (*part.block, *given, *drawn)] + [0] * len(factors)
        groups = np.full(len(table), ADJUST)
        groups[: len(part.block)] = np.unique(self.labels[part.block], return_inverse=True)[1]
        if self._holds_counts(part.block):
            return FittedAlleleCounts(table.T.double(), levels, torch.from_numpy(groups))
        return self.sampler.fit(table.T, levels, groups)

    def _holds_counts(self, block: np.ndarray) -> bool:
        """Whether the block is like genotypes, and Gaussian knockoffs were not asked for."""
        if isinstance(self.sampler, GaussianSampler) or max(self.levels[j] for j in block) > 2:
            return False
        X = self.X.T[block].T
        is_few = bool(has_few_values(X).all())
        return is_few and not one_hot_blocks(X, torch.from_numpy(self.labels[block]))


def _factors_by_block(X: Tensor, levels: list[int], parts: list[Neighbourhood]) -> list[Tensor]:
    """For each block, (k, N): the principal components of every other block that bear on it.

    A component of its own columns would give each of them away, and their knockoffs would be copies.
    """
    columns, source = compact_columns(X, levels)
    block_of = np.full(len(levels), -1)
    for number, part in enumerate(parts):
        block_of[part.block] = number
    blocks = torch.from_numpy(block_of[source])
    count = min(MOST_FACTORS, len(X) // ROWS_PER_FACTOR)
    factors = {}
    for half in (0, 1):
        components = _components(columns, (blocks % 2 != half) & (blocks >= 0), count)
        explained = (columns @ components.T).square_() * len(X)
        for number in range(half, len(parts), 2):
            factors[number] = components[explained[blocks == number].mean(0) > RELEVANT]
    return [factors[number] for number in range(len(parts))]


def _components(columns: Tensor, is_used: Tensor, count: int) -> Tensor:
    """(count, N) of unit length, by subspace iteration from a fixed start."""
    if not is_used.any():
        return columns[:0]
    basis = torch.randn(columns.shape[1], count, generator=torch.Generator().manual_seed(0)).to(columns)
    for _ in range(POWER_STEPS):
        basis = torch.linalg.qr(columns.T @ (columns @ basis * is_used[:, None])).Q
    loadings = columns @ basis * is_used[:, None]
    variances, directions = torch.linalg.eigh(loadings.T @ loadings)
    return (basis @ directions).T[variances > 1]  # a component holds more than one column does
