"""knockpy's feature statistics as statistics of the blinded design."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cpf_torch.errors import InputError, require
from cpf_torch.knockoffs.blinding import Layout
from cpf_torch.outcomes import Outcome

SUPPORTED = ("continuous", "binary")


class KnockpyStatistic:
    """A statistic of knockpy's, for `select(statistic=...)`, with a continuous or binary outcome.

    knockpy is shown the two members of each pair in their blinded order. Its W is credited to the member
    that it favours. It does not see the adjustment covariates, which costs power but not FDR control.

    Args:
        statistic: A name that `knockpy.KnockoffFilter` takes as `fstat`, such as "mlr", "deeppink",
            "randomforest" or "lasso"; or an instance of one of its statistics, of which a copy is fitted.
        options: Passed on to the statistic's `fit`.

    Raises:
        InputError: If knockpy is not installed or has no such statistic; and when it is called, for an
            outcome or a design that knockpy cannot fit.

    References:
        Spector A, Janson L (2022). Powerful knockoffs via minimizing reconstructability. Annals of
        Statistics 50, 252-276.

    Examples:
        >>> import numpy as np, cpf_torch
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 6))
        >>> result = cpf_torch.select(X, X[:, 2] + rng.normal(size=200), statistic=KnockpyStatistic("lasso"))
        >>> int(result.W.argmax())
        2
    """

    def __init__(self, statistic: object = "lasso", **options: Any) -> None:
        if isinstance(statistic, str):
            require("knockpy", "benchmark")
            from knockpy import KnockoffFilter

            try:
                statistic = KnockoffFilter(fstat=statistic).fstat
            except ValueError as error:
                raise InputError(f"knockpy has no statistic {statistic!r}: {error}") from None
        if not hasattr(statistic, "fit"):
            raise InputError(f"statistic must be one of knockpy's, or its name, not {statistic!r}.")
        self.statistic: Any = statistic
        self.options = options
        self.name = type(statistic).__name__
        self.description = f"knockpy's {self.name}"

    def __call__(self, Z: Tensor, outcome: Outcome, layout: Layout) -> Tensor:
        if outcome.kind not in SUPPORTED:
            raise InputError(f"knockpy's statistics need a continuous or binary outcome, not {outcome.kind}.")
        if outcome.weights is not None:
            raise InputError("knockpy's statistics cannot take weights.")
        halves = Z[:, : 2 * layout.pairs].cpu().double().chunk(2, dim=1)
        first, second = (half.contiguous().numpy() for half in halves)  # its compiled code needs C order
        y = outcome.targets[0].cpu().double().numpy()
        group = layout.group[: layout.pairs].cpu()
        # knockpy numbers its groups from 1, and returns one W for each.
        statistic = copy.deepcopy(self.statistic)
        W = statistic.fit(X=first, Xk=second, y=y, groups=group.numpy() + 1, **self.options)
        share = torch.from_numpy(np.asarray(W, dtype=np.float64))[group] / group.bincount()[group]
        adjustment = share.new_zeros(Z.shape[1] - 2 * layout.pairs)
        return torch.cat([share.clamp(min=0), (-share).clamp(min=0), adjustment])
