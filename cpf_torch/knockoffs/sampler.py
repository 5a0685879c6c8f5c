"""What every knockoff sampler offers, and the checks on its input."""

from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from cpf_torch.errors import InputError

ADJUST = -1  # the group label of a column that is conditioned on and never tested
MAX_WIDTH = 10_000  # a few dense width x width matrices must fit in memory


class FittedSampler(Protocol):
    """A sampler that has seen X. `description` is a clause for a methods paragraph."""

    name: str
    description: str

    def draw(self, generator: torch.Generator) -> Tensor:
        """One knockoff matrix with the shape, coding and device of X. `generator` lives on the CPU."""


@runtime_checkable
class Sampler(Protocol):
    """A way to draw knockoffs. Fitting leaves the sampler itself unchanged."""

    def fit(self, X: Tensor, levels: list[int] | None = None, groups: Tensor | None = None) -> FittedSampler:
        """Learn the distribution of X (N, p).

        `levels[j]` is 0 for a numeric column and L for codes 0..L-1. `groups` (p,) labels the sets of
        columns that are swapped together, with -1 for adjustment covariates.
        """


def column_layout(X: Tensor, levels: list[int] | None, groups: Tensor | None) -> tuple[list[int], Tensor]:
    """Levels and groups with their defaults filled in: all numeric, each column alone."""
    if X.ndim != 2 or X.shape[0] < 2 or X.shape[1] < 1:
        raise InputError(f"X must be a matrix with two rows or more, but has shape {tuple(X.shape)}.")
    p = X.shape[1]
    levels = [0] * p if levels is None else [int(count) for count in levels]
    groups = torch.arange(p) if groups is None else torch.as_tensor(groups)
    if len(levels) != p or groups.shape != (p,):
        raise InputError(f"levels and groups need one entry for each of the {p} columns of X.")
    return levels, groups.to(X.device, torch.long)


def check_covariates(X: Tensor, levels: list[int]) -> None:
    """Refuse what no sampler can model."""
    low, high = X.amin(0), X.amax(0)
    for faulty, fault in (
        (~(low.isfinite() & high.isfinite()), "has missing or infinite values: fill them in first"),
        (low == high, "is constant: drop it"),
    ):
        if faulty.any():
            raise InputError(f"Column {int(faulty.nonzero()[0])} of X {fault}.")
    width = sum(max(1, count - 1) for count in levels)
    if width > MAX_WIDTH:
        raise InputError(
            f"Knockoffs can be drawn for at most {MAX_WIDTH:,} columns, counting each level of a category, "
            f"and X has {width:,}. Keep fewer, chosen without the outcome (say, those of highest variance)."
        )


def group_members(groups: Tensor) -> list[Tensor]:
    """The column positions of each tested group, in the order of the labels."""
    labels, order = groups.sort(stable=True)
    names, sizes = labels.unique_consecutive(return_counts=True)
    members = order.split(sizes.tolist())
    return [columns for name, columns in zip(names.tolist(), members, strict=True) if name != ADJUST]


def standard_normal(shape: tuple[int, ...], generator: torch.Generator, like: Tensor) -> Tensor:
    """Noise from a CPU generator, so that a seed gives the same knockoffs on every device."""
    return torch.randn(shape, generator=generator, dtype=torch.float32).to(like)  # float32 is far quicker
