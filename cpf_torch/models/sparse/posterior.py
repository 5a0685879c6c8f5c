"""The posterior over a working set of terms, under the log likelihood score . b - b . information . b / 2.

The fit is a sum of single effects (Wang, Sarkar, Carbonetto and Stephens). Each effect is one term, or none,
and is updated given the others, so correlated terms share an effect by their probabilities.

A clear effect may be any term. Many such effects would all spread over the same faint terms and fit none of
them fully, so each set of closely correlated terms has a faint effect of its own.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cpf_torch.models.sparse.evidence import Evidence

CLEAR_ODDS = 30.0  # that an effect is some term and not none
SURE_ODDS = 3000.0  # at which a faint effect, whose prior is more generous, counts as clear
MAX_CLEAR_EFFECTS = 200
CLOSE_CORRELATION = 0.8

# For each family of terms (curves, then any products), a value for each term, shape and size.
ByFamily = list[Tensor]


class _Set(NamedTuple):
    family: int
    terms: Tensor
    coefficients: Tensor
    evidence: Evidence
    information: Tensor  # its rows


class Posterior:
    """`effects` is (1 + L, outputs, coefficients): the sum of the faint effects, then each clear one."""

    def __init__(self, effects: Tensor, score: Tensor, information: Tensor, evidence: list[Evidence]) -> None:
        self.faint, self.clear = effects[0].clone(), effects[1:]
        self.score, self.information, self.evidence = score, information, evidence
        self.sets, start = [], 0
        for family, (own, part) in enumerate(zip(evidence, self._by_family(self.clear.sum(0)), strict=True)):
            strength = own.log_bayes_factors(own.rotate(part)).flatten(1).logsumexp(1)
            places = torch.arange(start, start + own.width, device=score.device).view(own.shape[1], -1)
            for terms in _correlated_sets(information[:, places[:, :1], places[:, 0]].sum(0), strength):
                chosen = places[terms].flatten()
                self.sets.append(_Set(family, terms, chosen, own.of(terms), information[:, chosen]))
            start += own.width

    @property
    def effects(self) -> Tensor:
        return torch.cat([self.faint[None], self.clear])

    def _unexplained(self, coefficients: Tensor) -> Tensor:
        return self.score - (coefficients[:, None] @ self.information)[:, 0]

    def _by_family(self, coefficients: Tensor) -> Sequence[Tensor]:
        return self._unexplained(coefficients).split([evidence.width for evidence in self.evidence], 1)

    def update_clear(self, log_priors: ByFamily) -> ByFamily:
        """The expected numbers of clear effects. Those in doubt are dropped, and new ones are added."""
        counts = [torch.zeros_like(log_prior) for log_prior in log_priors]
        total, waiting, updated = self.effects.sum(0), list(self.clear), self.clear[:0]
        while len(updated) < MAX_CLEAR_EFFECTS:
            is_new = not waiting
            if waiting:
                total = total - waiting.pop(0)
            effect, probabilities, log_odds = _single_effect(
                self.evidence, self._by_family(total), log_priors
            )
            if log_odds >= math.log(CLEAR_ODDS):
                counts = [count + own for count, own in zip(counts, probabilities, strict=True)]
                total, updated = total + effect, torch.cat([updated, effect[None]])
            elif is_new:
                break
        self.clear = updated
        return counts

    def update_faint(self, log_odds: ByFamily) -> ByFamily:
        """The probabilities of faint effects, given their prior odds."""
        counts, score = [torch.zeros_like(odds) for odds in log_odds], self._unexplained(self.clear.sum(0))
        for family, terms, coefficients, evidence, information in self.sets:
            self.faint[:, coefficients] = 0
            own = score[:, coefficients] - (information @ self.faint[..., None])[..., 0]
            effect, (probability,), found = _single_effect([evidence], [own], [log_odds[family][terms]])
            counts[family][terms] = probability
            if len(terms) > 1 and found >= math.log(SURE_ODDS):
                # As a faint effect, it would shut the set's other terms out.
                clear = torch.zeros_like(self.faint).index_copy_(1, coefficients, effect)
                self.clear = torch.cat([self.clear, clear[None]])
                score = self._unexplained(self.clear.sum(0))
            else:
                self.faint[:, coefficients] = effect
        return counts


def _single_effect(
    evidence: list[Evidence], scores: Sequence[Tensor], log_priors: ByFamily
) -> tuple[Tensor, ByFamily, Tensor]:
    """One effect's posterior mean, the probabilities of its terms, and the log odds that it is any."""
    rotated = [own.rotate(score) for own, score in zip(evidence, scores, strict=True)]
    log_odds = [
        own.log_bayes_factors(score) + log_prior
        for own, score, log_prior in zip(evidence, rotated, log_priors, strict=True)
    ]
    log_total = torch.cat([odds.flatten() for odds in log_odds]).logsumexp(0)
    normaliser = torch.nn.functional.softplus(log_total)  # its one is the weight of "no term"
    probabilities = [(odds - normaliser).clamp(min=-30).exp() for odds in log_odds]
    means = [own.posterior_mean(*parts) for own, *parts in zip(evidence, rotated, probabilities, strict=True)]
    return torch.cat(means, dim=1), probabilities, log_total


def _correlated_sets(covariance: Tensor, strength: Tensor) -> Iterator[Tensor]:
    """The strongest term that is in no set yet starts one, with the free terms that are close to it."""
    variance = covariance.diagonal()
    close = covariance.square() > CLOSE_CORRELATION**2 * variance * variance[:, None]
    free = torch.ones_like(close.fill_diagonal_(True)[0])
    for term in strength.argsort(descending=True, stable=True).tolist():
        if free[term]:
            yield (close[term] & free).nonzero()[:, 0]
            free &= ~close[term]
