"""Which groups of a wide table are worth a test. The rest get a p-value of 1, which is always valid.

A test costs a pass over all inputs, so testing all would cost their square. This is the screening of Liu,
Katsevich, Janson and Ramdas: it can lose a discovery, and cannot make one.
"""

import numpy as np
import torch
from torch import Tensor

from cpf_torch.regression.nearest import WIDE
from cpf_torch.significance.full_fit import FullFit
from cpf_torch.significance.inputs import Inputs

MOST_TESTED = 1000  # inputs, beside those of the groups that the fit uses
FUNCTIONS = 4  # of each input: a line, a parabola and two waves
LINE_SHARE = 0.7  # of the prior. The rest is for a curve
RIVAL = 0.5  # the correlation at which the fit may have credited an input's effect to another
CHUNK = 128  # inputs at a time


def worth_testing(inputs: Inputs, fit: FullFit) -> np.ndarray:
    """A mask of the groups: those in the fit, their rivals, and those that best explain its residuals."""
    sizes = np.array([len(own) for own in inputs.members])
    if sizes.sum() <= WIDE:
        return np.ones(len(sizes), dtype=bool)
    is_tested = inputs.group >= 0
    group = inputs.group[is_tested]
    evidence = np.full(len(sizes), -np.inf)
    np.logaddexp.at(evidence, group, _log_evidence(inputs, fit).cpu().numpy()[is_tested])
    ranked = np.argsort(np.log(sizes) - evidence, kind="stable")
    is_worth = np.zeros(len(sizes), dtype=bool)
    is_worth[ranked[sizes[ranked].cumsum() - sizes[ranked] < MOST_TESTED]] = True

    clear = torch.from_numpy(np.unique(fit.holds[fit.holds >= 0])).to(inputs.z.device)
    is_rival = ((inputs.z[clear] @ inputs.z.T).abs_() > RIVAL * inputs.rows).any(0)
    suspects = fit.is_used | is_rival.cpu().numpy()
    is_worth[group[suspects[is_tested]]] = True
    return is_worth


def _log_evidence(inputs: Inputs, fit: FullFit) -> Tensor:
    """(d,): roughly the log Bayes factor of a line or a curve in each input, up to a constant."""
    residuals = fit.likelihood.derivatives(fit.eta)[0].float()
    residuals = torch.nn.functional.normalize(residuals - residuals.mean(0), dim=0)
    parts = []
    for chosen in torch.arange(len(inputs), device=inputs.z.device).split(CHUNK):
        squares = (inputs.functions(chosen, FUNCTIONS) @ residuals).square().sum(2)  # (inputs, FUNCTIONS)
        # Each further function is paid for as in Akaike's criterion.
        curve = squares.sum(1) / 2 - (FUNCTIONS - 1) * residuals.shape[1]
        parts.append(torch.logaddexp(squares[:, 0] / 2 + np.log(LINE_SHARE), curve + np.log(1 - LINE_SHARE)))
    return torch.cat(parts)
