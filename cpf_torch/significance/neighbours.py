"""What one hypothesis adjusts for beside the shared basis: whatever could stand in for its inputs."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cpf_torch.regression.bases import N_BASIS, factor_values
from cpf_torch.regression.imputation import CLEAR_CORRELATION
from cpf_torch.significance.gaps import VERY_CLOSE
from cpf_torch.significance.inputs import OWN_UNITS_ORDER
from cpf_torch.significance.nuisance import MOST_LINES, Nuisance

# Where not every input has a line, the nearest ones take at most an eighth of the degrees of freedom.
ROWS_PER_NEAR_LINE, MOST_NEAR_LINES = 8, 64
NEAR_CURVES, ROWS_PER_NEAR_FUNCTION = 3, 30  # and the three nearest curves a tenth between them
# At correlation r, the k-th function of a near input leaks into the tested input's by about r^k (Mehler's
# formula). It is adjusted for where that passes this share. A clear effect is adjusted for in any case.
LEAK = 0.2
# A clear effect may be rougher than SparseNet's curves, as a step is, and the rest would leak likewise.
MOST_NEAR_FUNCTIONS = 2 * N_BASIS
MOST_INDICES = 4  # outputs whose squared fitted value is adjusted for
PAIR_INPUTS, ROWS_PER_PAIR_INPUT, STAND_IN_PAIRS = 40, 4, 3
CLEAR_PAIR = 4.0  # standard errors: chance reaches it among the 780 pairs of 40 inputs one time in 20


@dataclass(frozen=True, eq=False)
class LocalBasis:
    """Of H hypotheses."""

    columns: Tensor  # (H, l, N), padded with zeros
    closeness: Tensor  # (H, d): each input's largest absolute correlation with a tested one


class Neighbours:
    """Finds the inputs nearest to those of a hypothesis, on a sample of the rows."""

    def __init__(self, nuisance: Nuisance) -> None:
        self.nuisance, self.inputs, self.fit = nuisance, nuisance.inputs, nuisance.fit
        inputs, rows = self.inputs, nuisance.spare_rows
        self.line_count = 0 if nuisance.has_all_lines else min(rows // ROWS_PER_NEAR_LINE, MOST_NEAR_LINES)
        self.function_count = int(np.clip(rows // ROWS_PER_NEAR_FUNCTION, 2, MOST_NEAR_FUNCTIONS))
        self.lines = inputs.lines
        self.parabolas = inputs.parabolas()
        # The largest correlation that chance gives. Neighbours below it would only use up the input's variance.
        errors = max(CLEAR_CORRELATION, math.sqrt(2 * math.log(len(inputs))))
        self.chance = errors / math.sqrt(min(rows, inputs.sample.shape[1]))

    def _closeness(self, tested: Tensor, others: Tensor) -> Tensor:
        """(H, d): the largest absolute correlation of each of `others` with an input in `tested` (H, k)."""
        correlation = ((self.lines[tested] / others.shape[1]) @ others.T).abs_()
        largest = correlation.amax(1) if tested.shape[1] > 1 else correlation[:, 0]
        return largest.scatter_(1, tested, 0)

    def basis(self, own: np.ndarray, tested: Tensor) -> LocalBasis:
        """For the hypotheses about the inputs `own` (H, k). `tested` is the same on the device."""
        inputs, dropped = self.inputs, self.fit.clear_terms(own)
        closeness = linear = self._closeness(tested, self.lines)
        # An input may be the square of another. A wide table is searched for that only where much is at stake.
        if dropped.any() or len(inputs) <= MOST_LINES:
            closeness = linear.maximum(self._closeness(tested, self.parabolas))
        near, is_near = _strongest(closeness, NEAR_CURVES, max(LEAK**0.5, self.chance))
        parts = [self._near_curves(near, closeness.gather(1, near) * is_near)]
        if self.line_count:
            lined, is_lined = _strongest(linear, self.line_count, self.chance)
            parts.append(self.nuisance.lines(lined) * is_lined[..., None])
        # Effects that pass through a curved link leave many faint products, which this square gathers up.
        index = self.fit.clear_effect(~dropped)[:, :MOST_INDICES]
        parts.append(_standardised(index).square())
        if dropped.any():
            parts.append(self._stand_in_pairs(self.fit.clear_effect(dropped), tested))
        if cofactors := self.fit.strongest_products(own):
            # The fitted product, with each near input in the place of the tested one.
            factors = factor_values(inputs.z[near], cofactors.power[:, None, None])
            parts.append(factors * cofactors.values[:, None] * is_near[..., None])
        if inputs.gaps is not None:
            parts.append(inputs.gaps[inputs.source[tested]].any(1, keepdim=True))
        return LocalBasis(torch.cat(parts, 1), linear)

    def _near_curves(self, near: Tensor, closeness: Tensor) -> Tensor:
        """(H, l, N): as many functions of the inputs `near` (H, n) as could leak at their `closeness`."""
        is_clear = self.nuisance.is_clear[near]
        most = torch.where(is_clear, self.function_count, min(self.function_count, N_BASIS))
        leaking = math.log(LEAK) / closeness.clamp(max=0.999).log()  # the order at which it falls to LEAK
        count = int(leaking.minimum(most).max()) if near.numel() else 1
        curves = self.inputs.adjustment(near, max(count, 1))
        orders = torch.arange(1, curves.shape[2] + 1, device=near.device)
        orders[max(count, 1) :] = OWN_UNITS_ORDER
        leaks = orders <= leaking.minimum(most.clamp(min=OWN_UNITS_ORDER))[..., None]
        if (missing := self.inputs.missing(near)) is not None:
            curves *= (~missing | (closeness[..., None] > VERY_CLOSE))[:, :, None]
        needed = leaks.flatten(1).any(0).nonzero()[:, 0]
        return curves.flatten(1, 2)[:, needed] * leaks.flatten(1)[:, needed, None]

    def _stand_in_pairs(self, effect: Tensor, tested: Tensor) -> Tensor:
        """(H, l, N): products of two other inputs that could take over each `effect` (H, outputs, N).

        The fit may have chosen an input in place of a product that it resembles, such as a dose for a
        concentration times a volume.
        """
        inputs = self.inputs
        count = min(PAIR_INPUTS, len(inputs), inputs.rows // ROWS_PER_PAIR_INPUT)
        target = _standardised(effect[:, 0, inputs.sample_rows]).float()
        # A factor shows in the effect itself, or in its size.
        promise = (target @ self.lines.T).abs() + (_standardised(target.square()) @ self.parabolas.T).abs()
        best, candidates = promise.scatter_(1, tested, -1).topk(count, dim=1)
        z = inputs.sample[candidates] * (best >= 0)[..., None]  # (H, count, n)
        # Lines are adjusted for already, and would only drown a product.
        ridge = torch.eye(count, device=z.device)
        slopes = torch.linalg.solve_ex(z @ z.mT + ridge, z @ target[..., None]).result
        target = target - (slopes.mT @ z)[:, 0]
        scores = z * target[:, None] @ z.mT
        variances = z.square() * target.square()[:, None] @ z.square().mT
        evidence = (scores.abs() / variances.sqrt().clamp(min=1e-6)).triu(1)
        pairs, is_pair = _strongest(evidence.flatten(1), STAND_IN_PAIRS, CLEAR_PAIR)
        first, second = candidates.gather(1, pairs // count), candidates.gather(1, pairs % count)
        first, second = inputs.z[first], inputs.z[second]
        products = [first * second * is_pair[..., None]]
        if self.function_count == MOST_NEAR_FUNCTIONS:  # with so many rows, a ratio's next terms show too
            products += [products[0] * first, products[0] * second]
        return torch.cat(products, 1)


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
