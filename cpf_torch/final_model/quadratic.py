"""The choice among terms on trial, without a fit for each.

Around a fit, the log likelihood is nearly quadratic in the coefficients of all the terms on trial. Terms are
added, resized and dropped on that quadratic, one at a time and each given the rest, and then the model is
fitted again. Chi-squares are divided by their design effect (Rao and Scott), so that clusters, weights and
unequal noise do not pass for curves.

A curve that was not chosen may still be true. Each larger form of a variable keeps a weight, in proportion to
exp((chi-square - penalty) / 2), and its weighted squared distance from the chosen form is added to the
variance of that variable's effect (after Buckland, Burnham and Augustin, 1997).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from cpf_torch.final_model.terms import Term
from cpf_torch.final_model.variables import BasisTable
from cpf_torch.regression.fit import RIDGE, RegressionFit
from cpf_torch.regression.parameters import Parameter, output_pattern

LEAST_NEW = 0.01  # the share of a column's information that the rest of the model must leave
LEAST_DESIGN_EFFECT = 0.25  # clusters and weights can lower a variance, but a lower estimate is mostly noise
EVENTS_PER_COEFFICIENT = 5  # with fewer, a curve gets only its first bend
# What a curve must earn over a line, beside Akaike's penalty. The least makes this about a test at 5%. It
# rises with the rows, so that in a large sample a straight effect gets the usual linear estimate.
LEAST_SURCHARGE, MOST_SURCHARGE = 2.0, 20.0
LARGE_SAMPLE, SURCHARGE_PER_LOG_ROWS = 1000, 12.0
# In a small sample, a strong effect gets a curve untested. A plateau bends by about a quarter of its line,
# which past this chi-square biases a straight fit by a standard error, long before a test would see it.
SMALL_SAMPLE, STRONG_LINE = 2000, 20.0
SUPPLE_CURVE = 3  # the coefficients, beside its line, that any curve gets if there is room


@dataclass(frozen=True, eq=False)
class FormError:
    """The covariance that the choice of a variable's form adds to these parameters."""

    parameters: tuple[Parameter, ...]
    covariance: np.ndarray
    is_doubtful_line: bool  # a curve passes the least surcharge, but not that of so large a sample


@dataclass(frozen=True, eq=False)
class TermScores:
    """A term's parameters, made orthonormal in turn, so that each adds its own square to a chi-square."""

    steps: np.ndarray  # upper triangular: the coefficients, `given` first, of a unit along each direction
    scores: np.ndarray  # along each direction
    first: int  # where the term's own parameters start
    design_effect: float
    usable: int  # how many of its own the rest of the model leaves room to estimate

    @property
    def given_chi_square(self) -> float:
        return float(np.square(self.scores[: self.first]).sum()) / self.design_effect

    def chi_squares(self, sizes: Sequence[int]) -> np.ndarray:
        return np.append(0, np.square(self.scores[self.first :]).cumsum())[list(sizes)] / self.design_effect

    def squared_error(self, size: int, larger: int) -> np.ndarray:
        """What stopping at `size` adds to the covariance of the coefficients, if the larger size is true."""
        added = slice(self.first + size, self.first + larger)
        steps = self.steps[:, added]
        shift = steps @ self.scores[added]
        return np.outer(shift, shift) + self.design_effect * steps @ steps.T


@dataclass(frozen=True, eq=False)
class Choice:
    size: int  # how many of the term's parameters to hold
    gain: float  # over what is held now, to put terms in order
    error: FormError | None = None


def _surcharge(rows: int, line_chi_square: float) -> float:
    """A weak line earns no high surcharge: its feature may have been found for its curve alone."""
    by_rows = LEAST_SURCHARGE + SURCHARGE_PER_LOG_ROWS * math.log(max(1, rows / LARGE_SAMPLE))
    return min(by_rows, MOST_SURCHARGE, LEAST_SURCHARGE + line_chi_square / 2)


class Quadratic:
    """The log likelihood around `fit`, in its own parameters and those of `terms`."""

    def __init__(self, fit: RegressionFit, table: BasisTable, terms: Sequence[Term]) -> None:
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
        self.is_open = np.pad(fit.unidentified(np.eye(len(fit.parameters))), (0, len(new)))
        self.held = np.arange(len(self.parameters)) < len(fit.parameters)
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
        self.inverse[held] = np.linalg.inv(self.information[held])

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

    def _evidence(self, term: Term, own: np.ndarray) -> TermScores:
        directions, first, likelihood = self._directions(own), len(term.given), self.fit.likelihood
        information = directions.T @ self.information @ directions + RIDGE * np.eye(len(own))
        triangle = np.linalg.cholesky(information)
        steps = np.linalg.inv(triangle).T
        directions = directions @ steps
        is_new = np.square(triangle.diagonal()) > LEAST_NEW * self.information.diagonal()[own]
        usable = int(is_new[first:].cumprod().sum())
        evidence = TermScores(steps, self.target @ directions, first, 1.0, usable)
        if not likelihood.has_design:
            # The design effect can then only count against a term. It guards against unequal noise, and
            # against the few rows on which a product may rest.
            if term.curve_of is None:
                is_at_risk = evidence.chi_squares(term.sizes)[1] > term.penalties[1]
            else:
                is_at_risk = likelihood.has_noise
            if not is_at_risk:
                return evidence
        variances = self._score_variances(directions)
        least = LEAST_DESIGN_EFFECT if likelihood.has_design else 1.0
        return replace(evidence, design_effect=max(float(variances[first:].mean()), least))

    def choose(self, term: Term) -> Choice:
        """The best size for a term, with everything else as it is."""
        own, first = self._places(term.given + term.parameters), len(term.given)
        now = int(self.held[own[first:]].sum())
        if self.is_open[own].any():  # a quadratic says nothing about an infinite coefficient
            return Choice(now, 0.0)
        evidence, events = self._evidence(term, own), self.fit.likelihood.events
        others = int(self.held.sum()) - now
        room = max(events / EVENTS_PER_COEFFICIENT - others, term.sizes[1])
        sizes = [size for size in term.sizes if size <= max(now, min(evidence.usable, room))]
        worth = evidence.chi_squares(sizes) - term.penalties[: len(sizes)]
        if term.curve_of is None:
            return Choice(sizes[worth.argmax()], float(worth.max() - worth[sizes.index(now)]))

        rows, line = len(self.matrix), evidence.given_chi_square
        may_bend = bool(worth.max() > LEAST_SURCHARGE)
        worth[1:] -= _surcharge(rows, line)
        best = int(worth.argmax())
        gain = float(worth[best] - worth[sizes.index(now)])
        if best or (rows < SMALL_SAMPLE and line - (first - 1) > STRONG_LINE):
            is_roomy = events / EVENTS_PER_COEFFICIENT - others >= SUPPLE_CURVE * first
            best = max(best, is_roomy * (sum(size <= SUPPLE_CURVE * first for size in sizes) - 1))
        covariance = np.zeros_like(evidence.steps)
        for size, weight in zip(sizes[best + 1 :], softmax(worth / 2)[best + 1 :], strict=True):
            covariance += weight * evidence.squared_error(sizes[best], size)
        error = FormError(term.given + term.parameters, covariance, may_bend and not best)
        return Choice(sizes[best], gain, error)

    def settle(self, terms: Sequence[Term]) -> dict[int, FormError]:
        """Resize each term in turn, the most promising first. Returns the form error of each curve."""
        choices, has_changed = {term: self.choose(term) for term in terms}, False
        for term in sorted(terms, key=lambda term: -choices[term].gain):
            if has_changed:
                choices[term] = self.choose(term)
            own = self._places(term.parameters)
            if choices[term].size != self.held[own].sum():
                self.held[own] = np.arange(len(own)) < choices[term].size
                self._invert()
                has_changed = True
        errors = {term.curve_of: choice.error for term, choice in choices.items()}
        return {j: error for j, error in errors.items() if j is not None and error is not None}

    def refit(self) -> RegressionFit:
        """The fit of what is now held. It is the old one if nothing has changed."""
        parameters = [parameter for parameter, held in zip(self.parameters, self.held, strict=True) if held]
        if parameters == self.fit.parameters:
            return self.fit
        start = self.fit.start_for(parameters)
        return RegressionFit(self.fit.likelihood, parameters, self.matrix[:, self.held], start)
