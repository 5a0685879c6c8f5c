"""The choice among terms on trial, without a fit for each.

Around a fit, the log likelihood is nearly quadratic in the coefficients of all the terms on trial. Terms are
added, resized and dropped on that quadratic, one at a time and each given the rest, and then the model is
fitted again. Chi-squares are divided by their design effect (Rao and Scott), so that clusters, weights and
unequal noise do not pass for curves.

A number keeps its line unless a test rejects it. A curve is a penalised spline, whose penalty is chosen here too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from cpf_torch.final_model.smoothing import penalty_weight
from cpf_torch.final_model.terms import Curve, Term
from cpf_torch.final_model.variables import BasisTable
from cpf_torch.regression.fit import RIDGE, RegressionFit
from cpf_torch.regression.parameters import Parameter, output_pattern

LEAST_NEW = 0.01  # the share of a column's information that the rest of the model must leave
LEAST_DESIGN_EFFECT = 0.25  # clusters and weights can lower a variance, but a lower estimate is mostly noise
EVENTS_PER_COEFFICIENT = 5  # with fewer, a curve gets only its first bend
SUPPLE_CURVE = 3  # the coefficients, beside its line, that a spline takes at least
LINE_LEVEL = 0.05  # of the test of a line against curves
# A plateau bends by about a quarter of its line. Past this chi-square that biases a straight fit by two standard
# errors, long before a test would see it. So in a small sample, a strong effect gets a curve untested. In a large
# one the test has power to spare, and a strict level lets true lines keep the usual linear estimate.
SMALL_SAMPLE, STRONG_LINE, STRICT_LEVEL = 2000, 20.0, 0.002
LEAST_SHARE = 0.05  # of its estimate that the penalty leaves a wiggle, for the model to hold it
SETTLED = 0.4  # a penalty that would move by less, on a log scale, stays


@dataclass(frozen=True, eq=False)
class TermScores:
    """A term's parameters, made orthonormal in turn, so that each adds its own square to a chi-square."""

    root: np.ndarray  # the Cholesky factor of their information, `given` first
    scores: np.ndarray  # along each direction
    first: int  # where the term's own parameters start
    design_effect: float
    usable: int  # how many of its own the rest of the model leaves room to estimate

    @property
    def given_chi_square(self) -> float:
        return float(np.square(self.scores[: self.first]).sum()) / self.design_effect

    def chi_squares(self, sizes: Sequence[int]) -> np.ndarray:
        return np.append(0, np.square(self.scores[self.first :]).cumsum())[list(sizes)] / self.design_effect


@dataclass(frozen=True, eq=False)
class Choice:
    size: int  # how many of the term's parameters to hold
    gain: float  # over what is held now, to put terms in order
    weight: float = 0.0  # of a curve's roughness, in its penalty
    may_bend: bool = False  # a line that only the strict level of a large sample keeps


class Quadratic:
    """The log likelihood around `fit`, in its own parameters and those of `terms`."""

    def __init__(self, fit: RegressionFit, table: BasisTable, terms: Sequence[Term | Curve]) -> None:
        likelihood, wanted = fit.likelihood, (each for term in terms for each in term.given + term.parameters)
        new = list(dict.fromkeys(each for each in wanted if each not in fit.place))
        self.fit, self.parameters = fit, fit.parameters + new
        self.place = {parameter: place for place, parameter in enumerate(self.parameters)}
        self.matrix = np.hstack([fit.matrix, table.matrix(new)])
        self.pattern = output_pattern(self.parameters, likelihood.outputs)
        information = likelihood.information(fit.eta, self.matrix, self.pattern, exact=False)
        slope = likelihood.slope(fit.eta, self.matrix, self.pattern)
        self.target = (information @ fit.start_for(self.parameters) - slope) / fit.dispersion
        self.information = (information + RIDGE * np.eye(len(slope))) / fit.dispersion
        self.penalties = np.pad(fit.penalties, (0, len(new))) / fit.dispersion
        self.is_open = np.pad(fit.unidentified(np.eye(len(fit.parameters))), (0, len(new)))
        self.held = np.arange(len(self.parameters)) < len(fit.parameters)
        self.has_changed = False
        self._invert()

    @cached_property
    def _score_covariance(self) -> np.ndarray:
        scores = self.fit.likelihood.cluster_scores(self.fit.eta, self.matrix, self.pattern)
        return scores.T @ scores / self.fit.dispersion**2

    def _score_variances(self, directions: np.ndarray) -> np.ndarray:
        """The sandwich variance of the score along each of `directions` (parameters, k)."""
        fit, likelihood = self.fit, self.fit.likelihood
        if likelihood.has_design or likelihood.has_noise or likelihood.outputs > 1:
            return ((self._score_covariance @ directions) * directions).sum(0)
        # Only the odd product asks, so its few columns are cheaper than them all.
        pattern = np.ones((directions.shape[1], 1))
        scores = likelihood.cluster_scores(fit.eta, self.matrix @ directions, pattern)
        return np.square(scores).sum(0) / fit.dispersion**2

    def _invert(self) -> None:
        held = np.ix_(self.held, self.held)
        self.inverse = np.zeros_like(self.information)
        self.inverse[held] = np.linalg.inv(self.information[held] + np.diag(self.penalties[self.held]))

    def _places(self, parameters: Sequence[Parameter]) -> np.ndarray:
        return np.array([self.place[parameter] for parameter in parameters], dtype=int)

    def _directions(self, own: np.ndarray) -> np.ndarray:
        """(parameters, own): each of `own`, less its regression on the other parameters that are held."""
        regression, inside = self.inverse @ self.information[:, own], own[self.held[own]]
        if len(inside):
            block = self.inverse[np.ix_(inside, inside)]
            regression -= self.inverse[:, inside] @ np.linalg.solve(block, regression[inside])
        directions = -regression
        directions[own] = np.eye(len(own))
        return directions

    def _evidence(self, term: Term | Curve, own: np.ndarray) -> TermScores:
        directions, first, likelihood = self._directions(own), len(term.given), self.fit.likelihood
        of_others = self.penalties.copy()
        of_others[own] = 0
        information = directions.T @ (self.information @ directions + of_others[:, None] * directions)
        information += RIDGE * np.eye(len(own))
        triangle = np.linalg.cholesky(information)
        directions = directions @ np.linalg.inv(triangle).T
        is_new = np.square(triangle.diagonal()) > LEAST_NEW * self.information.diagonal()[own]
        usable = int(is_new[first:].cumprod().sum())
        evidence = TermScores(triangle, self.target @ directions, first, 1.0, usable)
        if not likelihood.has_design:
            # The design effect can then only count against a term. It guards against unequal noise, and
            # against the few rows on which a product may rest.
            if isinstance(term, Term):
                is_at_risk = evidence.chi_squares([len(term.parameters)])[0] > term.bar
            else:
                is_at_risk = likelihood.has_noise
            if not is_at_risk:
                return evidence
        # The roughest wiggles rest on few rows each, and say little about the smooth ones.
        judged = len(own) if isinstance(term, Term) else first * (1 + 2 * SUPPLE_CURVE)
        variances = self._score_variances(directions[:, :judged])
        least = LEAST_DESIGN_EFFECT if likelihood.has_design else 1.0
        return replace(evidence, design_effect=max(float(variances[first:].mean()), least))

    def _room(self, own: np.ndarray) -> float:
        """How many coefficients the events leave for the parameters `own`."""
        used = self.held * (1 - self.inverse.diagonal() * self.penalties)
        return self.fit.likelihood.events / EVENTS_PER_COEFFICIENT - used.sum() + used[own].sum()

    def _choose_term(self, term: Term, evidence: TermScores, now: int) -> Choice:
        size = len(term.parameters)
        worth = float(evidence.chi_squares([size])[0] - term.bar)
        if size > max(now, evidence.usable) or (worth > 0) == bool(now):
            return Choice(now, 0.0)
        return Choice(size - now, abs(worth))

    def _choose_curve(self, curve: Curve, evidence: TermScores, room: float) -> Choice:
        outputs = evidence.first
        usable = evidence.usable // outputs * outputs
        is_roomy = room >= SUPPLE_CURVE * outputs
        most = usable if is_roomy else min(usable, outputs)
        if not (sizes := [size for size in curve.tested if size <= most]):
            return Choice(0, 0.0)
        chi_squares = evidence.chi_squares(sizes)
        p_value = float(chdtrc(sizes, chi_squares).min()) * len(sizes)
        is_strong = evidence.given_chi_square - (outputs - 1) > STRONG_LINE
        if len(self.matrix) >= SMALL_SAMPLE:
            bends = p_value < (STRICT_LEVEL if is_strong else LINE_LEVEL)
        else:
            bends = p_value < LINE_LEVEL or (is_strong and is_roomy and not curve.is_slope_wanted)
        if not bends:
            return Choice(0, 0.0, may_bend=p_value < LINE_LEVEL)
        gain, plain = float((chi_squares - sizes).max()), int((curve.roughness == 0).sum())
        if most <= plain:
            return Choice(most, gain)
        wiggles, roughness = slice(outputs + plain, outputs + most), curve.roughness[plain:most]
        root, scores = evidence.root[wiggles, wiggles], evidence.scores[wiggles]
        weight = penalty_weight(root, scores / math.sqrt(evidence.design_effect), roughness, outputs)
        information = np.square(root.diagonal())
        is_kept = information > LEAST_SHARE * (information + weight * roughness)
        return Choice(
            plain + int(is_kept.reshape(-1, outputs).any(1).cumprod().sum()) * outputs, gain, weight
        )

    def choose(self, term: Term | Curve) -> Choice:
        """The best size for a term, with everything else as it is."""
        own, first = self._places(term.given + term.parameters), len(term.given)
        now = int(self.held[own[first:]].sum())
        if self.is_open[own].any():  # a quadratic says nothing about an infinite coefficient
            return Choice(now, 0.0)
        if isinstance(term, Term):
            return self._choose_term(term, self._evidence(term, own), now)
        return self._choose_curve(term, self._evidence(term, own), self._room(own[first:]))

    def _adopt(self, term: Term | Curve, choice: Choice) -> bool:
        """Returns whether that changes the model."""
        own = self._places(term.parameters)
        penalties = choice.weight * term.roughness if isinstance(term, Curve) else np.zeros(len(own))
        held, before = self.held[own], self.penalties[own]
        if choice.weight and before[held].any():
            is_same = abs(math.log(penalties[held][-1] / before[held][-1])) < SETTLED
        else:
            is_same = choice.size == held.sum()
        if not is_same:
            self.held[own], self.penalties[own] = np.arange(len(own)) < choice.size, penalties
            self._invert()
        return not is_same

    def settle(self, terms: Sequence[Term | Curve]) -> dict[int, bool]:
        """Resize each term in turn, the most promising first. Returns, by variable, whether its line may bend."""
        choices = {term: self.choose(term) for term in terms}
        for term in sorted(terms, key=lambda term: -choices[term].gain):
            if self.has_changed:
                choices[term] = self.choose(term)
            self.has_changed |= self._adopt(term, choices[term])
        return {term.variable: choices[term].may_bend for term in terms if isinstance(term, Curve)}

    def refit(self) -> RegressionFit:
        """The fit of what is now held. It is the old one if nothing has changed."""
        if not self.has_changed:
            return self.fit
        parameters = [parameter for parameter, held in zip(self.parameters, self.held, strict=True) if held]
        start, penalties = self.fit.start_for(parameters), self.penalties[self.held] * self.fit.dispersion
        return RegressionFit(self.fit.likelihood, parameters, self.matrix[:, self.held], start, penalties)
