"""Score tests of treatment x feature, in the outcome's own likelihood."""

import math
from itertools import combinations

import numpy as np
import torch
from scipy import special

from cpf_torch.modifiers.allowances import Allowances
from cpf_torch.modifiers.functions import BEND, LINE, STEP
from cpf_torch.modifiers.stepwise import ALIASED, EVENTS_PER_TERM, AddedScores, regress
from cpf_torch.modifiers.trial import with_a_baseline_for_each_arm
from cpf_torch.regression.fit import RIDGE, RegressionFit
from cpf_torch.significance.tails import cauchy_combination

# How a number's p-value weighs its tests. The rest goes to all of its functions together.
WEIGHTS = {LINE: 0.4, STEP: 0.3, BEND: 0.22}
EVIDENT = 0.5  # how many features, on average, chance alone would put among the fitted modifiers
MOST_EVIDENT = 8
MOST_NEIGHBOURS = 40  # functions that a test is conditioned on, beside those of the fitted modifiers
MOST_HIDDEN = 0.5  # of the variance, by a fit's own coefficients
CHUNK = 40  # features whose scores are taken together


def _crossed(treatment: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """(N, functions x effects): each function times each of the treatment's columns."""
    return (functions[:, :, None] * treatment[:, None]).reshape(len(treatment), -1)


class InteractionTests:
    """A feature's functions are multiplied by the part of the treatment that the features do not predict.

    Attributes:
        alone: For each column, the p-value that the effect is the same across its values. NaN if untested.
        given_others: The same, with the other columns held fixed.
    """

    def __init__(self, allowances: Allowances) -> None:
        self.allowances, self.functions, trial = allowances, allowances.functions, allowances.trial
        self.outcome, self.effects = with_a_baseline_for_each_arm(trial), trial.given.shape[1]
        self.base = np.hstack([allowances.scaled, allowances.columns])
        fit = regress(self.outcome, self.base)
        self.start, self.fitted_outcome = fit.coefficients, fit.likelihood.outcome
        # A class's variance follows from its mean. Any other likelihood may have the variance wrong.
        self.robust = fit.likelihood.has_design or not self.outcome.classes
        every = np.arange(self.functions.count)
        self.alone = self._p_values(fit, every, conditional=False)

        evident = self._evident()
        tested, self.given_others = every[trial.is_tested], np.full(len(every), np.nan)
        for own in [np.setdiff1d(tested, evident), *np.intersect1d(tested, evident)[:, None]]:
            fitted = self._with_modifiers(evident, np.setdiff1d(evident, own)) if len(evident) else fit
            self.given_others[own] = self._p_values(fitted, own, conditional=True)
        self.alone[~trial.is_tested] = np.nan

    def _evident(self) -> np.ndarray:
        """The likely modifiers, as many as the events allow. They are fitted, so that none can stand in for them."""
        best = np.argsort(self.alone)[:MOST_EVIDENT]
        best = best[self.alone[best] < EVIDENT / len(self.alone)]
        terms = np.cumsum([len(self.functions.tested([j])) * (1 + self.effects) for j in best])
        return best[(terms * EVENTS_PER_TERM <= self.outcome.information_count()[0]) | (best == best[:1])]

    def _with_modifiers(self, evident: np.ndarray, modifiers: np.ndarray) -> RegressionFit:
        functions, held = self.functions, self.allowances.terms
        own = [k for k in functions.tested(evident) if (k,) not in held]
        lines = [functions.matrix[:, functions.lines([j])[0]] for j in modifiers]
        together = [first * second for first, second in combinations(lines, 2)]
        modifying = np.column_stack([functions.matrix[:, functions.tested(modifiers)], *together])
        crossed = _crossed(self.allowances.scaled, modifying)
        return regress(self.outcome, np.hstack([self.base, functions.matrix[:, own], crossed]), self.start)

    def _neighbours(self, features: np.ndarray) -> list[np.ndarray]:
        """For each feature, the others' functions that go with its own more than chance would have it."""
        functions = self.functions
        places, own = functions.tested(np.arange(functions.count)), functions.tested(features)
        evidence = np.abs(functions.matrix[:, own].T @ functions.matrix)[:, places] / math.sqrt(
            len(self.outcome)
        )
        neighbours = []
        for j in features:
            strongest = evidence[functions.owner[own] == j].max(0, initial=0) * (functions.owner[places] != j)
            best = np.argsort(-strongest)[:MOST_NEIGHBOURS]
            neighbours.append(places[best[np.square(strongest[best]) > 2 * math.log(len(places))]])
        return neighbours

    def _p_values(self, fit: RegressionFit, features: np.ndarray, *, conditional: bool) -> np.ndarray:
        p_values = []
        for start in range(0, len(features), CHUNK):
            chunk = features[start : start + CHUNK]
            neighbours = self._neighbours(chunk) if conditional else [np.zeros(0, dtype=int)] * len(chunk)
            used = np.unique(np.concatenate([self.functions.tested(chunk), *neighbours]))
            columns = _crossed(self.allowances.surprise, self.functions.measured(used))
            added, place = AddedScores(fit, columns, robust=self.robust), np.repeat(used, self.effects)
            for j, others in zip(chunk, neighbours, strict=True):
                own = np.flatnonzero(self.functions.owner[place] == j)
                given = np.flatnonzero(np.isin(place, others))
                p_values.append(self._of_feature(fit, added, own, given, self.functions.rank[place[own]]))
        return np.array(p_values)

    def _of_feature(
        self, fit: RegressionFit, added: AddedScores, own: np.ndarray, given: np.ndarray, ranks: np.ndarray
    ) -> float:
        """`own` and `given` are places in `added`. `ranks` says which function each of `own` is."""
        between = added.information[np.ix_(given, own)]
        slopes = np.linalg.solve(
            added.information[np.ix_(given, given)] + RIDGE * np.eye(len(given)), between
        )
        information = added.information[np.ix_(own, own)] - between.T @ slopes
        by_unit = added.by_unit[:, own] - added.by_unit[:, given] @ slopes
        # Each fitted coefficient hides about one event's worth of the variance. So does each that is projected
        # out, if the projection's weights follow the outcome, as those of risk sets do.
        count = fit.matrix.shape[1] + len(given) * self.outcome.compares_rows
        hidden = min(count / fit.likelihood.events, MOST_HIDDEN)
        variance = (by_unit.T @ by_unit if self.robust else information) / (1 - hidden)
        score, least = by_unit.sum(0), ALIASED * added.whole[own].max(initial=0)

        def tail(chosen: np.ndarray) -> float:
            if len(only := np.flatnonzero(chosen)) == 1 and information[only[0], only[0]] > least:
                return special.chdtrc(1, score[only[0]] ** 2 / variance[only[0], only[0]])
            sizes, directions = np.linalg.eigh(information[np.ix_(chosen, chosen)])
            if not (directions := directions[:, sizes > least]).size:
                return math.nan
            along, spread = (
                score[chosen] @ directions,
                directions.T @ variance[np.ix_(chosen, chosen)] @ directions,
            )
            return special.chdtrc(len(along), along @ np.linalg.pinv(spread, hermitian=True) @ along)

        if not ranks.any():
            return tail(ranks == LINE)
        tails = torch.tensor(
            [*(tail(ranks == rank) for rank in WEIGHTS), tail(ranks >= LINE)], dtype=torch.float64
        )
        return float(
            cauchy_combination(tails, tails.new_tensor([*WEIGHTS.values(), 1 - sum(WEIGHTS.values())]))
        )
