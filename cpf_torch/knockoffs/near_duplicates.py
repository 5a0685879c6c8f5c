"""Groups of near-duplicate columns, found from X alone."""

import numpy as np
import torch
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from torch import Tensor

from cpf_torch.knockoffs.neighbourhoods import neighbourhoods
from cpf_torch.knockoffs.one_hot import join_one_hot, one_hot_blocks
from cpf_torch.knockoffs.sampler import ADJUST, check_covariates, column_layout, regression_width
from cpf_torch.regression.columns import expand_categories, normal_scores, standardise_
from cpf_torch.regression.nearest import WIDE

NEAR_DUPLICATE = 0.8  # rank correlation
DETERMINED = 0.02  # the share of a group's variance that the others leave unexplained
# A wide table is grouped in blocks of columns, which are linked by correlations on a sample of its rows.
BLOCK, SAMPLING_ERROR = 300, 0.1


def group_near_duplicates(X: Tensor, levels: list[int], adjust: Tensor) -> Tensor:
    """A group label for each column, ADJUST where the mask `adjust` is set.

    Columns join while their average absolute correlation is at least 0.8. Two categories are as close as
    their closest levels are on average, and a one-hot block is one group.
    """
    levels, groups = column_layout(X, levels, None)
    check_covariates(X, levels)
    groups = groups.masked_fill(adjust, ADJUST)
    if regression_width(levels) <= WIDE:
        return _group_all_at_once(X, levels, groups)
    labels = join_one_hot(one_hot_blocks(X, groups), groups)[1].cpu().numpy()
    for part in neighbourhoods(X, levels, labels, BLOCK, least=NEAR_DUPLICATE - SAMPLING_ERROR):
        own = torch.from_numpy(part.block).to(X.device)
        found = _group_all_at_once(X[:, own], [levels[j] for j in part.block], torch.arange(len(own)).to(own))
        groups[own] = own[found]  # a label that no other block has
    return groups


def _group_all_at_once(X: Tensor, levels: list[int], groups: Tensor) -> Tensor:
    """`groups` holds each column's position, or ADJUST. The new labels are below the number of columns."""
    tested = groups[groups != ADJUST]
    if len(tested) == 1:
        return groups
    Z, source = expand_categories(X[:, tested], [levels[j] for j in tested.tolist()])
    raw, Z = Z, standardise_(normal_scores(Z))
    starts, sizes = np.unique(source.cpu().numpy(), return_index=True, return_counts=True)[1:]
    closest = np.maximum.reduceat((Z.T @ Z / len(Z)).abs_().cpu().numpy(), starts, axis=1)
    closeness = np.add.reduceat(closest, starts, axis=0) / sizes[:, None]
    distance = (1 - np.minimum(closeness, closeness.T)).clip(min=0)
    labels = fcluster(linkage(squareform(distance, checks=False), "average"), 1 - NEAR_DUPLICATE, "distance")
    blocks = one_hot_blocks(X, groups)
    groups[tested] = torch.as_tensor(labels - 1).to(groups)
    for block in blocks:
        groups[torch.isin(groups, groups[block])] = int(groups[block[0]])
    if len(X) > 1.5 * len(source):
        for scale in (standardise_(raw), Z):
            groups[tested] = _merge_determined(scale, source, groups[tested])
    return groups


def _merge_determined(Z: Tensor, source: Tensor, groups: Tensor) -> Tensor:
    """Join each group that the others all but determine to the one that it leans on most, as a total does."""
    N, width = Z.shape
    precision = torch.linalg.inv(Z.T @ Z / N + 1e-6 * torch.eye(width).to(Z))
    scale = precision.diagonal().rsqrt()
    partial = (precision * scale * scale[:, None]).abs_()

    def unexplained(label: int) -> float:
        own = groups[source] == label
        return float(torch.linalg.inv(precision[own][:, own]).diagonal().mean()) / (1 - width / N)

    shares = {label: unexplained(label) for label in groups.unique().tolist()}
    while len(shares) > 1 and shares[worst := min(shares, key=shares.__getitem__)] < DETERMINED:
        own = groups[source] == worst
        label = int(groups[source[partial[own].amax(0).masked_fill(own, -1).argmax()]])
        groups = groups.masked_fill(groups == worst, label)
        del shares[worst]
        shares[label] = unexplained(label)
    return groups
