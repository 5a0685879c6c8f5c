"""Whether an effect survives a flexible fit of the other effects.

A sum of curves misses part of what real columns do together, and a null column that depends on them stands in
for that part. So the other effects' columns are fitted more freely, to the outcome and to the effect itself,
and what is left of the two must still go together (Shah and Peters's generalised covariance measure).
"""

import numpy as np
import torch
from torch import Tensor

from cpf_torch.credible.working_model import TINY, WorkingModel
from cpf_torch.regression.bases import N_BASIS
from cpf_torch.regression.trees import Binned, grow, leaf_means

ROWS_PER_FUNCTION = 20  # so that the smooth fit costs a true effect at most a tenth of its evidence
RIDGE = 1e-6  # of a function's squared length: it only keeps repeated functions apart
MOST_TREES, DEPTH, RATE = 20, 4, 0.7
MOST_TREE_INPUTS = 12
LEAST_LEAF = 8  # rows of average weight
CHANCE_GAIN = 10.0  # in noise variances: about what the best split of a node gains where there is nothing


def chi_square_left(model: WorkingModel, effect: Tensor, residual: Tensor, others: Tensor, rivals: Tensor) -> float:
    """The squared z statistic of `effect` (C, N), after a flexible fit on the inputs `rivals`, strongest first.

    `residual` (C, N) is whitened, and holds this effect but not the `others` (L, C, N).
    """
    both = torch.cat([residual, model.whiten(effect)]).double()
    if len(rivals):
        basis = model.whiten(torch.cat([others.flatten(0, 1), _smooth_basis(model, rivals)])).double()
        basis = basis / basis.norm(dim=1, keepdim=True).clamp(min=TINY)
        gram = basis @ basis.T
        gram.diagonal().add_(RIDGE)
        both = both - torch.linalg.solve_ex(gram, basis @ both.T).result.T @ basis
        both = _less_trees(both, model, rivals[:MOST_TREE_INPUTS])
    outcome, column = both.chunk(2)
    score, information = (outcome * column).sum(), column.square().sum().clamp(min=TINY)
    terms = model.design.cluster_sums(((outcome - column * score / information) * column).sum(0))
    leverage = model.design.cluster_sums(column.square().sum(0)) / information
    sandwich = (terms.square() / (1 - leverage).clamp(min=0.01)).sum()
    statistic = score.clamp(min=0).square() / sandwich.maximum(information)
    # A few rows with early events, or large counts, are far less evidence than least squares takes them for.
    return float(statistic * model.share_of_quadratic(effect).clamp(0, 1))


def _smooth_basis(model: WorkingModel, rivals: Tensor) -> Tensor:
    """(m, N): the rivals' curves and their products in pairs, as far as the rows allow."""
    inputs = model.regression.inputs
    affordable = inputs.rows // ROWS_PER_FUNCTION
    curves = inputs.adjustment(rivals, min(max(affordable // len(rivals), 1), N_BASIS)).flatten(0, 1).float()
    z = inputs.z[rivals[:MOST_TREE_INPUTS]]
    later, earlier = torch.tril_indices(len(z), len(z), -1, device=z.device)[:, :affordable]
    return torch.cat([curves[curves.any(1)], z[later] * z[earlier]])


def _less_trees(whitened: Tensor, model: WorkingModel, rivals: Tensor) -> Tensor:
    """What boosted trees leave of `whitened` (k, N).

    All k share each tree. Its splits see their sizes but not their product, so no rows need be held out.
    """
    codes = Binned(model.regression.inputs.z[rivals].cpu().numpy()).codes
    root = model.root.double().cpu().numpy()
    root = root / np.sqrt(np.square(root).mean())
    left, weights = whitened.cpu().numpy() / root, np.square(root)
    outputs = len(left) // 2
    for _ in range(MOST_TREES):
        # The outcome's noise has variance 1 already.
        spread = np.sqrt((np.square(left[outputs:]) * weights).mean()) + TINY
        targets = np.concatenate([left[:outputs], left[outputs:] / spread])
        tree, leaves = grow(codes, targets, weights, DEPTH, LEAST_LEAF)
        if tree.gains.sum() <= (CHANCE_GAIN + len(left)) * np.count_nonzero(tree.gains):
            break
        left = left - RATE * leaf_means(leaves, tree.n_leaves, left, weights)[:, leaves]
    return torch.from_numpy(left * root).to(whitened.device)
