"""Knockoffs for rows that come in clusters, from any sampler of independent rows.

Each cluster's rows are rotated into their mean and orthonormal contrasts. For normal columns these are
independent, so the table of means and the table of contrasts each get their own knockoffs, which are rotated
back. Every step treats a column and its knockoff alike, and so keeps them exchangeable.
"""

import numpy as np
import torch
from torch import Tensor

from cpf_torch.knockoffs.grouped_rows import GroupedRows
from cpf_torch.knockoffs.latent import LatentColumn, latent_variables
from cpf_torch.knockoffs.one_hot import join_one_hot, one_hot_blocks
from cpf_torch.knockoffs.sampler import ADJUST, FittedSampler, Sampler, numpy_generator
from cpf_torch.regression.columns import expand_categories, normal_scores

LEAST_ROWS = 20  # of either table. A shorter one is too little to learn from, and is its own knockoff
LEAST_BAND = 30  # contrasts that share a variance
BAND_EDGES = np.array([*2.0 ** np.arange(-12, 0), 0.75])  # finer at low frequencies, where trends lie
NO_SPREAD = 1e-8  # on the scale of normal scores


class FittedTwoLevel:
    """Knockoffs of X (N, p) that keep the dependence among the rows of each of the `clusters`.

    A column that is constant within clusters goes into the table of means as it is, with its own type.

    Args:
        starts: For start/stop rows, the time at which each starts. How many rows a patient has is then part of
            the outcome, so trends in time are taken out before the means, which would otherwise reveal it.
        keep_means: Whether the knockoffs keep each cluster's means, and so are drawn given the cluster.
    """

    def __init__(
        self,
        sampler: Sampler,
        X: Tensor,
        levels: list[int],
        groups: Tensor,
        clusters: Tensor,
        generator: torch.Generator,
        *,
        starts: Tensor | None = None,
        keep_means: bool = False,
    ) -> None:
        self.device, X, groups = X.device, X.cpu(), groups.cpu()
        blocks = one_hot_blocks(X, groups)
        self.one_hot, groups = join_one_hot(blocks, groups)
        self.groups = groups.to(self.device)  # the sets of columns that can be swapped with their knockoffs

        self.X, labels = X.numpy(), groups.numpy()
        time = None if starts is None else starts.cpu().numpy()
        # A matched set often lists its case first, and contrasts in that order would show the outcome.
        order = torch.randperm(len(X), generator=generator).numpy() if keep_means else time
        self.rows = rows = GroupedRows(clusters.cpu().numpy(), order)
        is_constant = rows.are_constant(self.X)
        for block in blocks:
            is_constant[block] = is_constant[block].all()
        self.constant = np.flatnonzero(is_constant)
        self.units = _units(self.X, levels, blocks, ~is_constant & (labels != ADJUST))
        given = _scores(X, levels, ~is_constant & (labels == ADJUST))
        others = np.hstack([given, _scores(X, levels, is_constant)])
        latent = latent_variables(self.units, others, rows, numpy_generator(generator))

        varying = np.hstack([latent, given])
        self.trend = np.zeros_like(varying) if time is None else _trend(varying, time, rows)
        means, contrasts = rows.split(varying - self.trend)
        self.centre = np.average(means, axis=0, weights=rows.sizes)
        self.mean_spread = _spread_of_means(means - self.centre, contrasts, rows.sizes)
        self.contrast_spread = _spread_of_contrasts(contrasts, rows.frequencies())
        means = (means - self.centre) / self.mean_spread
        if time is not None:  # of the design, only what was known at the first entry
            means[:, latent.shape[1] :] = given[rows.first]

        varying_labels = [labels[unit.columns[0]] for unit in self.units for _ in range(unit.width)]
        varying_labels += [ADJUST] * given.shape[1]
        numeric = [0] * len(varying_labels)
        table = np.hstack([means, self.X[rows.first][:, self.constant]])
        table_levels = numeric + [levels[j] for j in self.constant]
        table_labels = np.array([*varying_labels, *labels[self.constant]])
        self.between = _Level(None if keep_means else sampler, table, table_levels, table_labels, self.device)
        contrasts = contrasts / self.contrast_spread
        self.within = _Level(sampler, contrasts, numeric, np.array(varying_labels), self.device)
        self._describe()

    def _describe(self) -> None:
        parts = {"the clusters' means": self.between, "the contrasts within clusters": self.within}
        drawn = {part: level.fitted for part, level in parts.items() if level.fitted is not None}
        self.name = next((fitted.name for fitted in drawn.values()), "copies")
        clauses = [f"for {part}, {fitted.description}" for part, fitted in drawn.items()]
        self.description = "two-level knockoffs that keep the dependence within clusters"
        if clauses:
            self.description += f" ({'; '.join(clauses)})"
        every = [warning for fitted in drawn.values() for warning in getattr(fitted, "warnings", ())]
        self.warnings = list(dict.fromkeys(every))

    def draw(self, generator: torch.Generator) -> Tensor:
        between, within = self.between.draw(generator), self.within.draw(generator)
        width, X_tilde = within.shape[1], self.X.copy(order="F")
        X_tilde[:, self.constant] = between[self.rows.codes, width:]
        means = between[:, :width] * self.mean_spread + self.centre
        latent = self.rows.join(means, within * self.contrast_spread) + self.trend
        start = 0
        for unit in self.units:
            X_tilde[:, unit.columns] = unit.deal(latent[:, start : start + unit.width])
            start += unit.width
        return torch.from_numpy(X_tilde).to(self.device)


class _Level:
    """The table of means or of contrasts, with its own fitted sampler."""

    def __init__(
        self,
        sampler: Sampler | None,
        table: np.ndarray,
        levels: list[int],
        groups: np.ndarray,
        device: torch.device,
    ) -> None:
        self.table = table
        self.fitted: FittedSampler | None = None
        if sampler is None or len(table) < LEAST_ROWS:
            return
        self.used = np.flatnonzero(np.ptp(table, axis=0) > NO_SPREAD * np.abs(table).max(0))
        labels = groups[self.used]
        if (is_tested := labels != ADJUST).any():
            labels[is_tested] = np.unique(labels[is_tested], return_inverse=True)[1]
            values, labelled = (torch.from_numpy(part).to(device) for part in (table[:, self.used], labels))
            self.fitted = sampler.fit(values, [levels[j] for j in self.used], labelled)

    def draw(self, generator: torch.Generator) -> np.ndarray:
        knockoffs = self.table.copy()
        if self.fitted is not None:
            knockoffs[:, self.used] = self.fitted.draw(generator).cpu().numpy()
        return knockoffs


def _units(
    X: np.ndarray, levels: list[int], blocks: list[list[int]], wanted: np.ndarray
) -> list[LatentColumn]:
    block_of = {j: block for block in blocks for j in block}
    return [
        LatentColumn.of(X, block_of.get(j, [j]), is_ordered=levels[j] <= 2 and j not in block_of)
        for j in np.flatnonzero(wanted).tolist()
        if j == block_of.get(j, [j])[0]
    ]


def _scores(X: Tensor, levels: list[int], wanted: np.ndarray) -> np.ndarray:
    """The normal scores of some columns, with indicators for a category."""
    columns = np.flatnonzero(wanted).tolist()
    if not columns:
        return np.empty((len(X), 0))
    return normal_scores(expand_categories(X[:, columns], [levels[j] for j in columns])[0]).numpy()


def _trend(values: np.ndarray, time: np.ndarray, rows: GroupedRows) -> np.ndarray:
    """A smooth curve in time for each column, fitted within patients, where survival does not bias it."""
    score = normal_scores(torch.from_numpy(time)[:, None]).numpy()[:, 0]
    basis = np.column_stack([(time - time.mean()) / time.std(), score, score**2])
    return basis @ np.linalg.lstsq(rows.deviations(basis), rows.deviations(values), rcond=1e-6)[0]


def _spread_of_means(means: np.ndarray, contrasts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(G, q): sqrt(between + within / size), from each column's two components of variance."""
    noise = np.square(contrasts).mean(0) / sizes[:, None]
    between = np.average(np.square(means) - noise, axis=0, weights=sizes).clip(min=0)
    return np.sqrt(between + noise).clip(min=NO_SPREAD)


def _spread_of_contrasts(contrasts: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """(N - G, q): each column's spread in bands of frequency, which keeps its serial correlation."""
    bands = np.searchsorted(BAND_EDGES, frequencies)
    spread, start = np.empty_like(contrasts), 0
    for end in np.unique(bands):
        band = (bands >= start) & (bands <= end)
        n_higher = (bands > end).sum()
        if n_higher == 0 or min(band.sum(), n_higher) >= LEAST_BAND:
            spread[band], start = np.sqrt(np.square(contrasts[band]).mean(0)), end + 1
    return spread.clip(min=NO_SPREAD)
