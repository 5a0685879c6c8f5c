"""Least-squares projection off a nuisance basis, part of which all hypotheses share."""

import copy
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from cpf_torch._utils.devices import group_sums

# Directions with less than this share of a column's variance are rounding error, or exact dependence.
NEGLIGIBLE = 1e-8
# A null vector of the shared basis that gives a hypothesis's columns less weight than this does not tie them.
LEAST_TIE = 1e-4
CHUNK_ROWS = 8192


def holding(holds: np.ndarray, own: np.ndarray) -> np.ndarray:
    """(H, m): whether each of m terms, of the inputs `holds` (m, 3), has one of the inputs `own` (H, k)."""
    # The last place is for the padding, -1.
    is_own = np.zeros((len(own), max(own.max(initial=0), holds.max(initial=0)) + 2), dtype=bool)
    np.put_along_axis(is_own, own, True, 1)
    return np.asarray(is_own[:, holds].any(2))


def whitened(columns: Tensor, gram: Tensor, floor: Tensor | float) -> Tensor:
    """Gram-Schmidt on `columns` (..., k, N), under the inner product whose values are `gram` (..., k, k).

    A column with far less than `floor` of squared length left comes out near zero, and not of unit length.
    """
    ridge = torch.zeros_like(gram[..., 0]) + floor
    factor = torch.linalg.cholesky_ex(gram + ridge.diag_embed()).L
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False) @ columns


class SharedBasis:
    """Columns (m, N) that every hypothesis adjusts for, except those that hold one of its own inputs.

    They are orthonormalised once. Taking some out then frees a few directions, which are cheap to put back.
    `holds` (m, 3) lists the inputs that each column is a function of, padded with -1. The columns are
    overwritten. Each of the `strata`, if there are any, gets a mean of its own, with no column for it.
    """

    def __init__(
        self, columns: Tensor, holds: np.ndarray, root_weights: Tensor | None, strata: Tensor | None
    ) -> None:
        self.holds, self.strata = holds, strata
        if root_weights is not None:
            columns *= root_weights
        lengths = torch.linalg.vector_norm(columns, dim=1)
        scale = torch.where(lengths > 0, 1 / lengths, 0)
        self.stratum_basis = torch.zeros_like(columns[0])  # each stratum's unit vector, all in one row
        if strata is not None:
            self.n_strata = int(strata.max()) + 1
            roots = torch.ones_like(columns[0]) if root_weights is None else root_weights
            self.stratum_basis = roots / group_sums(roots.square(), strata, self.n_strata).sqrt()[strata]
            columns = self.within_strata(columns)
        gram = columns @ columns.T
        eigenvalues, directions = torch.linalg.eigh(gram * scale * scale[:, None])
        nullity = int((eigenvalues < NEGLIGIBLE).sum())
        self.null_space = directions[:, :nullity]  # (m, nullity)
        self.whitening = directions[:, nullity:] * eigenvalues[nullity:].rsqrt()  # (m, rank)
        self.coordinates = directions[:, nullity:] * eigenvalues[nullity:].sqrt()  # of each column, in Q
        transform = (self.whitening * scale[:, None]).T
        # Single precision is ample for an orthonormal basis, and halves the time. A GPU may round it to TF32.
        dtype = torch.float32 if columns.is_cpu else torch.float64
        self.Q = columns.new_empty(len(transform), columns.shape[1], dtype=dtype)  # (rank, N)
        for rows, out in zip(columns.split(CHUNK_ROWS, 1), self.Q.split(CHUNK_ROWS, 1), strict=True):
            out.copy_(transform @ rows)
        of_columns = torch.linalg.vector_norm(self.Q, dim=0).double().square()
        self.leverage = of_columns + self.stratum_basis.square()

    def within_strata(self, columns: Tensor) -> Tensor:
        """(..., N) weighted columns, less their means in each stratum."""
        if self.strata is None:
            return columns
        coordinates = group_sums(columns * self.stratum_basis, self.strata, self.n_strata, -1)
        return columns - coordinates[..., self.strata] * self.stratum_basis

    def off_functions_of(self, given: np.ndarray) -> Callable[[Tensor], Tensor]:
        """The projection off the strata's means, and off those columns that hold no inputs but the `given`."""
        kept = np.flatnonzero(np.isin(self.holds, [-1, *given]).all(1))
        _, sizes, directions = torch.linalg.svd(self.coordinates[kept], full_matrices=False)
        basis = (directions * (sizes[:, None] > NEGLIGIBLE**0.5)).to(self.Q) @ self.Q

        def project(columns: Tensor) -> Tensor:
            columns = self.within_strata(columns).to(basis)
            return torch.addmm(columns, columns @ basis.T, basis, alpha=-1)

        return project

    def freed(self, own: np.ndarray) -> Tensor:
        """(H, f, rank): orthonormal directions in Q that only the columns of inputs `own` (H, k) span.

        With columns = C'Q, such a direction D has C'D = u for some u that is zero off those columns. The
        solution is D = whitening' u, and it exists where u is orthogonal to the null space.
        """
        taken = holding(self.holds, own)
        count = max(1, int(taken.sum(1).max()))
        first = np.argsort(~taken, axis=1, kind="stable")[:, :count]
        places = np.where(np.take_along_axis(taken, first, 1), first, -1)
        index = torch.from_numpy(places).to(self.Q.device)
        is_column = (index >= 0)[..., None]
        null_part = self.null_space[index] * is_column
        ties, combinations = torch.linalg.eigh(null_part @ null_part.mT)
        free = combinations.mT * (ties < LEAST_TIE)[..., None]
        spanned = free @ (self.whitening[index] * is_column)
        _, sizes, directions = torch.linalg.svd(spanned, full_matrices=False)
        # A true direction is at least 1 / sqrt(m) long, as the correlations' eigenvalues are at most m.
        return directions * (sizes > 0.1 / len(self.holds) ** 0.5)[..., None]


class Projection:
    """For each of H hypotheses, the residual maker of the shared basis and of its own `local` (H, l, N)."""

    def __init__(self, shared: SharedBasis, own: np.ndarray, local: Tensor) -> None:
        self.shared, self.freed = shared, shared.freed(own).to(shared.Q.dtype)
        local = self._off_shared(local)
        self.local = whitened(local, local @ local.mT, NEGLIGIBLE * local.shape[-1])
        freed_rows = self.freed.flatten(0, 1) @ shared.Q
        freed_leverage = freed_rows.square_().unflatten(0, self.freed.shape[:2]).sum(1)
        local_leverage = torch.linalg.vecdot(self.local, self.local, dim=1)
        self.leverage = shared.leverage - freed_leverage + local_leverage  # (H, N)

    def _off_shared(self, columns: Tensor) -> Tensor:
        flat = self.shared.within_strata(columns.flatten(0, 1)).to(self.shared.Q.dtype)
        coordinates = (flat @ self.shared.Q.T).unflatten(0, columns.shape[:2])
        coordinates -= coordinates @ self.freed.mT @ self.freed
        left = torch.addmm(flat, coordinates.flatten(0, 1), self.shared.Q, alpha=-1)
        return left.double().view(columns.shape)

    def __call__(self, columns: Tensor) -> Tensor:
        """What is left of `columns` (H, ..., N), in float64."""
        left = self._off_shared(columns.reshape(len(columns), -1, columns.shape[-1]))
        return left.baddbmm_(left @ self.local.mT, self.local, alpha=-1).view(columns.shape)

    def of(self, place: int) -> "OneProjection":
        one = copy.copy(self)
        one.freed, one.local, one.leverage = (
            part[place, None] for part in (self.freed, self.local, self.leverage)
        )
        return OneProjection(one)


class OneProjection:
    """The projection of one hypothesis, for columns (..., N), and the degrees of freedom that it leaves."""

    def __init__(self, stack_of_one: Projection) -> None:
        self.stack_of_one = stack_of_one
        self.freedom = (1 - stack_of_one.leverage).sum()

    def __call__(self, columns: Tensor) -> Tensor:
        return self.stack_of_one(columns[None])[0]
