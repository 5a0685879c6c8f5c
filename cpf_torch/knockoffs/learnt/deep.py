"""Deep knockoffs: a generator that is trained to match moments, and to leave no discrepancy under swaps."""

import torch
from torch import Tensor

from cpf_torch._utils.checks import real_number
from cpf_torch.knockoffs.learnt.base import GeneratingSampler
from cpf_torch.knockoffs.learnt.layers import with_sizes
from cpf_torch.knockoffs.learnt.margins import dealt_like

DIFFERENCES_WEIGHT = 2.0  # differences are about half as spread as the columns
KERNELS = 5  # Gaussian ones, whose squared widths halve in turn from the typical squared distance of two rows


class DeepSampler(GeneratingSampler):
    """Deep knockoffs, `knockoffs="deep"`. It takes groups, adjustment covariates and two-valued columns.

    Args:
        mmd_weight: The paper's gamma, on the maximum mean discrepancy under swaps.
        moment_weight: Its lambda, on the mismatch of the first two moments.
        decorrelation_weight: Its delta, on the correlation of a column with its knockoff.
        hidden: Units in each of the two hidden layers.
        steps: By default 150 epochs, and 500 steps at most. A Trainer stops there too.
        seed: Fixes the training.

    Raises:
        TrainingError: From `fit`, if training diverges. A collapse to copies gives an `AnalysisWarning`.

    References:
        Romano, Sesia and Candès (2020). Deep knockoffs. Journal of the American Statistical Association 115,
        1861-1872.

    Examples:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).gamma(2, size=(200, 4))
        >>> DeepSampler(steps=20).fit(X).draw(seed=0).shape
        (200, 4)
    """

    name, title = "deep", "DeepSampler"
    description = "deep knockoffs, from a network trained by moment matching and a swap MMD"
    default_epochs, most_default_steps = 150, 500

    def __init__(
        self,
        *,
        mmd_weight: float = 1.0,
        moment_weight: float = 1.0,
        decorrelation_weight: float = 1.0,
        hidden: int = 128,
        steps: int | None = None,
        batch_size: int = 256,
        learning_rate: float = 2e-3,
        seed: int = 0,
        progress: bool = False,
    ) -> None:
        super().__init__(hidden, steps, batch_size, learning_rate, seed, progress)
        self.mmd_weight = real_number("mmd_weight", mmd_weight)
        self.moment_weight = real_number("moment_weight", moment_weight)
        self.decorrelation_weight = real_number("decorrelation_weight", decorrelation_weight)
        self.save_hyperparameters()

    def loss(self, intervals: Tensor) -> Tensor:
        Z = self.margins.scores(intervals)
        Z_tilde = dealt_like(Z, self.generator(Z, self.random(torch.randn, *Z.shape)))
        # In many dimensions a Gaussian kernel barely sees curves or a shared scale, so the sizes are added.
        original, knockoff = with_sizes(Z), with_sizes(Z_tilde)
        groups, swaps = self.groups.repeat(2), self.random_swaps(1).repeat(1, 2)
        mmd = swap_mmd(original, knockoff, torch.cat([swaps, torch.ones_like(swaps)]))
        moments = moment_discrepancy(original, knockoff, groups[:, None] != groups)
        # As in the paper, the target is the Gaussian construction's, which keeps the knockoffs from being copies.
        first, second = ((Z - Z_tilde).square() / 2 - self.gaussian_distance).chunk(2)
        decorrelation = (first.mean(0) * second.mean(0)).sum()
        mmd = mmd * Z.shape[1]  # the kernels average over the columns, where the other terms add them up
        mismatch = self.mmd_weight * mmd + self.moment_weight * moments
        return mismatch + self.decorrelation_weight * decorrelation


def swap_mmd(Z: Tensor, Z_tilde: Tensor, swaps: Tensor) -> Tensor:
    """The unbiased squared MMD between the rows (Z, Z~) and their swapped form, summed over the masks `swaps`.

    A swap keeps the distance between two rows, so the two within-sample terms are equal.
    """
    n, p = Z.shape
    total, difference = Z + Z_tilde, Z - Z_tilde  # a swap negates the difference
    lengths = (Z.square() + Z_tilde.square()).sum(1)
    apart = lengths[:, None] + lengths - total @ total.T
    signs = torch.cat([torch.ones_like(swaps[:1]), ~swaps]).to(Z.dtype) * 2 - 1
    distances = apart - (difference * signs[:, None]) @ difference.T  # (1 + swaps, n, n), squared
    kernel = mixture = torch.exp(-distances / (8 * p))
    for _ in range(KERNELS - 1):
        kernel = kernel.square()
        mixture = mixture + kernel
    means = (mixture.sum((1, 2)) - mixture.diagonal(dim1=1, dim2=2).sum(1)) / (n * (n - 1))
    return 2 * (means[0] - means[1:]).sum()


def moment_discrepancy(Z: Tensor, Z_tilde: Tensor, apart: Tensor) -> Tensor:
    """The squared errors, for each column, of E Z~, E Z~'Z~, and E Z'Z~ where the mask `apart` is set.

    Each square is the product of its estimates from two halves of the batch. The plain square would add the
    estimate's variance, which only copies make zero.
    """
    errors = []
    for own, other in zip(Z.chunk(2), Z_tilde.chunk(2), strict=True):
        gram, difference = own.T @ own, own - other
        parts = [difference.sum(0, keepdim=True), other.T @ other - gram, (own.T @ other - gram) * apart]
        # These two imply that the differences are uncorrelated, which a batch shows with far less noise.
        parts.append(DIFFERENCES_WEIGHT * difference.T @ difference * apart)
        errors.append(torch.cat(parts) / len(own))
    return (errors[0] * errors[1]).sum() / Z.shape[1]
