"""The mean of a missing value, given the rest of its row (regression calibration).

With a constant in the gap, a correlated column would stand in for the missing one, and seem to matter.
Knockoffs need real values and not means, so `knockoffs.missing` draws them.
"""

import numpy as np
import torch
from torch import Tensor

from cpf_torch.regression.nearest import WIDE, find_nearest

PREDICTORS = 8  # of a column with gaps. Each pattern of gaps among them has its own regression
CLEAR_CORRELATION = 3.0  # standard errors: chance reaches it for one column in 400
LEAST_EIGENVALUE = 0.02  # correlations that come from different rows need not be positive definite
MOST_HELPERS, ROWS_PER_HELPER = 10, 10  # so that a stored regression is small, and does not fit noise
CLEAR_HELPER = 2.0  # standard errors of a correlation
COLLINEAR = 1e-6  # the share of the largest singular value below which helpers repeat each other


def filled(z: Tensor, gaps: Tensor, source: np.ndarray) -> Tensor:
    """z with each gap set to its mean given the row's other values, as if the inputs were jointly normal."""
    means = z.clone()
    candidates = find_nearest(z).index if len(z) > WIDE else None
    for chosen in gaps.any(1).nonzero()[:, 0].split(256 if candidates is None else 32):
        pool = torch.arange(len(z)) if candidates is None else candidates[chosen].unique()
        values, absent = (z, gaps) if candidates is None else (z[pool], gaps[pool])
        counts = ((~gaps[chosen]).float() @ (~absent).float().T).clamp(min=1)
        evidence = (z[chosen] @ values.T).abs() / counts.sqrt()
        evidence[torch.from_numpy(source[chosen.numpy(), None] == source[pool.numpy()])] = 0
        nearest = evidence.topk(min(PREDICTORS, len(pool)), dim=1)
        for target, strengths, others in zip(chosen.tolist(), *nearest, strict=True):
            if len(predictors := pool[others[strengths > CLEAR_CORRELATION]]):
                means[target, gaps[target]] = _conditional_means(z, gaps, target, predictors)
    return means


def _conditional_means(z: Tensor, gaps: Tensor, target: int, predictors: Tensor) -> Tensor:
    """Of input `target`, in the rows where it is missing, given the predictors that each of those rows has."""
    chosen = torch.cat([predictors, torch.tensor([target])])
    values, present = z[chosen].double(), (~gaps[chosen]).double()
    sizes = values.square() @ present.T  # of each input, over the rows that it shares with another
    correlation = values @ values.T / (sizes * sizes.T).sqrt().clamp(min=1e-12)
    eigenvalues, directions = torch.linalg.eigh(correlation)
    correlation = directions * eigenvalues.clamp(min=LEAST_EIGENVALUE) @ directions.T

    rows = present[-1] == 0
    bits = 2 ** torch.arange(len(predictors))
    codes, pattern = (present[:-1, rows].T.long() * bits).sum(1).unique(return_inverse=True)
    usable = (codes[:, None] & bits > 0).double()  # (patterns, predictors)
    # An absent predictor gets a row and a column of the identity, and so a slope of zero.
    covariance = correlation[:-1, :-1] * usable[:, :, None] * usable[:, None] + (1 - usable).diag_embed()
    slopes = torch.linalg.solve(covariance, correlation[-1, :-1] * usable)
    return (slopes[pattern] * values[:-1, rows].T).sum(1).float()


def helper_regression(
    lines: np.ndarray, evidence: np.ndarray, known: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The columns of `lines` (N, m) that predict `values` (known rows, k), and their (1 + helpers, k) slopes.

    Unlike `filled`, it is one regression for every pattern of gaps, so a result can store it for new rows.
    `evidence` (m,) is each line's correlation with the values, in standard errors.
    """
    helpers = np.argsort(-evidence)[: min(MOST_HELPERS, len(values) // ROWS_PER_HELPER)]
    helpers = helpers[evidence[helpers] > CLEAR_HELPER]
    predictors = np.column_stack([np.ones(len(lines)), lines[:, helpers]])[known]
    return helpers, np.linalg.lstsq(predictors.T @ predictors, predictors.T @ values, rcond=COLLINEAR)[0]
