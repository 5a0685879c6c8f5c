"""Rank-based measures of fit, none of them quadratic in the number of rows."""

import math

import numpy as np
from torch import Tensor


def _pairs_won(scores: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """For each score, how many rivals it beats, a tie counting half."""
    rivals = np.sort(rivals)
    return (np.searchsorted(rivals, scores, "left") + np.searchsorted(rivals, scores, "right")) / 2


def auc(score: Tensor, positive: Tensor) -> float:
    """The area under the ROC curve; NaN when a class is absent."""
    values, mask = score.detach().cpu().numpy(), positive.cpu().numpy()
    pairs = int(mask.sum()) * int((~mask).sum())
    return float(_pairs_won(values[mask], values[~mask]).sum() / pairs) if pairs else math.nan


def concordance(risk: Tensor, time: Tensor, event: Tensor, competing: Tensor | None = None) -> float:
    """Harrell's concordance; NaN when no pair is comparable.

    A row with an event is compared with every row that is followed for longer, and with those censored
    at its time. Rows marked `competing` never have the event, so they are compared with every event
    whatever their time: this is the cause-specific concordance of Wolbers et al., without weights.
    """
    ranks = np.unique(risk.detach().cpu().numpy().ravel(), return_inverse=True)[1]
    had_event = event.cpu().numpy().astype(bool)
    exit_order = 2 * np.unique(time.cpu().numpy(), return_inverse=True)[1] + ~had_event
    if competing is not None:
        exit_order[competing.cpu().numpy()] = exit_order.max() + 1
    exit_order = np.unique(exit_order, return_inverse=True)[1]
    pairs = (len(ranks) - np.searchsorted(np.sort(exit_order), exit_order[had_event], "right")).sum()
    # Each comparable pair is counted once, at the highest bit in which its exit orders differ.
    won = 0.0
    for bit in range(int(exit_order.max()).bit_length()):
        block, later = (exit_order >> (bit + 1)) * len(ranks), (exit_order >> bit) & 1 == 1
        earlier, rivals = had_event & ~later, (block + ranks)[later]
        won += (_pairs_won((block + ranks)[earlier], rivals) - _pairs_won(block[earlier] - 0.5, rivals)).sum()
    return float(won / pairs) if pairs else math.nan
