"""What each test adjusts for: the nuisance basis.

A test is right if this basis spans either the outcome's dependence on the other columns or the tested
input's. It errs only by the product of the two parts that it misses (Shah and Peters).
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cpf_torch.devices import group_sums
from cpf_torch.models.sparse.basis import MAX_FACTORS, N_BASIS, NO_FACTOR, factor_values, parabola
from cpf_torch.significance.full_fit import FullFit
from cpf_torch.significance.inputs import CHUNK, CLEAR_CORRELATION, Inputs
from cpf_torch.significance.projection import SharedBasis

# Every input gets a line if that takes at most a third of the degrees of freedom, and the sums stay quick.
ROWS_PER_LINE, MOST_SHARED_LINES = 3, 600
# Otherwise only the inputs nearest to the tested one do.
ROWS_PER_NEAR_LINE, MOST_NEAR_LINES = 8, 64
ROWS_PER_CURVE_FUNCTION = 5  # the clear inputs' curves take at most a fifth of the degrees of freedom
# Squared standard errors of a fitted effect. What the fit misses of a weak one is too small to adjust for.
STRENGTH_PER_FUNCTION = 10.0
ROWS_PER_NEAR_FUNCTION = 30  # and each near input's curve a thirtieth
NEAR_CURVES = 3
MOST_DISCOUNT = 5  # of the rows, for clusters: a few large sites must not leave the basis bare
# At correlation r, the k-th function of a near input leaks into the tested input's by about r^k (Mehler's
# formula). It is adjusted for where that passes this share. A clear effect is adjusted for in any case.
LEAK = 0.15
EXTRA_ORDER = 4  # what the line in own units, and the values that were filled in, count as
CLOSE = 0.3  # the correlation at which the gaps of a clear input spoil the test of another
VERY_CLOSE = 0.7  # and those of any input, since the fit may have credited its effect to the other
MOST_INDICES = 4  # outputs whose squared fitted value is adjusted for
PAIR_INPUTS, STAND_IN_PAIRS = 40, 3
CLEAR_PAIR = 4.0  # standard errors: chance reaches it among the 780 pairs of 40 inputs one time in 20


@dataclass(frozen=True, eq=False)
class LocalBasis:
    """What H hypotheses adjust for besides the shared basis."""

    columns: Tensor  # (H, l, N), padded with zeros
    unreliable: Tensor | None  # (H, N): rows in which a close and clear input is missing


class Nuisance:
    """Chooses the nuisance basis from X, and from the clear terms of the full fit."""

    def __init__(
        self,
        inputs: Inputs,
        fit: FullFit,
        root_weights: Tensor | None,
        clusters: Tensor | None,
        strata: Tensor | None,
    ) -> None:
        self.inputs, self.fit = inputs, fit
        self.spare_rows = rows = _spare_rows(inputs, clusters, strata)
        self.has_all_lines = len(inputs) <= min(rows // ROWS_PER_LINE, MOST_SHARED_LINES)
        self.near_lines = 0 if self.has_all_lines else min(rows // ROWS_PER_NEAR_LINE, MOST_NEAR_LINES)
        self.near_functions = int(np.clip(rows // ROWS_PER_NEAR_FUNCTION, 2, N_BASIS))
        clear = np.unique(fit.holds[fit.holds >= 0])
        self.is_clear = torch.from_numpy(np.isin(np.arange(len(inputs)), clear)).to(inputs.z.device)
        self.squares = inputs.measured(parabola(inputs.sample) * inputs.curved[:, None])
        columns, holds = self._shared_columns(clear)
        self.shared = SharedBasis(columns, holds, root_weights, strata)

    def _lines(self, chosen: Tensor) -> Tensor:
        """(..., N). Only a clear input keeps the values that were filled in.

        They are functions of the other inputs, so adjusting for them costs those inputs power. The faint
        effects stay in the residuals' fit with their filled values all the same.
        """
        if (missing := self.inputs.missing(chosen)) is None:
            return self.inputs.z[chosen]
        return self.inputs.z[chosen] * (~missing | self.is_clear[chosen][..., None])

    def _shared_columns(self, clear: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """A constant, lines, the clear inputs' curves, and the fitted terms; with the inputs that each holds."""
        inputs, fit, device = self.inputs, self.fit, self.inputs.z.device
        lines = np.flatnonzero(self.has_all_lines | (inputs.group < 0))
        curves, owner = self._clear_curves(clear)
        single = np.concatenate([[NO_FACTOR], lines, owner])
        single_holds = np.pad(single[:, None], ((0, 0), (MAX_FACTORS - 1, 0)), constant_values=NO_FACTOR)
        holds = np.concatenate([single_holds, fit.holds.repeat(fit.terms.shape[1], 0)])

        columns = curves.new_ones(len(holds), inputs.rows)
        line_rows, curve_rows, term_rows = columns[1:].split(
            [len(lines), len(owner), len(holds) - len(single)]
        )
        for chosen, out in zip(
            torch.from_numpy(lines).to(device).split(CHUNK), line_rows.split(CHUNK), strict=True
        ):
            out.copy_(self._lines(chosen))
        curve_rows.copy_(curves)
        term_rows.copy_(fit.terms.flatten(0, 1))
        return columns, holds

    def _clear_curves(self, clear: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """(m, N) functions of the inputs `clear`, more for a stronger effect; and the input of each."""
        inputs, fit = self.inputs, self.fit
        chosen = torch.from_numpy(clear).to(inputs.z.device)
        affordable = self.spare_rows // (ROWS_PER_CURVE_FUNCTION * max(1, int(inputs.curved[chosen].sum())))
        most = int(np.clip(affordable, 2, N_BASIS))
        strength = fit.clear_terms(clear[:, None]) @ fit.strength
        wanted = torch.from_numpy(np.maximum(strength / STRENGTH_PER_FUNCTION, 2)).to(inputs.z.device)
        curves = inputs.adjustment(chosen, most)
        orders = torch.arange(1, curves.shape[1] + 1, device=chosen.device)
        orders[most], orders[most + 1 :] = EXTRA_ORDER, 1  # the line in own units, then the gaps' functions
        place, function = (curves.any(-1) & (orders <= wanted[:, None])).nonzero().T
        return curves[place, function], clear[place.cpu().numpy()]

    def local(self, own: np.ndarray, tested: Tensor) -> LocalBasis:
        """For the hypotheses about the inputs `own` (H, k). `tested` is the same on the device."""
        inputs, sample = self.inputs, self.inputs.measured_sample
        rows = sample.shape[1]
        chance = CLEAR_CORRELATION / min(rows, self.spare_rows) ** 0.5
        is_own = torch.zeros(len(own), len(inputs), dtype=torch.bool, device=tested.device).scatter_(
            1, tested, True
        )
        linear = (sample[tested] @ sample.T).abs_().amax(1).masked_fill_(is_own, 0) / rows
        curved = (sample[tested] @ self.squares.T).abs_().amax(1).masked_fill_(is_own, 0) / rows

        closeness = linear.maximum(curved)
        near, is_near = _strongest(closeness, NEAR_CURVES, max(LEAK**0.5, chance))
        curves = self._near_curves(near, closeness.gather(1, near) * is_near)
        lined, is_lined = _strongest(linear, self.near_lines, chance)
        dropped = self.fit.clear_terms(own)
        # Effects that pass through a curved link leave many faint products, which this square gathers up.
        index = self.fit.clear_effect(~dropped)[:, :MOST_INDICES]
        parts = [curves, self._lines(lined) * is_lined[..., None], _standardised(index).square()]
        if dropped.any():
            parts.append(self._stand_in_pairs(self.fit.clear_effect(dropped), is_own))
        if cofactors := self.fit.strongest_products(own):
            # The same product, with each near input in the place of the tested one.
            factors = factor_values(inputs.z[near], cofactors.power[:, None, None])
            parts.append(factors * cofactors.values[:, None] * is_near[..., None])
        if inputs.gaps is None:
            return LocalBasis(torch.cat(parts, 1), None)

        # Where such an input is missing, the tested one carries its effect, and no imputation is sure to undo that.
        partners, is_partner = _strongest(
            linear * (self.is_clear | (linear > VERY_CLOSE)), NEAR_CURVES, max(CLOSE, chance)
        )
        unreliable = (inputs.gaps[inputs.source[partners]] & is_partner[..., None]).any(1)
        parts.append(inputs.gaps[inputs.source[tested]].any(1, keepdim=True))
        return LocalBasis(torch.cat(parts, 1), unreliable)

    def _near_curves(self, near: Tensor, closeness: Tensor) -> Tensor:
        """(H, l, N): as many functions of the inputs `near` (H, n) as could leak at their `closeness`."""
        curves = self.inputs.adjustment(near, self.near_functions)
        orders = torch.arange(1, curves.shape[2] + 1, device=near.device)
        orders[self.near_functions :] = EXTRA_ORDER
        correlation = closeness[..., None]
        leaks = correlation**orders > LEAK
        if (missing := self.inputs.missing(near)) is not None:
            curves *= (~missing | (correlation > VERY_CLOSE))[:, :, None]
        return (curves * leaks[..., None]).flatten(1, 2)[:, leaks.flatten(1).any(0)]

    def _stand_in_pairs(self, effect: Tensor, is_own: Tensor) -> Tensor:
        """(H, pairs, N): products of two other inputs that could take over each `effect` (H, outputs, N).

        The fit may have chosen an input in place of a product that it resembles, such as a dose for a
        concentration times a volume.
        """
        inputs = self.inputs
        target = _standardised(effect[:, 0, inputs.sample_rows]).float()
        size = _standardised(target.square())
        promise = (target @ inputs.sample.T).abs() + (size @ self.squares.T).abs()
        candidates = promise.masked_fill(is_own, -1).topk(min(PAIR_INPUTS, len(inputs)), dim=1)
        z = inputs.sample[candidates.indices] * (candidates.values >= 0)[..., None]  # (H, candidates, n)
        spread = (z.square() * target.square()[:, None] @ z.square().mT).sqrt().clamp(min=1e-6)
        evidence = ((z * target[:, None] @ z.mT).abs() / spread).triu(1)
        pairs, is_pair = _strongest(evidence.flatten(1), STAND_IN_PAIRS, CLEAR_PAIR)
        first, second = (
            candidates.indices.gather(1, place) for place in (pairs // z.shape[1], pairs % z.shape[1])
        )
        return inputs.z[first] * inputs.z[second] * is_pair[..., None]


def _spare_rows(inputs: Inputs, clusters: Tensor | None, strata: Tensor | None) -> int:
    """The degrees of freedom that the basis draws on.

    A column that varies mostly between clusters uses up one of the clusters' few.
    """
    rows = inputs.rows if strata is None else inputs.rows - int(strata.max()) - 1
    if clusters is None:
        return max(rows, 1)
    sizes = clusters.bincount()
    between = (group_sums(inputs.z, clusters, len(sizes), 1).square() / sizes).sum(1) / inputs.rows
    return max(min(rows, int(len(sizes) / float(between.mean().clamp(min=1e-9)))), rows // MOST_DISCOUNT, 1)


def _standardised(values: Tensor) -> Tensor:
    """Along the last dimension. What is constant becomes zero."""
    centred = values - values.mean(-1, keepdim=True)
    return centred / centred.square().mean(-1, keepdim=True).sqrt().clamp(min=1e-12)


def _strongest(strength: Tensor, most: int, least: float) -> tuple[Tensor, Tensor]:
    """For each row of `strength`, the places of its `most` largest entries, and which of them pass `least`."""
    top = strength.topk(min(most, strength.shape[1]), dim=1)
    passes = top.values > least
    count = int(passes.any(0).sum())
    return top.indices[:, :count], passes[:, :count]
