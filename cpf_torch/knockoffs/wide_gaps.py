"""The rule for missing covariates in a table of any width. A wide one is treated block by block."""

import numpy as np
import torch
from torch import Tensor

from cpf_torch._utils.progress import progress_bar
from cpf_torch.knockoffs.missing import ROUNDS, blank, complete
from cpf_torch.knockoffs.neighbourhoods import neighbourhoods
from cpf_torch.knockoffs.sampler import ADJUST, regression_width
from cpf_torch.regression.nearest import WIDE

BLOCK = 300  # columns
# Later rounds mend the gaps whose predictors had gaps too. Below this share of a block's cells, few have.
FEW_GAPS = 0.02


def complete_in_blocks(
    X: Tensor, levels: list[int], generator: torch.Generator, clusters: Tensor | None, progress: bool = False
) -> Tensor:
    """As `missing.complete`."""
    if regression_width(levels) <= WIDE:
        return complete(X, levels, generator, clusters)
    parts = neighbourhoods(X, levels, np.arange(len(levels)), BLOCK, progress=progress)
    completed = X.T.clone(memory_format=torch.contiguous_format)
    for part in progress_bar("Filling gaps", over=parts, show=progress, unit="block"):
        own = completed[part.block].T
        if share := float(own.isnan().float().mean()):
            rounds = 1 if share < FEW_GAPS else ROUNDS
            own_levels = [levels[j] for j in part.block]
            completed[part.block] = complete(own, own_levels, generator, clusters, rounds).T
    return completed.T


def blank_in_blocks(
    X: Tensor,
    X_tilde: Tensor,
    missing: Tensor,
    levels: list[int],
    groups: Tensor,
    clusters: Tensor | None,
    progress: bool = False,
) -> tuple[Tensor, Tensor]:
    """As `missing.blank`. No group is split between blocks."""
    if regression_width(levels) <= WIDE:
        return blank(X, X_tilde, missing, levels, groups, clusters)
    labels = groups.cpu().numpy()
    labels = np.where(labels == ADJUST, labels.max() + 1 + np.arange(len(labels)), labels)
    parts = neighbourhoods(X, levels, labels, BLOCK, progress=progress)
    originals, knockoffs = (table.T.clone(memory_format=torch.contiguous_format) for table in (X, X_tilde))
    for part in progress_bar("Blanking gaps", over=parts, show=progress, unit="block"):
        own = part.block
        if (gaps := missing.T[own].T).any():
            pair = blank(
                originals[own].T, knockoffs[own].T, gaps, [levels[j] for j in own], groups[own], clusters
            )
            originals[own], knockoffs[own] = (table.T for table in pair)
    return originals.T, knockoffs.T
