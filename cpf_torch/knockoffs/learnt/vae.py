"""Auto-encoding knockoffs: a latent state is drawn given the row, and the row is drawn anew given that state."""

from typing import Any

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from cpf_torch._utils.checks import real_number
from cpf_torch._utils.devices import draw
from cpf_torch.knockoffs.learnt.base import LearntSampler
from cpf_torch.knockoffs.learnt.layers import bounded, correction, linear, row_size, with_sizes
from cpf_torch.knockoffs.sampler import standard_normal

LEAST_NOISE = 1e-4  # the variance that the decoder starts with for a column that others determine
NOISE_SHARE = 0.95  # of the most noise that the correlation allows, at which a latent direction would vanish
EDGE = 1e-6  # keeps probabilities away from 0 and 1


class VAESampler(LearntSampler):
    """Auto-encoding knockoffs, `knockoffs="vae"`. It takes adjustment covariates and two-valued columns.

    They are exact if the columns are independent given the latent state, and the encoder is its posterior.

    Args:
        antithetic: Correlate each knockoff's noise negatively with its original's. That is just as valid, and
            makes the knockoffs as distinct from X as Gaussian ones. False draws fresh noise, as the paper does.
        weight_decay: AdamW's, which pulls the networks back to the Gaussian solution.
        hidden: Units in each of the two hidden layers of the encoder and the decoder.
        steps: By default 150 epochs, and 1,000 steps at most. A Trainer stops there too.
        seed: Fixes the training.

    Raises:
        TrainingError: From `fit`, if training diverges. A collapse to copies gives an `AnalysisWarning`.

    References:
        Liu and Zheng (2018). Auto-encoding knockoff generator for FDR controlled variable selection.
        arXiv:1809.10765.

    Examples:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).gamma(2, size=(200, 4))
        >>> VAESampler(steps=20).fit(X).draw(seed=0).shape
        (200, 4)
    """

    name, title = "vae", "VAESampler"
    description = "knockoffs from a variational auto-encoder"
    refuses = frozenset({"categories", "groups", "clusters"})
    default_epochs, most_default_steps = 150, 1000

    loadings: Tensor  # (latent, p), as many as there are columns
    noise: Tensor  # (p,) variances

    def __init__(
        self,
        *,
        antithetic: bool = True,
        weight_decay: float = 1.0,
        hidden: int = 64,
        steps: int | None = None,
        batch_size: int = 256,
        learning_rate: float = 2e-3,
        seed: int = 0,
        progress: bool = False,
    ) -> None:
        super().__init__(hidden, steps, batch_size, learning_rate, seed, progress)
        self.antithetic, self.weight_decay = bool(antithetic), real_number("weight_decay", weight_decay)
        self.save_hyperparameters()

    def build(self, p: int, generator: torch.Generator) -> None:
        self.register_buffer("loadings", torch.zeros(p, p))
        self.register_buffer("noise", torch.ones(p))
        self.encoder = correction(2 * p, self.hidden, 2 * p, generator)
        self.decoder = correction(2 * p, self.hidden, 3 * p, generator)
        self.by_row_size = linear(1, 3 * p, None)

    def start_from(self, correlation: Tensor) -> None:
        """A factor model that has this very correlation, on axes in which its posterior is diagonal."""
        noise = self.gaussian_distance.double().clamp(min=LEAST_NOISE)
        strengths, axes = torch.linalg.eigh(correlation / (noise * noise[:, None]).sqrt())
        room = NOISE_SHARE * max(float(strengths[0]), 0.5)  # Gaussian knockoffs' S / 2 always fits
        self.loadings.copy_((axes * (strengths - room).clamp(min=0).sqrt()).T * noise.sqrt())
        self.noise.copy_(room * noise)

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [{"params": list(self.parameters()), "weight_decay": self.weight_decay}]

    def _encode(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of the latent state."""
        weighted = self.loadings / self.noise
        variance = 1 / (1 + (weighted * self.loadings).sum(1))
        offset, log_scale = bounded(self.encoder(with_sizes(Z))).chunk(2, 1)
        return Z @ weighted.T * variance + offset * variance.sqrt(), variance.sqrt() * log_scale.exp()

    def _decode(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of each column's normal."""
        mean, spread = latent @ self.loadings, self.noise.sqrt()
        corrections = self.decoder(with_sizes(mean)) + self.by_row_size(row_size(mean))
        offset, log_scale, gain = bounded(corrections).chunk(3, 1)
        return mean * (1 + gain * spread) + offset * spread, spread * log_scale.exp()

    def _bounds(self, intervals: Tensor, mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """The decoder's probability of falling below each value's interval, and below its top."""
        ends = ndtri(intervals.clamp(EDGE, 1 - EDGE))
        low, high = ndtr((ends - mean[:, None].float()) / spread[:, None].float()).unbind(1)
        return low, high

    def loss(self, intervals: Tensor) -> Tensor:
        """The negative evidence lower bound, for one column. A tied value has its interval's probability."""
        Z = self.margins.scores(intervals)
        centre, width = self._encode(Z)
        mean, spread = self._decode(centre + width * self.random(torch.randn, *Z.shape))
        low, high = self._bounds(intervals, mean, spread)
        continuous = ((Z - mean) / spread).square() / 2 + spread.log()
        misfit = torch.where(self.margins.has_ties, -(high - low + EDGE).log(), continuous)
        divergence = (centre.square() + width.square() - 1) / 2 - width.log()
        return (misfit + divergence).mean()

    def knockoff_scores(self, intervals: Tensor, generator: torch.Generator) -> Tensor:
        Z = self.margins.scores(intervals)
        centre, width = self._encode(Z)
        mean, spread = self._decode(centre + width * standard_normal(Z.shape, generator, Z))
        noise = standard_normal(Z.shape, generator, Z)
        if self.antithetic:
            low, high = self._bounds(intervals, mean, spread)
            within = low + (high - low) * draw(torch.rand, *Z.shape, generator=generator, like=low)
            tied_noise = ndtri(within.clamp(EDGE, 1 - EDGE))
            own_noise = torch.where(self.margins.has_ties, tied_noise, (Z - mean) / spread)
            correlation = (1 - self.gaussian_distance / self.noise).clamp(-1, 0)
            noise = correlation * own_noise + (1 - correlation.square()).sqrt() * noise
        return mean + spread * noise
