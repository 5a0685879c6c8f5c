"""The matrix that a model sees: features and knockoffs in an order that does not tell which is which."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cpf_torch.knockoffs.columns import normal_scores, standardise_
from cpf_torch.knockoffs.sampler import ADJUST

CHUNK = 32  # columns
FEW_VALUES = 8  # a numeric column with no more is compared between its values, not along its slope


@dataclass(frozen=True, eq=False)
class Design:
    """Z holds one member of each pair, then the other members, then the adjustment covariates."""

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

    def per_feature(self, U: Tensor) -> Tensor:
        """The CPF gives a category's U to each of its indicators, so count it once."""
        shared = U.clone()
        for block in self.blocks:
            shared[block[1:]] = 0
        return shared

    def by_side(self, importance: Tensor, reduce: str = "sum") -> tuple[Tensor, Tensor]:
        """The importance of each group's originals, and of its knockoffs."""
        sides = []
        for sign in (1, -1):
            own = ((self.sign == sign) & ~self.free).cpu()
            totals = torch.zeros(len(self.identical), dtype=torch.float64)
            totals.scatter_reduce_(0, self.group.cpu()[own], importance.cpu().double()[own], reduce)
            sides.append(totals.masked_fill(self.identical.cpu(), 0))
        return sides[0], sides[1]


def build_design(
    X: Tensor, X_tilde: Tensor, levels: list[int], groups: Tensor, scaling: str, generator: torch.Generator
) -> Design:
    """Swapping any groups of X with X_tilde gives the very same Z, with their signs reversed."""
    N, tested = len(X), groups != ADJUST
    leads, identical = _originals_lead(X, X_tilde, groups, generator)
    widths = torch.tensor([count if count > 2 else 1 for count in levels], device=X.device)
    half = int(widths[tested].sum())
    first = torch.where(tested, (widths * tested).cumsum(0), 2 * half + (widths * ~tested).cumsum(0)) - widths
    columns = X.new_empty(2 * half + int(widths[~tested].sum()), N, dtype=torch.float32)
    source = torch.empty(len(columns), dtype=torch.long, device=X.device)
    sign, discrete = torch.ones_like(source), torch.zeros_like(source, dtype=torch.bool)

    def place(js: Tensor, starts: Tensor, pooled: Tensor, is_discrete: Tensor | bool) -> None:
        """Write standardised columns (2N, C), the leading member on top."""
        paired = tested[js]
        columns[starts], columns[starts[paired] + half] = pooled[:N].T.float(), pooled[N:].T[paired].float()
        source[starts], source[starts[paired] + half] = js, js[paired]
        sign[starts] = torch.where(leads[js], 1, -1)
        discrete[starts] = is_discrete

    def pair(js: Tensor) -> Tensor:
        own, other = X[:, js].T, torch.where(tested[js, None], X_tilde[:, js].T, X[:, js].T)
        lead = leads[js, None]
        return torch.cat([torch.where(lead, own, other), torch.where(lead, other, own)], 1).contiguous().T

    for js in (widths == 1).nonzero()[:, 0].split(CHUNK):
        pooled = pair(js)
        few = _few_valued(pooled, FEW_VALUES if scaling == "normal_scores" else 2)
        place(
            js, first[js], standardise_(normal_scores(pooled) if scaling == "normal_scores" else pooled), few
        )
    blocks = []
    for j in (widths > 1).nonzero():
        codes = torch.arange(int(widths[j]), device=X.device)
        place(j.expand(len(codes)), first[j] + codes, standardise_((pair(j) == codes).double()), True)
        blocks += [(first[j] + codes + shift).tolist() for shift in ((0, half) if tested[j] else (0,))]
    sign[half : 2 * half], discrete[half : 2 * half] = -sign[:half], discrete[:half]
    return Design(columns.T, source, groups[source], sign, blocks, discrete, identical)


def _originals_lead(
    X: Tensor, X_tilde: Tensor, groups: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """By column, whether the original goes first: the sign of a random projection of its group's difference."""
    down = torch.randn(len(X), generator=generator, dtype=torch.float64).to(X.device)
    across = torch.randn(X.shape[1], generator=generator, dtype=torch.float64)
    projections, differs = [], []
    for own, other in zip(X.split(CHUNK, 1), X_tilde.split(CHUNK, 1), strict=True):
        difference = (own - other).T.contiguous()
        projections.append((difference * down).sum(1))
        differs.append(difference.any(1))
    label = groups.cpu() + 1  # on the CPU, where sums are taken in a fixed order
    by_group = label.bincount(torch.cat(projections).cpu() * across)
    identical = label.bincount(torch.cat(differs).cpu().double())[1:] == 0
    return ((by_group[label] >= 0) | (label == 0)).to(X.device), identical.to(X.device)


def _few_valued(pooled: Tensor, most: int) -> Tensor:
    few = (pooled[:256].sort(0).values.diff(dim=0) != 0).sum(0) < most  # a glance settles most columns
    for place in few.nonzero()[:, 0].tolist():
        few[place] = len(pooled[:, place].unique()) <= most
    return few
