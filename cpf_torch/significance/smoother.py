"""A Gaussian process on a few columns: whether residuals follow it, how strongly, and what it leaves.

Its kernel is exp(-distance), with distances summed over the columns. That is the chance that a random tree puts
two rows in one leaf, so it follows steps and corners as well as curves. It is known only through some of the
rows, the landmarks (Nystrom's method), so the work is linear in the rows.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from cpf_torch._utils.devices import group_sums
from cpf_torch.significance.projection import whitened

Project = Callable[[Tensor], Tensor]

ROWS_PER_LANDMARK = 8  # that are searched for distinct ones
JITTER = 1e-3  # keeps the kernel of near landmarks invertible in single precision
REPLICATES = 32  # they give a statistic's null spread to within an eighth
# The process's variance over the noise's, in steps of a half power of two. The least has no effect, and the
# greatest all but interpolates.
LOG_RATIOS = (-10.0, 4.0, 29)
LEAST_NOISE_LEFT = 1e-4  # of its variance. Less would magnify the rounding of single precision


def kernel_features(places: Tensor, most: int) -> Tensor:
    """(at most `most`, N): functions of the rows' `places` (N, d), whose products sum to the kernel."""
    rng = np.random.default_rng(0)  # fixed, so that no seed bears on a p-value
    rows = torch.from_numpy(rng.permutation(len(places))[: ROWS_PER_LANDMARK * most])
    candidates = places[rows.to(places.device)].cpu().numpy()
    firsts = np.unique(candidates, axis=0, return_index=True)[1]
    landmarks = torch.from_numpy(candidates[np.sort(firsts)[:most]]).to(places.device)
    return whitened(_kernel(landmarks, places), _kernel(landmarks, landmarks), JITTER)


def _kernel(first: Tensor, second: Tensor) -> Tensor:
    return torch.cdist(first, second, p=1).neg_().exp_()


def roughness(features: Tensor, residuals: Tensor, project: Project, clusters: Tensor | None) -> float:
    """How much of `residuals` (C, N) the `features` (m, N) explain, in standard errors above chance.

    `project` has smoothed the residuals, so chance is found by projecting them again with random signs.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (REPLICATES, 1, residuals.shape[1]))
    flips = torch.from_numpy(signs).to(residuals.device)
    flipped = project(residuals * (flips if clusters is None else flips[..., clusters]))
    every = torch.cat([residuals[None], flipped])
    explained = (every.to(features) @ features.T).square().sum((1, 2))
    shares = explained / every.square().sum((1, 2)).clamp(min=1e-200)
    return float((shares[0] - shares[1:].mean()) / shares[1:].std().clamp(min=1e-12))


def design_effect(features: Tensor, residuals: Tensor, clusters: Tensor | None) -> Tensor | float:
    """How many rows count as one, in the products of `features` (m, N) with `residuals` (C, N)."""
    if clusters is None:
        return 1.0
    count, values = int(clusters.max()) + 1, residuals.to(features)
    by_cluster = sum(group_sums(features * each, clusters, count, -1).square().sum() for each in values)
    by_row = features.square().sum(0) @ values.square().sum(0)
    return (by_cluster / by_row).nan_to_num(1).clamp(min=1)


class Smoother:
    """Ridge regression on `features` (m, N), at any ratio of the process's variance to the noise's."""

    def __init__(self, features: Tensor) -> None:
        self.features = features
        sizes, self.axes = torch.linalg.eigh(features @ features.T)
        self.sizes = sizes.double().clamp(min=0)

    def _along_axes(self, columns: Tensor) -> Tensor:
        return (columns.to(self.features) @ self.features.T @ self.axes).double()

    def likeliest_ratio(self, residuals: Tensor, freedom: Tensor) -> Tensor:
        """By maximum likelihood, for normal `residuals` (C, N) with `freedom` degrees of freedom."""
        ratios = torch.logspace(*LOG_RATIOS, base=2, dtype=torch.float64, device=residuals.device)[:, None]
        explained = (self._along_axes(residuals).square().sum(0) / (self.sizes + 1 / ratios)).sum(1)
        left = (residuals.square().sum() - explained).clamp(min=1e-300)
        deviance = torch.log1p(ratios * self.sizes).sum(1) + freedom * left.log()
        return ratios.gather(0, deviance.argmin()[None, None])[0]

    def unexplained(self, columns: Tensor, ratio: Tensor) -> Tensor:
        """What the fit leaves of `columns` (..., N), on a scale at which noise keeps its length."""
        coefficients = self._along_axes(columns) / (self.sizes + 1 / ratio)
        fitted = coefficients.to(self.axes) @ self.axes.T @ self.features
        noise_fitted = (1 - (1 + ratio * self.sizes) ** -2).sum() / columns.shape[-1]
        return (columns - fitted) / (1 - noise_fitted).clamp(min=LEAST_NOISE_LEFT).sqrt()
