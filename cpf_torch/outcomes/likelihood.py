"""An outcome's likelihood, as a function of eta and of a regression's coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from cpf_torch._utils.devices import gram
from cpf_torch.outcomes.rows import OutcomeRows
from cpf_torch.outcomes.study_design import StudyDesign


class OutcomeLikelihood(OutcomeRows, ABC):
    """The half of an `Outcome` that fits use. Every sum over rows takes the weights."""

    n_outputs: int = 1
    reference_outputs: int = 0  # so many of the first stay at 0 in a regression, as one class's logit does
    has_intercept: ClassVar[bool] = True
    compares_rows: ClassVar[bool] = False  # whether a term of the loss holds several rows, as a risk set does
    is_least_squares: ClassVar[bool] = False  # whether `loss` is half a sum of squares of unknown variance
    is_quasi: ClassVar[bool] = (
        False  # whether the scores' variance differs from the Hessian, whatever the design
    )
    may_be_quasi: ClassVar[bool] = False  # whether it often does, so that the residuals must decide
    cuts: Sequence[float] = ()  # the times that part windows of follow-up, each of which may have its own eta

    def null_eta(self) -> Tensor:
        """The best constant eta, of shape (n_outputs,), in float64."""
        return self.targets[0].new_zeros(self.n_outputs, dtype=torch.float64)

    def fitted_around(self, eta: Tensor) -> Self:
        """A copy with its own parameters, such as a dispersion or cut-points, at their best given `eta`."""
        return self

    def noise_model(self, eta: Tensor, parameters: float = 0.0) -> Self:
        """The likelihood for a model that seeks effects, around a fit `eta` that used so many `parameters`."""
        return self.fitted_around(eta)

    def batch_loss(self, eta: Tensor, *targets: Tensor) -> Tensor:
        """The differentiable training loss of a batch that has no design."""
        return self.mean_loss(eta, targets, StudyDesign())

    def mean_loss(self, eta: Tensor, targets: Sequence[Tensor], design: StudyDesign) -> Tensor:
        """`loss` of other rows, per unit of their weight, or of their events'."""
        batch = self.of_rows(targets, design)
        total = (batch.row_weights() * batch.of_interest).sum()
        return (batch.loss(eta) / torch.where(total > 0, total, 1)).to(eta.dtype)

    @abstractmethod
    def loss(self, eta: Tensor) -> Tensor:
        """The negative log likelihood, summed over all rows, in float64."""

    @abstractmethod
    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of `loss` in eta and a non-negative curvature for each entry, shaped like eta."""

    def information(self, eta: Tensor, basis: Tensor) -> Tensor:
        """The Hessian of `loss` in the coefficients of `basis` (N, m), the intercept profiled out.

        Shape (n_outputs, m, m): terms across outputs are left out.
        """
        blocks = []
        for weight in self.derivatives(eta)[1].T.to(basis.dtype):
            centred = basis - weight @ basis / weight.sum()
            centred *= weight.sqrt()[:, None]
            blocks.append(gram(centred))
        return torch.stack(blocks)

    def working_information(self, eta: Tensor, basis: Tensor) -> Tensor:
        """`information`, or a close upper bound that is cheaper. It is for the steps of a fit."""
        return self.information(eta, basis)

    def score_residuals(self, eta: Tensor, basis: Tensor) -> Tensor:
        """(n_outputs, N, m) in float64: each row's part of the score, minus the gradient of `loss` in the
        coefficients of `basis` (N, m). The weights are included, and the intercept is profiled out.
        """
        gradient, curvature = self.derivatives(eta)
        centres = (curvature / curvature.sum(0)).T @ basis.double()
        return -gradient.T[..., None] * (basis.double() - centres[:, None])

    def hessian(self, eta: Tensor, basis: Tensor, pattern: Tensor, *, exact: bool = True) -> Tensor:
        """(m, m): the whole Hessian of `loss` in the coefficients of `basis` (N, m), any intercept among them.

        `pattern` (m, outputs) is 1 where a coefficient feeds an output. Unless `exact`, a close upper bound
        will do. An outcome whose outputs act together adds the terms across them.
        """
        hessian = basis.new_zeros(len(pattern), len(pattern))
        for curvature, used in zip(self.derivatives(eta)[1].T, pattern.T, strict=True):
            hessian += gram(basis * curvature.sqrt()[:, None]) * used.outer(used)
        return hessian

    def row_scores(self, eta: Tensor, basis: Tensor, pattern: Tensor) -> Tensor:
        """(N, m): each row's part of the score in those coefficients."""
        return basis * (-self.derivatives(eta)[0] @ pattern.T)

    def efficient_information(
        self, eta: Tensor, basis: Tensor, pattern: Tensor, *, exact: bool = True
    ) -> Tensor:
        """`hessian`, less what the outcome's own parameters take from it. Its inverse is the covariance."""
        return self.hessian(eta, basis, pattern, exact=exact)

    def efficient_scores(self, eta: Tensor, basis: Tensor, pattern: Tensor) -> Tensor:
        """`row_scores`, less their regression on the scores of the outcome's own parameters."""
        return self.row_scores(eta, basis, pattern)

    def departure(self, eta: Tensor) -> Tensor | None:
        """(N, 1): the gradient in a kind of effect that eta cannot hold, and that the tests should see too."""
        return None

    def score_test(self, terms: Tensor, fitted: Tensor) -> float:
        """The robust p-value that the rows' scores `terms` (N, k) have mean zero, given those that were `fitted`."""
        own, others = (self.cluster_sums(scores).cpu().numpy() for scores in (terms, fitted))
        left = own - others @ np.linalg.lstsq(others, own, rcond=None)[0]
        chi_square = own.sum(0) @ np.linalg.pinv(left.T @ left, hermitian=True) @ own.sum(0)
        return float(special.chdtrc(own.shape[1], chi_square))

    def information_count(self) -> tuple[int, str]:
        """What limits the number of coefficients, and its name: the rows, or the events."""
        return len(self), "rows"

    def window_cuts(self, count: int | None = None) -> list[float]:
        """The times that cut the follow-up into `count` windows. There are none without a follow-up."""
        return []

    def windows(self, cuts: Sequence[float]) -> list[Self]:
        """The outcome of each window between `cuts`. Their losses and derivatives add up to this outcome's."""
        return [self]

    def with_cuts(self, cuts: Sequence[float]) -> Self:
        """A copy for which an eta of several columns has one for each window between `cuts`."""
        other = self._copy()
        other.cuts = list(cuts)
        return other

    def in_own_windows(self, eta: Tensor, cuts: Sequence[float]) -> Tensor:
        """An eta that may have a column for each window between `cuts`, as `metrics` takes it."""
        return eta
