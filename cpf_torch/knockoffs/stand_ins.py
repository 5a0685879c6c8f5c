"""The columns that tell about a missing value, and so could be selected for that alone.

A few of them may each tell much. Or a *crowd* may tell much together: all the columns that clearly correlate with
the feature, summed in proportion to their correlations. Columns are held as rows, centred and of unit length.
"""

from typing import NamedTuple

import numpy as np
import torch

from cpf_torch.knockoffs.grouped_rows import GroupedRows
from cpf_torch.knockoffs.partners import choose_partners, unit_rows

CLEAR_LINK = 3.0  # standard errors of a correlation, or of a partial one
LEAK = 0.3  # standard errors that a stand-in would gain for each unit of the missing column's effect
CROWD_LEAK = 0.15  # the same for each of a crowd, whose small gains all add to the false discoveries
LEAST_CROWD = 3  # columns
CROWD_LINK = 5.0  # standard errors that it must add to the close partners, since so many columns are at stake
STRICT_SEARCH = 10**6  # as many columns searched would ask nearly five standard errors of a partner
ROUNDING = 1e-6  # in a product of two columns of unit length
CONTRASTS = 3  # of a category's levels: those that the other columns predict best


class Contrast(NamedTuple):
    """A number with gaps, or a combination of the levels of a category with gaps."""

    values: np.ndarray  # (N,), of unit length; 0 in the gaps
    crowd: np.ndarray  # its members' places. It may be empty
    weights: np.ndarray  # theirs in `total`
    total: np.ndarray  # (1, N), of unit length; or (0, N) without a crowd


def contrasts_of(
    columns: np.ndarray, own: np.ndarray, is_known: np.ndarray, clusters: GroupedRows | None
) -> list[Contrast]:
    """Of the feature that has the places `own` among `columns`."""
    targets = columns[own]
    targets = (targets - targets[:, is_known].mean(1, keepdims=True)) * is_known
    correlations = targets @ columns.T
    correlations[:, own] = 0
    if len(own) > 1:
        directions = np.linalg.eigh(correlations @ correlations.T)[1].T[::-1][: min(CONTRASTS, len(own) - 1)]
        targets, correlations = directions @ targets, directions @ correlations
    lengths, contrasts = np.linalg.norm(targets, axis=1, keepdims=True) + 1e-9, []
    for target, correlation in zip(targets / lengths, correlations / lengths, strict=True):
        crowd = np.flatnonzero(
            np.abs(correlation) > CLEAR_LINK * _errors(columns, target, is_known, clusters)
        )
        if len(crowd) < LEAST_CROWD:
            contrasts.append(Contrast(target, crowd[:0], correlation[:0], columns[:0]))
            continue
        total = correlation[crowd] @ columns[crowd]
        length = np.linalg.norm(total)
        contrasts.append(Contrast(target, crowd, correlation[crowd] / length, total[None] / length))
    return contrasts


def _errors(
    columns: np.ndarray, target: np.ndarray, is_known: np.ndarray, clusters: GroupedRows | None
) -> np.ndarray | float:
    """The standard error of each column's correlation with `target`.

    Clusters of alike rows make chance correlations larger. One that shows within them is not of that kind.
    """
    independent = len(target) ** -0.5
    if clusters is None:
        return independent
    means = clusters.sums(target) / clusters.sums(is_known.astype(float)).clip(min=1)
    within = (target - means[clusters.codes]) * is_known
    shows_within = np.abs(columns @ within) > CLEAR_LINK * _sandwich(columns, within, clusters)
    return np.where(shows_within, independent, _sandwich(columns, target, clusters).clip(min=independent))


def _sandwich(columns: np.ndarray, target: np.ndarray, clusters: GroupedRows) -> np.ndarray:
    """The standard error of `columns @ target`, from its parts in each cluster. It is never just rounding."""
    parts, sizes = clusters.sums((columns * target).T), clusters.sums(target**2)
    expected = np.outer(sizes / (sizes.sum() + ROUNDING), parts.sum(0))
    return np.linalg.norm(parts - expected, axis=0) + ROUNDING


def stand_ins(
    columns: np.ndarray, own: np.ndarray, near: np.ndarray, is_known: np.ndarray, clusters: GroupedRows | None
) -> np.ndarray:
    """A mask of `columns`: the feature's partners among `near`, and the members of its crowd, if they leak."""
    found, share_missing, N = np.zeros(len(columns), dtype=bool), 1 - is_known.mean(), len(is_known)
    candidates = _on_rows(columns[near], is_known)
    for contrast in contrasts_of(columns, own, is_known, clusters):
        target = contrast.values[None, is_known]
        partners = choose_partners(candidates, target, 2)
        links = _regress(target, candidates[partners], N)[1]
        clear = CLEAR_LINK * _errors(columns[near[partners]], contrast.values, is_known, clusters) * N**0.5
        found[near[partners][links > np.maximum(clear, LEAK / share_missing)]] = True
        if len(contrast.crowd):
            # Along a chain, many columns correlate with the feature, but tell nothing beyond its neighbours.
            close = candidates[choose_partners(candidates, target, STRICT_SEARCH)]
            slopes, links = _regress(target, np.vstack([close, _on_rows(contrast.total, is_known)]), N)
            leaks = slopes[-1] * np.abs(contrast.weights) * share_missing
            found[contrast.crowd] |= (links[-1] > CROWD_LINK) & (leaks > CROWD_LEAK)
    return found


def _on_rows(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return unit_rows(torch.from_numpy(columns.compress(rows, 1))).numpy()


def _regress(target: np.ndarray, predictors: np.ndarray, N: int) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of the slopes, in standard errors on N rows: of uncorrelated predictors, and of these."""
    both = np.vstack([predictors, target])
    precision = np.linalg.inv(both @ both.T + 1e-6 * np.eye(len(both)))
    slopes = np.abs(precision[-1, :-1]) * (N / precision[-1, -1]) ** 0.5
    return slopes, slopes / precision.diagonal()[:-1] ** 0.5
