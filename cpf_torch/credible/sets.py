"""From single effects to the sets that are reported, and each column's inclusion probability."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from cpf_torch.credible.candidates import Candidates
from cpf_torch.credible.confirmation import is_misfit, survives
from cpf_torch.credible.single_effects import MOST_EFFECTS, SingleEffects, fit_single_effects
from cpf_torch.credible.working_model import FittedTable
from cpf_torch.results.inclusion import COVERAGE, LEAST_CORRELATION, is_loose
from cpf_torch.significance.gaps import Allowance, Gaps

CLEAR_BAYES_FACTOR = 100.0  # "decisive" on Jeffreys's scale. A loose module needs as much
TIE = 1e-3  # of a probability: copies of a column differ by rounding, and enter a set together
RUNNERS_UP = 4  # columns that may be added to a set
MOST_COMPARED = 1000  # leading columns, of a set whose least correlation is sought


@dataclass(eq=False)
class Found:
    """One credible set."""

    places: np.ndarray  # among the candidates, the likeliest first
    log_bayes_factor: float
    least_correlation: float
    effects: list[int] = field(default_factory=list)  # that lie on it: a strong curve may take several
    is_widened: bool = False  # by columns that a flexible fit cannot tell from the leading one


@dataclass(frozen=True, eq=False)
class Sets:
    columns: np.ndarray  # (p,) the place in X of each candidate
    inclusion: np.ndarray  # (p,)
    found: list[Found]  # the strongest first
    is_full: bool  # whether there may be more effects than were sought


def credible_sets(
    table: FittedTable, advance: Callable[[int], object] = int, gaps: Gaps | None = None
) -> Sets:
    """With `gaps`, a set must also be more than a stand-in for missing values."""
    candidates = Candidates(table.inputs)
    effects = fit_single_effects(table, candidates, advance)
    probabilities = effects.probabilities.cpu().numpy()
    if not np.isfinite(probabilities).all():
        raise FloatingPointError("the fit did not stay finite")
    proposed = _proposed(probabilities, effects.log_bayes_factors.cpu().numpy(), candidates)
    found = _Review(proposed, effects, candidates, gaps).run()
    for each in found:
        if each.is_widened:  # its weights are not to be trusted
            probabilities[each.effects] = 0
            probabilities[each.effects[0], each.places] = 1 / len(each.places)
    explained_away = [effect for each in proposed if each not in found for effect in each.effects]
    if gaps is not None:
        explained_away += _unconfirmed_stand_ins(probabilities, found, candidates, gaps)
    inclusion = 1 - np.prod(1 - np.delete(probabilities, explained_away, 0), axis=0)
    is_full = len(probabilities) > MOST_EFFECTS and probabilities[-1].sum() > COVERAGE
    return Sets(candidates.columns, inclusion.clip(0, 1), found, bool(is_full))


def _unconfirmed_stand_ins(
    probabilities: np.ndarray, found: list[Found], candidates: Candidates, gaps: Gaps
) -> list[int]:
    """The effects whose likeliest column is in no set, and may owe its evidence to another's gaps."""
    confirmed = {place for each in found for place in each.places}
    leads = {effect: lead for effect, lead in enumerate(probabilities.argmax(1)) if lead not in confirmed}
    return [
        effect
        for effect, lead in leads.items()
        if gaps.allowance(candidates.inputs_of([lead])[None]).lenders.any()
    ]


def covering(probabilities: np.ndarray) -> np.ndarray:
    """The fewest places whose probabilities reach the coverage, the likeliest first; none if all fall short."""
    order = np.argsort(-probabilities, kind="stable")
    last = np.searchsorted(probabilities[order].cumsum(), COVERAGE)
    if last == len(order):
        return order[:0]
    return order[probabilities[order] >= (1 - TIE) * probabilities[order[last]]]


def _proposed(
    probabilities: np.ndarray, log_bayes_factors: np.ndarray, candidates: Candidates
) -> list[Found]:
    proposed: list[Found] = []
    for effect in np.argsort(-log_bayes_factors[:-1], kind="stable").tolist():
        if not len(places := covering(probabilities[effect])):
            continue
        if same := [each for each in proposed if places[0] in each.places or each.places[0] in places]:
            same[0].effects.append(effect)
            continue
        evidence, correlation = float(log_bayes_factors[effect]), least_correlation(candidates, places)
        if not is_loose(len(places), correlation) or evidence >= math.log(CLEAR_BAYES_FACTOR):
            proposed.append(Found(places, evidence, correlation, [effect]))
    return proposed


def least_correlation(candidates: Candidates, places: np.ndarray) -> float:
    """The least absolute correlation of two columns' normal scores. A category counts by its closest level."""
    places = places[:MOST_COMPARED]
    z = candidates.inputs.z[candidates.inputs_of(places)]
    correlations = torch.corrcoef(z).abs().reshape(len(z), len(z)).cpu().numpy()
    starts = candidates.widths[places].cumsum() - candidates.widths[places]
    by_column = np.maximum.reduceat(np.fmax(correlations, 0), starts, 0)
    return 1.0 if len(places) == 1 else min(float(np.maximum.reduceat(by_column, starts, 1).min()), 1.0)


class _Review:
    """Drops or widens the sets that rest on the fit's being a sum of curves, or on filled gaps."""

    def __init__(
        self, proposed: list[Found], effects: SingleEffects, candidates: Candidates, gaps: Gaps | None
    ) -> None:
        self.gaps = gaps
        self.kept, self.candidates, self.model = list(proposed), candidates, effects.model
        self.values, self.log_odds = effects.values.clone(), effects.log_odds
        self.given = torch.from_numpy(np.flatnonzero(candidates.inputs.group < 0)).to(self.values.device)

    def run(self) -> list[Found]:
        self._drop_explained()
        residual = self.model.response - self.model.whiten(self.values.sum(0))
        if self.kept and is_misfit(self.model, residual, self._inputs(self.kept, [])):
            for each in self.kept:
                self._widen(each)
            if any(each.is_widened for each in self.kept):
                self._drop_explained()
        return self.kept

    def _drop_explained(self) -> None:
        """The weakest is judged first, so that a stand-in is gone before it can explain a true effect away."""
        for each in self.kept[::-1]:
            if not self._survives(each, []):
                self.kept.remove(each)
                self.values[each.effects] = 0

    def _widen(self, found: Found) -> None:
        """Where effects act together, a neighbour that carries some of that can outweigh the true column."""
        taken = {*found.places.tolist(), *(each.places[0] for each in self.kept)}
        log_odds = self.log_odds[found.effects[0]]
        ranked = log_odds.topk(min(len(log_odds), len(taken) + RUNNERS_UP)).indices.tolist()
        runners_up = [
            place
            for place in [place for place in ranked if place not in taken][:RUNNERS_UP]
            if least_correlation(self.candidates, np.array([found.places[0], place])) >= LEAST_CORRELATION
        ]
        if runners_up and not self._survives(found, runners_up):
            found.places, found.is_widened = np.append(found.places, runners_up), True
            found.least_correlation = least_correlation(self.candidates, found.places)

    def _survives(self, found: Found, runners_up: list[int]) -> bool:
        others = [other for other in self.kept if other is not found]
        effect = self.values[found.effects].sum(0)
        residual = self.model.response - self.model.whiten(self.values.sum(0) - effect)
        fitted = self.values[[number for other in others for number in other.effects]]
        added = [place for other in others if other.is_widened for place in other.places[-RUNNERS_UP:]]
        added = [place for place in added if place not in found.places]
        rivals = self._inputs(others, runners_up, added)
        return survives(self.model, effect, residual, fitted, rivals, self._allowance(found))

    def _allowance(self, found: Found) -> Allowance | None:
        """That of the leading column. Standing in for another member is no fault."""
        if self.gaps is None:
            return None
        lead, members = self.candidates.inputs_of(found.places[:1]), self.candidates.inputs_of(found.places)
        return self.gaps.allowance(lead[None], members[None])

    def _inputs(self, sets: list[Found], first: list[int], last: Sequence[int] = ()) -> Tensor:
        """Of the leading columns of `sets`, of some more candidates, and of the adjustment covariates."""
        places = dict.fromkeys([*first, *(each.places[0] for each in sets), *last])
        return torch.cat([self.candidates.inputs_of(list(places)), self.given])
