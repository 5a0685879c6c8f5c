"""Outcomes that are shaped like the real one, but depend on a few columns alone (plasmode simulation)."""

from dataclasses import replace

import numpy as np
import torch

from cpf_torch.knockoffs.sampler import ADJUST
from cpf_torch.outcomes import Outcome
from cpf_torch.pipeline.problem import Problem
from cpf_torch.regression.boosting import Stage, boost
from cpf_torch.regression.columns import standardised_columns
from cpf_torch.regression.trees import Binned
from cpf_torch.tables.names import Name

TREES, RATE = 100, 0.08  # enough to follow what no sum of curves can
RIDGE = 1.0  # on a leaf's value, so that a few rare events do not make it huge
RANKING_TREES, RANKING_RATE, RANKED_COLUMNS = 20, 0.3, 64
POOL = 2  # the true features are drawn from so many times their number, the most predictive ones
SWEEPS = 200  # in each of which every row may exchange its outcome with another


class RealisticOutcomes:
    """Draws outcomes of the real one's type and design.

    `given` is the real outcome on the analysed rows, with only the design that it brought itself.
    """

    def __init__(self, problem: Problem, given: Outcome, effects: int) -> None:
        self.problem, self.given, self.effects = problem, given, effects
        self.outcome = outcome = problem.outcome.to("cpu")
        eta = outcome.null_eta().expand(len(outcome), -1)
        gradient, curvature = (part.numpy().T for part in outcome.derivatives(eta))
        self.weights = curvature.max(0).clip(min=1e-12)
        self.response = -gradient / self.weights  # its mean is eta, to first order
        self.scores = -gradient / outcome.row_weights().numpy()
        covariates = problem.covariates
        columns, source = standardised_columns(covariates.X.cpu(), covariates.levels)
        self.columns, self.source = columns.T.numpy(), source.numpy()
        self.is_tested = covariates.groups.cpu().numpy() != ADJUST
        self.pool = self._ranked()[: POOL * effects]

    def _boost(self, places: np.ndarray, count: int, rate: float) -> tuple[list[Stage], np.ndarray]:
        """Trees on some of `columns`, and how much each feature gains in them."""
        codes = Binned(self.columns[places]).codes
        stages = list(boost(codes, self.response, self.weights, count, rate, ridge=RIDGE))
        gains = np.zeros(len(self.is_tested))
        for stage in stages:
            np.add.at(gains, self.source[places[stage.tree.columns]], stage.tree.gains)
        return stages, gains

    def _ranked(self) -> np.ndarray:
        """The tested features, by their gains in trees on the columns most correlated with the outcome."""
        closeness = np.abs(self.columns @ (self.response * self.weights).T.astype(np.float32)).max(1)
        gains = self._boost(np.argsort(-closeness)[:RANKED_COLUMNS], RANKING_TREES, RANKING_RATE)[1]
        order = np.lexsort((-np.bincount(self.source, closeness, len(gains)), -gains))
        return order[self.is_tested[order]]

    def draw(self, strength: float, rng: np.random.Generator) -> tuple[Outcome, list[Name]]:
        """A new outcome for the input's rows, and the tested columns that it depends on."""
        is_used = ~self.is_tested
        is_used[rng.choice(self.pool, self.effects, replace=False)] = True
        stages, gains = self._boost(np.flatnonzero(is_used[self.source]), TREES, RATE)
        fit = np.sum([stage.fitted for stage in stages], axis=0)
        redraw = self._with_shuffled_residuals if self.outcome.is_least_squares else self._dealt_again
        outcome = redraw(fit, strength, rng)
        outcome.observed = self.problem.rows
        true = np.flatnonzero(self.is_tested & (gains > 0))
        return outcome, [self.problem.covariates.columns[j].name for j in true]

    def _with_shuffled_residuals(self, fit: np.ndarray, strength: float, rng: np.random.Generator) -> Outcome:
        """The clusters' mean residuals go to other clusters, and what is left goes to other rows."""
        y, fit = self.outcome.targets[0].numpy(), self.outcome.scale * fit[0]
        within, between = y - fit, np.zeros(len(y))
        if self.outcome.clusters is not None:
            clusters = self.outcome.clusters.numpy()
            means = np.bincount(clusters, within) / np.bincount(clusters)
            within, between = within - means[clusters], rng.permutation(means)[clusters]
        new = strength * fit + between + rng.permutation(within)
        return self.outcome.of_rows([torch.from_numpy(new)], self.given.design)

    def _dealt_again(self, fit: np.ndarray, strength: float, rng: np.random.Generator) -> Outcome:
        """The real outcomes, dealt to the rows of their stratum with odds of exp(fit times score).

        For classes that is the fitted model's own law, given how many each class has. It is drawn by exchanges
        between pairs of rows (Berrett, Wang, Barber and Samworth 2020), from a deal that knows nothing of X.
        """
        codes = self.outcome.design.present_strata
        strata = np.zeros(len(self.outcome)) if codes is None else codes.numpy()
        donors = np.empty(len(strata), dtype=np.intp)
        donors[_shuffled_within(strata, rng)] = _shuffled_within(strata, rng)
        for sweep in range(SWEEPS):
            order = _shuffled_within(strata, rng)[sweep % 2 :]
            first, second = order[:-1:2], order[1::2]
            change = self.scores[:, donors[second]] - self.scores[:, donors[first]]
            log_odds = strength * ((fit[:, first] - fit[:, second]) * change).sum(0)
            moves = (strata[first] == strata[second]) & (log_odds > rng.logistic(size=len(first)))
            donors[first[moves]], donors[second[moves]] = donors[second[moves]], donors[first[moves]]
        rows, design = torch.from_numpy(donors), self.given.design
        dealt = design.subset(rows)  # a time of entry, or a time at risk, is part of its outcome
        design = replace(design, entry=dealt.entry, offset=dealt.offset)
        return self.outcome.of_rows([target[rows] for target in self.outcome.targets], design)


def _shuffled_within(strata: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The rows, stratum by stratum, in random order within each."""
    return np.argsort(strata + rng.random(len(strata)) / 2)
