"""The types of the arguments of `select`."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from torch import Tensor, nn

from cpf_torch.knockoffs.sampler import Sampler
from cpf_torch.models.learners import Learner
from cpf_torch.tables.names import Name


class HasShape(Protocol):
    """A table of a library that need not be installed: a Polars frame, a SciPy sparse matrix or AnnData."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class Estimator(Protocol):
    """A scikit-learn estimator."""

    def get_params(self) -> dict[str, Any]: ...

    def fit(self, X: Any, y: Any) -> object: ...


Values: TypeAlias = pd.Series | np.ndarray | Tensor | Sequence[Hashable]
Table: TypeAlias = pd.DataFrame | np.ndarray | Tensor | HasShape | Sequence[Sequence[object]]
ByRow: TypeAlias = Name | Values | None  # a column of X, or one value for each row
Groups: TypeAlias = (
    str | Sequence[Sequence[Name]] | Mapping[Hashable, Hashable | Sequence[Name]] | Values | None
)
Knockoffs: TypeAlias = str | Sampler | pd.DataFrame | np.ndarray | Tensor
Model: TypeAlias = str | nn.Module | Callable[[int, int], nn.Module] | Estimator | Learner
