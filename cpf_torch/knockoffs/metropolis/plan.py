"""The order in which a graph's columns are drawn, and which are held fixed to keep the work bounded."""

from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

import numpy as np
from torch import Tensor

from cpf_torch.cells import as_array
from cpf_torch.errors import InputError

Graph: TypeAlias = np.ndarray | Tensor | list[tuple[int, int]]  # or a networkx graph, or a sparse matrix

MOST_PLANS = 6  # each for a share of the rows, so that no column is fixed in all of them


@dataclass(frozen=True)
class Plan:
    """An elimination order. The columns that it leaves out keep their values."""

    order: list[int]
    frontiers: list[list[int]]  # for each step, the later columns that its decision depends on, in order
    cliques: list[tuple[int, ...]]  # all of them, not only the maximal ones; smallest first, members in order


def adjacency(graph: Graph, p: int) -> np.ndarray:
    """(p, p) symmetric booleans, from a matrix, a list of edges or a networkx graph."""
    if hasattr(graph, "edges"):
        given = np.array([*graph.edges()], dtype=object)
    else:
        given = as_array(graph.toarray() if hasattr(graph, "toarray") else graph, "graph")
    linked = np.zeros((p, p), dtype=bool)
    if given.shape == (p, p) and not hasattr(graph, "edges"):
        linked = given != 0
    elif given.size:
        are_pairs = given.ndim == 2 and given.shape[1] == 2
        if not (are_pairs and all(end in range(p) for end in given.ravel().tolist())):
            raise InputError(
                f"graph must be a {p} x {p} adjacency matrix, or pairs of column positions from 0 to {p - 1}. "
                "It must cover every column that knockoffs are drawn for or given, and no column that is set aside."
            )
        linked[tuple(given.astype(int).T)] = True
    return (linked | linked.T) & ~np.eye(p, dtype=bool)


def make_plans(linked: np.ndarray, tested: list[int], max_width: int) -> list[Plan]:
    """One plan if the graph is narrow enough. Otherwise several, which fix different separating columns.

    Knockoffs given some columns are valid with those columns as their own copies: Bates and others' divide and conquer.
    """
    neighbours = {j: set(np.flatnonzero(linked[j]).tolist()) & set(tested) for j in tested}
    times_fixed = dict.fromkeys(tested, 0)
    plans: list[Plan] = []
    while len(plans) < MOST_PLANS:
        order = _elimination_order(neighbours, max_width, times_fixed)
        plans.append(_plan(order, neighbours))
        if len(order) == len(tested):
            return plans[-1:]
        for j in set(tested) - set(order):
            times_fixed[j] += 1
    return plans


def _elimination_order(graph: dict[int, set[int]], max_width: int, times_fixed: dict[int, int]) -> list[int]:
    """By the minimum-degree rule. When every column has too many neighbours, one with many is left out."""
    remaining, order = {j: set(near) for j, near in graph.items()}, []
    while remaining:
        column = min(remaining, key=lambda j: len(remaining[j]))
        fits = len(remaining[column]) <= max_width
        if not fits:
            column = max(remaining, key=lambda j: (-times_fixed[j], len(remaining[j])))
        near = remaining.pop(column)
        for j in near:
            remaining[j].discard(column)
            if fits:  # a decision ties together all the columns that it depended on
                remaining[j] |= near - {j}
        order += [column] * fits
    return order


def _plan(order: list[int], graph: dict[int, set[int]]) -> Plan:
    step = {j: place for place, j in enumerate(order)}
    by_step = step.__getitem__
    later = {j: sorted((k for k in graph[j] if step.get(k, -1) > step[j]), key=by_step) for j in order}
    tied, frontiers = {j: set(later[j]) for j in order}, []
    for j in order:
        frontiers.append(frontier := sorted(tied[j], key=by_step))
        if frontier:
            tied[frontier[0]].update(frontier[1:])
    cliques = [
        (j, *others)
        for j in order
        for size in range(len(later[j]) + 1)
        for others in combinations(later[j], size)
        if all(second in graph[first] for first, second in combinations(others, 2))
    ]
    return Plan(order, frontiers, sorted(cliques, key=len))
