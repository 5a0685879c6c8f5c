"""The score test of some columns against residuals, both already projected off the nuisance basis.

With columns E and residuals e, the score is E'e. Its squared length in standard errors is a chi-square only
if the residuals have one variance and the sum is near normal. So along the direction a = Eu in which the
score points, the sum T = a'e is judged twice, and the more cautious verdict stands:

1. Against the distribution that T has when the residuals are shuffled among the rows. Its variance,
   skewness and kurtosis have closed forms, and a saddlepoint gives its tail, so nothing is drawn at random.
2. Against the sandwich variance, which lets each row or cluster have a variance of its own.
"""

import torch
from torch import Tensor
from torch.linalg import vecdot

from cpf_torch.significance.clustered_rows import Clustering
from cpf_torch.significance.full_fit import Residuals
from cpf_torch.significance.projection import NEGLIGIBLE, Projection, whitened
from cpf_torch.significance.tails import chi_square_tail, saddlepoint_square, shape

# A column that the nuisance basis explains but for this share of its variance is not tested: what is left of
# it is rounding, or the misfit of the basis.
LEAST_UNEXPLAINED = 1e-5
LEAST_FREEDOM = 5  # residual degrees of freedom
BEYOND_CHANCE = 2.0  # squared standard errors, which the sandwich's excess is shrunk by (Breiman's garrote)


class ScoreTests:
    """Tests against the residuals of H hypotheses. Columns come as (H, S, k, N): S sets of k each."""

    def __init__(
        self,
        residuals: Residuals,
        left: Tensor,
        projection: Projection,
        root_weights: Tensor | None,
        clustering: Clustering | None,
    ) -> None:
        """`left` is what the projection left of the residuals, each times the root of its weight."""
        self.projection, self.root_weights = projection, root_weights
        self.raw, self.relative_variance = residuals.values, residuals.variance
        self.values = self._over_root(left)  # (H, C, N)
        rows = self.values.shape[-1]
        # Weights that sum to the effective number of rows. A projection leaves each row 1 - leverage of its own.
        weights = torch.ones_like(left[0, 0]) if root_weights is None else root_weights.square()
        weights = weights * weights.sum() / weights.square().sum()
        self.freedom = ((1 - projection.leverage) @ weights)[:, None]  # (H, 1)
        self.inflation = (1 - projection.leverage).clamp(min=0.01).rsqrt()[:, None]  # (H, 1, N)
        self.clusters = None if clustering is None else clustering.under(projection, self.values)
        if self.clusters is None:
            covariance = self.values * weights @ self.values.mT / self.freedom.clamp(min=1)[..., None]
        else:
            restored = self.clusters.restored(self.values)
            covariance = restored @ restored.mT / rows
        self.spread = covariance.diagonal(dim1=1, dim2=2).sqrt()
        # The residuals of several classes sum to zero, so one of their channels is redundant.
        floor = NEGLIGIBLE * covariance.diagonal(dim1=1, dim2=2).amax(1, keepdim=True) + 1e-200
        identity = torch.eye(covariance.shape[1], dtype=covariance.dtype, device=covariance.device)
        whitening = whitened(identity, covariance, floor)  # (H, C, C)
        is_kept = vecdot(whitening @ covariance, whitening) > 0.5  # a variance of 1, or else of 0
        self.whitening, self.channels = whitening * is_kept[..., None], is_kept.sum(1, keepdim=True).to(floor)
        if covariance.shape[1] > 2:  # classes. Adding one weight to all changes no score, so take the least
            self.whitening -= self.whitening.mean(-1, keepdim=True)

    def _times_root(self, columns: Tensor) -> Tensor:
        return columns if self.root_weights is None else columns * self.root_weights

    def _over_root(self, columns: Tensor) -> Tensor:
        return columns if self.root_weights is None else columns / self.root_weights

    def _gram(self, columns: Tensor) -> Tensor:
        """The covariance of the scores of `columns`, for shuffled residuals of unit variance."""
        return columns @ columns.mT if self.clusters is None else self.clusters.gram(columns)

    def orthonormal(self, left: Tensor) -> Tensor:
        """Weighted columns whose scores are uncorrelated, from what the projection `left` of standardised ones.

        Each is made orthogonal to those before it, and is zero if nothing is left of it then.
        """
        columns = self._times_root(left)
        columns = whitened(columns, self._gram(columns), LEAST_UNEXPLAINED * columns.shape[-1])
        length = self._gram(columns[..., None, :])[..., 0]
        return columns.mul_(torch.where(length > 0.5, length.rsqrt(), 0))

    def p_values(self, columns: Tensor) -> Tensor:
        """(H, S): of the joint test of each set of `orthonormal` columns, or NaN where none of it is left."""
        scores = (columns.flatten(1, 2) @ self.values.mT @ self.whitening.mT).unflatten(1, columns.shape[1:3])
        degrees = columns.any(-1).sum(-1) * self.channels
        if scores.shape[-1] == 1:
            across_channels = torch.ones_like(scores[..., 0, :])
        else:
            across_channels = torch.linalg.eigh(scores.mT @ scores).eigenvectors[..., -1]
        along_columns = vecdot(scores, across_channels[..., None, :])  # (H, S, k)
        z = along_columns.norm(dim=-1).clamp(min=1e-12)
        direction = ((along_columns / z[..., None])[..., None, :] @ columns)[..., 0, :]  # (H, S, N)
        mixture = across_channels @ self.whitening  # (H, S, C)
        if scores.shape[-1] == 1:
            mixture = mixture[:, :1]  # it is the same for every set

        variance = self._model_variance(direction, mixture)
        shuffled = self._against_shuffling(z / variance.sqrt(), direction, mixture @ self.raw, degrees)
        sandwich = self._against_sandwich(z, variance, direction, mixture @ self.values, degrees)
        # With several channels the score has other directions too, which are scaled alike.
        statistic = shuffled.minimum(sandwich) * scores.square().sum((2, 3)) / z.square()
        return chi_square_tail(statistic, degrees * (self.freedom >= LEAST_FREEDOM))

    def _model_variance(self, direction: Tensor, mixture: Tensor) -> Tensor:
        """(H, S): about 1. Classes and events are noisier in some rows, and a direction may favour or shun those."""
        squares, shares = direction.square(), (mixture * self.spread[:, None]).square()
        relative_variance = (shares / shares.sum(-1, keepdim=True).clamp(min=1e-200)) @ self.relative_variance
        return (vecdot(squares, relative_variance) / squares.sum(-1).clamp(min=1e-200)).clamp(min=1e-200)

    def _against_shuffling(self, z: Tensor, direction: Tensor, residuals: Tensor, degrees: Tensor) -> Tensor:
        """The chi-square statistic that is as rare as z is among shuffles."""
        statistic, freedom = _shuffled_square(z, direction, residuals), self.freedom
        if self.clusters is not None:
            statistic = statistic.minimum(_shuffled_square(z, *self.clusters.as_rows(direction, residuals)))
            between = self.clusters.share_between(direction)
            freedom = 1 / (between / self.clusters.freedom + (1 - between) / freedom)
        # The variance was estimated with any effect left in it. Bartlett's form of the F test undoes that.
        explained = (statistic / freedom).clamp(max=1 - 1e-12)
        return -(freedom - 1 - degrees / 2).clamp(min=1) * torch.log1p(-explained)

    def _against_sandwich(
        self, z: Tensor, model: Tensor, direction: Tensor, residuals: Tensor, degrees: Tensor
    ) -> Tensor:
        """The chi-square statistic that is as rare as the robust t statistic. `model` is `_model_variance`."""
        column = self._over_root(self._over_root(direction))
        leverage = direction * column
        total = leverage.sum(-1, keepdim=True).clamp(min=1e-200)
        unexplained = torch.addcmul(residuals, column, z[..., None] / total, value=-1)
        if self.clusters is None:
            terms, leverage = unexplained.mul_(self.inflation).mul_(direction), leverage.div_(total)
        else:
            terms = self.clusters.sums(self.clusters.restored(unexplained) * direction)
            leverage = self.clusters.sums(leverage) / total
        # Each term is scaled up by its own leverage, as in the jackknife.
        variance = terms.div_((1 - leverage).clamp_(min=0.01)).square_().sum(-1).clamp(min=1e-200)
        freedom = 1 / vecdot(leverage, leverage).clamp(min=1e-200)  # Satterthwaite's
        # Taking the larger of two noisy variances would cost power, so an excess counts as far as it is beyond chance.
        chance = (
            2 + (shape(residuals)[1] if self.clusters is None else 0)
        ) / freedom  # the excess's own variance
        excess = (variance / model - 1).clamp(min=1e-9)
        excess = (excess - BEYOND_CHANCE * chance / excess).clamp(min=1e-9)
        variance = model * (1 + excess)
        freedom = freedom * (1 + 1 / excess).square()  # only the excess rests on so few
        all_freedom = self.freedom if self.clusters is None else self.clusters.freedom_along(direction)
        freedom = freedom.minimum((all_freedom - 1).clamp(min=1))
        return (freedom + degrees / 2 - 1) * torch.log1p(z.square() / variance / freedom)


def _shuffled_square(z: Tensor, direction: Tensor, residuals: Tensor) -> Tensor:
    """A shuffled sum has the product of the two skewnesses over sqrt(n), and of the two kurtoses over n."""
    count = direction.shape[-1]
    own_skewness, own_kurtosis = shape(direction)
    skewness, kurtosis = shape(residuals - residuals.mean(-1, keepdim=True))
    return saddlepoint_square(z, own_skewness * skewness / count**0.5, own_kurtosis * kurtosis / count)
