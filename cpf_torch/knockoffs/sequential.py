"""Sequential knockoffs for columns of any type: each is drawn given the others and the earlier knockoffs."""

import os

import numpy as np
import torch
from torch import Tensor

from cpf_torch.knockoffs import ridge
from cpf_torch.knockoffs.columns import indicators, normal_scores, standardise_, two_valued
from cpf_torch.knockoffs.conditionals import draw_levels, draw_ordered
from cpf_torch.knockoffs.one_hot import one_hot_blocks
from cpf_torch.knockoffs.s_matrix import NO_VARIANCE, ridged_cholesky
from cpf_torch.knockoffs.sampler import check_covariates, column_layout, group_members
from cpf_torch.progress import progress_bar

AMPLE_ROWS = 12  # per column: least squares then costs next to no power
CAUTION = float(
    os.environ.get("CAUTION", 0.3)
)  # times the likeliest penalty, since too much shrinkage buys power with false discoveries
EXAMPLES = 64  # regressions that the penalty is chosen on


class SequentialSampler:
    """Knockoffs for continuous, skewed, zero-inflated, count, binary and categorical columns.

    Each knockoff column is a permutation of its original. It is approximately valid when each column
    depends on the others through a linear index of their normal scores.
    """

    def __init__(self, *, progress: bool = False) -> None:
        self.progress = progress

    def fit(
        self, X: Tensor, levels: list[int] | None = None, groups: Tensor | None = None
    ) -> "FittedSequential":
        """Choose the regressions for X (N, p). See `Sampler.fit`."""
        levels, groups = column_layout(X, levels, groups)
        check_covariates(X, levels)
        return FittedSequential(X.double(), levels, groups, self.progress)


class FittedSequential:
    name = "sequential"

    def __init__(self, X: Tensor, levels: list[int], groups: Tensor, progress: bool) -> None:
        self.X, self.progress, N = X, progress, len(X)
        self.binary = two_valued(X).tolist()
        self.is_category = [count > 2 and not two for count, two in zip(levels, self.binary, strict=True)]
        # A one-hot block is drawn as the category that it spells out, or each column would be a copy.
        self.one_hot = one_hot_blocks(X, groups)
        self.groups = groups.clone()  # the sets of columns that can be swapped with their knockoffs
        for block in self.one_hot:
            self.groups[block] = int(groups[block[0]])
        self.members = [columns.tolist() for columns in group_members(self.groups)]
        self.copies = _determined(X, self.is_category)

        parts = list(normal_scores(X).T.split(1))
        for j in np.flatnonzero(self.is_category):
            parts[j] = indicators(X[:, j]).T
        widths = [len(part) for part in parts]
        self.columns = standardise_(torch.cat(parts).T).T.div_(N**0.5)  # (width, N)
        self.places = torch.arange(len(self.columns), device=X.device).split(widths)
        self.nearest, self.penalty = None, ridge.LEAST_PENALTY
        if N < AMPLE_ROWS * len(self.columns):
            self.nearest = ridge.nearest_columns(self.columns)
            unset = torch.full((len(self.columns),), -1, device=X.device)
            owns = [self._places(group) for group in self.members[:: -(-len(self.members) // EXAMPLES)]]
            examples = [(own, self._partners(self.columns, own, unset)) for own in owns]
            self.penalty = max(self.penalty, CAUTION * ridge.likeliest_penalty(self.columns, examples))
        self.description = (
            "sequential knockoffs, each column drawn from its own values given the other columns and the "
            f"earlier knockoffs (regression on normal scores, ridge penalty {self.penalty:.2g})"
        )

    def _places(self, group: list[int]) -> Tensor:
        return torch.cat([self.places[j] for j in group])

    def _partners(self, columns: Tensor, own: Tensor, knockoff_of: Tensor) -> Tensor:
        if self.nearest is None:
            return own[:0]
        near = self.nearest[own].unique()
        near = near[~torch.isin(near, own)]
        drawn = knockoff_of[near]
        return ridge.choose_partners(columns, own, torch.cat([near, drawn[drawn >= 0]]), len(self.columns))

    def draw(self, generator: torch.Generator) -> Tensor:
        rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
        X_tilde = self.X.T.clone(memory_format=torch.contiguous_format)
        model = ridge.GrowingRidge(self.columns, 2 * len(self.columns), self.penalty)
        knockoff_of = torch.full((len(self.columns),), -1, device=self.X.device)
        spread = RowSpread(model, self.binary, self.is_category, self.places)
        with progress_bar("Knockoffs", len(self.members), show=self.progress, unit="feature") as bar:
            for number in rng.permutation(len(self.members)):
                bar.update()
                group = self.members[number]
                if len(group) == 1 and self.copies[group[0]]:
                    continue
                own = self._places(group)
                residuals = model.residuals(own, self._partners(model.columns, own, knockoff_of))
                scores = self._draw_group(group, residuals, X_tilde, spread, rng)
                knockoff_of[own] = torch.arange(len(own), device=own.device) + model.size
                for column in torch.from_numpy(scores).to(self.X.device):
                    model.append(column)
        return X_tilde.T

    def _draw_group(
        self,
        group: list[int],
        residuals: Tensor,
        X_tilde: Tensor,
        spread: "RowSpread",
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Write the group's knockoffs into X_tilde (p, N), and return them on the regression's scale."""
        N = len(self.X)
        Z, left = (part.cpu().numpy() * N**0.5 for part in (self.columns[self._places(group)], residuals))
        index = _honest_index(Z - left, left, rng)
        left, drawn, start = Z - index, np.empty_like(Z), 0
        is_block = any(group == block for block in self.one_hot)
        for j in group[:1] if is_block else group:
            rows = slice(start, len(Z) if is_block else start + len(self.places[j]))
            old = new = index[rows]
            if start:  # condition on the group's earlier members, and then on their knockoffs
                slopes = left[rows] @ np.linalg.pinv(left[:start], rcond=1e-6)
                old, new = old + slopes @ left[:start], old + slopes @ (drawn[:start] - index[:start])
            x = self.X[:, j].cpu().numpy()
            if is_block or self.binary[j] or self.is_category[j]:
                labels = self.X[:, group].argmax(1).cpu().numpy() if is_block else x
                _, example, codes = np.unique(labels, return_index=True, return_inverse=True)
                donors = example[draw_levels(codes, old, new, rng)]
            else:
                here = old[0]
                ranks = draw_ordered(
                    Z[start], here, new[0] if start else here, spread.of(j, Z[start] - here), rng
                )
                donors = np.argsort(x)[ranks]
            drawn[rows], start = Z[rows, donors], rows.stop
            for column in group if is_block else [j]:
                X_tilde[column] = self.X[torch.from_numpy(donors).to(self.X.device), column]
        return drawn / N**0.5


class RowSpread:
    """How much noisier some rows are than others across many columns, as with outlying samples."""

    def __init__(self, model, binary, is_category, places) -> None:
        self.squares = {}
        ordered = [j for j in range(len(binary)) if not (binary[j] or is_category[j])]
        for j in ordered[:: max(1, len(ordered) // 64)]:
            square = model.residuals(places[j], places[j][:0])[0].square().cpu().numpy()
            self.squares[j] = square / max(square.mean(), 1e-30)
        self.total = sum(self.squares.values())

    def of(self, j: int, residual: np.ndarray) -> np.ndarray:
        if len(self.squares) < 3 or os.environ.get("NOSPREAD"):
            return np.ones(len(residual))
        others = self.total - self.squares.get(j, 0)
        others = others / max(others.mean(), 1e-30) - 1
        own = residual**2 / max((residual**2).mean(), 1e-30)
        slope = np.clip(own @ others / max(others @ others, 1e-30), 0, 0.95)
        return np.sqrt(1 + slope * others)


def _honest_index(fitted: np.ndarray, left: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Fitted values with just enough noise that a column's regression on them has slope one.

    Shrunken fitted values follow their own column's noise, and calibrating on them would undo the shrinkage.
    """
    variances, directions = np.linalg.eigh(fitted @ left.T / left.shape[1])
    return fitted + directions * np.sqrt(variances.clip(min=0)) @ rng.standard_normal(left.shape)


def _determined(X: Tensor, is_category: list[bool]) -> list[bool]:
    """Which columns are exact linear functions of the others, as a total is of its parts."""
    determined = torch.zeros(X.shape[1], dtype=torch.bool, device=X.device)
    numeric = ~torch.tensor(is_category, device=X.device)
    if numeric.any() and len(X) > 1.1 * X.shape[1] + 10:
        precision = torch.cholesky_inverse(ridged_cholesky(torch.atleast_2d(X[:, numeric].T.corrcoef())))
        determined[numeric] = precision.diagonal() > 1 / NO_VARIANCE
    return determined.tolist()
