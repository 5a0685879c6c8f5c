"""An outcome's rows: their values and design, and the ways to split them."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch.cells import as_series, read_numbers
from cpf_torch.errors import InputError, Remarks
from cpf_torch.outcomes.design import design_column, read_clusters, read_weights, scaled_weights
from cpf_torch.outcomes.study_design import StudyDesign


def design_field(name: str) -> Any:
    """An attribute that stands for a field of the outcome's `design`."""

    def write(outcome: "OutcomeRows", value: Any) -> None:
        outcome.design = replace(outcome.design, **{name: value})

    return property(lambda outcome: getattr(outcome.design, name), write)


class OutcomeRows:
    """The half of an `Outcome` that needs no likelihood."""

    name: str  # for messages
    title: str  # for reports: the column's own name, where it has one
    target_names: ClassVar[tuple[str, ...]] = ("y",)
    targets: tuple[Tensor, ...]  # what follows x in a training batch
    observed: np.ndarray  # which of the input's rows have an outcome, and so are in `targets`
    gaps: list[str]  # the arguments that have missing values
    uninformative: int = 0  # how many complete rows are not `observed`, since they say nothing
    index: pd.Index | None  # the input's row labels, to catch tables in different orders
    wild_rows: Sequence[int] = ()  # those whose values lie absurdly far from all others
    remarks = Remarks()  # on how the input was read
    design = StudyDesign()
    takes_weights: ClassVar[bool] = False
    _cached: ClassVar[tuple[str, ...]] = ()  # attributes that belong to these very rows and this design
    weights: Tensor | None = design_field("weights")
    clusters: Tensor | None = design_field("clusters")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled each part of the design as an attribute, which now writes to `design`."""
        for name, value in state.items():
            setattr(self, name, value)

    def read(self, y: ArrayLike | Tensor) -> Tensor:
        """For a constructor: the numbers in `y` as float64, less the missing ones. It notes which those were."""
        column, self.name = as_series(y, "y")
        numbers, notices = read_numbers(column, self.name)
        self.remarks = Remarks(notices)
        return self._keep_observed(y, {self.name: numbers})[0]

    def _keep_observed(
        self, source: Any, columns: dict[str, np.ndarray], uninformative: np.ndarray | None = None
    ) -> list[Tensor]:
        """Record which rows are complete and not in the mask `uninformative`, and return those of each column."""
        if len({len(values) for values in columns.values()}) > 1:
            lengths = " and ".join(f"{name} has {len(values)} rows" for name, values in columns.items())
            raise InputError(f"The lengths differ: {lengths}.")
        for name, values in columns.items():
            if np.isinf(values).any():
                raise InputError(f"{name} is infinite in row {np.isinf(values).argmax() + 1}.")
        self.index = source.index if isinstance(source, pd.Series | pd.DataFrame) else None
        label = getattr(source, "name", None)
        self.title = self.name if label is None else str(label)
        self.gaps = [name for name, values in columns.items() if np.isnan(values).any()]
        self.observed = ~np.isnan(np.stack(list(columns.values()))).any(axis=0)
        if uninformative is not None:
            self.uninformative = int((self.observed & uninformative).sum())
            self.observed &= ~uninformative
        if not self.observed.any():
            raise InputError(f"No row has a value for {' and '.join(columns)}.")
        return [torch.tensor(values[self.observed]) for values in columns.values()]

    def __len__(self) -> int:
        return len(self.targets[0])

    # scikit-learn splits an outcome with X through `shape` and indexing. It is no sequence, though.
    __iter__: ClassVar[None] = None

    @property
    def shape(self) -> tuple[int]:
        """The rows of the input, those without an outcome too."""
        return (len(self.observed),)

    @cpu_by_default()
    def __getitem__(self, rows: Any) -> Self:
        """The outcome of these rows of the input: positions, a slice or a mask."""
        chosen = np.arange(len(self.observed))[rows]
        if chosen.ndim != 1:
            raise TypeError("An outcome takes a list of positions, a slice or a mask.")
        observed = self.observed[chosen]
        own = torch.from_numpy(self.observed.cumsum()[chosen[observed]] - 1)
        try:
            other = self.restricted(own)
        except InputError:  # nothing could be fitted to them, but a fit may still be scored on them
            other = self.subset(own)
        other.observed, other.gaps = observed, [] if observed.all() else self.gaps
        other.index = None if self.index is None else self.index[chosen]
        return other

    @property
    def design_parts(self) -> tuple[str, ...]:
        """The parts of `design` that are in use, such as "cluster" and "weights"."""
        return tuple(self.design.parts)

    @property
    def n_clusters(self) -> int:
        """The number of independent units: clusters, or else rows."""
        return self.design.n_clusters or len(self)

    @cpu_by_default()
    def with_design(self, *, cluster: Any = None, weights: Any = None) -> Self:
        """A copy with a cluster label, a weight or both for each of its `len(self)` rows.

        Equal weights, and clusters of one row each, are the same as none.

        Raises:
            InputError: If a value is missing, a weight is negative, or the outcome takes no weights.

        >>> from cpf_torch import Continuous
        >>> Continuous([1.0, 2.0, 4.0]).with_design(cluster=["a", "a", "b"], weights=[5, 5, 5]).design_parts
        ('cluster',)
        """
        clusters, row_weights, every = self.clusters, self.weights, np.ones(len(self), dtype=bool)
        if cluster is not None:
            codes = read_clusters(*design_column(cluster, "cluster", len(self), None), every)
            clusters = torch.from_numpy(codes) if codes.max() + 1 < len(self) else None
        if weights is not None:
            scaled = scaled_weights(read_weights(*design_column(weights, "weights", len(self), None), every))
            row_weights = None if scaled is None else torch.from_numpy(scaled)
        return self.with_rows_design(clusters, row_weights)

    def with_rows_design(self, clusters: Tensor | None, weights: Tensor | None) -> Self:
        """A copy with just these `clusters` and `weights`, which are already coded and scaled."""
        return self.under(replace(self.design, clusters=clusters, weights=weights))

    def under(self, design: StudyDesign) -> Self:
        """The same rows with another design."""
        if not self.takes_weights:
            if design.weights is not None:
                raise InputError(f"The outcome type {type(self).__name__} cannot take weights.")
            design = replace(design, weights=self.weights)  # a subclass may have weights of its own
        other = self._copy()
        other.design = design.to(self.targets[0].device)
        return other

    def tempered(self, factor: float) -> Self:
        """The same outcome with its log likelihood times `factor`, as when rows repeat each other's evidence."""
        other = self._copy()
        other.weights = factor * self.row_weights()
        return other

    def row_weights(self) -> Tensor:
        """(N,): the weights, or ones."""
        return torch.ones_like(self.targets[0], dtype=torch.float64) if self.weights is None else self.weights

    def _weighted(self, values: Tensor) -> Tensor:
        """(N, ...) values times their rows' weights."""
        return values if self.weights is None else values * self.weights.view(-1, *[1] * (values.ndim - 1))

    def _average(self, values: Tensor) -> Tensor:
        """The weighted mean of (N, ...) values over the rows."""
        return values.mean(0) if self.weights is None else self._weighted(values).sum(0) / self.weights.sum()

    def _copy(self) -> Self:
        other = copy.copy(self)
        for name in self._cached:
            vars(other).pop(name, None)
        return other

    def of_rows(self, targets: Sequence[Tensor], design: StudyDesign) -> Self:
        """The outcome of other rows, with this one's scale, classes, causes and parameters."""
        other = self._copy()
        other.targets, other.design = tuple(targets), design
        other.observed, other.gaps, other.index = np.ones(len(other), dtype=bool), [], None
        return other

    def subset(self, rows: Tensor) -> Self:
        """The outcome of some rows. Its scale, classes, causes, strata and weights stay those of the whole."""
        rows = rows.to(self.targets[0].device)
        return self.of_rows([target[rows] for target in self.targets], self.design.subset(rows))

    def restricted(self, rows: Tensor) -> Self:
        """The outcome as if the input had held these rows alone. Raises InputError if they leave nothing to fit."""
        return self.subset(rows)

    def to(self, device: torch.device | str) -> Self:
        """The outcome on another device."""
        return self.of_rows([target.to(device) for target in self.targets], self.design.to(device))

    @property
    def of_interest(self) -> Tensor:
        """(N,): the rows that have a term in the likelihood: those with an event, or else all."""
        return torch.ones_like(self.targets[0], dtype=torch.bool)

    def split_labels(self) -> Tensor:
        """(N,): labels that a split should keep in proportion, such as classes."""
        return torch.zeros_like(self.targets[0], dtype=torch.long)

    strata = split_labels  # its name in earlier releases

    def _units(self) -> Tensor:
        """Each row's cluster or matched set, or its own number. On the CPU."""
        return torch.arange(len(self)) if self.design.units is None else self.design.units.cpu()

    def _shuffled_units(self, generator: torch.Generator) -> Tensor:
        """The clusters, or the rows, in random order within each class or kind of event."""
        labels, units = self.split_labels().cpu(), self._units()
        if self.design.units is not None:  # a patient counts by the event that ends their rows
            labels = labels.new_zeros(int(units.max()) + 1).scatter_reduce(0, units, labels, "amax")
        shuffled = torch.randperm(len(labels), generator=generator)
        return shuffled[labels[shuffled].argsort(stable=True)]

    @cpu_by_default()
    def folds(self, count: int, generator: torch.Generator) -> Tensor:
        """A fold number for each row, with clusters whole and classes or events spread evenly. On the CPU."""
        return (self._shuffled_units(generator).argsort() % count)[self._units()]

    @cpu_by_default()
    def hold_out(self, fraction: float, generator: torch.Generator) -> Tensor:
        """A mask of that share of the rows or clusters, with classes or events in proportion. On the CPU."""
        units = self._shuffled_units(generator)
        count = round(fraction * len(units))
        if self.design.units is not None and 0 < fraction < 1:
            count = min(max(count, 1), len(units) - 1)
        mask = torch.zeros(len(units), dtype=torch.bool)
        mask[units[(2 * torch.arange(count) + 1) * len(units) // (2 * count)]] = True
        return mask[self._units()]

    @cpu_by_default()
    def resample(self, generator: torch.Generator) -> Tensor:
        """The rows of a bootstrap sample, which draws whole clusters with replacement. On the CPU."""
        count = int(self._units().max()) + 1
        times_drawn = torch.randint(count, (count,), generator=generator).bincount(minlength=count)
        return torch.repeat_interleave(times_drawn[self._units()])

    def cluster_sums(self, values: Tensor, dim: int = 0) -> Tensor:
        return self.design.cluster_sums(values, dim)
