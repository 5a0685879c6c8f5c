"""The diagonal s of a knockoff construction, for a positive definite correlation matrix C.

Every solver returns s > 0 with 2C - diag(s) positive definite, to rounding. Each takes Newton steps on the
whole vector s: about ten dense factorisations, in place of p rank-one updates for every sweep.
"""

from collections.abc import Callable

import torch
from torch import Tensor

MAX_STEPS = 100


def equicorrelated(C: Tensor) -> Tensor:
    """The largest s <= 1 that all columns can share."""
    return (2 * torch.linalg.eigvalsh(C)[0] * (1 - 1e-6)).clamp(0, 1).repeat(len(C))


def maximum_entropy(C: Tensor) -> Tensor:
    """Maximise log det(2C - S) + log det S, the entropy of the originals and knockoffs together."""

    def loss(s: Tensor, factor: Tensor) -> Tensor:
        return -2 * factor.diagonal().log().sum() - s.log().sum()

    def derivatives(s: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
        return inverse.diagonal() - 1 / s, _add_diagonal(inverse.square(), s**-2)

    return _newton(C, loss, derivatives)


def minimum_reconstructability(C: Tensor) -> Tensor:
    """Minimise trace (2C - S)^-1 + trace S^-1, so that no column can be rebuilt from the other 2p - 1."""
    identity = torch.eye(len(C), dtype=C.dtype, device=C.device)

    def loss(s: Tensor, factor: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(factor, identity, upper=False).square().sum() + (1 / s).sum()

    def derivatives(s: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
        squared = inverse @ inverse
        return squared.diagonal() - s**-2, _add_diagonal(2 * inverse * squared, 2 * s**-3)

    return _newton(C, loss, derivatives)


def semidefinite(C: Tensor) -> Tensor:
    """Maximise sum(s) subject to s <= 1, by a primal-dual interior-point method with Mehrotra's corrector."""
    p = len(C)
    if _cholesky(_slack(C, C.new_ones(p))) is not None:
        return C.new_ones(p)
    s = _interior_point(C)[0] / 2
    # The multipliers of 2C - S >= 0, and of the bounds s >= 0 and s <= 1.
    dual, bound_dual = torch.eye(p, dtype=C.dtype, device=C.device), C.new_ones(2, p)
    sign, length, dual_length = C.new_tensor([[1.0], [-1.0]]), 0.5, 0.5
    for _ in range(MAX_STEPS):
        slack, bounds = _slack(C, s), torch.stack([s, 1 - s])
        gap = dual.flatten() @ slack.flatten() + (bound_dual * bounds).sum()
        if gap < 3e-4 * s.sum():
            break
        inverse = invert(torch.linalg.cholesky(slack))
        schur = _cholesky(_add_diagonal(dual * inverse, (bound_dual / bounds).sum(0)))
        if schur is None:
            break
        # The last step's length sets the barrier, as measuring the predictor's would double the factorisations.
        barrier = float(gap) / (3 * p) * max(0.1, (1 - min(length, dual_length)) ** 2)
        predicted = torch.cholesky_solve(C.new_ones(p, 1), schur)[:, 0]
        correction = predicted[:, None] * (_symmetric((inverse * predicted) @ dual) - dual)
        bound_target = (barrier + sign * predicted * bound_dual * (1 + sign * predicted / bounds)) / bounds

        residual = 1 - barrier * inverse.diagonal() - (inverse * correction).sum(0)
        residual += (sign * bound_target).sum(0)
        step = torch.cholesky_solve(residual[:, None], schur)[:, 0]
        dual_step = _symmetric(inverse @ _add_diagonal(correction + step[:, None] * dual, barrier)) - dual
        bound_step = bound_target - bound_dual * (1 + sign * step / bounds)
        length = _step_length(slack, -step.diag(), bounds, sign * step)
        dual_length = _step_length(dual, dual_step, bound_dual, bound_step)
        s = s + length * step
        dual, bound_dual = dual + dual_length * dual_step, bound_dual + dual_length * bound_step
    return s


def invert(factor: Tensor) -> Tensor:
    """The inverse of a matrix from its Cholesky factor, laid out by rows."""
    return torch.cholesky_inverse(factor).T


def _newton(
    C: Tensor,
    loss: Callable[[Tensor, Tensor], Tensor],
    derivatives: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
) -> Tensor:
    """Minimise a convex loss of s and the Cholesky factor of 2C - S, with a backtracking line search."""
    s, factor = _interior_point(C)
    value = loss(s, factor)
    for _ in range(MAX_STEPS):
        gradient, hessian = derivatives(s, invert(factor))
        step = -torch.cholesky_solve(gradient[:, None], torch.linalg.cholesky(hessian))[:, 0]
        change = step / s
        length = min(1.0, 0.8 / max(float(-change.min()), 1e-9))
        for _ in range(30):
            trial = s + length * step
            trial_factor = _cholesky(_slack(C, trial))
            if trial_factor is not None:
                trial_value = loss(trial, trial_factor)
                if trial_value <= value + 0.2 * length * (gradient @ step):
                    break
            length /= 2
        else:
            break  # rounding hides any further gain
        s, factor, value = trial, trial_factor, trial_value
        if change.abs().max() < 0.01:  # convergence is quadratic, so the error is now near 1e-4
            break
    return s


def _interior_point(C: Tensor) -> tuple[Tensor, Tensor]:
    """A feasible s in proportion to the conditional variances, and the Cholesky factor of 2C - S."""
    s = 1 / invert(torch.linalg.cholesky(C)).diagonal()
    while _cholesky(_slack(C, s)) is None:
        s = 0.7 * s
    s = 0.8 * s
    return s, torch.linalg.cholesky(_slack(C, s))


def _step_length(matrix: Tensor, matrix_step: Tensor, vector: Tensor, vector_step: Tensor) -> float:
    """A step of at most 1 that keeps the matrix positive definite and the vector positive, with a margin."""
    length = 1 / max(0.95, float((-vector_step / vector).max()))
    while length > 1e-9 and _cholesky(matrix.add(matrix_step, alpha=length)) is None:
        length *= 0.75
    return 0.95 * length if length > 1e-9 else 0.0


def _slack(C: Tensor, s: Tensor) -> Tensor:
    return _add_diagonal(2 * C, -s)


def _symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.T).div_(2)


def _add_diagonal(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    matrix.diagonal().add_(diagonal)
    return matrix


def _cholesky(matrix: Tensor) -> Tensor | None:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return None if failed else factor
