"""SparseNet's remainder: boosted trees for what its curves and products miss, where held-out rows ask for them.

A null that depends on the true inputs can stand in for what their terms miss. So the trees favour the inputs
that matter most, and have the first claim on all that the minor terms explain. They are small, and grow on the CPU.
"""

import numpy as np
import torch

from cpf_torch.models.sparse.fitting import SparseFit
from cpf_torch.models.sparse.trees import TreeSum
from cpf_torch.regression.boosting import Stage, boost, held_out_gain
from cpf_torch.regression.trees import Binned

INPUTS, TRIAL_INPUTS = 24, 12  # the most important ones, on which the trees may split
CLEAR_GAIN = 2.5  # standard errors
MINOR = 0.05  # of the greatest importance: a term with a lesser input may be a stand-in
TREES, RATE = 30, 0.3
RIDGE = 10.0  # a leaf's prior precision. Without it, a few rows that were thought certain get huge log odds


def add_remainder(fit: SparseFit) -> None:
    """Give a finished fit its trees, if it needs any, and fit its terms again around them."""
    gradient, curvature = (part.cpu().double().numpy().T for part in fit.likelihood.derivatives(fit.eta()))
    weights = curvature.max(0).clip(min=1e-12)  # the classes share their trees, and so one weight a row
    residuals = -gradient / weights
    terms = fit.term_values()
    sizes = terms.square().sum(1).cpu().numpy() @ weights  # in squared standard errors
    members = [[j] for j in fit.chosen.tolist()] + [[f // 2 for f in each if f >= 0] for each in fit.products]
    importance = np.zeros(fit.z.shape[1])
    for own, size in zip(members, sizes, strict=True):
        importance[own] += size

    inputs = np.argsort(-importance, kind="stable")[:INPUTS]
    # A split's gain is twice a log likelihood ratio, so these are prior odds in proportion to the importance.
    costs = 2 * np.log((importance.max() + 1) / (importance[inputs] + 1))
    columns = fit.z[:, torch.from_numpy(inputs).to(fit.z.device)].T.cpu().numpy()
    units = None if fit.outcome.clusters is None else fit.outcome.clusters.cpu().numpy()
    trial = Binned(columns[:TRIAL_INPUTS])
    if held_out_gain(trial.codes, residuals, weights, units, costs[:TRIAL_INPUTS]) < CLEAR_GAIN:
        return

    is_minor = terms.new_tensor([importance[own].min() < MINOR * importance.max() for own in members])
    targets = residuals + torch.einsum("t,ton->on", is_minor, terms).cpu().numpy()
    binned = Binned(columns)
    stages = list(boost(binned.codes, targets, weights, TREES, RATE, costs, RIDGE))
    fit.refit_around(_as_module(stages, binned, inputs).to(fit.z.device, fit.z.dtype))


def _as_module(stages: list[Stage], binned: Binned, inputs: np.ndarray) -> TreeSum:
    trees = [stage.tree for stage in stages]
    columns = np.array([tree.columns for tree in trees])
    thresholds = np.array([list(map(binned.threshold, tree.columns, tree.codes)) for tree in trees])
    is_split = np.isfinite(thresholds)
    used, splits = np.unique(np.where(is_split, columns, 0), return_inverse=True)
    module = TreeSum()
    module.inputs, module.splits = torch.from_numpy(inputs[used]), torch.from_numpy(splits)
    module.thresholds = torch.from_numpy(thresholds)
    module.values = torch.from_numpy(np.array([stage.values.T for stage in stages]))
    return module
