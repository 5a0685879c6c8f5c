"""One list from both methods: the knockoff list, extended by the p-values with the FDR that it leaves unspent.

This follows the conditional calibration of Luo, Fithian and Lei, with the other features' W held fixed, so its
guarantee is approximate. Each of p features has a share q / p of the target. A null feature spends part of its
share on the chance of being in the knockoff list, and its p-value is tested with the rest.

What it spends is estimated from the W that it might have had: each negative W of another feature, mirrored, and
one value above all. Each of them that would put the feature in the list costs 1 / (the list's length).

A saved result holds W and the p-values, not this rule. So a change to the rule needs a new format version.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from cpf_torch.statistics.filter import ROUNDING, Tally, e_bh

# The part of its share that a feature keeps, whatever it spends. Without it, a p-value of 1e-20 would count for
# nothing beside a list that estimates its FDR at exactly the target. It adds at most 5% of the target to the FDR.
RESERVE = 0.05


class CombinedFilter:
    """Selects at any target, from W (draws, p) and the p-values, in which NaN is a test that failed."""

    def __init__(self, W: Tensor, p_values: Tensor, offset: int) -> None:
        self.W, self.offset = W, offset
        self.p_values = p_values.nan_to_num(math.inf)
        self.tallies = [Tally.of(draw) for draw in W]
        # For each feature, the place of the first threshold that its |W| does not reach.
        self.beyond = torch.searchsorted(self.tallies[0].thresholds, W[0].abs(), right=True)

    def selected(self, fdr: float) -> Tensor:
        """The longest list, of r members, that is the knockoff list with each p-value up to r times its level."""
        listed, spent = self._one_draw(fdr) if len(self.W) == 1 else self._several_draws(fdr)
        levels = (fdr - spent).clamp(min=RESERVE * fdr) / len(spent)
        needed = _whole(self.p_values / levels).masked_fill(listed, 1)
        return needed <= _longest_lists(needed, absent=0)[-1]

    def _one_draw(self, fdr: float) -> tuple[Tensor, Tensor]:
        """The knockoff list, and what each feature outside it spends.

        Wherever a feature's W is put, the list that holds it ends at one threshold: the least that passes with
        the feature counted as a positive. The values that reach it are the other negatives there, and one more.
        """
        W, tally = self.W[0], self.tallies[0]
        negatives = pad(tally.negatives, (0, 1)).double()  # the last threshold is above every W
        lengths = pad(tally.positives, (0, 1)).double() + 1
        divisors = lengths + (1 - self.offset) / fdr  # offset 0 controls the mean of false / (length + 1 / q)

        def passes(others: Tensor) -> Tensor:
            return (self.offset + others) / lengths <= fdr * ROUNDING

        # Thresholds beyond a feature's |W| did not count it before. The first of them that passes decides.
        none = len(lengths)
        passing = torch.arange(none, device=W.device).where(passes(negatives), none)
        next_passing = passing.flip(0).cummin(0).values.flip(0)
        spent = pad((1 + negatives) / divisors, (0, 1))[next_passing[self.beyond]]
        # At lower thresholds, a positive W was counted already, and a negative one changes sides.
        if len(lower := passes(negatives - 1).nonzero()[:, 0]):
            first = lower[0]
            spent = torch.where((W < 0) & (first < self.beyond), negatives[first] / divisors[first], spent)
        return tally.threshold(fdr, self.offset) <= W, spent

    def _several_draws(self, fdr: float) -> tuple[Tensor, Tensor]:
        """The same for e-BH, with each draw's threshold held fixed too. A W is mirrored in all draws at once."""
        count = self.W.shape[1]
        rules = [tally.e_value_rule(fdr, self.offset) for tally in self.tallies]
        thresholds, shares = self.W.new_tensor(rules).T[:, :, None]

        def evidence(W: Tensor) -> Tensor:
            return (count * shares * (thresholds <= W)).mean(0)

        def needed(W: Tensor) -> Tensor:
            return _whole(count / (fdr * evidence(W)), count)

        own, mirrored, above_all = needed(self.W), needed(-self.W), needed(thresholds)
        # A feature outside the list could join only one that is shorter than its own evidence needs.
        lengths = _longest_lists(own, absent=1)[own - 1]
        values = _at_most(torch.cat([mirrored, above_all]), count)[lengths] - (mirrored <= lengths).long()
        return e_bh(evidence(self.W), fdr), values.double() / lengths.clamp(min=1)


def _whole(lengths: Tensor, count: int | None = None) -> Tensor:
    """The least whole lengths of list that will do. One more than `count` stands for any that is too long."""
    return (lengths / ROUNDING).ceil().clamp(1, (count or len(lengths)) + 1).long()


def _at_most(needed: Tensor, count: int) -> Tensor:
    """How many of `needed` are at most each length from 0 to `count`."""
    return needed.bincount(minlength=count + 1)[: count + 1].cumsum(0)


def _longest_lists(needed: Tensor, absent: int) -> Tensor:
    """For each limit from 0 to p, the longest list within it that the features fill, but for `absent` places."""
    lengths = torch.arange(len(needed) + 1, device=needed.device)
    return lengths.where(_at_most(needed, len(needed)) + absent >= lengths, 0).cummax(0).values
