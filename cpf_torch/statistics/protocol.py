"""What a knockoff statistic is: a map from the blinded design and the outcome to an importance a column."""

from dataclasses import dataclass
from typing import Protocol

from numpy.typing import ArrayLike
from torch import Tensor

from cpf_torch.outcomes import Outcome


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


class Statistic(Protocol):
    """What `select` takes as `statistic`: a function, or an object that can be called.

    It gets the blinded design Z, an (N, d) float32 tensor of standardised columns, and the outcome, whose
    `targets` are (y,) or (time, event). It returns d importances, where more is more important. W is the
    sum over a feature's columns less the sum over its knockoff's. A swap leaves Z as it is, so W flips its
    sign exactly, whatever the statistic does.

    A statistic with a parameter called `layout` is also given the `Layout` of Z. These attributes are optional:

    - `name` and `description`, for the report.
    - `scaling = "normal_scores"` asks for normal scores in place of standardised columns.
    - `pooling = "max"` makes W the larger of the two importances, signed by which is larger.
    - `sufficient = True` declares that it uses only Z'Z and Z'y, as fixed-X knockoffs require.

    Examples:
        >>> def correlation(Z, outcome):
        ...     y = outcome.targets[0].to(Z)
        ...     return (Z.T @ (y - y.mean())).abs()
    """

    def __call__(self, Z: Tensor, outcome: Outcome, /) -> Tensor | ArrayLike:
        """The importance of each column of Z."""
