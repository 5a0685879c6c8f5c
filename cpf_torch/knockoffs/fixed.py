"""Fixed-X knockoffs: a matrix with the right inner products, whatever the distribution of the rows."""

import torch
from torch import Tensor

from cpf_torch._utils.spelling import option
from cpf_torch.errors import InputError
from cpf_torch.knockoffs.gaussian import METHOD_NAMES, knockoff_maps
from cpf_torch.knockoffs.s_matrix import check_method
from cpf_torch.knockoffs.sampler import BaseFitted, BaseSampler, standard_normal


class FixedXSampler(BaseSampler):
    """Knockoffs with the means of X, and after centring X~'X~ = X'X and X'X~ = X'X - S. They need N >= 2p.

    They assume nothing of X. In return, the FDR is controlled only if the outcome is linear in X with Gaussian
    noise, and the statistic depends on the data through the Gram matrix and X'y alone. `method` chooses S, as
    in `GaussianSampler`.

    References:
        Barber and Candès (2015). Controlling the false discovery rate via knockoffs. Annals of Statistics 43,
        2055-2085.

    Examples:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).exponential(size=(30, 4))
        >>> X_tilde = FixedXSampler().fit(X).draw(seed=0)
        >>> np.allclose(X_tilde.T @ X_tilde, X.T @ X)
        True
    """

    title = 'The fixed-X sampler, "fixed",'
    refuses = frozenset({"categories", "clusters"})

    def __init__(self, method: str = "maxent") -> None:
        self.method = check_method(method)

    def _fit(self, X: Tensor, levels: list[int], groups: Tensor) -> "FittedFixedX":
        N, p = X.shape
        if 2 * p > N:
            raise InputError(
                f"Fixed-X knockoffs need twice as many rows as columns, but X has {N:,} rows and {p:,} columns. "
                f"The default, {option('knockoffs', 'auto')}, has no such limit."
            )
        return FittedFixedX(X, groups, self.method)


class FittedFixedX(BaseFitted):
    """X~ = X (I - Sigma^-1 S) + U C, with U orthonormal, orthogonal to X and to a constant, and otherwise random."""

    name = "fixed"
    fixed_x = True  # tells the pipeline to allow only what the fixed-X guarantee covers

    def __init__(self, X: Tensor, groups: Tensor, method: str) -> None:
        (N, p), centred = X.shape, X - X.mean(0)
        scale = centred.norm(dim=0)
        Z = centred / scale
        gram = Z.T @ Z
        shift, colouring = knockoff_maps(gram, groups, method)
        if p > N - p - 1:
            shift, colouring = _without_one_direction(gram, shift)
        self.mean_part, self.colouring = X + Z @ shift * scale, colouring * scale
        self.span = torch.linalg.qr(torch.cat([torch.ones_like(Z[:, :1]), Z], 1)).Q
        self.description = f"fixed-X knockoffs ({METHOD_NAMES[method]})"

    def _draw(self, generator: torch.Generator) -> Tensor:
        noise = standard_normal((len(self.span), len(self.colouring)), generator, self.span)
        basis, triangle = torch.linalg.qr(noise - self.span @ (self.span.T @ noise))
        basis *= triangle.diagonal().sign()  # QR's own signs are not random
        return torch.addmm(self.mean_part, basis, self.colouring)


def _without_one_direction(gram: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """At N = 2p the constant leaves room for only p - 1 directions of noise. The largest feasible S needs no more."""
    largest = float(torch.linalg.eigvals(-shift.cpu()).real.max())  # of Sigma^-1 S, which may reach 2
    shift = shift * (2 / largest if largest > 0 else 1)
    S = -gram @ shift
    variances, directions = torch.linalg.eigh(2 * S + S @ shift)
    colouring = (directions * variances.clamp(min=0).sqrt()).T[1:]
    return shift, colouring * (shift != 0).any(0)  # a copy stays one, to the last digit
