"""What is significant at a family-wise error rate: single groups, and sets of correlated ones.

The sets are the nodes of a tree of correlated groups, tested from the top down (Meinshausen). Each of the m groups has
an equal share of alpha. One that lies in a set spends part of its share on its own test, and the rest
on the sets that hold it. The null singles and the largest null sets then spend at most alpha between them, so
a single is tested whether or not the sets above it are significant. As in Holm's procedure, the share of a
significant single goes to the others.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from cpf_torch.regression.nearest import WIDE, find_nearest
from cpf_torch.significance.inputs import Inputs

# The mean absolute correlation at which sets still join. Below it, neither hides the other's effect.
LEAST_CORRELATION = 0.5
SETS_SHARE = 0.3  # a third less alpha costs a single about 0.1 standard errors of power
MOST_IN_A_TREE = 500  # inputs of a wide table, which is clustered in blocks of related inputs


@dataclass(frozen=True, eq=False)
class Node:
    """A set of groups. A block of groups that determine each other is never split."""

    groups: list[int]
    children: list["Node"] = field(default_factory=list, repr=False)


def correlation_trees(inputs: Inputs, blocks: Sequence[list[int]]) -> list[Node]:
    """The largest sets, by average linkage on one less the absolute correlation. They come from X alone."""
    in_blocks = {group for block in blocks for group in block}
    leaves = [*blocks, *([group] for group in range(len(inputs.members)) if group not in in_blocks)]
    if len(inputs) <= WIDE:
        return _trees(inputs, leaves)
    leaf_of = np.full(len(inputs), -1)
    for place, leaf in enumerate(leaves):
        for group in leaf:
            leaf_of[inputs.members[group]] = place
    parts = find_nearest(inputs.z).blocks(leaf_of, MOST_IN_A_TREE, LEAST_CORRELATION)
    return [tree for part in parts for tree in _trees(inputs, [leaves[k] for k in np.unique(leaf_of[part])])]


def _trees(inputs: Inputs, leaves: list[list[int]]) -> list[Node]:
    nodes = {place: Node(groups) for place, groups in enumerate(leaves)}
    if len(leaves) > 1:
        merges = linkage(_distances(inputs, leaves), "average")
        for place, (first, second, distance, _) in enumerate(merges, len(leaves)):
            if distance <= 1 - LEAST_CORRELATION:
                children = [nodes.pop(int(first)), nodes.pop(int(second))]
                nodes[place] = Node(sorted(children[0].groups + children[1].groups), children)
    return [node for node in nodes.values() if len(node.groups) > 1]


def _distances(inputs: Inputs, leaves: list[list[int]]) -> np.ndarray:
    """In SciPy's condensed form. Two leaves are as close as their closest inputs."""
    members = [np.concatenate([inputs.members[group] for group in leaf]) for leaf in leaves]
    sample = inputs.sample[torch.from_numpy(np.concatenate(members)).to(inputs.z.device)]
    closeness = (sample @ sample.T).abs_().div_(sample.shape[1]).cpu().numpy()
    if len(closeness) > len(leaves):
        starts = np.cumsum([0, *map(len, members[:-1])])
        closeness = np.maximum.reduceat(np.maximum.reduceat(closeness, starts, 0), starts, 1)
    return (1 - squareform(closeness, checks=False)).clip(min=0)


def significant_groups_and_sets(
    p_values: np.ndarray, trees: list[Node], test: Callable[[list[list[int]]], np.ndarray], alpha: float
) -> tuple[list[int], dict[tuple[int, ...], float]]:
    """The groups that are significant alone, and the smallest significant sets that hold none of them.

    `test` gives the p-value of each of some sets of groups. The sets are returned with theirs.
    """
    to_sets = np.zeros(len(p_values))
    for tree in trees:
        to_sets[tree.groups] = np.where(np.isnan(p_values[tree.groups]), 1, SETS_SHARE)
    significant = np.zeros(len(p_values), dtype=bool)
    while True:
        share = alpha / max(1, (~significant).sum())
        passing = p_values <= share * (1 - to_sets)
        if not (passing & ~significant).any():
            break
        significant |= passing

    sets: dict[tuple[int, ...], float] = {}
    waiting: list[tuple[Node, Node | None]] = [(tree, None) for tree in trees]
    while waiting:
        # A set that holds a significant group is no null, and needs no test.
        untested = [node for node, _ in waiting if not significant[node.groups].any()]
        found = dict(zip(untested, test([node.groups for node in untested]), strict=True))
        reached, waiting = waiting, []
        for node, parent in reached:
            if node in found:
                if not found[node] <= share * to_sets[node.groups].sum():
                    continue
                sets[tuple(node.groups)] = float(found[node])
                sets.pop(tuple(parent.groups if parent else ()), None)
            waiting += [(child, node) for child in node.children if len(child.groups) > 1]
    return np.flatnonzero(significant).tolist(), dict(sorted(sets.items()))
