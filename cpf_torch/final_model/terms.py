"""The parts that the final model may hold beside its lines: curves, products and changes with time."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from scipy import special

from cpf_torch.final_model.variables import BasisTable, can_bend, line_width, plain_width
from cpf_torch.regression.fit import RegressionFit
from cpf_torch.regression.parameters import Factor, Parameter

TESTED_WIGGLES = (0, 1, 3, 7)  # a line is tested against curves with so many, and with all

# The chance of listing any product where there is none, and its shares.
PRODUCT_LEVEL = 0.03
SHARES = {"lines": 0.7, "bends": 0.2, "triples": 0.1}
CLEAR_ALONE = 0.01  # family-wise, for a feature that would have been found without a product
MOST_PRODUCT_COLUMNS = 24  # of two categories together; more would be mostly empty cells
SCREENED_ROWS = 20_000
TRIPLE_VARIABLES = 24
ON_TRIAL = 8  # products that get the exact test, beside those that pass the rough one
MOST_ON_TRIAL = 48

TIME_LEVEL = 0.005  # family-wise, for lines and again for bends, where the selection reported no change


@dataclass(frozen=True)
class Term:
    """Parameters that the model holds together if their chi-square passes `bar`."""

    parameters: tuple[Parameter, ...]
    bar: float
    given: tuple[Parameter, ...]  # what its evidence allows for, whether or not the model holds it


@dataclass(frozen=True, eq=False)
class Curve:
    """What a number may gain beside its line, from the smoothest function to the roughest."""

    variable: int
    parameters: tuple[Parameter, ...]
    given: tuple[Parameter, ...]  # its line
    roughness: np.ndarray  # of each parameter; 0 for those that are not penalised
    tested: tuple[int, ...]  # the line is tested against the first so many parameters
    is_slope_wanted: bool  # so the line stays unless a test rejects it


def in_outputs(columns: Iterable[tuple[Factor, ...]], outputs: Sequence[int]) -> tuple[Parameter, ...]:
    return tuple(Parameter(factors, output) for factors in columns for output in outputs)


def own_functions(j: int, start: int, end: int, outputs: Sequence[int]) -> tuple[Parameter, ...]:
    """The parameters of a run of one variable's functions."""
    return in_outputs((((j, k),) for k in range(start, end)), outputs)


def curve_term(table: BasisTable, j: int, outputs: Sequence[int], is_slope_wanted: bool) -> Curve:
    width, plain = len(table.variables[j].means), plain_width(table.variables[j])
    widths = sorted({2, width, *(min(plain + count, width) for count in TESTED_WIGGLES)})
    curve, line = own_functions(j, 1, width, outputs), own_functions(j, 0, 1, outputs)
    tested = tuple((each - 1) * len(outputs) for each in widths)
    return Curve(j, curve, line, table.roughness[j][1:].repeat(len(outputs)), tested, is_slope_wanted)


def tested_term(parameters: tuple[Parameter, ...], level: float, given: tuple[Parameter, ...] = ()) -> Term:
    """A term that is held whole if its p-value is under `level`."""
    return Term(parameters, float(special.chdtri(len(parameters), level)), given)


def time_terms(
    fit: RegressionFit, table: BasisTable, windows: int, features: Sequence[int], known: Collection[int]
) -> list[Term]:
    """For each feature, a change of its line in each later window, and likewise of its first bend."""
    terms, level = [], TIME_LEVEL / len(features)
    for j in features:
        line = own_functions(j, 0, line_width(table.variables[j]), range(1, windows))
        terms.append(tested_term(line, 1.0 if j in known else level))
        if can_bend(table.variables[j]):
            has_shared_bend = Parameter(((j, 1),)) in fit.place
            terms.append(tested_term(own_functions(j, 1, 2, range(has_shared_bend, windows)), level))
    return terms


class ProductProposals:
    """Proposes the products of two or three variables that the residuals favour.

    A factor is a number's line, its first bend, or all of a category's indicators. Each product must pass a
    Bonferroni test. A feature that is not clear alone may have been found for a chance product among all
    `searched` columns, so it pays for all of them, and not only for the few in the model.
    """

    def __init__(
        self, table: BasisTable, is_feature: Sequence[bool], searched: int, outputs: Sequence[int]
    ) -> None:
        self.table, self.is_feature, self.searched, self.outputs = table, is_feature, searched, outputs
        self.blocks: list[list[Factor]] = []
        for j, variable in enumerate(table.variables):
            self.blocks.append([(j, k) for k in range(line_width(variable))])
            if can_bend(variable):
                self.blocks.append([(j, 1)])
        self.rows = slice(None, None, math.ceil(len(table) / SCREENED_ROWS))
        columns = (table.basis(block[0][0])[self.rows, [k for _, k in block]] for block in self.blocks)
        self.columns = np.hstack([column.astype(np.float32) for column in columns])
        self.widths = np.array([len(block) for block in self.blocks])
        self.starts = self.widths.cumsum() - self.widths
        self.owner = np.array([block[0][0] for block in self.blocks])
        self.is_bend = np.array([block[0][1] == 1 for block in self.blocks])

    def propose(self, fit: RegressionFit) -> list[Term]:
        residuals = fit.likelihood.residuals(fit.eta)[self.rows].astype(np.float32)
        if len(self.outputs) == 1:  # a product is the same in every window of time
            residuals = residuals.sum(1, keepdims=True)
        rivals = self._rivals(fit)
        ranked = sorted([*self._pairs(residuals), *self._triples(residuals)], reverse=True)
        terms: list[Term] = []
        for chi_square, blocks in ranked:
            term = self._term(blocks, rivals)
            if len(terms) < ON_TRIAL or (chi_square > term.bar / 2 and len(terms) < MOST_ON_TRIAL):
                terms.append(term)
        return terms

    def _rivals(self, fit: RegressionFit) -> list[int]:
        """For each variable, how many columns could have stood in its place in a chance product."""
        own: list[list[Parameter]] = [[] for _ in self.is_feature]
        for parameter in fit.parameters:
            if len(parameter.factors) == 1:
                own[parameter.variables[0]].append(parameter)
        return [
            self.searched if is_feature and fit.p_value(alone) > CLEAR_ALONE / self.searched else len(own)
            for is_feature, alone in zip(self.is_feature, own, strict=True)
        ]

    def _term(self, blocks: tuple[int, ...], rivals: list[int]) -> Term:
        members, bends = self.owner[list(blocks)].tolist(), self.is_bend[list(blocks)].any()
        choices = math.prod(rivals[j] for j in members) / math.factorial(len(members))
        # A pair of numbers has three products with a bend in them.
        share = SHARES["triples"] if len(blocks) == 3 else SHARES["bends"] / 3 if bends else SHARES["lines"]
        # The product of two correlated columns resembles their parabolas, and must not stand in for them.
        curved = [(j, self.table.variables[j]) for j in members if can_bend(self.table.variables[j])]
        guards = [own_functions(j, 1, min(3, len(variable.means)), self.outputs) for j, variable in curved]
        parameters = in_outputs(product(*(self.blocks[block] for block in blocks)), self.outputs)
        return tested_term(parameters, PRODUCT_LEVEL * share / max(choices, 1), sum(guards, ()))

    @staticmethod
    def _chi_squares(left: np.ndarray, right: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The rough score test of each column of `left` times each of `right`, as a mean over outputs."""
        squares = sum(np.square((left * residual[:, None]).T @ right) for residual in residuals.T)
        variance = (np.square(left) * np.square(residuals).sum(1)[:, None]).T @ np.square(right)
        return squares / variance.clip(min=np.finfo(np.float32).tiny)

    def _pairs(self, residuals: np.ndarray) -> list[tuple[float, tuple[int, ...]]]:
        by_column = self._chi_squares(self.columns, self.columns, residuals)
        by_block = np.add.reduceat(np.add.reduceat(by_column, self.starts, 0), self.starts, 1)
        freedom, has_feature = np.outer(self.widths, self.widths), np.array(self.is_feature)[self.owner]
        allowed = (self.owner[:, None] < self.owner) & (has_feature[:, None] | has_feature)
        first, second = np.nonzero(allowed & (freedom <= MOST_PRODUCT_COLUMNS))
        excess = (by_block - freedom + 1)[first, second]
        best = np.argsort(-excess)[:MOST_ON_TRIAL]
        return [(float(excess[k]) * residuals.shape[1], (int(first[k]), int(second[k]))) for k in best]

    def _triples(self, residuals: np.ndarray) -> list[tuple[float, tuple[int, ...]]]:
        """Among lines. If there are many, among those on which the size of the residuals depends most."""
        blocks = np.flatnonzero((self.widths == 1) & ~self.is_bend)
        if len(blocks) < 3:
            return []
        size = np.square(residuals).sum(1)
        dependence = (size - size.mean()) @ np.square(self.columns[:, self.starts[blocks]])
        blocks = np.sort(blocks[np.argsort(-dependence)[:TRIPLE_VARIABLES]])
        lines = self.columns[:, self.starts[blocks]]
        pairs = np.array(list(combinations(range(len(blocks)), 2)))
        chi_squares = self._chi_squares(lines[:, pairs[:, 0]] * lines[:, pairs[:, 1]], lines, residuals)
        pair, third = np.nonzero(pairs[:, 1:] < np.arange(len(blocks)))
        triples, excess = blocks[np.column_stack([pairs[pair], third])], chi_squares[pair, third]
        excess = np.where(np.array(self.is_feature)[self.owner[triples]].any(1), excess, -np.inf)
        best = [k for k in np.argsort(-excess)[:ON_TRIAL] if excess[k] > 0]
        return [(float(excess[k]) * residuals.shape[1], tuple(triples[k].tolist())) for k in best]
