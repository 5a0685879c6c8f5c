"""SparseNet's prior on the shape, size and number of effects, which is learnt from the effects found."""

import math

import torch
from torch import Tensor

from cpf_torch.models.sparse.basis import SHAPES

N_SIZES = 6
PRODUCT_SHARE = 0.05
SIZE_DECAY = 0.6  # from each size of effect to the next larger
# Effects tend to be of one kind, so a kind's share grows faster than its count. Each keeps a least share.
CONCENTRATION, LEAST_SHARE = 1.3, 0.005
# More faint effects are expected than are likely to exist. Fitting some noise costs less power
# than leaving true effects in the residuals.
FAINT_EFFECTS, FAINT_PER_FOUND, MOST_FAINT_SHARE = 30.0, 2.0, 0.2
# The prior learns from a faint effect at odds this many times longer. At the generous odds of the fit, it
# would learn the shapes of noise, and then fit more noise.
DOUBT = 30.0


class Prior:
    """`curves` (shapes, sizes) and `products` (1, sizes) are the log probabilities of an effect's kind.

    They are on the CPU, in the dtype of the inputs `z`.
    """

    def __init__(self, z: Tensor, least_faint_effects: float = FAINT_EFFECTS) -> None:
        self.inputs, self.least_faint_effects = z.shape[1], least_faint_effects
        self.spreads = torch.tensor([spread for _, spread in SHAPES.values()], dtype=z.dtype, device="cpu")
        shares = [(1 - PRODUCT_SHARE) * share for share, _ in SHAPES.values()] + [PRODUCT_SHARE]
        self.start = self.spreads.new_tensor(shares)
        self._update(self.spreads.new_zeros(len(shares), N_SIZES), 0)

    def learn(self, clear: list[Tensor], faint: list[Tensor]) -> None:
        """For the curves and any products, by term, shape and size: the expected numbers of clear effects,
        and the odds of a faint effect against none."""
        counts, faint_found = [], 0
        for own, odds in zip(clear, faint, strict=True):
            total = odds.sum((1, 2), keepdim=True)
            counts.append((own + odds / (1 + total) * total / (DOUBT + total)).sum(0))
            faint_found += int((total > DOUBT).sum())
        self._update(torch.cat([*counts, torch.zeros_like(self.products)][:2]), faint_found)

    def _update(self, counts: Tensor, faint_found: int) -> None:
        """`counts` (shapes + 1, sizes) is the number of effects of each kind; products come last."""
        shapes = (counts.sum(1) + self.start) ** CONCENTRATION
        shapes = shapes / shapes.sum() + LEAST_SHARE
        decay = SIZE_DECAY ** torch.arange(N_SIZES).to(counts)
        sizes = counts.sum(0) + 2 * decay / decay.sum()
        log_weights = (shapes / shapes.sum()).log()[:, None] + (sizes / sizes.sum()).log()
        self.curves, self.products = log_weights[:-1], log_weights[-1:]
        self.faint_effects = min(
            self.least_faint_effects + FAINT_PER_FOUND * faint_found, MOST_FAINT_SHARE * self.inputs
        )

    def variances(self, information: float) -> Tensor:
        """Effect variances, from what `information` can barely detect up to that of the whole outcome."""
        least = 8 / information
        ends = math.log10(least), math.log10(max(1.0, 8 * least))
        return torch.logspace(*ends, N_SIZES, dtype=self.start.dtype, device=self.start.device)
