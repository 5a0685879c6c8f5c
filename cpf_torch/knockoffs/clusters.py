"""Groups of near-duplicate columns, found from X alone."""

import torch
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from torch import Tensor

from cpf_torch.knockoffs.columns import expand_categories, normal_scores, standardise_
from cpf_torch.knockoffs.sampler import ADJUST, check_covariates, column_layout

NEAR_DUPLICATE = 0.85


def cluster_features(X: Tensor, levels: list[int] | None = None, adjust: Tensor | None = None) -> Tensor:
    levels, groups = column_layout(X, levels, None)
    check_covariates(X, levels)
    tested = groups if adjust is None else groups[~adjust.to(X.device)]
    groups = torch.full_like(groups, ADJUST)
    Z, source = expand_categories(X[:, tested], [0] * len(tested))
    Z = standardise_(normal_scores(Z))
    distance = (1 - (Z.T @ Z / len(Z)).abs()).clamp(min=0).cpu().numpy()
    labels = fcluster(linkage(squareform(distance, checks=False), "average"), 1 - NEAR_DUPLICATE, "distance")
    groups[tested] = torch.as_tensor(labels - 1).to(groups)
    return groups
