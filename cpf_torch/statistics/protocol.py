"""What a knockoff statistic is: a map from the blinded design and the outcome to an importance a column."""

from typing import Protocol

from numpy.typing import ArrayLike
from torch import Tensor

from cpf_torch.outcomes import Outcome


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
