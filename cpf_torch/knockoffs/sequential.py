"""Sequential knockoffs for columns of any type: each is drawn given the others and the earlier knockoffs."""

import numpy as np
import torch
from torch import Tensor

from cpf_torch.knockoffs.columns import regression_columns, two_valued
from cpf_torch.knockoffs.conditionals import draw_levels, draw_ordered
from cpf_torch.knockoffs.one_hot import one_hot_blocks
from cpf_torch.knockoffs.partners import choose_partners, explained, nearest_columns, neighbours, unit_rows
from cpf_torch.knockoffs.ridge import LEAST_PENALTY, GrowingRidge, likeliest_penalty
from cpf_torch.knockoffs.s_matrix import NO_VARIANCE, ridged_cholesky
from cpf_torch.knockoffs.sampler import BaseFitted, BaseSampler, group_members
from cpf_torch.progress import progress_bar

AMPLE_ROWS = 12  # per column: least squares then costs next to no power
CAUTION = 0.3  # times the likeliest penalty, since too much shrinkage buys power with false discoveries
EXAMPLES = 64  # regressions that the penalty is chosen on


class SequentialSampler(BaseSampler):
    """Knockoffs for continuous, skewed, zero-inflated, count, binary and categorical columns.

    Each knockoff column is a permutation of its original. It is approximately valid when each column
    depends on the others through a linear index of their normal scores.
    """

    def __init__(self, *, progress: bool = False) -> None:
        self.progress = progress

    def _fit(self, X: Tensor, levels: list[int], groups: Tensor) -> "FittedSequential":
        return FittedSequential(X, levels, groups, self.progress)


class FittedSequential(BaseFitted):
    name = "sequential"

    def __init__(self, X: Tensor, levels: list[int], groups: Tensor, progress: bool) -> None:
        self.X, self.progress = X, progress
        self.ordered = [
            count <= 2 and not two for count, two in zip(levels, two_valued(X).tolist(), strict=True)
        ]
        # A one-hot block is drawn as the category that it spells out, or each column would be a copy.
        blocks = one_hot_blocks(X, groups)
        self.one_hot = [block for block in blocks if groups[block[0]] != groups[block[1]]]  # not yet grouped
        self.groups = groups.clone()  # the sets of columns that can be swapped with their knockoffs
        for block in self.one_hot:
            self.groups[block] = int(groups[block[0]])
        # What is drawn in one step: a column, or a block.
        self.units = {j: [j] for j in range(X.shape[1])} | {j: block for block in blocks for j in block}
        self.members = [
            [k for j in columns.tolist() if j == self.units[j][0] for k in self.units[j]]
            for columns in group_members(self.groups)
        ]
        self.copies = _determined(X, levels)
        self.columns, self.places = regression_columns(X, levels)  # (width, N)
        self.nearest, self.penalty = nearest_columns(self.columns), LEAST_PENALTY
        if len(X) < AMPLE_ROWS * len(self.columns):
            examples = []
            for own in map(self._places, self.members[:: -(-len(self.members) // EXAMPLES)]):
                near = neighbours(self.nearest, own)
                examples.append((own, near[self._partners(self.columns[near], self.columns[own])]))
            self.penalty = max(self.penalty, CAUTION * likeliest_penalty(self.columns, examples))
        self.description = (
            "sequential knockoffs, each column drawn from its own values given the other columns and the "
            "earlier knockoffs"
        )

    def _places(self, group: list[int]) -> Tensor:
        return torch.cat([self.places[j] for j in group])

    def _partners(self, candidates: Tensor, targets: Tensor) -> list[int]:
        return choose_partners(candidates, targets, len(self.columns))

    def _draw(self, generator: torch.Generator) -> Tensor:
        rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
        X_tilde = self.X.T.clone(memory_format=torch.contiguous_format)
        model = GrowingRidge(self.columns, 2 * len(self.columns), self.penalty)
        knockoff_of = torch.full((len(self.columns),), -1, device=self.X.device)
        sampled, noise = self._row_noise(model)
        with progress_bar("Knockoffs", len(self.members), show=self.progress, unit="feature") as bar:
            for number in rng.permutation(len(self.members)):
                bar.update()
                group = self.members[number]
                if len(group) == 1 and self.copies[group[0]]:
                    continue
                near = neighbours(self.nearest, own := self._places(group))
                near = torch.cat([near, knockoff_of[near][knockoff_of[near] >= 0]])
                candidates = model.columns[near]
                partners = self._partners(candidates, self.columns[own])
                others = noise.new_tensor([j not in group for j in sampled]) @ noise
                pool = torch.cat([candidates, unit_rows(candidates.square()), unit_rows(others[None])])
                residuals = model.residuals(own, near[partners])
                scores = self._draw_group(group, residuals, pool, partners, X_tilde, rng)
                knockoff_of[own] = torch.arange(len(own), device=own.device) + model.size
                for column in torch.from_numpy(scores).to(self.X.device):
                    model.append(column)
        return X_tilde.T

    def _row_noise(self, model: GrowingRidge) -> tuple[list[int], Tensor]:
        """Some columns and the size of their residuals, whose sum shows which rows are noisy throughout."""
        sampled = np.flatnonzero(self.ordered).tolist()
        sampled = sampled[:: max(1, len(sampled) // EXAMPLES)]
        residuals = [model.residuals(self.places[j], self.places[j][:0]) for j in sampled]
        return sampled, unit_rows(torch.cat([self.columns[:0], *residuals]).abs())

    def _draw_group(
        self,
        group: list[int],
        residuals: Tensor,
        pool: Tensor,
        partners: list[int],
        X_tilde: Tensor,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Write the group's knockoffs into X_tilde (p, N), and return them on the regression's scale.

        `pool` holds what may bend a column's mean or scale its residuals: neighbours, their squares, row noise.
        """
        root, searched = len(self.X) ** 0.5, 4 * len(self.columns)
        Z, left = (part.cpu().numpy() * root for part in (self.columns[self._places(group)], residuals))
        index = _honest_index(Z - left, left, rng)
        index += np.stack([explained(pool, row, searched) for row in left])
        left, drawn, start = Z - index, np.empty_like(Z), 0
        for unit in (self.units[j] for j in group if j == self.units[j][0]):
            rows = slice(start, start + len(self._places(unit)))
            old = new = index[rows]
            if start:  # condition on the group's earlier members, and then on their knockoffs
                slopes = np.linalg.lstsq(left[:start].T, left[rows].T, rcond=1e-6)[0].T
                old, new = old + slopes @ left[:start], old + slopes @ (drawn[:start] - index[:start])
            if self.ordered[unit[0]]:
                size = np.abs(Z[start] - old[0]) + 1e-12
                spread = np.maximum(size.mean() + explained(pool, size, searched), size.mean() / 10)
                ranks = draw_ordered(Z[start], old[0], new[0], spread, rng)
                donors = np.argsort(Z[start])[ranks]
            else:
                labels = np.arange(1, len(Z[rows]) + 1) @ (Z[rows] > 0)
                _, example, codes = np.unique(labels, return_index=True, return_inverse=True)
                if len(unit) > 1 and labels.min() == 0:
                    # The rows with none of a block's columns are a level too.
                    old, new = (
                        np.vstack([-(1 / np.ptp(Z[rows], axis=1)) @ part, part]) for part in (old, new)
                    )
                donors = example[draw_levels(codes, old, new, pool[partners].cpu().numpy() * root, rng)]
            drawn[rows], start = Z[rows, donors], rows.stop
            for column in unit:
                X_tilde[column] = self.X[torch.from_numpy(donors).to(self.X.device), column]
        return drawn / root


def _honest_index(fitted: np.ndarray, left: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Fitted values with just enough noise that a column's regression on them has slope one.

    Shrunken fitted values follow their own column's noise, and calibrating on them would undo the shrinkage.
    """
    variances, directions = np.linalg.eigh(fitted @ left.T / left.shape[1])
    return fitted + directions * np.sqrt(variances.clip(min=0)) @ rng.standard_normal(left.shape)


def _determined(X: Tensor, levels: list[int]) -> list[bool]:
    """Which columns are exact linear functions of the others, as a total is of its parts."""
    determined = torch.zeros(X.shape[1], dtype=torch.bool, device=X.device)
    numeric = torch.tensor(levels, device=X.device) <= 2
    if numeric.any() and len(X) > 1.1 * X.shape[1] + 10:
        precision = torch.cholesky_inverse(ridged_cholesky(torch.atleast_2d(X[:, numeric].T.corrcoef())))
        determined[numeric] = precision.diagonal() > 1 / NO_VARIANCE
    return determined.tolist()
