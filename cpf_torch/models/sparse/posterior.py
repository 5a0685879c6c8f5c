"""The posterior over a working set of terms, under the log likelihood score . b - b . information . b / 2.

The fit is a sum of single effects (Wang, Sarkar, Carbonetto and Stephens, 2020, A simple new approach to
variable selection in regression, JRSS B 82, 1273-1300). Each effect is one term, or none, and is updated given
the others (their iterative Bayesian stepwise selection), so correlated terms share an effect by their
posterior inclusion probabilities.

A clear effect is their single effect, and may be any term. Many such effects would all spread over the same
weak terms and fit none of them fully. So each set of closely correlated terms has a faint effect of its own,
which for a set of one is a spike-and-slab prior.

The updates are thousands of tiny steps, which NumPy takes several times faster than torch.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cpf_torch.models.sparse.evidence import Evidence

CLEAR_ODDS = 30.0  # posterior odds that an effect is some term and not none: "very strong" to Jeffreys
# A faint effect has tens of times a clear one's prior odds, so at these it would surely pass as clear.
SURE_ODDS = 100 * CLEAR_ODDS
MAX_CLEAR_EFFECTS = 200  # it bounds the time of a sweep. Any further effects are fitted as faint ones
CLOSE_CORRELATION = 0.8  # above it, two terms with an effect each would fit one signal twice
LEAST_LOG_PROBABILITY = -30.0  # far smaller ones would be subnormal numbers, which are slow
NEGLIGIBLE = 1e-7  # a term's share of a clear effect. Without such terms, the effect has few coefficients

# For each family of terms (curves, then any products), a value for each term, shape and size.
ByFamily = list[Tensor]


class _Set(NamedTuple):
    family: int
    terms: np.ndarray
    coefficients: np.ndarray
    evidence: Evidence
    information: np.ndarray  # its rows


class Posterior:
    """`effects` is (1 + L, outputs, coefficients): the sum of the faint effects, then each clear one.

    All tensors are on the CPU.
    """

    def __init__(self, effects: Tensor, score: Tensor, information: Tensor, evidence: list[Evidence]) -> None:
        self.faint, *self.clear = effects.numpy().copy()
        self.score, self.information = score.numpy(), information.numpy()
        self.evidence = [own.in_numpy() for own in evidence]
        self.starts = np.cumsum([0, *(own.width for own in evidence)])
        self.sets = []
        scores = self._by_family(self._unexplained(self.effects.numpy()[1:].sum(0)))
        for family, (own, part) in enumerate(zip(self.evidence, scores, strict=True)):
            strength = torch.from_numpy(own.log_bayes_factors(own.rotate(part))).flatten(1).logsumexp(1)
            places = np.arange(*self.starts[family : family + 2]).reshape(own.shape[1], -1)
            lines = self.information[:, places[:, :1], places[:, 0]].sum(0)
            for terms in _correlated_sets(lines, strength.numpy()):
                chosen = places[terms].ravel()
                self.sets.append(_Set(family, terms, chosen, own.of(terms), self.information[:, chosen]))

    @property
    def effects(self) -> Tensor:
        return torch.from_numpy(np.stack([self.faint, *self.clear]))

    def _unexplained(self, coefficients: np.ndarray) -> np.ndarray:
        return self.score - (coefficients[:, None] @ self.information)[:, 0]

    def _explained(self, effect: np.ndarray) -> np.ndarray:
        """The information times an effect that has few coefficients."""
        used = np.flatnonzero(effect.any(0))
        return (effect[:, None, used] @ self.information[:, used])[:, 0]

    def _by_family(self, score: np.ndarray) -> list[np.ndarray]:
        return np.split(score, self.starts[1:-1], axis=1)

    def update_clear(self, log_priors: ByFamily) -> ByFamily:
        """The expected numbers of clear effects. Those in doubt are dropped, and new ones are added."""
        priors = [log_prior.numpy() for log_prior in log_priors]
        counts = [np.zeros_like(log_prior) for log_prior in priors]
        score = self._unexplained(np.sum([self.faint, *self.clear], axis=0))
        waiting, self.clear = self.clear, []
        while len(self.clear) < MAX_CLEAR_EFFECTS:
            is_new = not waiting
            if waiting:
                score += self._explained(waiting.pop(0))
            rotated, probabilities, log_odds = _single_effect(self.evidence, self._by_family(score), priors)
            if log_odds >= math.log(CLEAR_ODDS):
                counts = [count + own for count, own in zip(counts, probabilities, strict=True)]
                parts = zip(self.evidence, rotated, probabilities, strict=True)
                self.clear.append(np.concatenate([_sparse_mean(*part) for part in parts], axis=1))
                score -= self._explained(self.clear[-1])
            elif is_new:
                break
        return [torch.from_numpy(count) for count in counts]

    def update_faint(self, log_odds: ByFamily) -> ByFamily:
        """The probabilities of faint effects, given their prior odds."""
        priors = [odds.numpy() for odds in log_odds]
        counts = [np.zeros_like(odds) for odds in priors]
        score = self._unexplained(sum(self.clear, np.zeros_like(self.faint)))
        for family, terms, coefficients, evidence, information in self.sets:
            self.faint[:, coefficients] = 0
            own = score[:, coefficients] - (information @ self.faint[..., None])[..., 0]
            (rotated,), (probability,), found = _single_effect([evidence], [own], [priors[family][terms]])
            counts[family][terms] = probability
            effect = evidence.posterior_mean(rotated, probability)
            if len(terms) > 1 and found >= math.log(SURE_ODDS):
                # As a faint effect, it would shut the set's other terms out.
                self.clear.append(np.zeros_like(self.faint))
                self.clear[-1][:, coefficients] = effect
                score -= self._explained(self.clear[-1])
            else:
                self.faint[:, coefficients] = effect
        return [torch.from_numpy(count) for count in counts]


def _single_effect(
    evidence: list[Evidence], scores: Sequence[np.ndarray], log_priors: list[np.ndarray]
) -> tuple[list[np.ndarray], list[np.ndarray], float]:
    """One effect's rotated scores, the probabilities of its terms, and the log odds that it is any."""
    rotated = [own.rotate(score) for own, score in zip(evidence, scores, strict=True)]
    log_odds = [
        own.log_bayes_factors(score) + log_prior
        for own, score, log_prior in zip(evidence, rotated, log_priors, strict=True)
    ]
    largest = max(float(odds.max()) for odds in log_odds)
    relative = [np.exp(np.maximum(odds - largest, LEAST_LOG_PROBABILITY)) for odds in log_odds]
    log_total = largest + math.log(sum(float(odds.sum()) for odds in relative))
    normaliser = float(np.logaddexp(0, log_total))  # its zero is the log odds of "no term"
    scale = math.exp(max(largest - normaliser, LEAST_LOG_PROBABILITY))
    return rotated, [scale * odds for odds in relative], log_total


def _sparse_mean(evidence: Evidence, rotated: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """`Evidence.posterior_mean`, with zeros for the terms of negligible probability."""
    outputs, count, _, size = evidence.shape
    terms = np.flatnonzero(probability.reshape(count, -1).sum(1) > NEGLIGIBLE)
    mean = np.zeros((outputs, count, size), dtype=rotated.dtype)
    likely = evidence.of(terms).posterior_mean(rotated[:, terms], probability[terms])
    mean[:, terms] = likely.reshape(outputs, len(terms), size)
    return mean.reshape(outputs, -1)


def _correlated_sets(covariance: np.ndarray, strength: np.ndarray) -> Iterator[np.ndarray]:
    """The strongest term that is in no set yet starts one, with the free terms that are close to it."""
    variance = covariance.diagonal().astype(np.float64)
    close = np.square(covariance, dtype=np.float64) > CLOSE_CORRELATION**2 * variance * variance[:, None]
    np.fill_diagonal(close, True)
    free = np.ones(len(close), dtype=bool)
    for term in np.argsort(-strength, kind="stable"):
        if free[term]:
            yield np.flatnonzero(close[term] & free)
            free &= ~close[term]
