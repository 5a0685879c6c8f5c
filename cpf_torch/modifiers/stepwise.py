"""A flexible regression for what must only be allowed for: the prognosis, and who gets the treatment."""

import math

import numpy as np

from cpf_torch.modifiers.functions import BEND, LINE, FeatureFunctions
from cpf_torch.outcomes import Outcome
from cpf_torch.regression.fit import RIDGE, RegressionFit
from cpf_torch.regression.likelihood import Likelihood
from cpf_torch.regression.parameters import Parameter

ROUNDS = 6  # of choosing terms and fitting again. Lines, their curves and their products take three
ON_TRIAL = 24  # new functions, and likewise products, that get the exact score in a round
EVENTS_PER_TERM = 8
MOST_TERMS = 80
MULTIPLIED = 200  # functions among which every product is tried
LEAST_COST = 4.0  # the chi-square that any term must earn
ALIASED = 1e-4  # the share of a term's information that the others must leave

Term = tuple[int, ...]  # the places of the functions that it multiplies


def regress(outcome: Outcome, columns: np.ndarray, start: np.ndarray | None = None) -> RegressionFit:
    """On `columns` (N, m), after any intercept. `start` holds the first few coefficients."""
    matrix = np.hstack([np.ones((len(columns), int(outcome.has_intercept))), columns])
    parameters = [Parameter(((place, 0),)) for place in range(matrix.shape[1])]
    start = np.zeros(0) if start is None else start
    return RegressionFit(
        Likelihood(outcome), parameters, matrix, np.pad(start, (0, len(parameters) - len(start)))
    )


class AddedScores:
    """The scores of `columns` that a fit lacks, less their regression on the scores of those that it has."""

    def __init__(self, fit: RegressionFit, columns: np.ndarray, *, robust: bool) -> None:
        own, matrix = fit.matrix.shape[1], np.hstack([fit.matrix, columns])
        arguments = fit.eta, matrix, np.ones((matrix.shape[1], 1))
        information = fit.likelihood.information(*arguments)
        slopes = np.linalg.solve(information[:own, :own] + RIDGE * np.eye(own), information[:own, own:])
        self.whole = information.diagonal()[own:]
        self.information = information[own:, own:] - information[own:, :own] @ slopes
        # A row for each independent unit. Without `robust`, one row holds their sum.
        by_unit = (
            fit.likelihood.cluster_scores(*arguments) if robust else -fit.likelihood.slope(*arguments)[None]
        )
        self.by_unit = by_unit[:, own:] - by_unit[:, :own] @ slopes


class Stepwise:
    """Adds lines, curves and products while each earns 2 log(its rivals): the most that chance would give."""

    def __init__(self, outcome: Outcome, functions: FeatureFunctions, given: np.ndarray) -> None:
        self.outcome, self.functions, self.terms = outcome, functions, list[Term]()
        self.room = min(MOST_TERMS, outcome.information_count()[0] // EVENTS_PER_TERM)
        # With neither a column nor an intercept, there would be nothing to fit.
        self.given = given if given.size else np.zeros((len(outcome), 1))
        self.fit = regress(outcome, self.given)
        for _ in range(ROUNDS):
            if not (chosen := self._choose(self._candidates())):
                break
            self.terms += chosen
            self.fit = regress(
                outcome, np.hstack([self.given, self.columns(self.terms)]), self.fit.coefficients
            )

    def columns(self, terms: list[Term]) -> np.ndarray:
        products = [self.functions.matrix[:, list(term)].prod(1) for term in terms]
        return np.array(products).reshape(len(terms), len(self.outcome)).T

    def _candidates(self) -> dict[Term, int]:
        """The terms that the residuals favour, each with the number of its rivals."""
        functions, residuals = self.functions, self.fit.likelihood.residuals(self.fit.eta)[:, 0]
        is_held = np.isin(functions.owner, [functions.owner[k] for term in self.terms for k in term])
        is_line, sizes = functions.rank == LINE, np.bincount(functions.owner)[functions.owner]
        rivals = np.where(is_held, sizes, np.where(is_line, is_line.sum(), len(sizes)))
        # A curve of a feature that is held resembles its line, so only the exact score shows its worth.
        rough = np.abs(residuals @ functions.matrix)
        new = np.argsort(-np.where(is_held, 0, rough))[:ON_TRIAL]
        candidates: dict[Term, int] = {(int(k),): rivals[k] for k in [*np.flatnonzero(is_held), *new]}

        factors = np.flatnonzero(is_line | (is_held & (functions.rank == BEND)))
        factors = np.sort(factors[np.lexsort([-rough[factors], ~is_held[factors]])[:MULTIPLIED]])
        values = functions.matrix[:, factors]
        scores = (values * residuals[:, None]).T @ values
        variances = np.square(values * residuals[:, None]).T @ np.square(values)
        first, second = np.nonzero(functions.owner[factors, None] < functions.owner[factors])
        pairs_held = math.comb(is_held[factors].sum(), 2)
        for k in np.argsort(-(np.square(scores) / variances.clip(min=1e-300))[first, second])[:ON_TRIAL]:
            pair = int(factors[first[k]]), int(factors[second[k]])
            candidates[pair] = pairs_held if is_held[list(pair)].all() else len(first)
        return {term: count for term, count in candidates.items() if term not in self.terms}

    def _choose(self, candidates: dict[Term, int]) -> list[Term]:
        """Forward selection on the likelihood's quadratic approximation."""
        if not (terms := list(candidates)):
            return []
        added = AddedScores(self.fit, self.columns(terms), robust=self.fit.likelihood.has_design)
        by_unit, information, chosen = added.by_unit, added.information, list[Term]()
        costs = np.array([max(2 * math.log(count), LEAST_COST) for count in candidates.values()])
        dispersion = self.fit.dispersion
        while len(self.terms) + len(chosen) < self.room:
            left = information.diagonal()
            variances = np.square(by_unit).sum(0) if self.fit.likelihood.has_design else dispersion * left
            gains = np.square(by_unit.sum(0)) / variances.clip(min=1e-300) - costs
            gains[left <= ALIASED * added.whole] = -np.inf
            if gains[best := gains.argmax()] <= 0:
                break
            chosen.append(terms[best])
            slopes = information[best] / left[best]
            by_unit = by_unit - np.outer(by_unit[:, best], slopes)
            information = information - np.outer(information[best], slopes)
        return chosen
