"""What every knockoff sampler offers, and the checks on its input."""

from collections.abc import Sequence
from typing import Generic, Protocol, TypeAlias, TypeVar, cast, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from cpf_torch._utils.checks import MAX_WIDTH, whole_number
from cpf_torch._utils.devices import cpu_by_default
from cpf_torch._utils.spelling import option
from cpf_torch.errors import InputError
from cpf_torch.knockoffs.tables import DenseTable, Encoded, encode

Kind = TypeVar("Kind", bound=DenseTable)  # the kind of table that goes in, and comes out
Seed: TypeAlias = int | torch.Generator
Labels: TypeAlias = Tensor | np.ndarray | Sequence[int]

ADJUST = -1  # the group label of a column that is conditioned on and never tested
MOST_AT_ONCE = (
    10_000  # columns that are drawn in one piece: a few dense matrices of their pairs must fit in memory
)
LIMITS = {  # what a sampler's `refuses` may hold
    "categories": "categories of three or more levels",
    "groups": "groups of columns",
    "adjustment": "adjustment covariates",
    "clusters": "clusters of rows",
}


class FittedSampler(Protocol):
    """A sampler that has seen X. `description` is a clause for a methods paragraph.

    It may also have `warnings`, a list of sentences that `select` puts in its result.

    Examples:
        >>> from cpf_torch.knockoffs import SequentialSampler
        >>> fitted = SequentialSampler().fit(torch.from_numpy(np.random.default_rng(0).gamma(2, size=(100, 3))))
        >>> fitted.name, fitted.draw(torch.Generator().manual_seed(1)).shape
        ('sequential', torch.Size([100, 3]))
    """

    name: str
    description: str

    def draw(self, generator: torch.Generator) -> Tensor:
        """One knockoff matrix with the shape, coding and device of X. `generator` lives on the CPU."""


@runtime_checkable
class Sampler(Protocol):
    """A way to draw knockoffs. Fitting leaves the sampler itself unchanged.

    It may also have `refuses`: which of "categories", "groups", "adjustment" and "clusters" it cannot take.

    Examples:
        >>> class Shuffled:  # valid only if the columns are independent
        ...     name, description = "shuffled", "each column in random order"
        ...     def fit(self, X, levels=None, groups=None):
        ...         fitted = Shuffled()
        ...         fitted.draw = lambda generator: X.gather(0, torch.rand(X.shape, generator=generator).argsort(0))
        ...         return fitted
        >>> isinstance(Shuffled(), Sampler)
        True
    """

    def fit(self, X: Tensor, levels: list[int] | None = None, groups: Tensor | None = None) -> FittedSampler:
        """Learn the distribution of X (N, p).

        `levels[j]` is 0 for a numeric column and L for codes 0..L-1. `groups` (p,) labels the sets of
        columns that are swapped together, with -1 for adjustment covariates.
        """


class BaseFitted(Generic[Kind]):
    """What the fitted samplers of this package share. A subclass gives `_draw`."""

    name: str
    description: str
    warnings: Sequence[str] = ()  # faults of the fit, which `select` puts in its result
    source_table: Encoded | None = None

    @cpu_by_default()
    def draw(self, generator: Seed = 0, *, seed: int | None = None) -> Kind:
        """One set of knockoffs, as the kind of table that was fitted. Give a seed or a CPU generator."""
        X_tilde = self._draw(as_generator(generator if seed is None else seed))
        return cast(Kind, X_tilde if self.source_table is None else self.source_table.restore(X_tilde))

    def _draw(self, generator: torch.Generator) -> Tensor:
        raise NotImplementedError


class BaseSampler:
    """What the samplers of this package share: tables as input, and checks. A subclass gives `_fit`."""

    title: str  # what messages call it
    refuses: frozenset[str] = frozenset()  # keys of LIMITS
    most_columns = MOST_AT_ONCE

    @cpu_by_default()
    def fit(self, X: Kind, levels: list[int] | None = None, groups: Labels | None = None) -> BaseFitted[Kind]:
        """Learn the distribution of X, a DataFrame, array or tensor without gaps.

        `levels` and `groups` are as in `Sampler.fit`. By default, columns of labels are categories.

        Returns:
            An object whose `draw(seed)` gives knockoffs as the same kind of table.

        Raises:
            InputError: If a column has gaps or is constant, or X needs something that the sampler refuses.
        """
        table, levels, groups = self._checked(X, levels, groups)
        fitted = self._fit(table.values.double(), levels, groups)
        fitted.source_table = None if isinstance(X, Tensor) else table
        return fitted

    def _checked(
        self, X: DenseTable, levels: list[int] | None, groups: Labels | None
    ) -> tuple[Encoded, list[int], Tensor]:
        table = encode(X)
        levels, groups = column_layout(table.values, table.levels if levels is None else levels, groups)
        check_covariates(table.values, levels, list(getattr(X, "columns", ())))
        self._check_width(regression_width(levels))
        tested = groups[groups != ADJUST].tolist()
        needs = {
            "categories": max(levels) > 2,
            "groups": len(set(tested)) < len(tested),
            "adjustment": len(tested) < len(groups),
        }
        for need in filter(needs.get, needs):
            check_supported(self, need)
        return table, levels, groups

    def _check_width(self, width: int) -> None:
        if width > self.most_columns:
            advice = "Keep fewer, chosen without the outcome (say, those of highest variance)."
            if width <= MAX_WIDTH:
                advice = (
                    "select and make_knockoffs take more, in blocks, with the default, sequential and Gaussian "
                    "samplers, if no covariance is given and no group is as large."
                )
            raise InputError(
                f"Knockoffs can be drawn for at most {self.most_columns:,} columns at once, counting each level "
                f"of a category, and X has {width:,}. {advice}"
            )

    def _fit(self, X: Tensor, levels: list[int], groups: Tensor) -> BaseFitted:
        """X is checked and in float64, and `groups` is on its device."""
        raise NotImplementedError


def check_supported(sampler: object, need: str, wording: str | None = None) -> None:
    """Raise if `sampler` refuses `need`, a key of LIMITS. `wording` says what needs it, in the user's terms."""
    if need in getattr(sampler, "refuses", ()):
        title = getattr(sampler, "title", type(sampler).__name__)
        raise InputError(
            f"{title} cannot take {wording or LIMITS[need]}. The default, {option('knockoffs', 'auto')}, can."
        )


def as_generator(seed: Seed, purpose: str = "knockoffs") -> torch.Generator:
    """A seed is scrambled, since knockoffs drawn with the very numbers that simulated X would be invalid."""
    if not isinstance(seed, int | np.integer) and hasattr(seed, "manual_seed"):
        return seed
    entropy = [whole_number("seed", seed, 0), int.from_bytes(purpose.encode()), 0]
    return torch.Generator().manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))


def numpy_generator(generator: torch.Generator) -> np.random.Generator:
    """A NumPy generator that is seeded from a torch one."""
    return np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))


def column_layout(X: Tensor, levels: list[int] | None, groups: Labels | None) -> tuple[list[int], Tensor]:
    """Levels and groups with their defaults filled in: all numeric, each column alone."""
    if X.ndim != 2 or X.shape[0] < 2 or X.shape[1] < 1:
        raise InputError(f"X must be a matrix with two rows or more, but has shape {tuple(X.shape)}.")
    p = X.shape[1]
    levels = [0] * p if levels is None else [int(count) for count in levels]
    if not isinstance(groups, Tensor):
        try:
            groups = torch.from_numpy(np.arange(p) if groups is None else np.array(groups, dtype=np.int64))
        except (TypeError, ValueError):
            raise InputError("groups must hold a whole number for each column of X: its group.") from None
    if len(levels) != p or groups.shape != (p,):
        raise InputError(f"levels and groups need one entry for each of the {p} columns of X.")
    return levels, groups.to(X.device, torch.long)


def check_covariates(X: Tensor, levels: list[int], names: Sequence[object] = ()) -> None:
    """Refuse what no sampler can model."""
    low, high = X.amin(0), X.amax(0)
    for faulty, fault in (
        (~(low.isfinite() & high.isfinite()), "has missing or infinite values: fill them in first"),
        (low == high, "is constant: drop it"),
    ):
        if faulty.any():
            place = int(faulty.nonzero()[0])
            advice = ", or use make_knockoffs, which takes gaps and constants" if names else ""
            raise InputError(f"Column {names[place] if names else place!r} of X {fault}{advice}.")


def regression_width(levels: list[int]) -> int:
    """The number of columns, counting all but one level of a category."""
    return sum(max(1, count - 1) for count in levels)


def group_members(groups: Tensor) -> list[Tensor]:
    """The column positions of each tested group, in the order of the labels."""
    labels, order = groups.sort(stable=True)
    names, sizes = labels.unique_consecutive(return_counts=True)
    members = order.split(sizes.tolist())
    return [columns for name, columns in zip(names.tolist(), members, strict=True) if name != ADJUST]


def standard_normal(shape: tuple[int, ...], generator: torch.Generator, like: Tensor) -> Tensor:
    """Noise from a CPU generator, so that a seed gives the same knockoffs on every device."""
    noise = torch.randn(shape, generator=generator, dtype=torch.float32)  # float64 is slow
    return noise.to(like)
