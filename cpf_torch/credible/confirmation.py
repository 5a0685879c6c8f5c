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

LEAST_CHI_SQUARE = 9.0  # three standard errors. The search for the column is paid for by its Bayes factor
CLEAR_MISFIT = 4.0  # standard errors
ROWS_PER_FUNCTION = 20  # so that the smooth fit costs a true effect at most a tenth of its evidence
RIDGE = 1e-6  # of a function's squared length: it only keeps repeated functions apart
DEPTH, RATE = 4, 0.8
# Weak effects leave little to stand in for, and every tree takes some evidence from a true effect too.
LEAST_TREES, MOST_TREES, CHI_SQUARE_PER_TREE = 2, 24, 25.0
MOST_RIVALS = 12  # inputs that enter products and trees
LEAST_LEAF = 8  # rows of average weight
PACE_TREES = 3  # over which the fall of a statistic is measured


def survives(model: WorkingModel, effect: Tensor, residual: Tensor, others: Tensor, rivals: Tensor) -> bool:
    """Whether `effect` (C, N) is still clear after a flexible fit on the inputs `rivals`, the strongest first.

    `residual` (C, N) is whitened, and holds this effect but not the `others` (L, C, N).
    """
    both = torch.cat([residual, model.whiten(effect)]).double()
    if len(rivals):
        both = _less_basis(both, model, torch.cat([others.flatten(0, 1), _smooth_basis(model, rivals)]))
        count = min(LEAST_TREES + int(model.chi_square(model.fit - effect) / CHI_SQUARE_PER_TREE), MOST_TREES)
        both = _less_trees(both, model, rivals[:MOST_RIVALS], count)
    outcome, column = both.chunk(2)
    score, information = (outcome * column).sum(), column.square().sum().clamp(min=TINY)
    terms = model.design.cluster_sums(((outcome - column * score / information) * column).sum(0))
    leverage = model.design.cluster_sums(column.square().sum(0)) / information
    sandwich = (terms.square() / (1 - leverage).clamp(min=0.01)).sum()
    return bool(score.clamp(min=0).square() >= LEAST_CHI_SQUARE * sandwich.maximum(information))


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


def _less_basis(whitened: Tensor, model: WorkingModel, functions: Tensor) -> Tensor:
    """What least squares on `functions` (m, N) leaves of `whitened` (k, N)."""
    basis = model.whiten(functions).double()
    basis /= basis.norm(dim=1, keepdim=True).clamp(min=TINY)
    products = gram(basis.T)
    products.diagonal().add_(RIDGE)
    return whitened - torch.linalg.solve_ex(products, basis @ whitened.T).result.T @ basis


def _less_trees(whitened: Tensor, model: WorkingModel, rivals: Tensor, count: int) -> Tensor:
    """What `count` boosted trees leave of `whitened` (2 C, N): the outcome's residuals, and then the effect.

    Both share each tree. Its splits see their sizes but not their product, so no rows need be held out.
    """
    codes = Binned(model.table.inputs.z[rivals].cpu().numpy()).codes
    root = model.root.double().cpu().numpy()
    root = root / np.sqrt(np.square(root).mean())
    left, weights = whitened.cpu().numpy() / root, np.square(root)
    (outcome, effect), statistics = np.split(left, 2), []
    for remaining in range(count, 0, -1):
        information = (np.square(effect) * weights).sum() + TINY
        statistics.append((outcome * effect * weights).sum() ** 2 / information)
        if len(statistics) > PACE_TREES:
            pace = max(statistics[-1 - PACE_TREES] - statistics[-1], 0) / PACE_TREES
            if statistics[-1] - remaining * pace > 3 * LEAST_CHI_SQUARE:  # the rest could not bring it near
                break
        # The effect is given the variance of the outcome's noise, which is 1.
        targets = np.concatenate([outcome, effect * np.sqrt(effect.size / information)])
        tree, leaves = grow(codes, targets, weights, DEPTH, LEAST_LEAF)
        left -= RATE * leaf_means(leaves, tree.n_leaves, left, weights)[:, leaves]
    return torch.from_numpy(left * root).to(whitened.device)
