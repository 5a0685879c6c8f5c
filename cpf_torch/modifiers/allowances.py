"""What a test of modification must allow for: each row's prognosis, and its chance of the treatment."""

import numpy as np
from scipy.special import expit

from cpf_torch._utils.text import in_words
from cpf_torch.errors import InputError
from cpf_torch.modifiers.functions import FeatureFunctions
from cpf_torch.modifiers.stepwise import Stepwise, Term
from cpf_torch.modifiers.trial import Trial
from cpf_torch.outcomes import Categorical, Continuous
from cpf_torch.tables.names import Name

LEAST_LEFT = 0.05  # of the treatment's variance, by the features. With less, no like rows differ in it
DEPENDENT = 0.05  # a share of that variance that chance in a randomised trial hardly reaches
EXTREME_CHANCE, EXTREME_SHARE = (
    0.02,
    0.1,
)  # this many rows with so little chance of an arm are worth a warning


class Allowances:
    """Both regressions. The tests stand if either is right, as in double machine learning.

    Attributes:
        expected: (N, effects): the treatment that each row's features predict.
        surprise: The treatment less that, which no function of the features predicts.
        columns: (N, m): every term that predicts the outcome or the treatment.
    """

    def __init__(self, trial: Trial, functions: FeatureFunctions) -> None:
        self.trial, self.functions, self.warnings = trial, functions, list[str]()
        adjusted = functions.lines(np.flatnonzero(~trial.is_tested))
        forced = functions.matrix[:, adjusted]
        models = [self._of_treatment(given, forced) for given in trial.given.T]
        self.expected = np.column_stack([expected for expected, _ in models])
        self.surprise = (trial.given - self.expected) / trial.given.std(0)
        of_treatment = [term for _, terms in models for term in terms]
        self.scaled = (trial.given - trial.given.mean(0)) / trial.given.std(0)
        prognosis = Stepwise(trial.outcome, functions, np.hstack([self.scaled, forced]))
        self.terms = list(dict.fromkeys([*((int(k),) for k in adjusted), *prognosis.terms, *of_treatment]))
        self.is_prognostic = np.isin(np.arange(functions.count), self._owners(prognosis.terms))
        self.confounders = self.names(of_treatment)
        self.explained = 1 - float(self.surprise.var(0).min())
        self.is_dependent = self.explained > DEPENDENT
        self.columns = prognosis.columns(self.terms)
        if self.is_dependent:
            self.columns = np.hstack([self.columns, self.scaled - self.surprise])
        self._check_overlap()

    def _of_treatment(self, given: np.ndarray, forced: np.ndarray) -> tuple[np.ndarray, list[Term]]:
        outcome = self.trial.outcome
        target = Categorical(given) if self.trial.arms else Continuous(given)
        model = Stepwise(target.with_rows_design(outcome.clusters, outcome.weights), self.functions, forced)
        eta = model.fit.eta[:, 0]
        return expit(eta) if self.trial.arms else given.mean() + given.std(ddof=1) * eta, model.terms

    def _owners(self, terms: list[Term]) -> list[int]:
        return list(dict.fromkeys(self.functions.owner[k] for term in terms for k in term))

    def names(self, terms: list[Term]) -> list[Name]:
        return [self.trial.columns[j].name for j in self._owners(terms)]

    def _check_overlap(self) -> None:
        cause = in_words([*self.confounders] or ["the adjustment"], 4)
        if self.explained > 1 - LEAST_LEFT:
            raise InputError(
                f"The treatment {self.trial.treatment!r} follows from {cause}, so no like rows differ in it. "
                "Leave out any column that describes the treatment, or was measured after it."
            )
        chances = np.column_stack([1 - self.expected.sum(1), self.expected])
        if self.trial.arms and (share := (chances.min(1) < EXTREME_CHANCE).mean()) > EXTREME_SHARE:
            self.warnings.append(
                f"Given {cause}, {share:.0%} of the rows had next to no chance of one of the arms. The data say "
                "little of the effect in such rows."
            )
