"""The variance of a score when rows come in clusters."""

from functools import partial

import torch
from torch import Tensor
from torch.linalg import vecdot

from cpf_torch.outcomes.study_design import StudyDesign
from cpf_torch.significance.projection import Projection, SharedBasis

LEAST_KEPT = (
    0.02  # of a residual's variance: where the nuisance basis leaves less, it is not scaled up further
)


class Clustering:
    """The clusters of the rows, and how much of a cluster's own effect the shared basis absorbs."""

    def __init__(self, design: StudyDesign, shared: SharedBasis) -> None:
        assert design.clusters is not None
        self.codes, self.sizes = design.clusters, design.clusters.bincount().double()
        self.sums = partial(design.cluster_sums, dim=-1)  # (..., N) to (..., G)
        means = self.sums(shared.Q).double() / self.sizes.sqrt()  # (rank, G)
        self.leverage = means.square().sum(0)
        # With H the hat matrix between clusters, a cluster's effect keeps sum_h (I - H)_gh^2 of its variance.
        self.kept = 1 - 2 * self.leverage + vecdot(means @ means.T @ means, means, dim=0)

    def under(self, projection: Projection, residuals: Tensor) -> "ClusteredResiduals":
        return ClusteredResiduals(self, projection, residuals)


class ClusteredResiduals:
    """The dependence within clusters of the residuals (H, C, N) that a projection has left."""

    def __init__(self, clustering: Clustering, projection: Projection, residuals: Tensor) -> None:
        self.codes, self.sizes, self.sums = clustering.codes, clustering.sizes, clustering.sums
        local = self.sums(projection.local).square().sum(1) / self.sizes  # (H, G)
        between = clustering.leverage + local
        within = (self.sums(projection.leverage) - between) / (self.sizes - 1).clamp(min=1)
        self.between_inflation = (clustering.kept - local).clamp(min=LEAST_KEPT).rsqrt()[:, None]
        self.within_inflation = (1 - within).clamp(LEAST_KEPT, 1).rsqrt()[:, None]
        self.freedom = (1 - between).sum(1, keepdim=True).clamp(min=1)  # (H, 1), between clusters

        restored = self.restored(residuals)
        squares = restored.square().sum((1, 2))
        cross_products = self.sums(restored).square().sum((1, 2)) - squares
        pairs_per_row = (self.sizes * (self.sizes - 1)).sum().clamp(min=1) / len(self.codes)
        self.correlation = (cross_products / pairs_per_row / squares.clamp(min=1e-200)).clamp(0, 1)  # (H,)

    def restored(self, residuals: Tensor) -> Tensor:
        """(H, S, N) residuals, scaled up by what the projection took from their means and from the rest."""
        means = self.sums(residuals) / self.sizes
        shift = means * (self.between_inflation - self.within_inflation)
        return residuals * self.within_inflation[..., self.codes] + shift[..., self.codes]

    def gram(self, columns: Tensor) -> Tensor:
        """The covariance of the scores of `columns` (H, ..., k, N), for equally correlated unit residuals."""
        sums, correlation = self.sums(columns), self.correlation.view(-1, *[1] * (columns.ndim - 1))
        return torch.lerp(columns @ columns.mT, sums @ sums.mT, correlation)

    def share_between(self, direction: Tensor) -> Tensor:
        """(H, S): how much of the unit variance of each `direction`'s score comes from the clusters' effects."""
        return self.correlation[:, None] * self.sums(direction).square().sum(-1)

    def freedom_along(self, direction: Tensor) -> Tensor:
        """(H, S): the clusters, less what the basis takes of their means if `direction` lies between them."""
        between = (self.sums(direction).square() / self.sizes).sum(-1) / direction.square().sum(-1).clamp(
            min=1e-200
        )
        return len(self.sizes) - between * (len(self.sizes) - self.freedom)

    def as_rows(self, direction: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """The part of a sum that lies between clusters, with residuals of one variance that could be shuffled."""
        correlation = self.correlation[:, None, None]
        spread = (correlation + (1 - correlation) / self.sizes).sqrt()  # of a cluster's mean
        return self.sums(direction) * spread, self.sums(residuals) / self.sizes / spread
