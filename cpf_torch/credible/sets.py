"""From single effects to the sets that are reported, and each column's inclusion probability."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from cpf_torch.credible.candidates import Candidates
from cpf_torch.credible.confirmation import chi_square_left
from cpf_torch.credible.single_effects import MOST_EFFECTS, SingleEffects, fit_single_effects
from cpf_torch.credible.working_model import Regression

COVERAGE = 0.95
LEAST_CORRELATION = 0.5  # SuSiE's rule. A set with a weaker pair is a loose module
CLEAR_BAYES_FACTOR = 100.0  # "decisive" on Jeffreys's scale. A loose module needs as much
TIE = 1e-3  # of a probability: copies of a column differ by rounding, and enter a set together
MOST_COMPARED = 1000  # leading columns, of a set whose least correlation is sought


@dataclass(eq=False)
class Found:
    """One credible set."""

    places: np.ndarray  # among the candidates, the likeliest first
    log_bayes_factor: float
    least_correlation: float
    effects: list[int] = field(default_factory=list)  # that lie on it: a strong curve may take several


@dataclass(frozen=True, eq=False)
class Sets:
    columns: np.ndarray  # (p,) the place in X of each candidate
    inclusion: np.ndarray  # (p,)
    found: list[Found]  # the strongest first
    is_full: bool  # whether there may be more effects than were sought


def credible_sets(regression: Regression, advance: Callable[[int], object] = int) -> Sets:
    candidates = Candidates(regression.inputs)
    effects = fit_single_effects(regression, candidates, advance)
    probabilities = effects.probabilities.cpu().numpy()
    if not np.isfinite(probabilities).all():
        raise FloatingPointError("the fit did not stay finite")
    proposed = _proposed(probabilities, effects.log_bayes_factors.cpu().numpy(), candidates)
    found = _confirmed(proposed, effects, candidates)
    explained_away = [effect for each in proposed if each not in found for effect in each.effects]
    inclusion = 1 - np.prod(1 - np.delete(probabilities, explained_away, 0), axis=0)
    is_full = len(probabilities) > MOST_EFFECTS and probabilities[-1].sum() > COVERAGE
    return Sets(candidates.columns, inclusion.clip(0, 1), found, bool(is_full))


def covering(probabilities: np.ndarray) -> np.ndarray:
    """The fewest places whose probabilities reach the coverage, the likeliest first; none if all fall short."""
    order = np.argsort(-probabilities, kind="stable")
    last = np.searchsorted(probabilities[order].cumsum(), COVERAGE)
    if last == len(order):
        return order[:0]
    return order[probabilities[order] >= (1 - TIE) * probabilities[order[last]]]


def _proposed(probabilities: np.ndarray, log_bayes_factors: np.ndarray, candidates: Candidates) -> list[Found]:
    proposed: list[Found] = []
    for effect in np.argsort(-log_bayes_factors[:-1], kind="stable").tolist():
        if not len(places := covering(probabilities[effect])):
            continue
        if same := [each for each in proposed if places[0] in each.places or each.places[0] in places]:
            same[0].effects.append(effect)
            continue
        evidence, correlation = float(log_bayes_factors[effect]), least_correlation(candidates, places)
        if correlation >= LEAST_CORRELATION or evidence >= math.log(CLEAR_BAYES_FACTOR):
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


def _confirmed(proposed: list[Found], effects: SingleEffects, candidates: Candidates) -> list[Found]:
    """The weakest is judged first, so that a stand-in is gone before it can explain a true effect away."""
    model, values, kept = effects.model, effects.values.clone(), list(proposed)
    inputs = candidates.inputs
    given = torch.from_numpy(np.flatnonzero(inputs.group < 0)).to(values.device)
    for each in reversed(proposed):
        others = [other for other in kept if other is not each]
        effect = values[each.effects].sum(0)
        residual = model.response - model.whiten(values.sum(0) - effect)
        rivals = torch.cat([candidates.inputs_of([other.places[0] for other in others]), given])
        fitted = values[[number for other in others for number in other.effects]]
        left = chi_square_left(model, effect, residual, fitted, rivals)
        if left < _break_even(effects, each.effects[0]):
            kept.remove(each)
            values[each.effects] = 0
    return kept


def _break_even(effects: SingleEffects, effect: int) -> float:
    """The chi-square at which its Bayes factor would be 1: the price of the search for its column and shape."""
    model = effects.model
    column: Tensor = model.whiten(effects.values[effect]).double()
    residual = model.response - model.whiten(effects.values.sum(0)) + column
    chi_square = (residual * column).sum().square() / column.square().sum()
    return float(chi_square - 2 * effects.log_bayes_factors[effect])
