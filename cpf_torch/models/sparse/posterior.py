"""The sum-of-single-effects posterior (Wang, Sarkar, Carbonetto and Stephens) over a working set of terms.

The fit is a sum of effects. Each effect is one term, or none, and is updated given the others, so
correlated terms share an effect by their probabilities and never count it twice.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cpf_torch.models.sparse.basis import SHAPES
from cpf_torch.models.sparse.evidence import Evidence

SPARE_EFFECTS = 6
MAX_EFFECTS = 200
N_SIZES = 6
PRODUCT_SHARE = 0.05
TERM_ODDS = 3.0  # that an effect is some term and not none
SIZE_DECAY = 0.6  # from each size of effect to the next larger
# Effects tend to be of one kind, so a kind's share grows faster than its count. Each keeps a least share.
CONCENTRATION, LEAST_SHARE = 1.3, 0.005


class Prior:
    """How likely each shape and size of effect is. It is learnt from the effects found."""

    def __init__(self, like: Tensor) -> None:
        self.spreads = like.new_tensor([spread for _, spread in SHAPES.values()])
        shares = [(1 - PRODUCT_SHARE) * share for share, _ in SHAPES.values()] + [PRODUCT_SHARE]
        self.start = like.new_tensor(shares)
        self.learn(like.new_zeros(len(shares), N_SIZES))

    def learn(self, counts: Tensor) -> None:
        """`counts` (shapes + 1, sizes) is the expected number of effects of each kind; products come last."""
        shapes = (counts.sum(1) + self.start) ** CONCENTRATION
        shapes = shapes / shapes.sum() + LEAST_SHARE
        decay = SIZE_DECAY ** torch.arange(N_SIZES).to(counts)
        sizes = counts.sum(0) + 2 * decay / decay.sum()
        log_weights = (TERM_ODDS * shapes / shapes.sum()).log()[:, None] + (sizes / sizes.sum()).log()
        self.curves, self.products = log_weights[:-1], log_weights[-1:]

    def variances(self, information: float) -> Tensor:
        """Effect variances, from what `information` can barely detect up to that of the whole outcome."""
        least = 8 / information
        ends = math.log10(least), math.log10(max(1.0, 8 * least))
        return torch.logspace(*ends, N_SIZES, dtype=self.start.dtype, device=self.start.device)


@dataclass
class Family:
    """Terms of one kind in the working set."""

    evidence: Evidence
    log_prior: Tensor  # (M, S, V)


@dataclass
class Sweep:
    """The effects after each has been updated once."""

    effects: Tensor  # (L, outputs, coefficients)
    counts: list[Tensor]  # for each family, (M, S, V): the expected number of effects


def sweep(effects: Tensor, score: Tensor, information: Tensor, families: list[Family]) -> Sweep:
    """Update every effect under the log likelihood score . b - b . information . b / 2.

    Effects are added or dropped so that a few spare ones are left to find what the others miss.
    """
    widths = [family.evidence.shape[1] * family.evidence.shape[3] for family in families]
    counts = [torch.zeros_like(family.log_prior) for family in families]
    total, waiting, spare = effects.sum(0), list(effects), 0
    updated: list[Tensor] = []
    while waiting or (spare < SPARE_EFFECTS and len(updated) < MAX_EFFECTS):
        if waiting:
            total = total - waiting.pop(0)
        unexplained = score - (total[:, None] @ information)[:, 0]
        rotated = [
            f.evidence.rotate(part) for f, part in zip(families, unexplained.split(widths, 1), strict=True)
        ]
        log_odds = [
            f.evidence.log_bayes_factors(r) + f.log_prior for f, r in zip(families, rotated, strict=True)
        ]
        # The one in softplus is the weight of "no term".
        log_total = torch.nn.functional.softplus(
            torch.cat([odds.flatten() for odds in log_odds]).logsumexp(0)
        )
        if log_total < math.log(10):
            spare += 1
            if spare > SPARE_EFFECTS:
                continue
        means = []
        for family, count, part, odds in zip(families, counts, rotated, log_odds, strict=True):
            probability = (odds - log_total).clamp(min=-30).exp()
            count += probability
            means.append(family.evidence.posterior_mean(part, probability))
        updated.append(torch.cat(means, dim=1))
        total = total + updated[-1]
    return Sweep(torch.stack(updated), counts)
