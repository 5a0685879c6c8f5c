"""The blinded matrix: features and knockoffs in an order that does not tell which is which.

This file carries the guarantee. For each group, with D = X - X_tilde over its columns, and random vectors u
and v that depend on the seed alone:

1. The originals lead if u'Dv >= 0, and otherwise the knockoffs do. A swap negates D, so the same numbers lead.
2. Every later step sees only the leading and the trailing member, and scales the two together.

So a swap gives the very same Z, bit for bit, and reverses `Blinded.sign` for that group alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cpf_torch.knockoffs.sampler import ADJUST
from cpf_torch.regression.columns import normal_scores, standardise_

CHUNK = 32  # columns at a time, so that no whole float64 copy of the table is made
FEW_VALUES = 8  # a numeric column with no more is compared between its values, not along its slope
GLANCE_ROWS = 256  # enough to show that most columns have many values, without sorting them whole


@dataclass(frozen=True, eq=False)
class Layout:
    """What a statistic may know about the columns of Z. None of it says which of a pair is the knockoff.

    Columns j and j + `pairs` are a feature and its knockoff, in either order. The adjustment covariates
    come last. A category has one indicator column for each level.

    Examples:
        A statistic that takes the adjustment covariates out of the outcome first:

        >>> import numpy as np, torch, cpf_torch
        >>> def partial_covariance(Z, outcome, layout):
        ...     y, covariates = outcome.targets[0].to(Z), Z[:, layout.free]
        ...     residual = y - covariates @ torch.linalg.lstsq(covariates, y).solution
        ...     return (Z.T @ residual).abs()
        >>> X = np.random.default_rng(0).normal(size=(300, 8))
        >>> result = cpf_torch.select(X, X[:, 0] + X[:, 7], statistic=partial_covariance, adjust=[7])
        >>> int(result.W.argmax())
        0
    """

    pairs: int
    group: Tensor  # (d,): the tested group of each column, from 0; -1 for an adjustment covariate
    blocks: list[list[int]]  # the indicators of each category
    discrete: Tensor  # (d,): whether a column has too few values for a slope
    seed: int  # for any random choice

    @property
    def free(self) -> Tensor:
        """(d,): the adjustment covariates, which should not be penalised."""
        return self.group < 0


@dataclass(frozen=True, eq=False)
class Blinded:
    """Z holds the leading member of each pair, then the trailing members, then the adjustment covariates."""

    Z: Tensor  # (N, d) float32
    source: Tensor  # (d,): the column of X that each column of Z stands for
    group: Tensor  # (d,)
    sign: Tensor  # (d,): 1 for an original, -1 for a knockoff
    blocks: list[list[int]]  # the indicators of each category
    discrete: Tensor  # (d,)
    identical: Tensor  # (groups,): whether the knockoffs are mere copies

    @property
    def free(self) -> Tensor:
        return self.group == ADJUST

    @property
    def pairs(self) -> int:
        return int((~self.free).sum()) // 2

    def layout(self, seed: int) -> Layout:
        """All that a statistic may know besides Z."""
        return Layout(self.pairs, self.group, self.blocks, self.discrete, seed)

    def by_side(self, importance: Tensor, reduce: str = "sum") -> tuple[Tensor, Tensor]:
        """The importance of each group's originals, and of its knockoffs, on the CPU."""
        importance, group, sign = importance.cpu().double(), self.group.cpu(), self.sign.cpu()
        sides = []
        for side in (1, -1):
            own = (sign == side) & (group != ADJUST)
            totals = torch.zeros(len(self.identical), dtype=torch.float64)
            totals.scatter_reduce_(0, group[own], importance[own], reduce)
            sides.append(totals.masked_fill(self.identical.cpu(), 0))
        return sides[0], sides[1]

    def distinctness(self) -> Tensor:
        """(groups,): one less the correlation of a group's columns with their knockoffs, within [0, 1].

        For standardised columns that is half their mean squared difference. It is read from Z alone, so a
        swap leaves it as it is.
        """
        pairs = self.pairs
        leading, trailing = self.Z.T[:pairs], self.Z.T[pairs : 2 * pairs]
        chunks = zip(leading.split(CHUNK), trailing.split(CHUNK), strict=True)
        by_column = torch.cat([(first - second).square_().mean(1) / 2 for first, second in chunks])
        group = self.group[:pairs].cpu()
        return (group.bincount(by_column.cpu().double()) / group.bincount()).clamp(max=1)


class _Scaled(NamedTuple):
    """Some columns of Z with their trailing partners."""

    source: Tensor  # (C,), on the CPU
    level: Tensor  # (C,), on the CPU: which indicator of a category; 0 for any other column
    stacked: Tensor  # (2N, C): the leading member above the trailing one
    discrete: Tensor  # (C,)


def blind(
    X: Tensor, X_tilde: Tensor, levels: list[int], groups: Tensor, scaling: str, generator: torch.Generator
) -> Blinded:
    """Swapping any groups of X with X_tilde gives the very same Z, with their signs reversed."""
    N, device, groups = len(X), X.device, groups.cpu()
    tested = groups != ADJUST
    leads, identical = _originals_lead(X, X_tilde, groups, generator)

    # Where each column of X starts in Z. Its trailing member lies `pairs` places further on.
    widths = torch.tensor([count if count > 2 else 1 for count in levels])
    pairs = int(widths[tested].sum())
    ends = torch.where(tested, (widths * tested).cumsum(0), 2 * pairs + (widths * ~tested).cumsum(0))
    starts = ends - widths
    width = pairs + int(widths.sum())

    columns = X.new_empty(width, N, dtype=torch.float32)
    source = torch.empty(width, dtype=torch.long)
    discrete = torch.zeros(width, dtype=torch.bool)
    for part in _scaled_columns(X, X_tilde, widths, tested, leads, scaling):
        places = starts[part.source] + part.level
        leading, trailing = part.stacked.T.float().split(N, dim=1)
        # An adjustment covariate is its own partner, so it is written to one place twice.
        columns[(places + pairs * tested[part.source]).to(device)] = trailing
        columns[places.to(device)] = leading
        source[places] = part.source
        discrete[places] = part.discrete.cpu()
    source[pairs : 2 * pairs] = source[:pairs]
    discrete[pairs : 2 * pairs] = discrete[:pairs]

    sign = torch.where(leads[source], 1, -1)
    sign[pairs : 2 * pairs] *= -1
    blocks = [
        list(range(int(starts[j]) + shift, int(ends[j]) + shift))
        for j in (widths > 1).nonzero()[:, 0].tolist()
        for shift in ((0, pairs) if tested[j] else (0,))
    ]
    source, group, sign = source.to(device), groups[source].to(device), sign.to(device)
    return Blinded(columns.T, source, group, sign, blocks, discrete.to(device), identical.to(device))


def without_knockoffs(X: Tensor, levels: list[int], scaling: str) -> Blinded:
    """The matrix of X alone, for an analysis that draws no knockoffs."""
    return blind(X, X, levels, torch.full((len(levels),), ADJUST), scaling, torch.Generator())


def _originals_lead(
    X: Tensor, X_tilde: Tensor, groups: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """By column, whether the original goes first; and by group, whether its knockoffs are copies."""
    u = torch.randn(len(X), generator=generator, dtype=torch.float64).to(X.device)
    v = torch.randn(X.shape[1], generator=generator, dtype=torch.float64)
    projections, differs = [], []
    for original, knockoff in zip(X.split(CHUNK, 1), X_tilde.split(CHUNK, 1), strict=True):
        difference = (original - knockoff).T.contiguous()
        projections.append((difference * u).sum(1))
        differs.append(difference.any(1))
    # The sums by group are taken on the CPU, where their order is fixed. Label 0 is for adjustment.
    label = groups + 1
    projection = label.bincount(torch.cat(projections).cpu() * v)
    identical = label.bincount(torch.cat(differs).cpu().double())[1:] == 0
    return (projection[label] >= 0) | (label == 0), identical


def _scaled_columns(
    X: Tensor, X_tilde: Tensor, widths: Tensor, tested: Tensor, leads: Tensor, scaling: str
) -> Iterator[_Scaled]:
    """All columns of Z, a few at a time. Each pair is scaled as one column of 2N values."""
    tested, leads = tested.to(X.device), leads.to(X.device)

    def stack(chosen: Tensor) -> Tensor:
        chosen = chosen.to(X.device)
        original = X[:, chosen].T
        knockoff = torch.where(tested[chosen, None], X_tilde[:, chosen].T, original)
        leading = torch.where(leads[chosen, None], original, knockoff)
        trailing = torch.where(leads[chosen, None], knockoff, original)
        return torch.cat([leading, trailing], 1).contiguous().T

    on_scores = scaling == "normal_scores"
    for chosen in (widths == 1).nonzero()[:, 0].split(CHUNK):
        stacked = stack(chosen)
        few_valued = _few_valued(stacked, FEW_VALUES if on_scores else 2)
        scaled = standardise_(normal_scores(stacked) if on_scores else stacked)
        yield _Scaled(chosen, torch.zeros_like(chosen), scaled, few_valued)
    for category in (widths > 1).nonzero():
        count = int(widths[category])
        indicators = stack(category) == torch.arange(count, device=X.device)
        scaled = standardise_(indicators.double())
        discrete = torch.ones(count, dtype=torch.bool)
        yield _Scaled(category.expand(count), torch.arange(count), scaled, discrete)


def _few_valued(stacked: Tensor, most: int) -> Tensor:
    """(C,), on the CPU: whether each column has at most so many distinct values."""
    few = ((stacked[:GLANCE_ROWS].sort(0).values.diff(dim=0) != 0).sum(0) < most).cpu()
    for place in few.nonzero()[:, 0].tolist():
        few[place] = len(stacked[:, place].unique()) <= most
    return few
