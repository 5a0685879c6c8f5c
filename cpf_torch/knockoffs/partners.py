"""A column's partners: the few columns that clearly predict it, found by forward selection.

A ridge penalty alone shrinks a strong neighbour as it does the many weak ones, and whatever is left of that
dependence becomes false discoveries. Columns are held as rows, centred and of unit length. Forward selection
is many small steps, so it runs in NumPy.
"""

import math

import numpy as np
import torch
from torch import Tensor

from cpf_torch.knockoffs.s_matrix import NO_VARIANCE

LINEAR, CURVED = 20, 4  # candidates of each kind for a column; the ridge covers all the others
MOST_PARTNERS = 12  # for each target
ROWS_PER_PARTNER = 8  # with fewer, unpenalised slopes would make the knockoff a near copy
MOST_ROWS = 5000  # enough to choose partners on


def unit_rows(rows: Tensor) -> Tensor:
    """Each row centred and scaled to unit length. A constant row becomes zero."""
    centred = rows - rows.mean(1, keepdim=True)
    return centred / centred.norm(dim=1, keepdim=True).clamp(min=1e-9)


def nearest_columns(columns: Tensor) -> Tensor:
    """For each column, those most correlated with it or with its square. It is among them."""
    plain = unit_rows(columns[:, :: math.ceil(columns.shape[1] / MOST_ROWS)].float())
    squares, found = unit_rows(plain.square()), []
    for part, squared in zip(plain.split(512), squares.split(512), strict=True):
        linear = (part @ plain.T).abs_().topk(min(LINEAR + 1, len(plain))).indices
        curved = (squared @ squares.T).abs_()
        curved.clamp_(min=(squared @ plain.T).abs_()).clamp_(min=(part @ squares.T).abs_())
        curved.scatter_(1, linear, -1)
        found.append(torch.cat([linear, curved.topk(min(CURVED, len(plain))).indices], 1))
    return torch.cat(found)


def neighbours(nearest: Tensor, own: Tensor) -> Tensor:
    """The columns that `nearest_columns` lists for any of `own`, less those themselves."""
    near = nearest[own].unique()
    return near[~torch.isin(near, own)]


def choose_partners(
    candidates: Tensor | np.ndarray, targets: Tensor | np.ndarray, searched: int
) -> list[int]:
    """Positions among `candidates`, by forward selection at a level that pays for `searched` columns.

    Each step takes the candidate with the highest partial correlation with any target.
    """
    stride = math.ceil(targets.shape[1] / MOST_ROWS)
    pool, wanted = _every(stride, candidates), _every(stride, targets)
    if not len(pool):
        return []
    N, floor = pool.shape[1], NO_VARIANCE / stride
    needed = _entry_threshold(searched, N)
    most = min(MOST_PARTNERS * len(wanted), len(pool), N // ROWS_PER_PARTNER)
    if len(wanted) == 1:
        return _select_for_one(pool, wanted[0], most, needed, floor)
    # These are kept conditional on the partners so far, by the steps of a pivoted Cholesky factorisation.
    covariance, variance = wanted @ pool.T, np.vecdot(pool, pool) + floor
    target_variance = np.vecdot(wanted, wanted)[:, None]
    factor = np.empty((most, len(pool)))
    partners: list[int] = []
    for step in range(most):
        gain = covariance * covariance / variance  # the fall in each target's residual variance
        target, best = divmod(int((gain / (target_variance + floor)).argmax()), len(pool))
        if gain[target, best] < max(needed * target_variance[target, 0], floor):
            break
        partners.append(best)
        length = math.sqrt(variance[best])
        factor[step] = (pool @ pool[best] - factor[:step, best] @ factor[:step]) / length
        target_variance -= gain[:, best, None]
        covariance -= covariance[:, best, None] / length * factor[step]
        variance -= factor[step] ** 2
        variance[best] = np.inf
    return partners


def _select_for_one(
    pool: np.ndarray, target: np.ndarray, most: int, needed: float, floor: float
) -> list[int]:
    """The same selection for one target. A wide table needs it thousands of times, so each step makes few calls."""
    covariance, variance = pool.dot(target), np.vecdot(pool, pool) + floor
    unexplained, factor = float(target.dot(target)), np.zeros((len(pool), most))
    partners: list[int] = []
    for step in range(most):
        slopes = covariance / variance
        best = int((covariance * slopes).argmax())
        gain = covariance.item(best) * slopes.item(best)
        if gain < max(needed * unexplained, floor):
            break
        partners.append(best)
        length = math.sqrt(variance.item(best))
        factor[:, step] = loading = (pool.dot(pool[best]) - factor.dot(factor[best])) / length
        unexplained -= gain
        covariance -= covariance.item(best) / length * loading
        variance -= loading * loading
        variance[best] = math.inf
    return partners


def explained(candidates: np.ndarray, targets: np.ndarray, searched: int) -> np.ndarray:
    """For each row of `targets`, centred, the least-squares fit to its own partners among `candidates`."""
    N = targets.shape[1]
    centred, fits = targets - targets.sum(1, keepdims=True) / N, np.zeros(targets.shape)
    variances, covariances = np.vecdot(centred, centred), centred @ candidates.T
    # Most targets have no partner, which this shows for all of them at once.
    has_partner = (covariances * covariances).max(1, initial=0) > _entry_threshold(searched, N) * variances
    for row in has_partner.nonzero()[0]:
        partners = choose_partners(candidates, centred[row : row + 1] / variances[row] ** 0.5, searched)
        chosen = candidates[partners]
        gram = chosen @ chosen.T + 1e-9 * np.eye(len(chosen))
        fits[row] = np.linalg.solve(gram, covariances[row, partners]) @ chosen
    return fits


def _entry_threshold(searched: int, N: int) -> float:
    """The squared partial correlation at which the deviance falls by 1.5 log(searched) + 2.

    The risk inflation criterion asks for 2 log(searched). A partner missed costs validity, and one too many
    only a little power, so this asks for less in a wide search.
    """
    return -math.expm1(-(1.5 * math.log(searched) + 2) / N)


def _every(stride: int, rows: Tensor | np.ndarray) -> np.ndarray:
    sample = rows[:, ::stride]
    return np.ascontiguousarray(sample.cpu().numpy() if isinstance(sample, Tensor) else sample)
