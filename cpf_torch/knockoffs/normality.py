"""D'Agostino and Pearson's test of normality. It is written out since importing scipy.stats takes a second."""

from itertools import combinations_with_replacement

import numpy as np
from scipy.special import chdtri

CLEAR_SKEW = 5.0  # standard deviations of a chi-squared statistic


def passes_for_normal(sample: np.ndarray, level: float) -> bool:
    """Whether no column of `sample` (N, p) is far from normal, and the columns on the whole are not a little."""
    evidence, p = omnibus_statistic(sample), sample.shape[1]
    # The bounds are widened, since the statistic nears its chi-square only slowly in the far tails.
    return bool(evidence.max() < 1.5 * chdtri(2, level / p) and evidence.sum() < 1.1 * chdtri(2 * p, level))


def omnibus_statistic(sample: np.ndarray) -> np.ndarray:
    """For each column, K^2: chi-square on 2 degrees of freedom if it is normal. It needs 20 rows."""
    centred = sample - sample.mean(0)
    squares = centred * centred
    variance = squares.mean(0)
    skewness = (squares * centred).mean(0) / variance**1.5
    kurtosis = (squares * squares).mean(0) / variance**2
    return _skewness_z(skewness, len(sample)) ** 2 + _kurtosis_z(kurtosis, len(sample)) ** 2


def _skewness_z(skewness: np.ndarray, n: int) -> np.ndarray:
    """D'Agostino (1970): Johnson's S_U curve with the statistic's own variance and kurtosis."""
    standardised = skewness * ((n + 1) * (n + 3) / (6 * (n - 2))) ** 0.5
    own_kurtosis = 3 * (n * n + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    w_squared = (2 * (own_kurtosis - 1)) ** 0.5 - 1
    return np.arcsinh(standardised * ((w_squared - 1) / 2) ** 0.5) / (np.log(w_squared) / 2) ** 0.5


def _kurtosis_z(kurtosis: np.ndarray, n: int) -> np.ndarray:
    """Anscombe and Glynn (1983): a reciprocal chi-square with the statistic's skewness, then its cube root."""
    mean, variance = 3 * (n - 1) / (n + 1), 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    standardised = (kurtosis - mean) / variance**0.5
    own_skewness = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    own_skewness *= (6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3))) ** 0.5
    freedom = 6 + 8 / own_skewness * (2 / own_skewness + (1 + 4 / own_skewness**2) ** 0.5)
    chi_square = (1 - 2 / freedom) / (1 + standardised * (2 / (freedom - 4)) ** 0.5)
    return (1 - 2 / (9 * freedom) - np.cbrt(chi_square)) / (2 / (9 * freedom)) ** 0.5


def are_coskewed(scores: np.ndarray, clusters: np.ndarray | None = None) -> bool:
    """Whether a few columns of normal scores (N, p) clearly have mixed third moments, as no Gaussian copula has.

    This is Mardia's test of skewness without the cubes, so that independent columns pass, whatever their law.
    Each moment has its own standard error, by cluster, so that heavy tails and repeated rows pass too.
    """
    centred = scores - scores.mean(0)
    variances, directions = np.linalg.eigh(centred.T @ centred / len(centred))
    # The symmetric root leaves independent columns as they are. A direction without variance is dropped.
    root = directions * (variances > 1e-6) / np.sqrt(variances.clip(min=1e-6)) @ directions.T
    white, width = (root @ centred.T).astype(np.float32), len(root)
    moments = []
    for i, j in combinations_with_replacement(range(width), 2):
        product = white[i] * white[j]
        third = np.delete(white, i, axis=0) if i == j else white[j + 1 :]
        moments.append((product - product.mean()) * third)
    terms = np.vstack(moments)
    if clusters is not None:
        order = clusters.argsort(kind="stable")
        terms = np.add.reduceat(terms[:, order], np.unique(clusters[order], return_index=True)[1], axis=1)
    statistic = float((terms.sum(1) ** 2 / (np.vecdot(terms, terms) + 1e-6)).sum())
    return statistic > len(terms) + CLEAR_SKEW * (2 * len(terms)) ** 0.5
