"""Ridge regressions of some columns on all the others, as columns are added, from one inverse.

Columns are held as the rows of `columns`, centred and of unit length.
"""

import math

import torch
from torch import Tensor

LEAST_PENALTY = 1e-5
PENALTIES = [10 ** (power / 4) for power in range(-20, 13)]


class GrowingRidge:
    """Keeps whichever inverse is smaller: that of the columns' Gram matrix, or that of the rows'."""

    def __init__(self, columns: Tensor, capacity: int, penalty: float) -> None:
        self.size, N = columns.shape
        self.penalty, self.by_rows = penalty, capacity > 1.5 * N
        self.columns = columns.new_empty(capacity, N)
        self.columns[: self.size] = columns
        gram = columns.T @ columns if self.by_rows else columns @ columns.T
        gram.diagonal().add_(penalty)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram)).contiguous()
        spare = 0 if self.by_rows else capacity - self.size
        self.inverse = torch.nn.functional.pad(inverse, (0, spare, 0, spare))

    def append(self, column: Tensor) -> None:
        size = self.size
        if self.by_rows:
            image = self.inverse @ column
            self.inverse.addr_(image, image, alpha=-1 / (1 + float(image @ column)))
        else:
            overlap = self.columns[:size] @ column
            image = torch.cat([self.inverse[:size, :size] @ overlap, column.new_full((1,), -1)])
            unexplained = max(float(column @ column - image[:size] @ overlap), 0) + self.penalty
            self.inverse[: size + 1, : size + 1].addr_(image, image, alpha=1 / unexplained)
        self.columns[size] = column
        self.size += 1

    def residuals(self, own: Tensor, partners: Tensor) -> Tensor:
        """(len(own), N): what the other columns leave of `own`. The `partners` among them are not penalised."""
        both, count = torch.cat([own, partners]), len(own)
        chosen = self.columns[both]
        if self.by_rows:
            image = chosen @ self.inverse
            left_out = torch.eye(len(both)).to(image) - image @ chosen.T
            residuals = self.penalty * torch.linalg.solve(left_out, image)
        else:
            rows = self.inverse[both, : self.size]
            residuals = torch.linalg.solve(rows[:, both], rows) @ self.columns[: self.size]
        if not len(partners):
            return residuals
        products = residuals @ chosen.T
        weights = torch.linalg.pinv(products[count:, count:], rtol=1e-10) @ products[count:, :count]
        return residuals[:count] - weights.T @ residuals[count:]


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
        given, first = (
            torch.linalg.slogdet(products[:, :k, :k])[1] for k in (len(partners), len(partners) + 1)
        )
        deviance += torch.linalg.slogdet(left_out)[1] + given + (N - 1 - len(partners)) * (first - given)
    return PENALTIES[int(deviance.nan_to_num(math.inf).argmin())]
