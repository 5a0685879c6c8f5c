"""Ridge regressions of some columns on all the others, as columns are added, from one inverse.

Columns are held as the rows of `columns`, centred and of unit length.
"""

import math

import numpy as np
import torch
from torch import Tensor

LEAST_PENALTY = 1e-5
PENALTIES = [10 ** (power / 4) for power in range(-20, 13)]
# A large inverse outgrows the processor's cache, and is twice as fast in float32. Its entries are at most
# 1 / penalty, so with this penalty their rounding moves a residual by about 1e-4 of the column's length at most.
FLOAT32_ROWS, FLOAT32_PENALTY = 128, 0.03
MOST_PENDING = 24  # rank-one updates that wait to be applied in one matrix product


class GrowingRidge:
    """Keeps whichever inverse is smaller: that of the columns' Gram matrix, or that of the rows'.

    A new column changes either by a rank-one term. The work is many small steps, done in NumPy.
    """

    def __init__(self, columns: Tensor, capacity: int, penalty: float) -> None:
        self.size, N = columns.shape
        self.penalty, self.by_rows = penalty, capacity > 1.5 * N
        self.columns = np.empty((capacity, N))
        self.columns[: self.size] = columns.numpy()
        gram = columns.T @ columns if self.by_rows else columns @ columns.T
        gram.diagonal().add_(penalty)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram)).contiguous().numpy()
        if self.by_rows and N >= FLOAT32_ROWS and penalty >= FLOAT32_PENALTY:
            inverse = inverse.astype(np.float32)
        self.inverse = np.pad(inverse, (0, 0 if self.by_rows else capacity - self.size))
        # The true inverse is `inverse` + sign * V'V, where V is the first `waiting` rows of `pending`.
        self.pending, self.waiting = np.zeros((MOST_PENDING, len(self.inverse)), inverse.dtype), 0
        self.sign = -1 if self.by_rows else 1

    def append(self, column: Tensor | np.ndarray) -> None:
        values, size = np.asarray(column), self.size
        if self.by_rows:  # Sherman and Morrison's formula
            image = self._inverse_times(values)
            self.pending[self.waiting] = image / math.sqrt(1 + image @ values)
        else:  # the inverse of a bordered matrix
            overlap = self.columns[:size] @ values
            image = self._inverse_times(overlap)
            unexplained = max(values @ values - image @ overlap, 0) + self.penalty
            self.pending[self.waiting, : size + 1] = np.append(image, -1) / math.sqrt(unexplained)
        self.columns[size] = values
        self.size, self.waiting = size + 1, self.waiting + 1
        if self.waiting == MOST_PENDING:
            width = len(self.inverse) if self.by_rows else self.size
            pending = self.pending[:, :width]
            self.inverse[:width, :width] += (self.sign * pending.T) @ pending
            self.waiting = 0

    def _inverse_times(self, vectors: np.ndarray) -> np.ndarray:
        width, vectors = len(vectors), vectors.astype(self.inverse.dtype, copy=False)
        pending = self.pending[: self.waiting, :width]
        return self.inverse[:width, :width] @ vectors + pending.T @ (self.sign * (pending @ vectors))

    def residuals(self, own: Tensor | np.ndarray, partners: Tensor | np.ndarray) -> Tensor:
        """(len(own), N): what the other columns leave of `own`. The `partners` among them are not penalised."""
        both, count = np.concatenate([np.asarray(own), np.asarray(partners)]), len(own)
        identity = np.eye(len(both))
        # On the columns outside `both`, the ridge residuals of `both` are `mixing` times a basis, and their
        # inner products with `both` are `products`.
        if self.by_rows:
            chosen = self.columns[both]
            basis = self._inverse_times(chosen.T).T.astype(np.float64, copy=False)
            mixing = self.penalty * np.linalg.inv(identity - basis @ chosen.T)
        else:
            pending = self.pending[: self.waiting, : self.size]
            rows = self.inverse[both, : self.size] + pending[:, both].T @ pending
            mixing = np.linalg.inv(rows[:, both])
        products = mixing - self.penalty * identity
        weights = mixing[:count]
        if len(partners):  # they are then taken out too, as in the Frisch-Waugh theorem
            gram = products[count:, count:] + 1e-12 * identity[count:, count:]
            weights = weights - np.linalg.solve(gram, products[count:, :count]).T @ mixing[count:]
        residuals = weights @ basis if self.by_rows else weights @ rows @ self.columns[: self.size]
        return torch.from_numpy(residuals)


def likeliest_penalty(columns: Tensor, examples: list[tuple[Tensor, Tensor]]) -> float:
    """The penalty of highest restricted likelihood over some regressions, each of `own` with its partners."""
    width, N = columns.shape
    variances, vectors = torch.linalg.eigh(columns @ columns.T if width <= N else columns.T @ columns)
    vectors, variances = vectors[:, variances > 1e-9], variances[variances > 1e-9]
    penalties = columns.new_tensor(PENALTIES)[:, None, None]
    explained = variances / (variances + penalties)  # (penalties, 1, rank)
    deviance = -len(examples) * (1 - explained).log().sum((1, 2))
    for own, partners in examples:
        both = torch.cat([partners, own])
        loadings = vectors[both] if width <= N else columns[both] @ vectors / variances.sqrt()
        identity = torch.eye(len(both)).to(columns)
        left_out = identity - (loadings * explained) @ loadings.T
        products = penalties * (torch.linalg.inv(left_out) - identity) + 1e-9 * identity
        given = torch.linalg.slogdet(products[:, : len(partners), : len(partners)])[1]
        first = torch.linalg.slogdet(products[:, : len(partners) + 1, : len(partners) + 1])[1]
        deviance += torch.linalg.slogdet(left_out)[1] + given + (N - 1 - len(partners)) * (first - given)
    return PENALTIES[int(deviance.nan_to_num(math.inf).argmin())]
