"""Checks on a knockoff matrix: can each feature be found, and could the knockoffs pass for the originals?"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cpf_torch.errors import InputError
from cpf_torch.knockoffs.columns import normal_scores, sort_rows, standardise_, tie_bounds
from cpf_torch.knockoffs.sampler import ADJUST, column_layout

LEVEL = 0.01
MAX_ROWS = 2000
BLOCK_FEATURES = 600  # products are formed inside blocks of this many features, so the cost is linear in p
MAX_LEVELS = 12  # the commonest levels of a category that the classifiers see


@dataclass(frozen=True)
class Diagnostics:
    """Per-column figures are (p,) tensors. All come from at most 2,000 random rows."""

    correlation: Tensor  # of a column with its knockoff, on normal scores; Cohen's kappa for a category
    group_correlation: Tensor  # its mean over the column's group: near 1, the group cannot be found
    marginal_distance: Tensor  # Kolmogorov-Smirnov; total variation for a category
    classifier_auc: float  # held out, of the most telling classifier: 0.5 is chance
    p_value: float  # for exchangeability
    level: float = LEVEL

    @property
    def failed(self) -> bool:
        return self.p_value < self.level


def diagnose(
    X: Tensor,
    X_tilde: Tensor,
    levels: list[int] | None = None,
    groups: Tensor | None = None,
    generator: torch.Generator | None = None,
) -> Diagnostics:
    """Compare X (N, p) with its knockoffs.

    Three classifiers learn, on half of the rows, to tell a row and its knockoff from the same pair after a
    swap: by single columns, by products of columns, and by products across a partial swap. Each has mean
    score zero on the other half if the knockoffs are valid. Their p-values are joined by Bonferroni's rule.
    """
    levels, groups = column_layout(X, levels, groups)
    if X_tilde.shape != X.shape:
        raise InputError(f"knockoffs must have the shape of X, {tuple(X.shape)}, not {tuple(X_tilde.shape)}.")
    rows = torch.randperm(len(X), generator=generator or torch.Generator().manual_seed(0))[:MAX_ROWS]
    pooled = torch.cat([X[rows.to(X.device)], X_tilde[rows.to(X.device)]])  # (2n, p)
    if not pooled.isfinite().all():
        raise InputError("X and its knockoffs must have no missing or infinite values.")
    n = len(rows)
    scores = standardise_(normal_scores(pooled).float())
    correlation = (standardise_(scores[:n].clone()) * standardise_(scores[n:].clone())).mean(0).double()
    distance = _kolmogorov_smirnov(pooled)
    features = []
    for j, count in enumerate(levels):
        if count > 2:
            codes = pooled[:, j].unique(return_inverse=True)[1]
            correlation[j], distance[j] = _category_agreement(codes[:n], codes[n:])
            commonest = codes.bincount().argsort(descending=True, stable=True)[:MAX_LEVELS]
            features.append((codes == commonest[:, None]).float())
        else:
            features.append(torch.stack([scores[:, j], scores[:, j].square()]))
    correlation = torch.where((pooled[:n] == pooled[n:]).all(0), 1, correlation.clamp(-1, 1))
    label = groups.unique(return_inverse=True)[1]
    group_mean = (
        correlation.new_zeros(int(label.max()) + 1).index_add_(0, label, correlation) / label.bincount()
    )

    feature_groups = groups.repeat_interleave(groups.new_tensor([len(feature) for feature in features]))
    margins = _held_out_margins(standardise_(torch.cat(features).T), feature_groups)
    evidence = margins.sum(1) / margins.norm(dim=1).clamp(min=1e-30)
    p_value = min(1.0, len(margins) * math.erfc(float(evidence.max()) / math.sqrt(2)) / 2)
    return Diagnostics(correlation, group_mean[label], distance, _auc(margins[evidence.argmax()]), p_value)


def _held_out_margins(features: Tensor, groups: Tensor) -> Tensor:
    """(3, held-out rows) scores of the classifiers. A swap negates a difference and leaves a sum alone."""
    original, knockoff = features.chunk(2)
    difference, total = (original - knockoff) * (groups != ADJUST), original + knockoff
    half = len(original) // 2
    margins = features.new_zeros(3, len(original) - half)
    margins[0] = difference[half:] @ _weights(difference[:half], features.new_ones(half, 1), 1.0)[:, 0]
    for start in range(0, len(groups), BLOCK_FEATURES):
        block = slice(start, start + BLOCK_FEATURES)
        D, T = difference[:, block], total[:, block]
        margins[1] += (D[half:] @ _weights(D[:half], T[:half], 2.5) * T[half:]).sum(1)
        apart = groups[block, None] != groups[block]
        margins[2] += (D[half:] @ (_weights(D[:half], D[:half], 2.5) * apart) * D[half:]).sum(1)
    return margins.double()


def _weights(left: Tensor, right: Tensor, threshold: float) -> Tensor:
    """A diagonal discriminant on the products of columns, with soft-thresholded t statistics."""
    spread = (left.square().T @ right.square()).sqrt().clamp(min=1e-3)
    return torch.nn.functional.softshrink(left.T @ right / spread, threshold) / spread


def _auc(margin: Tensor) -> float:
    """How often a pair as drawn outscores a swapped pair, whose score is the negative."""
    return float((margin + margin[:, None]).sign().mean() + 1) / 2


def _kolmogorov_smirnov(pooled: Tensor) -> Tensor:
    n = len(pooled) // 2
    distances = []
    for columns in pooled.split(256, 1):
        ordered, order = sort_rows(columns.T.contiguous())
        lead = torch.where(order < n, 1, -1).cumsum(1)
        distances.append(lead.gather(1, tie_bounds(ordered)[1]).abs().amax(1))
    return torch.cat(distances).double() / n


def _category_agreement(codes: Tensor, knockoff_codes: Tensor) -> tuple[Tensor, Tensor]:
    """Cohen's kappa and the total variation distance."""
    count = int(max(codes.max(), knockoff_codes.max())) + 1
    first, second = (each.bincount(minlength=count).double() / len(each) for each in (codes, knockoff_codes))
    disagreement = (codes != knockoff_codes).double().mean()
    return 1 - disagreement / (1 - first @ second).clamp(min=1e-12), (first - second).abs().sum() / 2
