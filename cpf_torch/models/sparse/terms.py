"""SparseNet's fit, as the record of terms that the tests of significance take."""

import math

import numpy as np
from torch import Tensor

from cpf_torch.models.sparse.clustered import independent_fit
from cpf_torch.models.sparse.prior import Prior
from cpf_torch.outcomes import Outcome
from cpf_torch.regression.bases import MAX_FACTORS, NO_FACTOR
from cpf_torch.regression.columns import two_valued
from cpf_torch.regression.terms import FittedTerms


def sparse_terms(z: Tensor, outcome: Outcome, progress: bool) -> FittedTerms:
    """Fit standardised inputs `z` (N, inputs)."""
    fit = independent_fit(z, outcome, ~two_valued(z))
    # The best of p noise columns explains about 2 log(p) / N of the variance. With room for more such terms than
    # would explain it all, the noise level falls, more noise is fitted, and the tests then take it for signal.
    fit.prior = Prior(z, most_faint_effects=len(z) / (2 * math.log(z.shape[1] + 1)))
    fit.run(progress)
    terms, curves = fit.term_values(), len(fit.chosen)
    factors = np.full((len(terms), MAX_FACTORS), NO_FACTOR)
    factors[:curves, -1] = 2 * fit.chosen.numpy()
    factors[curves:] = np.reshape(list(fit.products), (-1, MAX_FACTORS))
    return FittedTerms(fit.eta(), terms, factors, fit.likelihood)
