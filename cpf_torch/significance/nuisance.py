"""The nuisance basis that every test adjusts for. `neighbours` adds a few columns for each hypothesis.

A test is right if its basis spans either the outcome's dependence on the other columns or the tested
input's. It errs only by the product of the two parts that it misses (Shah and Peters).
"""

import numpy as np
import torch
from torch import Tensor

from cpf_torch._utils.devices import group_sums
from cpf_torch.regression.bases import MAX_FACTORS, N_BASIS, NO_FACTOR
from cpf_torch.significance.full_fit import FullFit
from cpf_torch.significance.inputs import CHUNK, OWN_UNITS_ORDER, Inputs

# Every input gets a line if that takes at most a third of the degrees of freedom, and the sums stay quick.
ROWS_PER_LINE, MOST_LINES = 3, 600
ROWS_PER_CURVE_FUNCTION = 5  # the clear inputs' curves take at most a fifth of the degrees of freedom
# Squared standard errors of a fitted effect. What the fit misses of a weak one is too small to adjust for.
STRENGTH_PER_FUNCTION = 10.0
MOST_DISCOUNT = 5  # of the rows, for clusters: a few large sites must not leave the basis bare


class Nuisance:
    """Chooses the shared basis from X, and from the clear terms of the full fit.

    Attributes:
        spare_rows: The degrees of freedom that a basis draws on.
        has_all_lines: Whether every input has a line. If not, only the adjustment covariates have.
        is_clear: (d,) whether each input is in a clear term.
    """

    def __init__(self, inputs: Inputs, fit: FullFit, clusters: Tensor | None, strata: Tensor | None) -> None:
        self.inputs, self.fit = inputs, fit
        self.spare_rows = _spare_rows(inputs, clusters, strata)
        self.has_all_lines = len(inputs) <= min(self.spare_rows // ROWS_PER_LINE, MOST_LINES)
        self.clear = np.unique(fit.holds[fit.holds >= 0])
        self.is_clear = torch.from_numpy(np.isin(np.arange(len(inputs)), self.clear)).to(inputs.z.device)

    def lines(self, chosen: Tensor) -> Tensor:
        """(..., N). Only a clear input keeps the values that were filled in.

        They are functions of the other inputs, so adjusting for them costs those inputs power. The faint
        effects stay in the residuals' fit with their filled values all the same.
        """
        if (missing := self.inputs.missing(chosen)) is None:
            return self.inputs.z[chosen]
        return self.inputs.z[chosen] * (~missing | self.is_clear[chosen][..., None])

    def shared_columns(self) -> tuple[Tensor, np.ndarray]:
        """(m, N): a constant, lines, the clear inputs' curves and the fitted terms; and the inputs of each."""
        inputs, terms = self.inputs, self.fit.terms
        is_given = inputs.group < 0
        # More adjustment covariates than half the rows are treated as any other column is.
        lined = np.flatnonzero(self.has_all_lines | (is_given & (2 * is_given.sum() <= self.spare_rows)))
        curves, curved = self._clear_curves()
        single = np.concatenate([[NO_FACTOR], lined, curved])
        single_holds = np.pad(single[:, None], ((0, 0), (MAX_FACTORS - 1, 0)), constant_values=NO_FACTOR)
        holds = np.concatenate([single_holds, self.fit.holds.repeat(terms.shape[1], 0)])

        # Filled piece by piece, since a tall table has no room for a second copy.
        columns = curves.new_ones(len(holds), inputs.rows)
        line_rows = columns[1 : 1 + len(lined)]
        on_device = torch.from_numpy(lined).to(columns.device)
        for chosen, out in zip(on_device.split(CHUNK), line_rows.split(CHUNK), strict=True):
            out.copy_(self.lines(chosen))
        columns[1 + len(lined) : len(single)] = curves
        columns[len(single) :] = terms.flatten(0, 1)
        return columns, holds

    def _clear_curves(self) -> tuple[Tensor, np.ndarray]:
        """(m, N) functions of the clear inputs, more for a stronger effect; and the input of each."""
        inputs, fit = self.inputs, self.fit
        chosen = torch.from_numpy(self.clear).to(inputs.z.device)
        affordable = self.spare_rows // (ROWS_PER_CURVE_FUNCTION * max(1, int(inputs.curved[chosen].sum())))
        most = int(np.clip(affordable, 2, N_BASIS))
        strength = fit.clear_terms(self.clear[:, None]) @ fit.strength
        wanted = torch.from_numpy(np.maximum(strength / STRENGTH_PER_FUNCTION, 2)).to(chosen.device)
        curves = inputs.adjustment(chosen, most)
        orders = torch.arange(1, curves.shape[1] + 1, device=chosen.device)
        orders[most] = OWN_UNITS_ORDER
        orders[most + 1 :] = 1  # the functions of the gaps are always wanted
        place, function = (curves.any(-1) & (orders <= wanted[:, None])).nonzero().T
        return curves[place, function], self.clear[place.cpu().numpy()]


def _spare_rows(inputs: Inputs, clusters: Tensor | None, strata: Tensor | None) -> int:
    """Each stratum's mean takes a row. A column that varies between clusters uses up one of the clusters."""
    rows = inputs.rows if strata is None else inputs.rows - int(strata.max()) - 1
    if clusters is None:
        return max(rows, 1)
    sizes = clusters.bincount()
    share_between = (group_sums(inputs.z, clusters, len(sizes), 1).square() / sizes).sum(1) / inputs.rows
    affordable = int(len(sizes) / float(share_between.mean().clamp(min=1e-9)))
    return max(min(rows, affordable), rows // MOST_DISCOUNT, 1)
