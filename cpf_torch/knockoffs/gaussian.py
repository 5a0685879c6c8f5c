"""Second-order Gaussian knockoffs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch.errors import InputError
from cpf_torch.knockoffs import s_matrix
from cpf_torch.knockoffs.covariance import Estimate, estimate_correlation
from cpf_torch.knockoffs.sampler import BaseFitted, BaseSampler, standard_normal
from cpf_torch.regression.columns import deal_by_rank, deal_levels, expand_categories, two_valued

METHOD_NAMES = {
    "equicorrelated": "equicorrelated",
    "sdp": "SDP",
    "asdp": "block-approximate SDP",
    "mvr": "minimum-reconstructability",
    "maxent": "maximum-entropy",
}
CHUNK_CELLS = 2_000_000


class GaussianSampler(BaseSampler):
    """Knockoffs that match the mean and covariance of X. They are valid when X is Gaussian.

    `covariance` (p, p) and `mean` (p,) are in the units of X, and are estimated when not given. `method`
    chooses S: "maxent", "mvr", "equicorrelated", "sdp" (block-approximate above 500 columns) or "asdp".

    References:
        Candès, Fan, Janson and Lv (2018). Panning for gold: model-X knockoffs for high dimensional controlled
        variable selection. Journal of the Royal Statistical Society B 80, 551-577.

    Examples:
        >>> X = np.random.default_rng(0).normal(size=(200, 5))
        >>> GaussianSampler().fit(X).draw(seed=0).shape
        (200, 5)
    """

    title = "The Gaussian sampler"

    @cpu_by_default()
    def __init__(
        self,
        covariance: Tensor | np.ndarray | None = None,
        mean: Tensor | np.ndarray | None = None,
        method: str = "maxent",
    ) -> None:
        if covariance is not None:
            covariance = s_matrix.checked_covariance(covariance, "covariance")
        self.covariance = covariance
        self.mean = mean if mean is None or isinstance(mean, Tensor) else torch.from_numpy(np.array(mean))
        self.method = s_matrix.check_method(method)

    def _fit(self, X: Tensor, levels: list[int], groups: Tensor) -> "FittedGaussian":
        p = X.shape[1]
        if self.covariance is not None and len(self.covariance) != p:
            raise InputError(f"covariance is for {len(self.covariance)} columns, but X has {p}.")
        if self.mean is not None and (self.mean.shape != (p,) or not self.mean.isfinite().all()):
            raise InputError(f"mean must hold one finite number for each of the {p} columns of X.")
        if self.covariance is None and self.mean is not None:
            raise InputError("mean can be given only together with covariance.")
        return FittedGaussian(self, X, levels, groups)


class FittedGaussian(BaseFitted):
    """Draws Z~ = Z - Z Sigma^-1 S + noise, where the noise has covariance 2S - S Sigma^-1 S."""

    name = "gaussian"

    def __init__(self, sampler: GaussianSampler, X: Tensor, levels: list[int], groups: Tensor) -> None:
        # A given covariance describes a category by its codes; an estimated one, by its indicators.
        Z, source = expand_categories(X, levels if sampler.covariance is None else [0] * X.shape[1])
        centre = Z.mean(0) if sampler.mean is None else sampler.mean.to(X)
        Z -= centre
        if sampler.covariance is None:
            scale = torch.linalg.vector_norm(Z, dim=0) / len(Z) ** 0.5
            estimate = estimate_correlation(Z.div_(scale))
        else:
            covariance = sampler.covariance.to(X)
            scale = covariance.diagonal().sqrt()
            estimate = Estimate(covariance / scale / scale[:, None], False, "the given covariance")
        method = "asdp" if sampler.method == "sdp" and len(source) > s_matrix.BLOCK_SIZE else sampler.method
        kind = METHOD_NAMES[method]
        self.description = f"second-order Gaussian knockoffs ({kind}) from {estimate.description}"

        self.X, self.source, self.centre = X, source, centre
        self.expanded = X if len(source) == X.shape[1] else expand_categories(X, levels)[0]
        discrete = two_valued(X) | (torch.tensor(levels, device=X.device) > 0)
        self.discrete = discrete.nonzero()[:, 0].tolist()
        self.shift, self.colouring = _maps(estimate.correlation, scale, groups[source], method)
        # Maps centred rows to orthonormal columns, when the draw is conditional on the sample moments.
        self.whitening = None
        if estimate.is_sample:
            variances, directions = torch.linalg.eigh(estimate.correlation)
            kept = variances > 1e-11
            self.whitening = directions[:, kept] / (len(X) * variances[kept]).sqrt() / scale[:, None]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Up to release 0.3.0, `expanded` was pickled as `design`."""
        vars(self).update({"expanded" if name == "design" else name: part for name, part in state.items()})

    def _draw(self, generator: torch.Generator) -> Tensor:
        rows = max(1, CHUNK_CELLS // len(self.source))
        knockoffs = torch.empty_like(self.expanded, memory_format=torch.contiguous_format)
        chunks = list(zip(self.expanded.split(rows), knockoffs.split(rows), strict=True))
        for _, noise in chunks:
            noise.copy_(standard_normal(noise.shape, generator, noise))
        shift, colouring = self.shift, self.colouring
        if self.whitening is not None:
            knockoffs -= knockoffs.mean(0)
            shift, colouring = self._condition_on_moments(chunks, self.whitening)
        for original, noise in chunks:
            noise.copy_(torch.addmm(original, original - self.centre, shift).addmm_(noise, colouring))
        return self._restore_values(knockoffs)

    def _condition_on_moments(
        self, chunks: list[tuple[Tensor, Tensor]], whitening: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Maps that make the noise orthogonal to X and exactly white in this sample.

        The knockoffs are then exact for Gaussian rows of unknown mean and covariance (Huang and Janson).
        """
        cross, gram = torch.zeros_like(self.shift), torch.zeros_like(self.shift)
        for original, noise in chunks:
            cross.addmm_((original - self.centre).T, noise)
            gram.addmm_(noise.T, noise)
        overlap = whitening.T @ cross
        factor = torch.linalg.cholesky((gram - overlap.T @ overlap) / len(self.X))
        colouring = torch.linalg.solve_triangular(factor.T, self.colouring, upper=True)
        return self.shift - whitening @ overlap @ colouring, colouring

    def _restore_values(self, knockoffs: Tensor) -> Tensor:
        """Give categorical and two-valued columns their own values back, in their own proportions."""
        first = torch.searchsorted(self.source, torch.arange(self.X.shape[1], device=self.X.device))
        X_tilde = knockoffs if self.expanded is self.X else knockoffs[:, first]
        if not self.discrete:
            return X_tilde
        # Column by column, and so on the CPU.
        wanted = torch.isin(self.source, self.source.new_tensor(self.discrete))
        source, all_scores = self.source[wanted].cpu(), knockoffs[:, wanted].cpu()
        dealt = []
        for j, own in zip(self.discrete, self.X[:, self.discrete].cpu().T, strict=True):
            scores = all_scores[:, source == j]
            if scores.shape[1] == 1:
                dealt.append(deal_by_rank(own.sort().values, scores[:, 0]))
            else:
                dealt.append(deal_levels(own, torch.cat([1 - scores.sum(1, True), scores], 1)))
        X_tilde[:, self.discrete] = torch.stack(dealt, 1).to(X_tilde)
        return X_tilde


def knockoff_maps(covariance: Tensor, groups: Tensor, method: str = "maxent") -> tuple[Tensor, Tensor]:
    """`shift` and `colouring`, both (p, p): Z + Z shift + noise colouring is a knockoff of centred rows Z."""
    scale = covariance.diagonal().sqrt()
    return _maps(covariance / scale / scale[:, None], scale, groups, method)


def _maps(correlation: Tensor, scale: Tensor, groups: Tensor, method: str) -> tuple[Tensor, Tensor]:
    """-Sigma^-1 S, and a root of 2S - S Sigma^-1 S, for columns whose standard deviations are `scale`."""
    basis, precision, s = s_matrix.construct(correlation, method, groups)
    shift = basis.restore_(precision * -s)
    for columns, forward, _ in basis.blocks:
        shift[columns] = forward @ shift[columns]
    shift.mul_(scale).div_(scale[:, None])
    scaled = (precision * -s.sqrt()).mul_(s.sqrt()[:, None])
    scaled.diagonal().add_(2)
    return shift, basis.restore_(s_matrix.ridged_cholesky(scaled).T.mul_(s.sqrt())).mul_(scale)
