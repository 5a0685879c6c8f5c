"""Checks on a knockoff matrix: can each feature be found, and could the knockoffs pass for the originals?"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr
from torch import Tensor

from cpf_torch._utils.devices import cpu_by_default, group_sums
from cpf_torch.cells import as_series
from cpf_torch.errors import InputError
from cpf_torch.knockoffs.sampler import ADJUST, Labels, Seed, as_generator, column_layout
from cpf_torch.knockoffs.tables import DenseTable, encode_pair
from cpf_torch.outcomes.metrics import auc
from cpf_torch.regression.columns import normal_scores, sort_rows, standardise_, tally, tie_bounds
from cpf_torch.regression.nearest import WIDE

LEVEL = 0.01
TRIAL_LEVEL = 1e-3  # for a sampler's own trial draw, which is faulted only on clear evidence
MAX_ROWS = 2000
BLOCK_FEATURES = 600  # products are formed inside blocks of this many features, so the cost is linear in p
MAX_LEVELS = 12  # the commonest levels of a category that the classifiers see
# The t statistics below which a feature gets no weight. Products are many, so they must clear more.
SINGLE_T, PRODUCT_T = 1.0, 2.5
# A flaw costs FDR by how far it moves each feature's statistic. Summed over thousands of features, a harmless
# one would always show, so the row-scale test counts no more evidence than this many features would give.
MOST_POOLED = 25


@dataclass(frozen=True)
class Diagnostics:
    """What `diagnose` found. Per-column figures are (p,) tensors on the CPU. All come from at most 2,000 rows.

    Examples:
        >>> X, independent = np.random.default_rng(0).normal(size=(2, 500, 3))
        >>> checks = diagnose(X, independent)
        >>> checks.failed, bool(checks.correlation.max() < 0.2)
        (False, True)
    """

    correlation: Tensor  # of a column with its knockoff, on normal scores; Cohen's kappa for a category
    group_correlation: Tensor  # its mean over the column's group: near 1, the group cannot be found
    marginal_distance: Tensor  # Kolmogorov-Smirnov; total variation for a category
    classifier_auc: float  # of the most telling test: 0.5 is chance
    p_value: float  # for exchangeability
    level: float = LEVEL

    @property
    def failed(self) -> bool:
        return self.p_value < self.level


@cpu_by_default()
def diagnose(
    X: DenseTable,
    X_tilde: DenseTable,
    levels: list[int] | None = None,
    groups: Labels | None = None,
    generator: Seed | None = None,
    *,
    seed: int = 0,
    clusters: Labels | pd.Series | None = None,
) -> Diagnostics:
    """Test whether X and its knockoffs are exchangeable, and measure how close they are.

    Three classifiers learn, on half of the rows, to tell a row and its knockoff from the same pair after a
    swap: by single columns, by products of columns, and by products across a partial swap. Each has mean
    score zero on the other half if the knockoffs are valid. A fourth test, on all rows, asks whether rows
    that are extreme throughout have knockoffs as extreme. The p-values are joined by Bonferroni's rule.
    Of more than 2,500 columns, the tests see a sample of 2,400.

    Args:
        X: A DataFrame, an array or a tensor.
        X_tilde: Its knockoffs, of the same shape. Tables may have gaps in the same cells.
        levels: As in `Sampler.fit`. By default, columns of labels are categories.
        groups: As in `Sampler.fit`.
        generator: Fixes the split of the rows, in place of `seed`.
        seed: Fixes the split of the rows.
        clusters: A label for each row. The split and the p-value then go by cluster.

    Returns:
        The p-value, whether it fails at level 0.01, and each column's closeness to its knockoff.

    Raises:
        InputError: If the shapes or the gaps differ, or a value is infinite.

    Examples:
        >>> from cpf_torch.knockoffs import GaussianSampler
        >>> X = np.random.default_rng(0).lognormal(size=(500, 8))
        >>> diagnose(X, GaussianSampler().fit(X).draw(seed=0)).failed  # the columns are far from normal
        True
    """
    X, X_tilde, found_levels = encode_pair(X, X_tilde)
    levels, groups = column_layout(X, found_levels if levels is None else levels, groups)
    generator = as_generator(seed if generator is None else generator)
    rows, units = _sample_rows(len(X), clusters, generator)
    groups = groups.cpu()

    def pooled_and_scores(columns: Tensor) -> tuple[Tensor, Tensor, list[int]]:
        """(2n, columns), with their levels. The work is many small steps, so it is done on the CPU."""
        parts = [table.T[columns.to(table.device)][:, rows.to(table.device)].cpu() for table in (X, X_tilde)]
        pooled = torch.cat([part.T.double() for part in parts])
        if not pooled.isfinite().all():
            raise InputError("X and its knockoffs must have no missing or infinite values.")
        return pooled, standardise_(normal_scores(pooled).float()), [levels[j] for j in columns.tolist()]

    every, seen = torch.arange(len(levels)), _columns_to_classify(len(levels), generator)
    pooled, scores, seen_levels = whole = pooled_and_scores(seen)
    pieces = [whole] if len(seen) == len(every) else map(pooled_and_scores, every.split(BLOCK_FEATURES))
    correlation, distance = map(torch.cat, zip(*(_closeness(*piece) for piece in pieces), strict=True))
    label = groups.unique(return_inverse=True)[1]
    group_correlation = (label.bincount(correlation) / label.bincount())[label]

    groups, label = groups[seen], groups[seen].unique(return_inverse=True)[1]
    features, source = _features(pooled, scores, seen_levels)
    half = int((units < units[len(units) // 2]).sum())  # no cluster is split
    margins = _held_out_margins(features, groups[source], half)
    unit_margins = group_sums(margins, units[half:], int(units.max()) + 1, dim=1)
    evidence = unit_margins.sum(1) / unit_margins.norm(dim=1).clamp(min=1e-30)
    p_values = ndtr(-evidence.numpy()).tolist()
    aucs = [_auc(margin) for margin in margins]

    sized = (groups != ADJUST) & torch.tensor([count <= 2 for count in seen_levels])
    scale_evidence, scale_margin = _row_scale_test(scores[:, sized], label[sized], units)
    p_values.append(2 * float(ndtr(-abs(scale_evidence))))
    aucs.append(_auc(scale_margin * math.copysign(1, scale_evidence)))
    best = int(np.argmin(p_values))
    p_value = min(1.0, len(p_values) * p_values[best])
    return Diagnostics(correlation, group_correlation, distance, aucs[best], p_value)


def _columns_to_classify(count: int, generator: torch.Generator) -> Tensor:
    """All columns, or in a wide table some runs of them, taken at random."""
    if count <= WIDE:
        return torch.arange(count)
    runs = torch.arange(count).split(BLOCK_FEATURES // 2)  # a column is two features
    chosen = torch.randperm(len(runs), generator=generator)[: 2 * WIDE // BLOCK_FEATURES].sort().values
    return torch.cat([runs[place] for place in chosen])


def _sample_rows(
    N: int, clusters: Labels | pd.Series | None, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Random rows, with each cluster's together, and their clusters as increasing numbers."""
    rows = torch.randperm(N, generator=generator)[:MAX_ROWS]
    if clusters is None:
        return rows, torch.arange(len(rows))
    codes = torch.from_numpy(pd.factorize(as_series(clusters, "clusters")[0])[0])
    if len(codes) != N or (codes < 0).any():
        raise InputError(f"clusters must hold a label for each of the {N:,} rows of X.")
    shuffled = torch.randperm(int(codes.max()) + 1, generator=generator)
    units, order = shuffled[codes[rows]].sort(stable=True)
    return rows[order], units.unique(return_inverse=True)[1]


def _closeness(pooled: Tensor, scores: Tensor, levels: list[int]) -> tuple[Tensor, Tensor]:
    """Each column's correlation with its knockoff, and the distance between their distributions."""
    n = len(pooled) // 2
    correlation = (standardise_(scores[:n].clone()) * standardise_(scores[n:].clone())).mean(0).double()
    distance = _kolmogorov_smirnov(pooled)
    for j in np.flatnonzero(np.array(levels) > 2).tolist():
        codes = pooled[:, j].unique(return_inverse=True)[1]
        correlation[j], distance[j] = _category_agreement(codes[:n], codes[n:])
    is_copy = (pooled[:n] == pooled[n:]).all(0)
    return correlation.clamp(-1, 1).masked_fill(is_copy, 1), distance


def _features(pooled: Tensor, scores: Tensor, levels: list[int]) -> tuple[Tensor, Tensor]:
    """What the classifiers see, and its source columns: normal scores and their squares, or indicators."""
    features = []
    for j, count in enumerate(levels):
        if count > 2:
            codes = pooled[:, j].unique(return_inverse=True)[1]
            commonest = codes.bincount().argsort(descending=True, stable=True)[:MAX_LEVELS]
            features.append((codes == commonest[:, None]).float())
        else:
            features.append(torch.stack([scores[:, j], scores[:, j].square()]))
    widths = torch.tensor([len(feature) for feature in features])
    return standardise_(torch.cat(features).T), torch.repeat_interleave(widths)


def _held_out_margins(features: Tensor, groups: Tensor, half: int) -> Tensor:
    """The classifiers' scores (3, rows) after the first `half`. A swap negates a difference, and not a sum."""
    original, knockoff = features.chunk(2)
    difference, total = (original - knockoff) * (groups != ADJUST), original + knockoff
    margins = features.new_zeros(3, len(original) - half)
    margins[0] = difference[half:] @ _weights(difference[:half], features.new_ones(half, 1), SINGLE_T)[:, 0]
    for start in range(0, len(groups), BLOCK_FEATURES):
        block = slice(start, start + BLOCK_FEATURES)
        D, T = difference[:, block], total[:, block]
        margins[1] += (D[half:] @ _weights(D[:half], T[:half], PRODUCT_T) * T[half:]).sum(1)
        apart = groups[block, None] != groups[block]
        margins[2] += (D[half:] @ (_weights(D[:half], D[:half], PRODUCT_T) * apart) * D[half:]).sum(1)
    return margins.double()


def _row_scale_test(scores: Tensor, labels: Tensor, units: Tensor) -> tuple[float, Tensor]:
    """A z statistic for whether originals outgrow their knockoffs in the rows where both are large.

    Each column alone shows this too faintly for the classifiers, so it is summed over all of them. Under
    exchangeability each cluster's term for each group has an independent random sign, whence the variance.
    Also returns each row's share of the sum.
    """
    if not scores.shape[1]:
        return 0.0, scores.new_zeros(len(units))
    original, knockoff = scores.double().abs().chunk(2)
    row_size = (original + knockoff).mean(1, keepdim=True)
    terms = (original - knockoff) * (row_size - row_size.mean())
    by_cluster = group_sums(terms, units, int(units.max()) + 1)
    independent = group_sums(by_cluster.T, labels, int(labels.max()) + 1)
    evidence = float(independent.sum() / independent.norm().clamp(min=1e-30))
    return evidence * min(1, MOST_POOLED / len(labels.unique())) ** 0.5, terms.sum(1)


def _weights(left: Tensor, right: Tensor, threshold: float) -> Tensor:
    """A diagonal discriminant on the products of columns, with soft-thresholded t statistics."""
    spread = (left.square().T @ right.square()).sqrt().clamp(min=1e-3)
    return torch.nn.functional.softshrink(left.T @ right / spread, threshold) / spread


def _auc(margin: Tensor) -> float:
    """How often a pair as drawn outscores a swapped pair, whose score is the negative."""
    is_as_drawn = torch.arange(2 * len(margin)) < len(margin)
    return auc(torch.cat([margin, -margin]), is_as_drawn)


def _kolmogorov_smirnov(pooled: Tensor) -> Tensor:
    n = len(pooled) // 2
    distances = []
    for columns in pooled.split(256, 1):
        rows = columns.T.contiguous()
        if (first := tally(rows[:, :n])) and (second := tally(rows[:, n:])):
            distances.append((first[1] - second[1]).cumsum(1).abs().amax(1))
            continue
        ordered, order = sort_rows(rows)
        lead = torch.where(order < n, 1, -1).cumsum(1)
        distances.append(lead.gather(1, tie_bounds(ordered)[1]).abs().amax(1))
    return torch.cat(distances).double() / n


def _category_agreement(codes: Tensor, knockoff_codes: Tensor) -> tuple[Tensor, Tensor]:
    """Cohen's kappa and the total variation distance."""
    count = int(max(codes.max(), knockoff_codes.max())) + 1
    first, second = (each.bincount(minlength=count).double() / len(each) for each in (codes, knockoff_codes))
    disagreement = (codes != knockoff_codes).double().mean()
    return 1 - disagreement / (1 - first @ second).clamp(min=1e-12), (first - second).abs().sum() / 2
