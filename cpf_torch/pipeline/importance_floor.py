"""The importance that a null can gain just by standing in for what the model misses.

Where the columns' dependence is not linear, knockoffs are only near exact, and a faint importance goes to the
original more often than not. The floor is read from the blinded matrix and its fit, and is the same for both
members of a pair. So a swap still flips the sign of W, and changes nothing else.
"""

import torch
from torch import Tensor

from cpf_torch.knockoffs.blinding import Blinded
from cpf_torch.knockoffs.normality import are_coskewed
from cpf_torch.models.learners import Fit

SHARE = 0.001  # of all the weighted importance: the more a fit explains, the more it can miss
MOST_ERRORS = 3.0  # squared standard errors, so that enough rows reveal any effect
SEARCHED, MOST_ROWS = 12, 2000  # the most important pairs, and the rows, on which the dependence is tested


def importance_floor(
    importance: Tensor, weighted: Tensor, blinded: Blinded, fit: Fit | None, clusters: Tensor | None
) -> float:
    """From each column's `importance`, and the `weighted` sides (2, groups). It is 0 where nothing is amiss."""
    if fit is None or not fit.signal:
        return 0.0
    if not (fit.has_remainder or _depend_nonlinearly(importance.cpu(), blinded, clusters)):
        return 0.0
    of_one_error = float(importance.sum()) / fit.signal
    return min(SHARE * float(weighted.sum(0).sum()), MOST_ERRORS * of_one_error)


def _depend_nonlinearly(importance: Tensor, blinded: Blinded, clusters: Tensor | None) -> bool:
    """Tested on the leading members, whose law is that of X, and on any adjustment covariates."""
    pairs, Z = blinded.pairs, blinded.Z
    places = torch.cat([torch.arange(pairs), torch.arange(2 * pairs, Z.shape[1])])
    totals = torch.cat([importance[:pairs] + importance[pairs : 2 * pairs], importance[2 * pairs :]])
    chosen = places[totals.argsort(descending=True, stable=True)[:SEARCHED]]
    stride = -(-len(Z) // MOST_ROWS)
    units = None if clusters is None else clusters[::stride].cpu().numpy()
    return are_coskewed(Z[::stride, chosen.to(Z.device)].cpu().double().numpy(), units)
