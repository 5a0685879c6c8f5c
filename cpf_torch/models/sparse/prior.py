"""SparseNet's prior on the shape, size and number of effects, learnt by empirical Bayes."""

import math

import torch
from torch import Tensor

# The kinds of curve that one input may contribute: the prior probability of each, and the prior spread of
# its coefficients on the line, the parabola and the waves. Lines get most, so that little is lost to the lasso
# where effects are linear. The spreads fall with the frequency, as in any smoothness prior.
SHAPES = {
    "line": (0.70, [1, 0, 0, 0, 0, 0, 0, 0]),
    "bowl": (0.12, [0, 1, 0, 0.3, 0, 0.05, 0, 0]),
    "bend": (0.04, [1, 0.5, 0.7, 0.3, 0.1, 0, 0, 0]),
    "smooth": (0.10, [0.5, 0.4, 1, 0.8, 0.5, 0.3, 0.2, 0.1]),
    "wavy": (0.04, [0.3, 0.2, 1, 1, 1, 0.8, 0.7, 0.5]),
}


N_SIZES = 6  # variances in the scale mixture of normals, evenly spaced in the logarithm
LEAST_CHI_SQUARE = 8.0  # of the smallest size: under three standard errors, which can barely be detected
LEAST_SIZE_RANGE = 8.0  # the largest size over the smallest, where there are few rows
PRODUCT_SHARE = 0.05  # of effects, before any is found: interactions are rarer than main effects
SIZE_DECAY = 0.6  # from each size of effect to the next larger, since small effects are the commoner
SIZE_PSEUDOCOUNT = 2.0  # the first guess at the sizes weighs as much as this many effects
# Effects tend to be of one kind, so a kind's share grows faster than its count. Each keeps a least share.
CONCENTRATION, LEAST_SHARE = 1.3, 0.005
# The expected number of faint effects, which sets their prior inclusion odds. More are expected than are
# likely to exist: fitting some noise costs less power than leaving true effects in the residuals.
FAINT_EFFECTS, FAINT_PER_FOUND, MOST_FAINT_SHARE = 30.0, 2.0, 0.2
# The posterior odds at which a faint effect counts as found: "very strong" on Jeffreys's scale. At the
# generous odds of the fit, the prior would learn the shapes of noise, and then fit more noise.
FOUND_ODDS = 30.0


class Prior:
    """`curves` (shapes, sizes) and `products` (1, sizes) are the log probabilities of an effect's kind.

    They are on the CPU, in the dtype of the inputs `z`.
    """

    def __init__(
        self, z: Tensor, least_faint_effects: float = FAINT_EFFECTS, most_faint_effects: float = math.inf
    ) -> None:
        self.least_faint_effects = least_faint_effects
        self.most_faint_effects = min(most_faint_effects, MOST_FAINT_SHARE * z.shape[1])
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
            inclusion_probability = odds / (1 + total)
            counts.append((own + inclusion_probability * total / (FOUND_ODDS + total)).sum(0))
            faint_found += int((total > FOUND_ODDS).sum())
        self._update(torch.cat([*counts, torch.zeros_like(self.products)][:2]), faint_found)

    def _update(self, counts: Tensor, faint_found: int) -> None:
        """`counts` (shapes + 1, sizes) is the number of effects of each kind; products come last."""
        shapes = (counts.sum(1) + self.start) ** CONCENTRATION
        shapes = shapes / shapes.sum() + LEAST_SHARE
        decay = SIZE_DECAY ** torch.arange(N_SIZES).to(counts)
        sizes = counts.sum(0) + SIZE_PSEUDOCOUNT * decay / decay.sum()
        log_weights = (shapes / shapes.sum()).log()[:, None] + (sizes / sizes.sum()).log()
        self.curves, self.products = log_weights[:-1], log_weights[-1:]
        expected = self.least_faint_effects + FAINT_PER_FOUND * faint_found
        self.faint_effects = min(expected, self.most_faint_effects)

    def variances(self, information: float) -> Tensor:
        """Effect variances, from what `information` can barely detect up to that of the whole outcome."""
        least = LEAST_CHI_SQUARE / information
        ends = math.log10(least), math.log10(max(1.0, LEAST_SIZE_RANGE * least))
        return torch.logspace(*ends, N_SIZES, dtype=self.start.dtype, device=self.start.device)
