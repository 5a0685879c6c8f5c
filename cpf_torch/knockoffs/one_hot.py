"""Columns that spell out one category."""

import torch
from torch import Tensor

from cpf_torch.knockoffs.sampler import ADJUST
from cpf_torch.regression.nearest import WIDE

MAX_LEVELS = 100
COVERED = 0.95  # of the rows: a block may have lost the columns of its rarest levels


def one_hot_blocks(X: Tensor, groups: Tensor) -> list[list[int]]:
    """Sets of three or more 0/1 columns, of which no row has two and next to every row has one.

    A set's columns are all ungrouped, or all in one group.
    """
    groups = groups.cpu()
    label = groups.unique(return_inverse=True)[1]
    family = label.masked_fill(label.bincount()[label] == 1, -1)
    is_binary = torch.cat([((part == 0) | (part == 1)).all(0) for part in X.split(WIDE, 1)]).cpu()
    columns = ((groups != ADJUST) & is_binary).nonzero()[:, 0]
    if len(columns) <= WIDE:
        return _blocks_among(X, columns, family)
    # In a wide table, a block is found if its columns lie near each other, as a category's indicators do.
    blocks: list[list[int]] = []
    for start in range(0, len(columns), MAX_LEVELS):
        window = columns[start : start + 2 * MAX_LEVELS]
        taken = torch.tensor([j for block in blocks[-MAX_LEVELS:] for j in block], dtype=torch.long)
        found = _blocks_among(X, window[~torch.isin(window, taken)], family)
        blocks += [block for block in found if block[0] <= window[:MAX_LEVELS][-1]]
    return blocks


def _blocks_among(X: Tensor, columns: Tensor, family: Tensor) -> list[list[int]]:
    hot = X[:, columns].float().cpu()
    counts = hot.sum(0).tolist()
    exclusive = ((hot.T @ hot == 0) & (family[columns, None] == family[columns])).numpy()
    blocks, taken = [], set()
    for first in range(len(columns)):
        block, allowed, total = [first], exclusive[first].copy(), counts[first]
        for other in allowed.nonzero()[0] if first not in taken else ():
            if other > first and allowed[other] and other not in taken and len(block) < MAX_LEVELS:
                block.append(other)
                allowed &= exclusive[other]
                total += counts[other]
        if total >= COVERED * len(X) and len(block) >= 3:
            taken.update(block)
            blocks.append(columns[torch.tensor(block)].tolist())
    return blocks


def join_one_hot(blocks: list[list[int]], groups: Tensor) -> tuple[list[list[int]], Tensor]:
    """The blocks that were not yet groups, and new labels in which they are. A block is swapped as a whole."""
    labels = groups.tolist()
    ungrouped = [block for block in blocks if labels[block[0]] != labels[block[1]]]
    for block in ungrouped:
        for column in block:
            labels[column] = labels[block[0]]
    return ungrouped, groups.new_tensor(labels)
