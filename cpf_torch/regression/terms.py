"""A fitted model as a sum of terms, which is all that the tests of significance know of it."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from cpf_torch.outcomes import Outcome


@dataclass(frozen=True, eq=False)
class FittedTerms:
    """Any model that is a sum of curves and products of its inputs can supply this."""

    eta: Tensor  # (N, outputs): the whole fit
    terms: Tensor  # (T, outputs, N), each with mean 0
    factors: np.ndarray  # (T, MAX_FACTORS), as in `bases.factor_values`. A curve has only the last
    likelihood: Outcome  # with any noise level or design effect as the fit estimated it
