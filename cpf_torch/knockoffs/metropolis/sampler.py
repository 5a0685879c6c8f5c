"""Metropolized knockoffs: proposals, what the density says of them, and the decisions."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from cpf_torch._utils.checks import whole_number
from cpf_torch.errors import InputError
from cpf_torch.knockoffs.metropolis.decisions import decide
from cpf_torch.knockoffs.metropolis.density import Density, LogDensity
from cpf_torch.knockoffs.metropolis.plan import Graph, Plan, adjacency, make_plans
from cpf_torch.knockoffs.metropolis.proposal import CopulaProposal, Proposed
from cpf_torch.knockoffs.sampler import ADJUST, BaseFitted, BaseSampler, numpy_generator

FEW_VALUES = 32  # a column with no more, each seen twice on average, is taken as discrete
ATOM = 0.1  # the share of rows at one value that no density would give
TABLE_CELLS = 2**22  # in the widest table of decisions, for one chunk of rows
TOLERANCE = 3e-5  # of the log density's size, for its graph: enough for one computed in float32


class MetropolisSampler(BaseSampler):
    """Knockoffs that are exact for a known density, continuous or discrete.

    Args:
        log_density: Maps a float64 tensor (n, p) to the log density or log mass (n,) of its rows, up to a
            constant. It is faster to give the terms (n, K) that add up to it. It may give -inf or NaN for a
            value outside its column's range. A column of labels is passed as codes from 0, in sorted order.
        graph: Links the columns that share a term of the log density: an adjacency matrix, a list of pairs of
            column positions, or a networkx graph. Each draw checks it against the density.
        discrete: For all columns or for each. By default, those of whole numbers or of up to 32 values. A
            discrete column's knockoffs take the values seen in it.
        max_width: A step costs up to 2 to this power. On a wider graph, each row keeps some of its values.

    Raises:
        InputError: From `fit` or `draw`, if the graph misses a link, a row of X has no density, or the density
            rules out a combination of columns.

    References:
        Bates, Candès, Janson and Wang (2021). Metropolized knockoff sampling. Journal of the American
        Statistical Association 116, 1413-1427.

    Examples:
        >>> def chain(x):
        ...     return -0.5 * (x[:, 0] ** 2 + (x[:, 1:] - 0.5 * x[:, :-1]).square().sum(1))
        >>> X = np.random.default_rng(0).normal(size=(500, 3)) @ np.array([[1, 0.5, 0.25], [0, 1, 0.5], [0, 0, 1]])
        >>> MetropolisSampler(chain, [(0, 1), (1, 2)]).fit(X).draw(seed=0).shape
        (500, 3)
    """

    title = "MetropolisSampler"
    refuses = frozenset({"groups", "clusters"})

    def __init__(
        self,
        log_density: LogDensity,
        graph: Graph,
        *,
        discrete: bool | Sequence[bool] | None = None,
        max_width: int = 6,
    ) -> None:
        if not callable(log_density):
            raise InputError("log_density must be a function from rows (n, p) to their log densities (n,).")
        self.log_density, self.graph, self.discrete = log_density, graph, discrete
        self.max_width = whole_number("max_width", max_width, 0, 16)

    def _fit(self, X: Tensor, levels: list[int], groups: Tensor) -> "FittedMetropolis":
        columns, groups = np.ascontiguousarray(X.cpu().numpy().T), groups.cpu()
        linked = adjacency(self.graph, len(columns))
        plans = make_plans(linked, np.flatnonzero(groups != ADJUST).tolist(), self.max_width)
        proposal = CopulaProposal(columns, self._discrete(columns, levels), linked, groups)
        return FittedMetropolis(Density(self.log_density, X), plans, proposal)

    def _discrete(self, columns: np.ndarray, levels: list[int]) -> np.ndarray:
        is_category = np.array(levels) > 0
        if self.discrete is not None:
            if np.shape(self.discrete) not in ((), is_category.shape):
                p = len(levels)
                raise InputError(f"discrete must be True, False, or one of them for each of {p} columns.")
            return is_category | np.asarray(self.discrete, dtype=bool)
        ordered, N = np.sort(columns), columns.shape[1]
        distinct = 1 + (np.diff(ordered) != 0).sum(1)
        discrete = is_category | (columns == columns.round()).all(1) | (distinct <= min(FEW_VALUES, N / 2))
        run = max(5, int(ATOM * N))
        if (mixed := (ordered[:, run:] == ordered[:, :-run]).any(1) & ~discrete).any():
            raise InputError(
                f"Column {mixed.argmax()} of X (from 0) has many values, but one of them in over a tenth of the "
                "rows. MetropolisSampler cannot take a mix of a density and a point mass. If the column is of one "
                "kind, say which with discrete=."
            )
        return discrete


class FittedMetropolis(BaseFitted):
    name = "metropolis"
    description = "Metropolized knockoffs for the given density, with covariance-guided proposals"

    def __init__(self, density: Density, plans: list[Plan], proposal: CopulaProposal) -> None:
        self.density, self.plans, self.proposal = density, plans, proposal

    def _draw(self, generator: torch.Generator) -> Tensor:
        rng = numpy_generator(generator)
        proposed = self.proposal.draw(rng)
        accepted = np.zeros(proposed.values.shape, dtype=bool)
        shares = np.array_split(rng.permutation(len(self.density.X)), len(self.plans))
        for plan, share in zip(self.plans, shares, strict=True):
            widest = max(map(len, plan.frontiers), default=0)
            size = max(1, TABLE_CELLS // max(2 ** (widest + 1), len(plan.cliques)))
            for start in range(0, len(share) * bool(plan.order), size):
                rows = share[start : start + size]
                accepted[np.array(plan.order)[:, None], rows] = self._accept(plan, rows, proposed, rng)
        X_tilde = np.where(accepted, proposed.values, self.proposal.columns).T
        return torch.from_numpy(X_tilde).to(self.density.X.device)

    def _accept(
        self, plan: Plan, rows: np.ndarray, proposed: Proposed, rng: np.random.Generator
    ) -> np.ndarray:
        """(steps, rows): whether each column of the plan takes its proposal."""
        interactions, possible = self._interactions(plan, rows, proposed.values[:, rows])
        change = proposed.change[:, rows] * possible
        for place, clique in enumerate(plan.cliques):
            if len(clique) == 1:
                interactions[place] += proposed.own_terms[clique[0], rows] * possible[clique[0]]
            elif len(clique) == 2:
                interactions[place] += proposed.precision[clique] * change[clique[0]] * change[clique[1]]
        return decide(plan, interactions, rng.random((len(plan.order), len(rows)))) & possible[plan.order]

    def _interactions(
        self, plan: Plan, rows: np.ndarray, proposals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(cliques, rows): what a clique adds to the log density when all its columns take their proposals.

        Also (p, rows), whether each proposal is inside its column's range. One that is not plays no part.
        """
        values = self.proposal.columns[:, rows]
        count = len(plan.order)  # the first cliques are single columns
        width = len(plan.cliques[-1])
        members = np.array([clique + clique[:1] * (width - len(clique)) for clique in plan.cliques])
        alone = self.density.gains(members[:count], rows, proposals, (proposals != values)[plan.order])
        possible = np.zeros(values.shape, dtype=bool)
        possible[plan.order] = np.isfinite(alone)
        proposals = np.where(possible, proposals, values)
        all_differ = (proposals != values)[members].all(1)  # or else the clique adds nothing
        together = self.density.gains(members[count:], rows, proposals, all_differ[count:])
        if not np.isfinite(together).all():
            raise InputError(
                "log_density rules out a combination of values that are each possible. MetropolisSampler needs "
                "a density that is positive wherever each column is within its own range."
            )
        # Möbius inversion: a clique's interaction is its gain, less the interactions of its parts.
        interactions = np.where(all_differ, np.concatenate([alone, together]), 0)
        place_of = {clique: place for place, clique in enumerate(plan.cliques)}
        for place, clique in enumerate(plan.cliques[count:], count):
            parts = [place_of[part] for size in range(1, len(clique)) for part in combinations(clique, size)]
            interactions[place] -= interactions[parts].sum(0) * all_differ[place]
        self._check_graph(rows, proposals, interactions)
        return interactions, possible

    def _check_graph(self, rows: np.ndarray, proposals: np.ndarray, interactions: np.ndarray) -> None:
        """If the graph is right, its cliques account for the whole change when every column takes its proposal."""
        found, observed = self.density.total(proposals.T), self.density.observed[rows]
        error = np.abs(found - observed - interactions.sum(0))
        if not (error <= TOLERANCE * (1 + np.abs(observed) + np.abs(interactions).sum(0))).all():
            raise InputError(
                "graph does not fit log_density, so the knockoffs would be invalid. Link every two columns that "
                "appear in one term of the log density."
            )
