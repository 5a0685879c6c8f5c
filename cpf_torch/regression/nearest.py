"""The nearest columns of each column of a wide table, and blocks of near columns, without comparing all pairs.

Knockoffs, gaps, groups and tests all find a column's relatives here. Columns are held as rows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from cpf_torch._utils.progress import progress_bar
from cpf_torch.regression.columns import standardise_

WIDE = 2500  # columns. Up to here, all pairs are compared, and dense matrices hold them
NEAREST = 24  # that are kept for each column
MOST_ROWS = 1000  # they give a correlation within 0.03
RUN = 256  # columns that are compared with each other at a time
RUNS_AT_ONCE = 8
# In each round, columns meet if they lie nearest to the same pivot, which is a column taken at random.
PIVOT_ROUNDS, PIVOT_ROWS, COLUMNS_PER_PIVOT, MOST_PIVOTS = 12, 256, 128, 512
ROUNDS_PER_CLOSURE = 4  # after so many, the neighbours of neighbours meet
CLOSURE_LINKS = 2  # of each column. More would chain unrelated sets together


@dataclass(frozen=True, eq=False)
class Nearest:
    """For each column, other columns, the closest first. It is on the CPU."""

    index: Tensor  # (p, NEAREST)
    closeness: Tensor  # (p, NEAREST): the absolute correlation
    chance: float  # about the largest that a column has with as many unrelated ones

    def links(self, least: float = 0.0, most: int = NEAREST) -> tuple[np.ndarray, np.ndarray]:
        """The two ends of each link that passes `least` and chance, strongest first, and `most` from a column."""
        closeness = self.closeness[:, :most].numpy()
        first, place = np.nonzero(closeness > max(least, self.chance))
        order = np.argsort(-closeness[first, place], kind="stable")
        return first[order], self.index.numpy()[first, place][order]

    def blocks(self, labels: np.ndarray, size: int, least: float = 0.0) -> list[np.ndarray]:
        """The columns, in blocks of up to `size` that cut only the weakest links.

        Columns with one label stay together, even if they are more. A negative label leaves a column out.
        """
        sizes, leader = np.bincount(labels[labels >= 0]).tolist(), list(range(labels.max() + 1))

        def root(label: int) -> int:
            while leader[label] != label:
                leader[label] = leader[leader[label]]
                label = leader[label]
            return label

        ends = labels[np.stack(self.links(least))]
        for first, second in zip(
            *ends[:, (ends >= 0).all(0)].tolist(), strict=True
        ):  # as in Kruskal's method
            first, second = root(first), root(second)
            if first != second and sizes[first] + sizes[second] <= size:
                leader[second] = first
                sizes[first] += sizes[second]
        linked: dict[int, list[int]] = {}
        for column in np.flatnonzero(labels >= 0).tolist():
            linked.setdefault(root(labels[column]), []).append(column)
        blocks: list[list[int]] = []
        for columns in linked.values():  # in the table's order, which may hold links too weak to be found
            if not blocks or len(blocks[-1]) + len(columns) > size:
                blocks.append([])
            blocks[-1] += columns
        return [np.sort(block) for block in blocks]


def find_nearest(columns: Tensor, progress: bool = False) -> Nearest:
    """Of `columns` (p, N). The cost is linear in p, and no seed bears on the answer.

    The columns are put in one order after another, and each is compared with those in its run. A link is
    missed if its ends never share a run, which is the likelier the weaker and the more isolated it is.
    """
    sample = columns[:, :: math.ceil(columns.shape[1] / MOST_ROWS)].to("cpu", torch.float32, copy=True)
    width, rows = sample.shape
    sample = standardise_(sample.contiguous().T).T.div_(rows**0.5)
    itself = torch.arange(width)[:, None].repeat(1, NEAREST)
    chance = math.sqrt(-math.expm1(-(2 * math.log(width) + 2) / rows))
    nearest = Nearest(itself, torch.zeros(width, NEAREST), chance)
    total = 2 + PIVOT_ROUNDS + 2 * (PIVOT_ROUNDS // ROUNDS_PER_CLOSURE)
    for order in progress_bar("Finding related columns", total, over=_orders(sample, nearest), show=progress):
        whole = width - width % RUN
        for part in order[:whole].split(RUN * RUNS_AT_ONCE) if whole else ():
            _compare(sample, part.view(-1, RUN), nearest)
        _compare(sample, order[None, -RUN:], nearest)
    return nearest


def _orders(sample: Tensor, nearest: Nearest) -> Iterator[Tensor]:
    """Orders in which related columns tend to be adjacent. Later ones use what `nearest` holds by then."""
    width, rows = sample.shape
    generator = torch.Generator().manual_seed(int.from_bytes(b"pivot"))
    yield from _staggered(torch.arange(width))  # as along a chromosome or a spectrum
    for done in range(1, PIVOT_ROUNDS + 1):
        some_rows = torch.randperm(rows, generator=generator)[:PIVOT_ROWS].sort().values
        chosen = torch.randperm(width, generator=generator)[
            : min(MOST_PIVOTS, width // COLUMNS_PER_PIVOT + 1)
        ]
        pivots = sample[chosen][:, some_rows]
        parts = sample.split(RUN * RUNS_AT_ONCE)
        cells = [(part.index_select(1, some_rows) @ pivots.T).abs_().numpy().argmax(1) for part in parts]
        yield torch.from_numpy(np.concatenate(cells).argsort(kind="stable"))
        if done % ROUNDS_PER_CLOSURE == 0:
            ends = nearest.links(most=CLOSURE_LINKS)
            graph = coo_array((np.ones(len(ends[0])), ends), shape=(width, width))
            components = connected_components(graph, directed=False)[1]
            yield from _staggered(torch.from_numpy(components.argsort(kind="stable")))


def _staggered(order: Tensor) -> tuple[Tensor, Tensor]:
    """An order, and the same with the runs cut at their middles."""
    return order, order.roll(RUN // 2)


def _compare(sample: Tensor, runs: Tensor, nearest: Nearest) -> None:
    """Put into `nearest` whatever closer columns each of `runs` (R, length) holds."""
    own, length = runs.flatten(), runs.shape[1]
    values = sample.index_select(0, own).unflatten(0, runs.shape)
    closeness = (values @ values.mT).abs_()
    closeness.diagonal(dim1=1, dim2=2).zero_()
    # A column that is listed already must not be listed twice. One outside the run is sent to the diagonal.
    known, position = nearest.index[own], torch.full((len(sample),), -1)
    position[own] = torch.arange(len(own))
    places = position[known] - (torch.arange(len(own)) // length * length)[:, None]
    places = places.where((places >= 0) & (places < length), torch.arange(len(own))[:, None] % length)
    closeness = closeness.flatten(0, 1).scatter_(1, places, 0)
    best = torch.cat([nearest.closeness[own], closeness], 1).topk(NEAREST)
    candidates = torch.cat([known, runs.repeat_interleave(length, 0)], 1)
    nearest.index[own], nearest.closeness[own] = candidates.gather(1, best.indices), best.values
