"""Fresh values for one column, given a linear index that predicts it. Each draw permutes the column.

`index` is what the other columns predict for the original, and `new_index` for the knockoff. They differ
only inside a group, whose earlier members have been drawn anew. All of this is small work, done in NumPy.
"""

import numpy as np
from scipy.special import expit

LEAST_WINDOW, WINDOWS = 12, 40
ROWS_PER_SLOPE = 4


def draw_ordered(
    score: np.ndarray, index: np.ndarray, new_index: np.ndarray, spread: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The rank of each row's knockoff, from its index plus the residual of a row with a similar index.

    Staying among similar rows keeps any curvature, skew, spread or share of zeros that goes with the index.
    `spread` is each row's own scale of residuals.
    """
    N = len(score)
    tie_break = 1e-9 * rng.standard_normal(N)
    shuffled = np.argsort(np.arange(N) + max(LEAST_WINDOW, N / WINDOWS) * rng.standard_normal(N))
    donors = np.empty(N, dtype=np.int64)
    order = np.argsort(index + tie_break)
    donors[np.argsort(new_index + tie_break)] = order[shuffled]
    drawn = new_index + ((score - index) / spread)[donors] * spread
    ranks = np.empty(N, dtype=np.int64)
    ranks[np.argsort(drawn + tie_break)] = np.arange(N)
    return ranks


def draw_levels(
    codes: np.ndarray,
    index: np.ndarray,
    new_index: np.ndarray,
    partners: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """New codes from 0, from indices (levels, N), or (1, N) for two levels. Every level keeps its count.

    The rarest level is set against the rest by a logistic fit, then the next among the rows that remain.
    The fit also takes as many of `partners` (K, N) as the level's count can bear.
    """
    counts = np.bincount(codes)
    *rarer, commonest = np.argsort(counts, kind="stable")
    drawn = np.full(len(codes), commonest)
    remaining, open_rows = np.ones(len(codes), dtype=bool), np.arange(len(codes))
    for done, level in enumerate(rarer):
        weights = np.zeros((2, len(index)))
        if len(index) == 1:
            weights[0] = 1
        else:  # the indices are of standardised indicators
            weights[0, level], weights[1, rarer[:done]] = 1, np.sqrt(counts[rarer[:done]] / len(codes))
        extra = partners[: counts[level] // ROWS_PER_SLOPE]
        slopes = _logistic(np.vstack([weights @ index, extra])[:, remaining], codes[remaining] == level)
        log_odds = (slopes @ np.vstack([weights @ new_index, extra]))[open_rows]
        log_odds += rng.logistic(size=len(open_rows))
        order = np.argsort(-log_odds)
        drawn[open_rows[order[: counts[level]]]] = level
        open_rows, remaining = open_rows[order[counts[level] :]], remaining & (codes != level)
    return drawn


def _logistic(features: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Slopes of a logistic regression. If the classes separate, they grow until the draw is a copy."""
    design = np.vstack([np.ones(len(y)), features])
    weights = np.array([np.log(y.mean() / (1 - y.mean())), *[0.0] * len(features)])
    signs = np.where(y, -1.0, 1.0)
    loss = np.logaddexp(0, signs * weights[0]).sum()
    for _ in range(30):
        probability = expit(weights @ design)
        hessian = (design * (probability * (1 - probability))) @ design.T + 1e-9 * np.eye(len(design))
        step = np.linalg.solve(hessian, design @ (y - probability))
        while (trial := np.logaddexp(0, signs * ((weights + step) @ design)).sum()) > loss + 1e-9:
            step /= 2
        weights, gain, loss = weights + step, loss - trial, trial
        if gain < 1e-2:
            break
    return weights[1:]
