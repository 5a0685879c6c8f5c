"""The sum of single effects of Wang, Sarkar, Carbonetto and Stephens (2020), for curves and any likelihood.

Each effect lies on one column, or is absent. It is fitted to what the others leave, and its weights over the
columns are their normalised Bayes factors. The fit runs on a shortlist of columns. A pass over the whole table
then gives every column its weight, and shows whether the shortlist missed anything.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus, threshold

from cpf_torch.credible.candidates import CHUNK_ENTRIES, N_FUNCTIONS, CandidateBlock, Candidates, Weighed
from cpf_torch.credible.working_model import FittedTable, WorkingModel

MOST_EFFECTS = 30
LOG_PRIOR_ODDS = math.log(
    4
)  # that an effect is present. SuSiE takes that as certain, which narrow tables belie
TRIALS = 2  # effects that are tried beyond those with evidence, since two may hide each other
MOST_PASSES = 6  # over the whole table
MOST_STEPS, SWEEPS = 12, 2  # working models for one shortlist, and updates of every effect in each
SHARES = 0.35, 1.5  # the limits of a true log Bayes factor, over that of least squares
NEAR_BEST = 0.7  # of the largest log Bayes factor. Columns above it are corrected alike
TOLERANCE = 0.3  # of a step's squared length, in standard errors
LONGEST_STEP = 1.0  # of any row's eta. Full Newton steps on a hazard or a rate can diverge
# A pass costs about as much as a fit to a fiftieth of the columns.
LEAST_SHORTLIST, SHORTLIST_SHARE, SHORTLIST_ENTRIES = 200, 0.02, 2**25


@dataclass(frozen=True, eq=False)
class SingleEffects:
    """L effects. The last is a spare: the best that could be added, which the fit leaves out."""

    model: WorkingModel
    values: Tensor  # (L, C, N): the posterior mean of each
    log_odds: Tensor  # (L, p): the log of its Bayes factor on each column, over p

    @property
    def log_bayes_factors(self) -> Tensor:
        return self.log_odds.logsumexp(1)

    @property
    def probabilities(self) -> Tensor:
        """(L, p): that each effect is present, and lies on each column."""
        return (self.log_odds - _log_total(self.log_bayes_factors)[:, None]).exp()


def _log_total(log_bayes_factor: Tensor) -> Tensor:
    """What turns an effect's odds into probabilities: their sum, with those of its being absent."""
    return softplus(log_bayes_factor + LOG_PRIOR_ODDS) - LOG_PRIOR_ODDS


def fit_single_effects(
    table: FittedTable, candidates: Candidates, advance: Callable[[int], object] = int
) -> SingleEffects:
    """`advance` is told of the columns that each pass has done."""
    model, values = null_model(table), table.no_fit()[None][:0]
    affordable = max(SHORTLIST_ENTRIES // (table.inputs.rows * (N_FUNCTIONS + 1)), 2 * MOST_EFFECTS)
    size = min(max(LEAST_SHORTLIST, int(SHORTLIST_SHARE * len(candidates))), affordable)
    found = None if len(candidates) <= size else _whole_pass(candidates, model, values, advance)
    for _ in range(MOST_PASSES):
        shortlist = np.arange(len(candidates)) if found is None else _shortlist(found, size)
        model, values = _fit_shortlist(list(candidates.blocks(shortlist)), len(candidates), model, values)
        found = _whole_pass(candidates, model, values, advance)
        leads = found.log_odds.argmax(1)[found.log_bayes_factors > 0]
        if np.isin(leads.cpu().numpy(), shortlist).all():
            break
    assert found is not None
    return found


def null_model(table: FittedTable) -> WorkingModel:
    """Around a fit of the adjustment covariates alone."""
    model = WorkingModel(table, table.no_fit())
    return _fit_shortlist([], 0, model, model.fit[None][:0])[0] if len(table.given) > 1 else model


def _shortlist(found: SingleEffects, size: int) -> np.ndarray:
    """The columns that the fitted effects may lie on, and then those that would add most."""
    fitted, spare = found.probabilities[:-1].sum(0), found.log_odds[-1]
    places = torch.arange(len(spare), device=spare.device)
    kept = fitted.topk(size // 2).indices
    is_kept = torch.isin(places, kept) & (fitted > 0.1 / size)  # the rest hold under a twentieth of an effect
    return spare.masked_fill(is_kept, math.inf).topk(size).indices.sort().values.cpu().numpy()


def _whole_pass(
    candidates: Candidates, model: WorkingModel, values: Tensor, advance: Callable[[int], object]
) -> SingleEffects:
    values = torch.cat([values, torch.zeros_like(model.fit)[None]])
    whitened = model.whiten(values)
    residuals = model.response - whitened.sum(0) + whitened  # (L, C, N)
    places, parts = [], []
    for block in candidates.blocks(np.arange(len(candidates)), CHUNK_ENTRIES):
        weighed = Weighed(block, model)
        by_effect = [weighed.log_odds(scores)[0] for scores in residuals @ weighed.columns.T]
        parts.append(torch.stack(by_effect).logsumexp((2, 3)))
        places.append(block.places)
        advance(len(block.places))
    order = torch.from_numpy(np.concatenate(places).argsort()).to(values.device)
    by_column = torch.cat(parts, 1)[:, order]
    for effect, log_bayes_factors in zip(values[:-1], by_column, strict=False):
        log_bayes_factors += _correction(model, effect, log_bayes_factors)
    return SingleEffects(model, values, by_column - math.log(len(candidates)))


def _correction(model: WorkingModel, effect: Tensor, log_bayes_factors: Tensor) -> Tensor:
    """(p,): what the true likelihood adds to each column's log Bayes factor.

    Least squares is right near the fit, where the best columns are compared, but not as far away as no effect.
    It overrates a few rows with early events or large counts, and underrates rows that a logit fits well.
    """
    best = log_bayes_factors.max().clamp(min=1)
    excess = model.share_of_quadratic(effect).clamp(*SHARES) - 1
    return excess * best * (log_bayes_factors / (NEAR_BEST * best)).clamp(0, 1)


def _fit_shortlist(
    blocks: list[CandidateBlock], count: int, model: WorkingModel, values: Tensor
) -> tuple[WorkingModel, Tensor]:
    """The working model and the effects (L, C, N), from those given. There are `count` candidates in all."""
    table = model.table
    for number in range(MOST_STEPS):
        parameters = float(len(table.given))
        if blocks:
            values, used = _Sweeps(blocks, count, model).run(values, explore=number < 2)
            parameters += used
        step = model.with_given(values.sum(0)) - model.fit
        if not table.outcome.is_least_squares:
            step = step.clamp(-LONGEST_STEP, LONGEST_STEP)
        length = (
            float(model.whiten(step).square().sum()) if blocks else float((step * model.root).square().sum())
        )
        model = WorkingModel(table, model.fit + step, parameters)
        if length < TOLERANCE * max(1, len(values)):
            break
    return model, values


@dataclass(frozen=True, eq=False)
class _Effect:
    whitened: Tensor  # (C, N)
    coefficients: list[Tensor]  # (C, M K) for each block
    log_bayes_factor: Tensor
    parameters: Tensor


class _Sweeps:
    """Iterative Bayesian stepwise selection, within one working model."""

    def __init__(self, blocks: list[CandidateBlock], count: int, model: WorkingModel) -> None:
        self.blocks, self.model, self.log_count = blocks, model, math.log(count)
        self.weighed = [Weighed(block, model) for block in blocks]

    def run(self, values: Tensor, *, explore: bool) -> tuple[Tensor, float]:
        """The effects (L, C, N) that have evidence, and their degrees of freedom.

        With `explore`, new effects start wholly on their best columns. One that starts spread over two signals
        takes half of each, and may leave too little for a second effect to grow on.
        """
        whitened = list(self.model.whiten(values))
        residual = self.model.response - sum(whitened)
        failures = 0 if explore else TRIALS
        while failures < TRIALS and len(whitened) < MOST_EFFECTS:
            new = self._single_effect(residual, on_best=True)
            whitened.append(new.whitened)
            residual = residual - new.whitened
            failures += bool(new.log_bayes_factor <= 0)
        for _ in range(SWEEPS):
            effects = []
            for old in whitened:
                effects.append(self._single_effect(residual + old))
                residual = residual + old - effects[-1].whitened
            while len(effects) < MOST_EFFECTS and (new := self._single_effect(residual)).log_bayes_factor > 0:
                effects.append(new)
                residual = residual - new.whitened
            if not effects:
                return values[:0], 0.0
            whitened = [effect.whitened for effect in effects]
        is_present = torch.stack([effect.log_bayes_factor for effect in effects]) > 0
        by_block = zip(
            self.blocks, zip(*(effect.coefficients for effect in effects), strict=True), strict=True
        )
        parts = [
            torch.stack(coefficients) @ block.functions.flatten(0, 1) for block, coefficients in by_block
        ]
        return torch.stack(parts).sum(0)[is_present], float(sum(effect.parameters for effect in effects))

    def _single_effect(self, residual: Tensor, *, on_best: bool = False) -> _Effect:
        found = [each.log_odds(residual @ each.columns.T) for each in self.weighed]
        by_column = [log_odds.logsumexp((1, 2)) for log_odds, _ in found]
        log_bayes_factor = torch.cat(by_column).logsumexp(0) - self.log_count
        log_total = _log_total(log_bayes_factor) + self.log_count
        if on_best:
            best = torch.cat(by_column).max()
            by_column = [own.masked_fill(own < best, -math.inf) for own in by_column]
            log_total = torch.cat(by_column).logsumexp(0)
        whitened, coefficients, parameters = torch.zeros_like(residual), [], torch.zeros_like(log_total)
        for each, (log_odds, rotated), own in zip(self.weighed, found, by_column, strict=True):
            probability = (log_odds - log_total).exp() * own.isfinite()[:, None, None]
            # Smaller probabilities would become subnormal in float32, which is many times slower.
            probability = threshold(probability, 1e-12, 0)
            coefficients.append(each.evidence.posterior_mean(rotated, probability).float())
            whitened.addmm_(coefficients[-1], each.columns)
            parameters += (probability * each.evidence.parameters).sum() / len(residual)
        return _Effect(whitened, coefficients, log_bayes_factor, parameters)
