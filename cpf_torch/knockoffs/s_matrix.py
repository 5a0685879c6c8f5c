"""The matrix S of Gaussian knockoffs, for groups, adjustment covariates, singular and very wide matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.linalg import eigsh
from torch import Tensor

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch.errors import InputError
from cpf_torch.knockoffs import solvers
from cpf_torch.knockoffs.sampler import ADJUST, column_layout, group_members

SOLVERS: dict[str, Callable[[Tensor], Tensor]] = {
    "equicorrelated": solvers.equicorrelated,
    "sdp": solvers.semidefinite,
    "asdp": solvers.semidefinite,
    "mvr": solvers.minimum_reconstructability,
    "maxent": solvers.maximum_entropy,
}
BLOCK_SIZE = 500
EXACT_LIMIT = 1500  # wider problems are solved block by block
NO_VARIANCE = 1e-7  # of a standardised column: anything less is taken as an exact linear dependence


@dataclass(frozen=True)
class GroupBasis:
    """A change of coordinates inside each group, after which S can be taken as diagonal."""

    blocks: list[tuple[Tensor, Tensor, Tensor]]  # a group's columns, the map and its inverse

    def rotate_(self, rows: Tensor) -> Tensor:
        for columns, forward, _ in self.blocks:
            rows[:, columns] = rows[:, columns] @ forward
        return rows

    def restore_(self, rows: Tensor) -> Tensor:
        for columns, _, back in self.blocks:
            rows[:, columns] = rows[:, columns] @ back
        return rows


class Construction(NamedTuple):
    """A solved knockoff problem. `precision` (p, p) and `s` (p,) are in the coordinates of `basis`."""

    basis: GroupBasis
    precision: Tensor
    s: Tensor


@cpu_by_default()
def solve_s(correlation: Tensor, method: str = "maxent", groups: Tensor | None = None) -> Tensor:
    """The (p, p) matrix S with Cov(X, X~) = correlation - S, in float64.

    S is diagonal, or block diagonal over `groups`. It is zero for columns labelled -1, and for columns that
    other groups determine exactly, whose only valid knockoff is a copy. `method` is "equicorrelated", "sdp",
    "asdp" (the SDP in blocks of 500 columns), "mvr" or "maxent".

    Returns:
        S, on the device of `correlation`.

    Raises:
        InputError: If `correlation` is not a correlation matrix, or `method` is unknown.

    References:
        Spector and Janson (2022). Powerful knockoffs via minimizing reconstructability. Annals of Statistics
        50, 252-276.

    Examples:
        >>> S = solve_s(torch.tensor([[1.0, 0.8], [0.8, 1.0]]), "equicorrelated")
        >>> S.diagonal().round(decimals=3).tolist()
        [0.4, 0.4]
    """
    C = checked_covariance(correlation, "correlation")
    if (C.diagonal() - 1).abs().max() > 1e-5:
        raise InputError("correlation must have ones on its diagonal: scale the covariance first.")
    groups = column_layout(C.expand(2, 1) if len(C) == 1 else C, None, groups)[1]
    basis, _, s = construct(C, check_method(method), groups)
    return basis.restore_(basis.restore_(s.diag()).T)


def check_method(method: str) -> str:
    if method not in SOLVERS:
        raise InputError(f"method must be one of {', '.join(SOLVERS)}, not {method!r}.")
    return method


def checked_covariance(matrix: Tensor | np.ndarray, argument: str) -> Tensor:
    """A float64 copy of a symmetric matrix with a positive diagonal."""
    C = (matrix.detach() if isinstance(matrix, Tensor) else torch.tensor(np.array(matrix))).double()
    if C.ndim != 2 or C.shape[0] != C.shape[1] or not len(C):
        raise InputError(f"{argument} must be a square matrix, but has shape {tuple(C.shape)}.")
    if not C.isfinite().all() or (C.diagonal() <= 0).any():
        raise InputError(f"{argument} must be finite, with a positive diagonal.")
    scale = C.diagonal().sqrt()
    if ((C - C.T).abs() > 1e-5 * scale * scale[:, None]).any():
        raise InputError(f"{argument} must be symmetric.")
    return (C + C.T) / 2


def construct(C: Tensor, method: str, groups: Tensor) -> Construction:
    """Solve for S in each group's canonical directions: uncorrelated both alone and given the other groups."""
    members = [columns for columns in group_members(groups) if len(columns) > 1]
    whitening = GroupBasis([(columns, *_whiten(C[columns][:, columns])) for columns in members])
    if members:
        C = whitening.rotate_(whitening.rotate_(C.clone()).T)
        C.fill_diagonal_(1)  # a direction with no variance becomes an unrelated column that nothing reads
    precision = solvers.invert(ridged_cholesky(C))
    blocks = []
    for columns, forward, back in whitening.blocks:
        turn = torch.linalg.eigh(precision[columns][:, columns]).eigenvectors
        precision[:, columns] = precision[:, columns] @ turn
        precision[columns] = turn.T @ precision[columns]
        blocks.append((columns, forward @ turn, turn.T @ back))
    free = ((groups != ADJUST) & (precision.diagonal() < 1 / NO_VARIANCE)).nonzero()[:, 0]
    s = C.new_zeros(len(C))
    if len(free):
        given_fixed = precision if len(free) == len(C) else precision[free[:, None], free]
        whole = len(free) <= (BLOCK_SIZE if method == "asdp" else EXACT_LIMIT)
        s[free] = (_solve if whole else _solve_in_blocks)(given_fixed, method)
    return Construction(GroupBasis(blocks), precision, s)


def ridged_cholesky(C: Tensor) -> Tensor:
    """The Cholesky factor of a correlation matrix, after the least ridge that covers its rounding errors."""
    for ridge in (1e-10, 1e-8, 1e-6, 1e-4):
        ridged = C.clone()
        ridged.diagonal().add_(ridge)
        factor, failed = torch.linalg.cholesky_ex(ridged)
        if not failed:
            return factor
    raise InputError("The covariance is not positive semidefinite. Give a valid one, or none to estimate it.")


def _whiten(C: Tensor) -> tuple[Tensor, Tensor]:
    variances, directions = torch.linalg.eigh(C)
    if variances[0] < -1e-4:
        ridged_cholesky(C)  # raises
    kept, scale = variances > NO_VARIANCE, variances.clamp(min=NO_VARIANCE).sqrt()
    return directions * kept / scale, (directions * kept * scale).T


def _solve(precision: Tensor, method: str) -> Tensor:
    covariance = solvers.invert(torch.linalg.cholesky(precision))
    variance = covariance.diagonal()
    return variance * SOLVERS[method](covariance / (variance * variance[:, None]).sqrt())


def _solve_in_blocks(precision: Tensor, method: str) -> Tensor:
    """Solve each block given all the others, then scale s down until it is feasible for the whole."""
    s = precision.new_empty(len(precision))
    for block in _partition(precision):
        s[block] = _solve(precision[block[:, None], block], method)
    scaled = (precision * s.sqrt()).mul_(s.sqrt()[:, None]).cpu().numpy()  # feasible: eigenvalues <= 2
    start = np.random.default_rng(0).standard_normal(len(s))
    largest = float(eigsh(scaled, k=1, which="LA", v0=start, tol=1e-3, return_eigenvectors=False)[0])
    return s * min(1.0, 1.99 / largest)


def _partition(precision: Tensor) -> list[Tensor]:
    """Blocks of at most BLOCK_SIZE columns that keep the strongest partial correlations inside."""
    scale = precision.diagonal().rsqrt()
    strength, neighbour = (precision * scale).abs_().mul_(scale[:, None]).fill_diagonal_(0).topk(8)
    sets, neighbours = DisjointSet(range(len(precision))), neighbour.flatten().tolist()
    for edge in strength.flatten().argsort(descending=True, stable=True).tolist():
        first, second = edge // 8, neighbours[edge]
        if sets.subset_size(first) + sets.subset_size(second) <= BLOCK_SIZE:
            sets.merge(first, second)
    blocks: list[list[int]] = [[]]
    for subset in sorted(sets.subsets(), key=len):
        if len(blocks[-1]) + len(subset) > BLOCK_SIZE:
            blocks.append([])
        blocks[-1] += sorted(subset)
    return [torch.tensor(block, device=precision.device) for block in blocks]
