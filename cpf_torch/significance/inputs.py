"""The columns of X as the tests see them: normal scores and indicators, with gaps filled by regression."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cpf_torch.regression.bases import expand, parabola
from cpf_torch.regression.columns import WIDE_CHUNK, normal_scores, standardise_
from cpf_torch.regression.imputation import filled

CHUNK = 32  # columns at a time, so that no whole float64 copy of the table is made
SAMPLE_ROWS = 4000  # enough to rank the columns by their correlation with one another
OWN_UNITS_ORDER = 4  # a line in own units adds to a curve about what its fourth function does


@dataclass(frozen=True, eq=False)
class Inputs:
    """One input for each numeric or binary column of X, and one for each level of a category."""

    z: Tensor  # (d, N) float32, with mean 0 and variance 1 over the rows that have a value
    X: Tensor  # (N, p), in its own units
    gaps: Tensor | None  # (p, N)
    source: Tensor  # (d,): the column of X
    curved: Tensor  # (d,): whether it has more than two values
    group: np.ndarray  # (d,): the tested group; negative for a column that is only conditioned on

    def __len__(self) -> int:
        return len(self.z)

    @property
    def rows(self) -> int:
        return self.z.shape[1]

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The inputs of each tested group."""
        order = np.argsort(self.group, kind="stable")
        starts = np.searchsorted(self.group[order], np.arange(self.group.max() + 1))
        return np.split(order, starts)[1:]

    @cached_property
    def sample_rows(self) -> slice:
        return slice(None, None, math.ceil(self.rows / SAMPLE_ROWS))

    @cached_property
    def sample(self) -> Tensor:
        """(d, n): evenly spaced rows of z, standardised again."""
        if self.gaps is None and self.rows <= SAMPLE_ROWS:  # a wide table has no room for a copy
            return self.z
        return standardise_(self.z[:, self.sample_rows].clone(memory_format=torch.contiguous_format).T).T

    def _measured(self, function: Callable[[slice], Tensor]) -> Tensor:
        """(d, n): a function of some of the inputs in `sample`, scaled so that a mean product is a correlation.

        Gaps are left out, as if they fell independently: filled values would overstate a correlation.
        """
        measured = torch.empty_like(self.sample)
        for start in range(0, len(self), WIDE_CHUNK):
            part = slice(start, start + WIDE_CHUNK)
            values = function(part)
            if self.gaps is None:
                measured[part] = standardise_(values.T).T
                continue
            known = ~self.gaps[:, self.sample_rows][self.source[part]]
            share = known.float().mean(1, keepdim=True).clamp(min=1 / known.shape[1])
            centred = (values - (values * known).mean(1, keepdim=True) / share) * known
            measured[part] = standardise_(centred.T).T / share.sqrt()
        return measured

    @cached_property
    def lines(self) -> Tensor:
        """(d, n): `sample`, scaled so that the mean product of two inputs is their correlation."""
        return self.sample if self.gaps is None else self._measured(self.sample.__getitem__)

    def parabolas(self) -> Tensor:
        """(d, n): the same of each input's parabola. It is zero for an input with two values."""
        return self._measured(lambda part: parabola(self.sample[part]) * self.curved[part, None])

    @cached_property
    def sample_squares(self) -> Tensor:
        return self.sample.square()

    def functions(self, chosen: Tensor, count: int) -> Tensor:
        """(..., count, N): the first functions of each input. Two values allow only a line."""
        z = self.z[chosen]
        values = expand(z, count).mT.contiguous() if count > 1 else z[..., None, :]
        values[..., 1:, :] *= self.curved[chosen][..., None, None]
        return values

    def missing(self, chosen: Tensor) -> Tensor | None:
        """(..., N): where each input was filled in."""
        return None if self.gaps is None else self.gaps[self.source[chosen]]

    def own_units(self, chosen: Tensor) -> Tensor:
        """(..., N): each input as a standardised line in its own units, and zero in its gaps."""
        values = self.X.T[self.source[chosen]]
        known = torch.ones_like(values[..., :1]) if (missing := self.missing(chosen)) is None else ~missing
        known = known.expand_as(values)
        values = (values - (values * known).sum(-1, keepdim=True) / known.sum(-1, keepdim=True)) * known
        spread = values.square().mean(-1, keepdim=True).sqrt()
        return values / spread.clamp(min=torch.finfo(values.dtype).tiny) * self.curved[chosen][..., None]

    def adjustment(self, chosen: Tensor, count: int) -> Tensor:
        """(..., functions, N): what adjusts for an effect of each input.

        Normal scores cannot follow an effect that is linear in a skewed column's own units, so that line is
        added. Rows in which the input was filled in get a line and a parabola of their own.
        """
        parts = [self.functions(chosen, count), self.own_units(chosen)[..., None, :]]
        if (missing := self.missing(chosen)) is not None:
            z = self.z[chosen].double()
            parts.append(torch.stack([torch.ones_like(z), z, z.square()], -2) * missing[..., None, :])
        return torch.cat(parts, -2)


def make_inputs(X: Tensor, missing: Tensor | None, levels: list[int], groups: Tensor) -> Inputs:
    """X is (N, p). What it holds where `missing` is set is not read, so no seed bears on the tests."""
    widths = np.array([count if count > 2 else 1 for count in levels])
    source, starts = np.repeat(np.arange(len(levels)), widths), widths.cumsum() - widths
    has_gaps = np.zeros(len(levels), bool) if missing is None else missing.any(0).cpu().numpy()
    z = X.new_zeros(len(source), len(X), dtype=torch.float32)
    plain = np.flatnonzero((widths == 1) & ~has_gaps)
    for columns, places in torch.from_numpy(np.stack([plain, starts[plain]])).to(X.device).split(CHUNK, 1):
        z[places] = standardise_(normal_scores(X[:, columns])).T.float()
    for j in np.flatnonzero((widths > 1) | has_gaps).tolist():
        known = slice(None) if missing is None or not has_gaps[j] else ~missing[:, j]
        values = X[known, j, None]
        codes = torch.arange(levels[j], device=X.device)
        scores = (values == codes).double() if widths[j] > 1 else normal_scores(values)
        z[starts[j] : starts[j] + widths[j], known] = standardise_(scores).T.float()

    on_device = torch.from_numpy(source).to(X.device)
    gaps = None if missing is None else missing.T.contiguous()
    curved = has_three_values(z, None if gaps is None else gaps[on_device])
    if gaps is not None:
        z = filled(z.cpu(), gaps.cpu()[source], source).to(X.device)
    return Inputs(z, X, gaps, on_device, curved, groups.cpu().numpy()[source])


def has_three_values(z: Tensor, gaps: Tensor | None = None) -> Tensor:
    """(d,): whether each row of z has more than two values, outside any gaps."""
    # A gap holds 0, the mean, which is never the least or the greatest value.
    between = (z > z.amin(1, keepdim=True)) & (z < z.amax(1, keepdim=True))
    return (between if gaps is None else between & ~gaps).any(1)
