"""Which of the candidates that were not found the sizes are adjusted for.

If the events allow it, all are, and nothing is chosen. Otherwise those that predict the outcome enter one at a
time. A treatment is adjusted for the rest too, through one score that predicts it. In a linear model that gives
the estimate of the regression on them all, at the cost of one coefficient.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri

from cpf_torch.final_model.quadratic import EVENTS_PER_COEFFICIENT
from cpf_torch.regression.fit import RegressionFit

# To hold every candidate. Logistic and Cox estimates drift from 0 with fewer events; least squares does not.
AMPLE_EVENTS, AMPLE_ROWS = 10, 4
MOST_ADJUSTERS = 200  # coefficients
MOST_WORK = 2e9  # rows times the square of the coefficients: about a second for each Hessian
CLUSTERS_PER_ADJUSTER = 3  # a sandwich needs more clusters than coefficients
OUTCOME_LEVEL, TREATMENT_LEVEL = (
    0.05,
    0.2,
)  # of a candidate's test; a needless one costs a treatment only precision
ROWS_PER_FALSE = 200  # among many candidates the level falls, so that chance admits one for so many rows
ROWS_PER_SCORED = (
    1.5  # with more columns, a score would predict the treatment by chance, and triple its variance
)
MOST_INFLATION = 10.0  # of an effect's variance. A candidate that does more nearly repeats that column
LEAST_NEW = 1e-4  # the share of a column's variance that the others must leave; float32 rounds far below it


@dataclass(frozen=True, eq=False)
class Pool:
    """The candidates as standardised columns (N, m), with a category's indicators side by side."""

    columns: np.ndarray
    sources: np.ndarray  # (m,) the table's column behind each
    allowed: np.ndarray  # (m,) false for what the model holds already, or must not hold


@dataclass(frozen=True, eq=False)
class Adjustment:
    """Its lists hold columns of the table."""

    entered: list[int]  # each with coefficients of its own
    repeating: list[int]  # left out, since they nearly repeat a column whose effect is reported
    scored: list[int] = field(default_factory=list)  # through `scores`
    scores: list[np.ndarray] = field(default_factory=list)  # (N,) for each of the treatment's columns
    needless: list[int] = field(default_factory=list)  # tried and left out, since they changed no size


class Forward:
    """A least-squares regression on `held` (N, k) that grows by one candidate at a time.

    The variances of the coefficients at `reported` are watched.
    """

    def __init__(self, pool: Pool, held: np.ndarray, reported: Sequence[int] = ()) -> None:
        held = np.column_stack([held, np.ones(len(held))])
        left, singular, right = np.linalg.svd(held, full_matrices=False)
        rank = int((singular > LEAST_NEW * singular[0]).sum())
        self.pool, self.basis, self.allowed = pool, left[:, :rank], pool.allowed.copy()
        # Each reported coefficient is the target's product with a column of these.
        self.influence = self.basis @ (right[:rank, list(reported)] / singular[:rank, None])
        self.most_variance = MOST_INFLATION * np.square(self.influence).sum(0)
        self.unexplained = len(held) - np.square(self.products(self.basis)).sum(1)
        self.entered: list[int] = []
        self.repeating: list[int] = []

    def products(self, vectors: np.ndarray) -> np.ndarray:
        return self.pool.columns.T @ vectors.astype(self.pool.columns.dtype)

    def residuals(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - self.basis @ (self.basis.T @ vectors)

    def usable(self) -> np.ndarray:
        return self.allowed & (self.unexplained > LEAST_NEW * len(self.basis))

    def _enter(self, source: int) -> None:
        columns = self.pool.columns[:, self.pool.sources == source].astype(float)
        left, singular, right = np.linalg.svd(self.residuals(columns), full_matrices=False)
        is_new = np.square(singular) > LEAST_NEW * len(columns)
        new = left[:, is_new]
        influence = self.influence - new / singular[is_new] @ right[is_new] @ (columns.T @ self.influence)
        # Levels that repeat the model's own columns, as a finer coding of a category has, inflate without end.
        overlap = np.square(right[~is_new] @ (columns.T @ self.influence)).sum(0) / (LEAST_NEW * len(columns))
        if (np.square(influence).sum(0) + overlap > self.most_variance).any():
            self.repeating.append(source)
            return
        self.basis, self.influence = np.hstack([self.basis, new]), influence
        self.unexplained -= np.square(self.products(new)).sum(1)
        self.entered.append(source)

    def grow(self, targets: np.ndarray, level: float, room: float) -> None:
        """Add the candidate that best predicts `targets` (N, k), while it passes `level` and there is room."""
        bar, limit = chdtri(targets.shape[1], level), self.basis.shape[1] + room
        while (usable := self.usable()).any():
            residuals = self.residuals(targets)
            residuals /= residuals.std(0, ddof=self.basis.shape[1]).clip(min=np.finfo(np.float32).tiny)
            evidence = np.square(self.products(residuals)).sum(1) / np.where(usable, self.unexplained, np.inf)
            best = int(np.where(usable, evidence, -1).argmax())
            if evidence[best] < bar or self.basis.shape[1] + 1 > limit:
                break
            own = self.pool.sources == self.pool.sources[best]
            self.allowed &= ~own
            if self.basis.shape[1] + own.sum() <= limit:
                self._enter(int(self.pool.sources[best]))

    def set_aside_repeats(self) -> None:
        """Of the candidates that are left, those that would inflate a variance too far on their own."""
        unexplained = self.unexplained.clip(min=LEAST_NEW * len(self.basis))[:, None]
        variances = np.square(self.influence).sum(0) + np.square(self.products(self.influence)) / unexplained
        repeats = np.unique(self.pool.sources[self.allowed & (variances > self.most_variance).any(1)])
        self.repeating += repeats.tolist()
        self.allowed &= ~np.isin(self.pool.sources, repeats)


def _level(most: float, rows: int, candidates: int) -> float:
    return min(most, max(1, rows / ROWS_PER_FALSE) / candidates)


def _room(fit: RegressionFit, wanted: int) -> tuple[float, bool]:
    """How many columns may be added, and whether that is ample for the `wanted` ones."""
    likelihood, outputs = fit.likelihood, len(fit.likelihood.free_outputs)
    clusters, used = likelihood.outcome.n_clusters, fit.effective_count()
    most = min(MOST_ADJUSTERS, math.sqrt(MOST_WORK / len(fit.matrix)), clusters / CLUSTERS_PER_ADJUSTER)
    need = AMPLE_ROWS if likelihood.has_noise and not likelihood.has_design else AMPLE_EVENTS
    if wanted * outputs <= min(most, likelihood.events / need - used):
        return wanted, True
    return min(most, likelihood.events / EVENTS_PER_COEFFICIENT - used) / outputs, False


def _treatment_scores(pool: Pool, others: np.ndarray, treatment: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The candidates that the scores use, and their part of the treatment's regression on them and `others`."""
    rows, wanted = len(others), int(pool.allowed.sum())
    forward, used = Forward(pool, others), pool.allowed
    room = min(rows / ROWS_PER_SCORED - others.shape[1], math.sqrt(MOST_WORK * EVENTS_PER_COEFFICIENT / rows))
    if wanted > room:
        search = Forward(pool, others)
        search.grow(treatment, _level(TREATMENT_LEVEL, rows, wanted), min(room / 2, MOST_ADJUSTERS))
        used = np.isin(pool.sources, search.entered)
    if not (used := used & forward.usable()).any():
        return [], np.empty((rows, 0))
    columns = pool.columns[:, used].astype(float)
    slopes = np.linalg.lstsq(forward.residuals(columns), treatment, rcond=math.sqrt(LEAST_NEW) / 10)[0]
    return np.unique(pool.sources[used]).tolist(), columns @ slopes


def choose_adjustment(
    fit: RegressionFit, pool: Pool, lines: np.ndarray, reported: Sequence[int], treatment: Sequence[int]
) -> Adjustment:
    """`lines` (N, k) holds the straight terms of `fit`. `reported` and `treatment` are places in it."""
    wanted, likelihood = int(pool.allowed.sum()), fit.likelihood
    room, is_ample = _room(fit, wanted)
    residuals = likelihood.residuals(fit.eta)
    if len(likelihood.free_outputs) == 1:  # an adjuster is the same in every window of time
        residuals = residuals.sum(1, keepdims=True)
    forward = Forward(pool, lines, reported)
    forward.grow(residuals, 1.0 if is_ample else _level(OUTCOME_LEVEL, len(lines), wanted), room)
    forward.set_aside_repeats()
    entered = sorted(forward.entered)
    is_entered = np.isin(pool.sources, entered)
    lines = np.hstack([lines, pool.columns[:, is_entered]])
    rest = Forward(Pool(pool.columns, pool.sources, pool.allowed & ~is_entered), lines, treatment)
    rest.set_aside_repeats()
    repeating = sorted({*forward.repeating, *rest.repeating})
    if not treatment or not rest.usable().any():
        return Adjustment(entered, repeating)
    left = Pool(pool.columns, pool.sources, rest.usable())
    scored, scores = _treatment_scores(left, np.delete(lines, treatment, axis=1), lines[:, list(treatment)])
    return Adjustment(entered, [each for each in repeating if each not in scored], scored, list(scores.T))
