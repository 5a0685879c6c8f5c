"""Dependence between columns that no single index describes: a quick search for it, and trees that follow it.

Columns are held as rows, centred and of unit length.
"""

import math

import numpy as np

from cpf_torch.knockoffs.partners import MOST_ROWS
from cpf_torch.regression.boosting import boost, held_out_gain
from cpf_torch.regression.trees import Binned

SHORTLIST = 10  # columns that a target's products, and its trees, may use
RELATED = 4.0  # standard errors of the correlation, of two columns or of their squares, that start a search
LINK_STEPS = 16  # of the index. The draw follows any curve in the index, so that is no reason for trees
SUSPECT = 3.5  # standard errors of the best product, which start a trial of trees
CLEAR_GAIN = 3.0  # standard errors of that trial
MOST_TARGETS = 8  # among a group's columns, or a category's levels
TREES, RATE = 12, 0.5


def tree_fit(
    candidates: np.ndarray, partners: list[int], scores: np.ndarray, index: np.ndarray
) -> np.ndarray | None:
    """What boosted trees in `candidates` add to the `index` of `scores` (k, N); None unless held-out rows gain."""
    shortlist = _shortlist(candidates, partners, scores)
    if not len(shortlist):
        return None
    residuals = np.array([_beyond_link(*pair) for pair in zip(scores, index, strict=True)])
    evidence = np.array([_product_scores(shortlist, own).max() for own in residuals])
    targets = np.argsort(-evidence)[: min(MOST_TARGETS, int((evidence > SUSPECT).sum()))]
    if not len(targets):
        return None
    codes, residuals = Binned(shortlist).codes, residuals[targets]
    if held_out_gain(codes, residuals, None) < CLEAR_GAIN:
        return None
    fitted = np.sum([stage.fitted for stage in boost(codes, residuals, None, TREES, RATE)], axis=0)
    # The knockoff must keep its original's correlation with each candidate, and with the trees' fit.
    fitted = _beyond_lines(fitted, candidates)
    slopes = np.vecdot(fitted, residuals) / (np.vecdot(fitted, fitted) + 1e-12)
    added = np.zeros_like(scores)
    added[targets] = slopes[:, None] * fitted
    return added


def _shortlist(candidates: np.ndarray, partners: list[int], scores: np.ndarray) -> np.ndarray:
    """The partners, and then the candidates most related to any of `scores`. It is empty if none clearly is."""
    stride = math.ceil(scores.shape[1] / MOST_ROWS)
    pool, own = candidates[:, ::stride], scores[:, ::stride]
    correlations = [_unit(first) @ _unit(second).T for first, second in ((pool, own), (pool**2, own**2))]
    closeness = np.abs(np.hstack(correlations)).max(1, initial=0) * own.shape[1] ** 0.5
    if closeness.max(initial=0) < RELATED:
        return candidates[:0]
    closeness[partners] = 1e9 - np.arange(len(partners))
    return candidates[np.argsort(-closeness, kind="stable")[:SHORTLIST]]


def _unit(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(1, keepdims=True)
    return centred / np.sqrt(np.vecdot(centred, centred) + 1e-24)[:, None]


def _beyond_lines(targets: np.ndarray, columns: np.ndarray) -> np.ndarray:
    gram = columns @ columns.T + 1e-6 * np.eye(len(columns))
    return targets - targets.mean(1, keepdims=True) - np.linalg.solve(gram, columns @ targets.T).T @ columns


def _beyond_link(score: np.ndarray, index: np.ndarray) -> np.ndarray:
    """The residuals, less their mean in each step of the index."""
    step = np.empty(len(index), dtype=np.intp)
    step[index.argsort()] = np.arange(len(index)) * LINK_STEPS // len(index)
    residuals = score - index
    return residuals - (np.bincount(step, residuals) / np.bincount(step).clip(min=1))[step]


def _product_scores(columns: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """(2K, K): robust score tests of each column, or its square, times each column."""
    factors = np.vstack([columns, _unit(columns**2)]) * residuals
    return np.abs(factors @ columns.T) / np.sqrt(factors**2 @ columns.T**2 + 1e-30)
