"""Whether an effect survives a flexible fit of the other effects.

A sum of curves misses part of what real columns do together, and a null column that depends on them stands in
for that part. So the other effects' columns are fitted more freely, to the outcome and to the effect itself,
and what is left of the two must still go together (Shah and Peters's generalised covariance measure).
"""

import math

import numpy as np
import torch
from torch import Tensor

from cpf_torch._utils.devices import gram
from cpf_torch.credible.working_model import TINY, WorkingModel
from cpf_torch.regression.bases import N_BASIS
from cpf_torch.regression.trees import Binned, grow, leaf_means
from cpf_torch.significance.gaps import Allowance

LEAST_CHI_SQUARE = 9.0  # three standard errors. The search for the column is paid for by its Bayes factor
# Where the fit takes most of an effect, a better fit would probably take the rest, unless that is ample.
LEAST_SHARE, AMPLE_CHI_SQUARE = 1 / 3, 40.0
CLEAR_MISFIT = 4.0  # standard errors
ROWS_PER_FUNCTION = 20  # so that the smooth fit costs a true effect at most a tenth of its evidence
RIDGE = 1e-6  # of a function's squared length: it only keeps repeated functions apart
MOST_TREES, DEPTH, RATE = 60, 4, 0.8
HELD_OUT_Z = 1.0  # that a tree must reach to be taken
PATIENCE = 8  # trees in a row that are not taken
MOST_RIVALS = 12  # inputs that enter products and trees
LEAST_LEAF = 5  # rows of average weight
PACE_TREES = 4  # over which the fall of a statistic is measured


def survives(
    model: WorkingModel,
    effect: Tensor,
    residual: Tensor,
    others: Tensor,
    rivals: Tensor,
    allowance: Allowance | None,
) -> bool:
    """Whether `effect` (C, N) is still clear after a flexible fit on the inputs `rivals`, the strongest first.

    `residual` (C, N) is whitened, and holds this effect but not the `others` (L, C, N).
    """
    rows = None if allowance is None or allowance.rows.all() else allowance.rows[0]
    both = torch.cat([residual, model.whiten(effect)]).double()
    both = both if rows is None else both * rows
    outcome, column = both.chunk(2)
    before = float((outcome * column).sum().square() / column.square().sum().clamp(min=TINY))
    limit = min(max(LEAST_CHI_SQUARE, LEAST_SHARE * before), AMPLE_CHI_SQUARE)
    if len(rivals):
        both = _less_basis(both, model, torch.cat([others.flatten(0, 1), _smooth_basis(model, rivals)]), rows)
        both = _less_trees(both, model, rivals[:MOST_RIVALS], limit, rows)
    outcome, column = both.chunk(2)
    score, information = (outcome * column).sum(), column.square().sum().clamp(min=TINY)
    terms = model.design.cluster_sums(((outcome - column * score / information) * column).sum(0))
    leverage = model.design.cluster_sums(column.square().sum(0)) / information
    sandwich = (terms.square() / (1 - leverage).clamp(min=0.01)).sum()
    z = float(score / sandwich.maximum(information).sqrt())
    return z - (0 if allowance is None else float(allowance.borrowed)) >= math.sqrt(limit)


def is_misfit(model: WorkingModel, residual: Tensor, leads: Tensor) -> bool:
    """Whether finer curves and products of the inputs `leads` find more in the whitened `residual` than chance."""
    basis = _smooth_basis(model, leads)
    gain = residual.double().square().sum() - _less_basis(residual.double(), model, basis).square().sum()
    freedom = len(basis) * len(residual)
    return bool(gain > freedom + CLEAR_MISFIT * math.sqrt(2 * freedom))


def _smooth_basis(model: WorkingModel, rivals: Tensor) -> Tensor:
    """(m, N): the rivals' curves and their products in pairs, as far as the rows allow."""
    inputs = model.table.inputs
    affordable = inputs.rows // ROWS_PER_FUNCTION
    curves = inputs.adjustment(rivals, min(max(affordable // len(rivals), 1), N_BASIS)).flatten(0, 1).float()
    z = inputs.z[rivals[:MOST_RIVALS]]
    later, earlier = torch.tril_indices(len(z), len(z), -1, device=z.device)[:, :affordable]
    return torch.cat([curves[curves.any(1)], z[later] * z[earlier]])


def _less_basis(
    whitened: Tensor, model: WorkingModel, functions: Tensor, rows: Tensor | None = None
) -> Tensor:
    """What least squares on `functions` (m, N) leaves of `whitened` (k, N), which is zero outside any `rows`."""
    basis = model.whiten(functions).double()
    if rows is not None:
        basis = torch.cat([basis, model.root[None]]) * rows  # they have a mean of their own
    basis /= basis.norm(dim=1, keepdim=True).clamp(min=TINY)
    products = gram(basis.T)
    products.diagonal().add_(RIDGE)
    return whitened - torch.linalg.solve_ex(products, basis @ whitened.T).result.T @ basis


def _less_trees(
    whitened: Tensor, model: WorkingModel, rivals: Tensor, limit: float, rows: Tensor | None
) -> Tensor:
    """What boosted trees leave of `whitened` (2 C, N): the outcome's residuals, and then the effect.

    Each tree is grown on half of the rows, and the other half says how much of it to take. Trees that fitted
    noise would soon leave nothing of a true effect.
    """
    codes = Binned(model.table.inputs.z[rivals].cpu().numpy()).codes
    root = model.root.double().cpu().numpy()
    root = root / np.sqrt(np.square(root).mean())
    left = whitened.cpu().numpy() / root
    root = root if rows is None else root * rows.cpu().numpy()
    weights = np.square(root)
    clusters = model.design.clusters
    units = np.arange(len(root)) if clusters is None else clusters.cpu().numpy()
    rng = np.random.default_rng(0)  # so that the sets do not depend on the analysis's seed
    (outcome, effect), statistics, idle = np.split(left, 2), [], 0
    for remaining in range(MOST_TREES, 0, -1):
        information = (np.square(effect) * weights).sum() + TINY
        statistics.append((outcome * effect * weights).sum() ** 2 / information)
        if idle == PATIENCE or _is_out_of_reach(statistics, remaining, limit):
            break
        grown = (rng.permutation(units.max() + 1) % 2 == 0)[units]
        # The effect is given the variance of the outcome's noise, which is 1.
        targets = np.concatenate([outcome, effect * np.sqrt(effect.size / information)])
        tree = grow(codes[:, grown], targets[:, grown], weights[grown], DEPTH, LEAST_LEAF)[0]
        leaves = tree.leaves(codes)
        predicted = leaf_means(leaves, tree.n_leaves, left, weights * grown)[:, leaves]
        is_real = _held_out_z(predicted, left, weights * ~grown) > HELD_OUT_Z
        left -= RATE * is_real[:, None] * leaf_means(leaves, tree.n_leaves, left, weights)[:, leaves]
        idle = 0 if is_real.any() else idle + 1
    return torch.from_numpy(left * root).to(whitened.device)


def _held_out_z(predicted: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    terms = predicted * targets * weights
    return terms.sum(1) / np.sqrt(np.square(terms).sum(1) + TINY)


def _is_out_of_reach(statistics: list[float], remaining: int, limit: float) -> bool:
    """Whether the `remaining` trees, at the pace of the last few, could not bring the statistic near the limit."""
    if len(statistics) <= PACE_TREES:
        return False
    pace = max(statistics[-1 - PACE_TREES] - statistics[-1], 0) / PACE_TREES
    return statistics[-1] - remaining * pace > 2 * limit
