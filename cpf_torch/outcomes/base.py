"""What every outcome type provides."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from cpf_torch.errors import InputError

Times = Sequence[float] | Tensor | str | None


class Outcome(ABC):
    """An outcome with its likelihood, its prediction M and its measures of fit.

    Models give `eta`, of shape (N, n_outputs): a standardised mean, logits or a log hazard ratio.
    Rows without an outcome are left out of `targets`; `observed` says which rows of the input remain.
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

    def _with(self, targets: Sequence[Tensor]) -> Self:
        other = copy.copy(self)
        other.__dict__.pop("risk_sets", None)  # cached for the old rows
        other.targets = tuple(targets)
        other.observed, other.gaps, other.index = np.ones(len(other), dtype=bool), [], None
        return other

    def subset(self, rows: Tensor) -> Self:
        """The outcome of some rows. Its scale, classes and causes stay those of the whole."""
        return self._with([target[rows.to(target.device)] for target in self.targets])

    def to(self, device: torch.device | str) -> Self:
        """The outcome on another device."""
        return self._with([target.to(device) for target in self.targets])

    def strata(self) -> Tensor:
        """Labels that a split should keep in proportion."""
        return torch.zeros_like(self.targets[0], dtype=torch.long)

    def folds(self, count: int, generator: torch.Generator) -> Tensor:
        """A fold number for each row, with classes or events spread evenly. On the CPU."""
        shuffled = torch.randperm(len(self), generator=generator)
        by_stratum = shuffled[self.strata().cpu()[shuffled].argsort(stable=True)]
        return by_stratum.argsort() % count

    def hold_out(self, fraction: float, generator: torch.Generator) -> Tensor:
        """A mask of that share of the rows, with classes or events in proportion. On the CPU."""
        rows, count = len(self), round(fraction * len(self))
        by_stratum = self.folds(rows, generator).argsort()
        mask = torch.zeros(rows, dtype=torch.bool)
        mask[by_stratum[(2 * torch.arange(count) + 1) * rows // (2 * count)]] = True
        return mask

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
            blocks.append(centred.T @ centred)
        return torch.stack(blocks)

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
