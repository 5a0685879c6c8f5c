"""Fresh values for one column, given a linear index that predicts it. Each draw permutes the column.

`index` is what the other columns predict for the original, and `new_index` for the knockoff. They differ
only inside a group, whose earlier members have been drawn anew. All of this is small work, done in NumPy.
"""

import numpy as np
from scipy.special import expit

# A donor is about N / WINDOWS ranks of the index away, and no fewer than LEAST_WINDOW. A wider window blurs
# the shape of the conditional law; a narrower one too often returns a row its own residual.
LEAST_WINDOW, WINDOWS = 12, 40
ROWS_PER_SLOPE = 4  # of a level, for each partner in its logistic fit; with fewer, the classes separate


def draw_ordered(
    score: np.ndarray, index: np.ndarray, new_index: np.ndarray, spread: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The row whose value each row's knockoff takes, by predictive mean matching with local residual draws.

    A row gets its index plus the residual of a row with a similar index, which keeps any curvature, skew or
    share of zeros that goes with the index. `spread` is each row's own scale of residuals. The column's own
    values are then dealt out in the order of these draws.
    """
    N = len(score)
    tie_break, jitter = 1e-9 * rng.standard_normal(N), max(LEAST_WINDOW, N / WINDOWS) * rng.standard_normal(N)
    nearby_rank = (np.arange(N) + jitter).argsort()
    matches = np.empty(N, dtype=np.int64)
    matches[(new_index + tie_break).argsort()] = (index + tie_break).argsort()[nearby_rank]
    standardised_residual = (score - index) / spread
    drawn = new_index + standardised_residual[matches] * spread
    donors = np.empty(N, dtype=np.int64)
    donors[(drawn + tie_break).argsort()] = score.argsort()
    return donors


def draw_levels(
    indicators: np.ndarray,
    index: np.ndarray,
    new_index: np.ndarray,
    partners: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A row with the level that each row's knockoff takes. Every level keeps its count.

    The model is a continuation-ratio logistic one: the rarest level is set against the rest, then the next among
    the rows that remain. Each fit also takes as many of `partners` (K, N) as the level's count can bear.
    `indicators` is centred, and (levels, N), or (1, N) for two levels. The indices have its shape.
    """
    labels = np.arange(1, len(indicators) + 1) @ (indicators > 0)
    _, example_rows, codes = np.unique(labels, return_index=True, return_inverse=True)
    if len(indicators) > 1 and labels.min() == 0:
        # The rows with none of a one-hot block's columns are a level too, whose indicator is 1 less the rest.
        to_rest = -1 / np.ptp(indicators, axis=1)
        index, new_index = np.vstack([to_rest @ index, index]), np.vstack([to_rest @ new_index, new_index])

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
        features = np.vstack([weights @ index, extra]).compress(remaining, 1)
        slopes = _logistic(features, codes[remaining] == level)
        log_odds = (slopes @ np.vstack([weights @ new_index, extra]))[open_rows]
        log_odds += rng.logistic(size=len(open_rows))
        order = np.argsort(-log_odds)
        drawn[open_rows[order[: counts[level]]]] = level
        open_rows, remaining = open_rows[order[counts[level] :]], remaining & (codes != level)
    return example_rows[drawn]


def _logistic(features: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Slopes of a logistic regression. If the classes separate, they grow until the draw is a copy."""
    predictors = np.vstack([np.ones(len(y)), features])
    weights = np.array([np.log(y.mean() / (1 - y.mean())), *[0.0] * len(features)])
    signs = np.where(y, -1.0, 1.0)
    loss = _softplus(signs * weights[0]).sum()
    for _ in range(30):
        probability = expit(weights @ predictors)
        weighted = predictors * np.sqrt(probability * (1 - probability))
        hessian = weighted @ weighted.T + 1e-9 * np.eye(len(predictors))
        step = np.linalg.solve(hessian, predictors @ (y - probability))
        while (trial := _softplus(signs * ((weights + step) @ predictors)).sum()) > loss + 1e-9:
            step /= 2
        weights, gain, loss = weights + step, loss - trial, trial
        if gain < 1e-2:
            break
    return weights[1:]


def _softplus(x: np.ndarray) -> np.ndarray:
    """log(1 + exp(x)), several times as fast as `np.logaddexp`."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))
