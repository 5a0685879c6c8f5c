"""What every outcome type provides."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from cpf_torch._utils.devices import cpu_by_default, gram, group_sums
from cpf_torch.errors import InputError
from cpf_torch.outcomes.design import design_column, read_clusters, read_weights, scaled_weights

Times = Sequence[float] | Tensor | str | None


class Outcome(ABC):
    """An outcome with its likelihood, its prediction M and its measures of fit.

    Models give `eta`, of shape (N, n_outputs): a standardised mean, logits or a log hazard ratio.
    Rows without an outcome are left out of `targets`; `observed` says which rows of the input remain.

    An outcome carries the study's design too. Every sum over rows takes the `weights`, and every split keeps
    the rows of one of the `clusters` together. A subclass that writes its own `loss` is given weights only if
    it sets `takes_weights`.
    """

    kind: str
    prediction: str  # what M is, in words
    has_intercept: ClassVar[bool] = True
    n_outputs: int = 1
    name: str  # for messages
    title: str  # for reports: the column's own name, where it has one
    targets: tuple[Tensor, ...]  # what follows x in a training batch
    observed: np.ndarray
    gaps: list[str]  # the arguments that have missing values
    index: pd.Index | None  # the input's row labels, to catch tables in different orders
    weights: Tensor | None = None  # (N,) float64. Those of the whole sum to its effective number of rows
    clusters: Tensor | None = None  # (N,) codes from 0, with none unused
    takes_weights: ClassVar[bool] = False
    # Each part of a design, and the attribute that holds its value for each row.
    _design: ClassVar[dict[str, str]] = {"cluster": "clusters", "weights": "weights"}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "loss" in vars(cls) and "takes_weights" not in vars(cls):
            cls.takes_weights = False

    def _keep_observed(self, source: Any, columns: dict[str, np.ndarray]) -> list[Tensor]:
        """Record which rows are complete, and return those rows of each column."""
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
        if not self.observed.any():
            raise InputError(f"No row has a value for {' and '.join(columns)}.")
        return [torch.tensor(values[self.observed]) for values in columns.values()]

    def __len__(self) -> int:
        return len(self.targets[0])

    @property
    def design_parts(self) -> tuple[str, ...]:
        """Which of "cluster", "weights", "entry" and "strata" are in use."""
        return tuple(part for part, name in self._design.items() if getattr(self, name) is not None)

    @property
    def n_clusters(self) -> int:
        """The number of independent units: clusters, or else rows."""
        return len(self) if self.clusters is None else int(self.clusters.max()) + 1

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
        if weights is not None and not self.takes_weights:
            raise InputError(f"The outcome type {type(self).__name__} cannot take weights.")
        other, device = self._copy(), self.targets[0].device
        other.clusters = None if clusters is None else clusters.to(device)
        if self.takes_weights:  # otherwise the name may be a subclass's own
            other.weights = None if weights is None else weights.to(device)
        return other

    def tempered(self, factor: float) -> Self:
        """The same outcome with its log likelihood times `factor`, as when rows repeat each other's evidence."""
        other = self._copy()
        other.weights = factor * self.row_weights()
        return other

    def row_weights(self) -> Tensor:
        """(N,): the weights, or ones."""
        return (
            self.targets[0].new_ones(len(self), dtype=torch.float64) if self.weights is None else self.weights
        )

    def _weighted(self, values: Tensor) -> Tensor:
        """(N, ...) values times their rows' weights."""
        return values if self.weights is None else values * self.weights.view(-1, *[1] * (values.ndim - 1))

    def _average(self, values: Tensor) -> Tensor:
        """The weighted mean of (N, ...) values over the rows."""
        return values.mean(0) if self.weights is None else self._weighted(values).sum(0) / self.weights.sum()

    def _copy(self) -> Self:
        other = copy.copy(self)
        other.__dict__.pop("risk_sets", None)  # cached for the old rows and design
        return other

    def _with(self, targets: Sequence[Tensor], move: Callable[[Tensor], Tensor] | None = None) -> Self:
        """The outcome of other rows. `move` takes the design's values along; without it, they are dropped."""
        other = self._copy()
        other.targets = tuple(targets)
        for name in self._design.values():
            if (values := getattr(self, name)) is not None:
                setattr(other, name, move(values) if move else None)
        other.observed, other.gaps, other.index = np.ones(len(other), dtype=bool), [], None
        return other

    def subset(self, rows: Tensor) -> Self:
        """The outcome of some rows. Its scale, classes, causes, strata and weights stay those of the whole."""
        rows = rows.to(self.targets[0].device)
        other = self._with([target[rows] for target in self.targets], lambda values: values[rows])
        if other.clusters is not None:
            other.clusters = other.clusters.unique(return_inverse=True)[1]
        return other

    def restricted(self, rows: Tensor) -> Self:
        """The outcome as if the input had held these rows alone. Raises InputError if they leave nothing to fit."""
        return self.subset(rows)

    def to(self, device: torch.device | str) -> Self:
        """The outcome on another device."""
        return self._with([target.to(device) for target in self.targets], lambda values: values.to(device))

    def strata(self) -> Tensor:
        """Labels that a split should keep in proportion. For the strata of a baseline hazard, see `stratum`."""
        return torch.zeros_like(self.targets[0], dtype=torch.long)

    def _units(self) -> Tensor:
        """Each row's cluster, or its own number. On the CPU."""
        return torch.arange(len(self)) if self.clusters is None else self.clusters.cpu()

    def _shuffled_units(self, generator: torch.Generator) -> Tensor:
        """The clusters, or the rows, in random order within each class or kind of event."""
        labels = self.strata().cpu()
        if self.clusters is not None:  # a patient counts by the event that ends their rows
            labels = labels.new_zeros(self.n_clusters).scatter_reduce(0, self._units(), labels, "amax")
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
        if self.clusters is not None and 0 < fraction < 1:
            count = min(max(count, 1), len(units) - 1)
        mask = torch.zeros(len(units), dtype=torch.bool)
        mask[units[(2 * torch.arange(count) + 1) * len(units) // (2 * count)]] = True
        return mask[self._units()]

    @cpu_by_default()
    def resample(self, generator: torch.Generator) -> Tensor:
        """The rows of a bootstrap sample, which draws whole clusters with replacement. On the CPU."""
        count = self.n_clusters
        times_drawn = torch.randint(count, (count,), generator=generator).bincount(minlength=count)
        return torch.repeat_interleave(times_drawn[self._units()])

    def cluster_sums(self, values: Tensor, dim: int = 0) -> Tensor:
        """The sums of `values` over each cluster's rows, along `dim`. Without clusters, `values` itself."""
        return values if self.clusters is None else group_sums(values, self.clusters, self.n_clusters, dim)

    def null_eta(self) -> Tensor:
        """The best constant eta, of shape (n_outputs,), in float64."""
        return self.targets[0].new_zeros(self.n_outputs, dtype=torch.float64)

    def noise_model(self, eta: Tensor, parameters: float = 0.0) -> "Outcome":
        """This outcome with its noise level estimated around `eta`, a fit that used so many `parameters`."""
        return self

    @abstractmethod
    def batch_loss(self, eta: Tensor, *targets: Tensor) -> Tensor:
        """The differentiable training loss of a batch."""

    @abstractmethod
    def loss(self, eta: Tensor) -> Tensor:
        """The negative log likelihood, summed over all rows, in float64."""

    @abstractmethod
    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of `loss` in eta and a non-negative curvature for each entry, shaped like eta."""

    def information(self, eta: Tensor, basis: Tensor) -> Tensor:
        """The Hessian of `loss` in the coefficients of `basis` (N, m), the intercept profiled out.

        Shape (n_outputs, m, m): terms across outputs are left out.
        """
        blocks = []
        for weight in self.derivatives(eta)[1].T.to(basis.dtype):
            centred = basis - weight @ basis / weight.sum()
            centred *= weight.sqrt()[:, None]
            blocks.append(gram(centred))
        return torch.stack(blocks)

    def working_information(self, eta: Tensor, basis: Tensor) -> Tensor:
        """`information`, or a close upper bound that is cheaper. It is for the steps of a fit."""
        return self.information(eta, basis)

    def score_residuals(self, eta: Tensor, basis: Tensor) -> Tensor:
        """(n_outputs, N, m) in float64: each row's part of the score, minus the gradient of `loss` in the
        coefficients of `basis` (N, m). The weights are included, and the intercept is profiled out.
        """
        gradient, curvature = self.derivatives(eta)
        centres = (curvature / curvature.sum(0)).T @ basis.double()
        return -gradient.T[..., None] * (basis.double() - centres[:, None])

    @abstractmethod
    def head(self, eta: Tensor, times: Times = None) -> nn.Module:
        """The map from eta to M. `eta` holds the fitted values of these rows, for a baseline hazard."""

    @abstractmethod
    def head_labels(self, times: Times = None) -> list[str]:
        """A name for each component of M."""

    @abstractmethod
    def metrics(self, eta: Tensor) -> dict[str, float]:
        """Measures of fit. The first is the one that models are compared on."""

    def score(self, eta: Tensor) -> float:
        """The first metric, signed so that more is better."""
        return next(iter(self.metrics(eta).values()))

    def eta_from(self, prediction: Tensor) -> Tensor:
        """eta from a foreign model's own prediction: a mean, class probabilities or a risk score."""
        return prediction

    @abstractmethod
    def summary(self) -> str:
        """A phrase that describes the outcome."""
