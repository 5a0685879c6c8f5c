"""Rank-based measures of fit, none of them quadratic in the number of rows."""

import math

import numpy as np
from torch import Tensor

from cpf_torch.outcomes.intervals import interval_keys


class _Rivals:
    """Weighted scores, sorted once."""

    def __init__(self, scores: np.ndarray, weights: np.ndarray) -> None:
        order = np.argsort(scores)
        self.scores, self.running = scores[order], np.concatenate([[0.0], np.cumsum(weights[order])])

    def below(self, scores: np.ndarray) -> np.ndarray:
        return self.running[np.searchsorted(self.scores, scores, "left")]

    def up_to(self, scores: np.ndarray) -> np.ndarray:
        return self.running[np.searchsorted(self.scores, scores, "right")]

    def beaten_by(self, scores: np.ndarray) -> np.ndarray:
        """The weight of the rivals that each score beats, a tie counting half."""
        return (self.below(scores) + self.up_to(scores)) / 2


def _as_weights(weights: Tensor | None, n_rows: int) -> np.ndarray:
    return np.ones(n_rows) if weights is None else weights.cpu().double().numpy()


def auc(score: Tensor, positive: Tensor, weights: Tensor | None = None) -> float:
    """The area under the ROC curve; NaN when a class is absent. A pair counts by the product of its weights."""
    values, mask = score.detach().cpu().numpy(), positive.cpu().numpy()
    weight = _as_weights(weights, len(values))
    pairs = weight[mask].sum() * weight[~mask].sum()
    won = weight[mask] @ _Rivals(values[~mask], weight[~mask]).beaten_by(values[mask])
    return float(won / pairs) if pairs else math.nan


def concordance(risk: Tensor, time: Tensor, event: Tensor, competing: Tensor | None = None) -> float:
    """Harrell's concordance; NaN when no pair is comparable.

    A row with an event is compared with every row that is followed for longer, and with those censored
    at its time. Rows marked `competing` never have the event, so they are compared with every event
    whatever their time: this is the cause-specific concordance of Wolbers et al., without censoring weights.
    """
    won, pairs = concordant_pairs(risk, time, event, competing)
    return won / pairs if pairs else math.nan


def concordant_pairs(
    risk: Tensor,
    time: Tensor,
    event: Tensor,
    competing: Tensor | None = None,
    *,
    entry: Tensor | None = None,
    strata: Tensor | None = None,
    weights: Tensor | None = None,
    counted: Tensor | None = None,
) -> tuple[float, float]:
    """The numerator and the denominator of `concordance`, over the events in the mask `counted` or over all.

    As in R's `survival`, the other row must be in the same stratum and have entered before the event, and a
    pair counts by the product of its weights.
    """
    ranks = np.unique(risk.detach().cpu().numpy().ravel(), return_inverse=True)[1]
    had_event, weight = event.cpu().numpy().astype(bool), _as_weights(weights, len(ranks))
    entry_key, exit_key = (key.cpu().numpy() for key in interval_keys(time, entry, strata))
    if competing is not None:
        span = len(ranks) + 1  # of one stratum's keys
        exit_key = np.where(competing.cpu().numpy(), exit_key // span * span + span - 1, exit_key)
        had_event = had_event & ~competing.cpu().numpy()
    # At one time, events come first, then censorings and entries.
    moments, is_case = 2 * exit_key + ~had_event, had_event.copy()
    if counted is not None:
        is_case &= counted.cpu().numpy()
    if entry is not None or strata is not None:
        # A row is a rival until its exit, and its negative cancels it until its entry.
        moments, is_case = np.append(moments, 2 * entry_key + 1), np.append(is_case, np.zeros_like(is_case))
        ranks, weight = np.append(ranks, ranks), np.append(weight, -weight)
    moments = np.unique(moments, return_inverse=True)[1]
    pairs = weight[is_case] @ (weight.sum() - _Rivals(moments, weight).up_to(moments[is_case]))
    if pairs <= 1e-9 * weight[is_case] @ weight[is_case]:  # nothing but rounding
        return 0.0, 0.0

    # Each comparable pair is counted once, at the highest bit in which its moments differ.
    won = 0.0
    for bit in range(int(moments.max()).bit_length()):
        block, later = (moments >> (bit + 1)) * len(ranks), (moments >> bit) & 1 == 1
        earlier, rivals = is_case & ~later, _Rivals((block + ranks)[later], weight[later])
        won += weight[earlier] @ (rivals.beaten_by((block + ranks)[earlier]) - rivals.below(block[earlier]))
    return float(won), float(pairs)
