"""Sequential knockoffs for one block of genotypes, or of any numeric columns with at most three values.

Matching on an index loses a little of each link between such columns, which adds up over a whole array. So
each value is drawn by logistic regressions on the column's partners, as a category's level is. A variant has
few partners, so no ridge regression on the other columns is needed.
"""

import numpy as np
import torch
from torch import Tensor

from cpf_torch.knockoffs.conditionals import draw_levels
from cpf_torch.knockoffs.partners import LINEAR, choose_partners, unit_rows
from cpf_torch.knockoffs.sampler import ADJUST, BaseFitted, group_members, numpy_generator
from cpf_torch.regression.columns import expand_categories

BENT_PARTNERS = (
    4  # the first so many get a line and a square in each logistic fit. The rest enter by the index
)
RIDGE = 1e-9


def has_few_values(X: Tensor) -> Tensor:
    """(p,) whether each column takes at most three values."""
    low, high = X.amin(0), X.amax(0)
    return ((low == X) | (high == X) | (X.where(high > X, low).amax(0) == X)).all(0)


class FittedAlleleCounts(BaseFitted):
    """Every tested column of X must be numeric or binary, and have few values."""

    name = "logistic"
    description = "sequential knockoffs by logistic regressions"

    def __init__(self, X: Tensor, levels: list[int], groups: Tensor) -> None:
        self.X = X.T.contiguous().numpy()
        self.members = [columns.tolist() for columns in group_members(groups)]
        is_count = has_few_values(X) & (torch.tensor(levels) <= 2)
        columns = unit_rows(X.T)
        self.columns = columns.numpy()
        sample = columns.float()
        closeness = ((sample @ sample.T).abs_() * is_count).fill_diagonal_(-1)
        self.nearest = closeness.topk(min(LINEAR, int(is_count.sum()) - 1)).indices.numpy()
        # Factors and covariates bear a little on very many variants, so all of them enter, unselected.
        self.background = np.zeros_like(self.columns)
        if others := ((groups == ADJUST) & ~is_count).nonzero()[:, 0].tolist():
            given = unit_rows(expand_categories(X[:, others], [levels[j] for j in others])[0].T).numpy()
            self.background = _slopes(given, self.columns.T).T @ given

    def _draw(self, generator: torch.Generator) -> Tensor:
        rng, width = numpy_generator(generator), len(self.X)
        X_tilde, is_drawn = self.X.copy(), np.zeros(width, dtype=bool)
        columns = np.vstack([self.columns, self.columns])  # the knockoff of column j goes to j + width
        for number in rng.permutation(len(self.members)):
            group = self.members[number]
            near = np.setdiff1d(self.nearest[group], group)
            outside = np.concatenate([near, near[is_drawn[near]] + width])
            for place, j in enumerate(group):
                donors = self._donors(j, outside, np.array(group[:place], dtype=int), columns, rng)
                X_tilde[j], columns[j + width] = self.X[j, donors], columns[j, donors]
            is_drawn[group] = True
        return torch.from_numpy(X_tilde).T

    def _donors(
        self, j: int, outside: np.ndarray, earlier: np.ndarray, columns: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The row whose value each row's knockoff takes.

        Its law is learnt given the `earlier` members of its group, and is applied given their knockoffs.
        """
        width, N = self.X.shape
        candidates = np.concatenate([outside, earlier])
        partners = candidates[choose_partners(columns[candidates], columns[j : j + 1], width)]
        is_member = np.isin(partners, earlier)
        predictors = np.vstack([self.background[j], columns[partners]]) * N**0.5
        slopes = _slopes(predictors, columns[j] * N**0.5)
        index = slopes @ predictors
        members = partners[is_member]
        new_index = index + slopes[1:][is_member] @ (columns[members + width] - columns[members]) * N**0.5
        lines = predictors[1:][~is_member][:BENT_PARTNERS]
        terms = np.stack([lines, lines * lines], 1).reshape(-1, N)[1:]  # the index stands for the first line
        indicators = self.X[j] == np.unique(self.X[j])[:, None]
        return draw_levels(indicators, index[None], new_index[None], terms, rng)


def _slopes(predictors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    gram = predictors @ predictors.T
    return np.linalg.solve(gram + RIDGE * (1 + gram.trace()) * np.eye(len(gram)), predictors @ targets)
