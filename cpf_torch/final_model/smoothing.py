"""How much of a spline's wiggle to keep, by its marginal likelihood, as mgcv's REML does."""

import numpy as np
from scipy.special import softmax

# A plateau bends too little for the likelihood to see it, but enough to bias a contrast by several standard
# errors. So the smoothest wiggle, an S, keeps at least this share of its estimate.
LEAST_KEPT = 0.9
GRID = np.exp(-np.arange(0, 16, 0.5))  # of the greatest weight, down to next to no penalty


def penalty_weight(root: np.ndarray, scores: np.ndarray, roughness: np.ndarray, outputs: int) -> float:
    """The multiple of `roughness` that penalises each coefficient.

    `root` is the Cholesky factor of their information, and `scores` are standard normal if they are all 0. The
    weight is the mean of its posterior on a log scale, which is steadier than the mode.
    """
    signal, directions = np.linalg.eigh(root.T / roughness @ root)
    weights = GRID * signal[-outputs] * (1 - LEAST_KEPT) / LEAST_KEPT
    variances = 1 + signal.clip(min=0) / weights[:, None]
    deviances = (np.log(variances) + np.square(scores @ directions) / variances).sum(1)
    return float(np.exp(softmax(-deviances / 2) @ np.log(weights)))
