"""The steps from the columns that were found to a `FinalModel`."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.special import ndtr, ndtri

from cpf_torch._utils.text import counted, in_words
from cpf_torch.errors import TrainingError
from cpf_torch.final_model.adjustment import Adjustment, choose_adjustment
from cpf_torch.final_model.contrasts import Profiles
from cpf_torch.final_model.inputs import Input, Unselected
from cpf_torch.final_model.quadratic import EVENTS_PER_COEFFICIENT
from cpf_torch.final_model.search import Search
from cpf_torch.final_model.sizes import Sizes
from cpf_torch.final_model.terms import own_functions
from cpf_torch.final_model.variables import BasisTable, line_width, truncated
from cpf_torch.outcomes import Outcome
from cpf_torch.outcomes.study_design import FEW_CLUSTERS
from cpf_torch.regression.fit import RegressionFit
from cpf_torch.regression.likelihood import Likelihood
from cpf_torch.regression.parameters import EVERY_OUTPUT, Parameter
from cpf_torch.results.estimates import Coefficient, EffectSize, FinalModel, PredictionRule
from cpf_torch.tables.names import Name

# A feature is borderline unless its evidence is this many standard errors past Bonferroni's bar at 5%.
# Short of that, it might well have been missed, and those that are not missed are the overestimates.
BORDERLINE_LEVEL, BORDERLINE_MARGIN = 0.05, 1.0
NEEDLESS = 0.2  # standard errors. An adjustment that moves no limit so far is left out
MOST_COEFFICIENTS = 2000  # the work grows with their cube


def fit_final_model(
    inputs: Sequence[Input],
    values: np.ndarray,
    outcome: Outcome,
    *,
    searched: int,
    time_varying: Collection[Name] = (),
    times: Sequence[float] = (),
    candidates: Unselected | None = None,
) -> FinalModel:
    """Fit the final model to `values` (N, inputs), in the columns' own units and with NaN in their gaps.

    Args:
        outcome: On the CPU, with the study's design.
        searched: How many features the selection chose from.
        time_varying: The features whose effect is known to change with time.
        times: Where survival or incidence is predicted by default.
        candidates: Further columns that the sizes may be adjusted for. Predictions do not use them.

    Raises:
        TrainingError: If the model cannot be fitted. The message is a clause that says why.
    """
    if outcome.family is None:
        raise TrainingError(f"there is none for an outcome of kind {outcome.kind!r}")
    likelihood = Likelihood(outcome.with_cuts([]))  # `Search` cuts the follow-up only where effects change
    lines = sum(max(1, len(each.levels) - 1) for each in inputs) * len(likelihood.free_outputs)
    if lines > min(MOST_COEFFICIENTS, len(values) - 2):
        raise TrainingError(f"{lines:,} coefficients are too many for {len(values):,} rows")
    is_feature = [each.is_reported for each in inputs]
    slopes = [j for j, each in enumerate(inputs) if each.per is not None]
    own = Search(_table(inputs, values), likelihood, is_feature, searched, slopes)
    own.run([j for j, each in enumerate(inputs) if each.name in time_varying])
    search, adjustment = _adjusted(own, inputs, candidates) if candidates else (own, Adjustment([], []))
    fit, table, names = search.fit, search.table, candidates.names if candidates else []

    sizes = Sizes(Profiles(fit, table), inputs, search.may_bend)
    features, borderline = np.flatnonzero(is_feature).tolist(), _borderline(fit, inputs, searched)
    robust = "robust" if outcome.clusters is None else "cluster-robust"
    return FinalModel(
        features=[inputs[j].name for j in features],
        family=fit.likelihood.outcome.family or outcome.family,
        measure=outcome.measure,
        variance=robust if fit.is_robust else "model-based",
        sizes=[size for j in features for size in sizes.effect_sizes(j, j in borderline)],
        curves=[sizes.curve(j) for j in features],
        interactions=sizes.interactions(is_feature),
        splines=[table.variables[j].name for j in sorted(sizes.curved)],
        time_varying=[inputs[j].name for j in sorted(sizes.timed)],
        notes=_outcome_notes(fit, table, features)
        + _notes(own.fit, table)
        + _repeat_notes(adjustment, names),
        predictor=_predictor(own.fit, own.table, times),
        adjusted_for=[names[j] for j in adjustment.entered],
        unadjusted=_unadjusted(inputs, values, likelihood) if len(table.variables) > 1 else [],
        needless=[names[j] for j in adjustment.needless],
        scored=[names[j] for j in adjustment.scored],
    )


def _table(inputs: Sequence[Input], values: np.ndarray) -> BasisTable:
    return BasisTable.learn([each.name for each in inputs], [each.levels for each in inputs], values)


def _unadjusted(inputs: Sequence[Input], values: np.ndarray, likelihood: Likelihood) -> list[EffectSize]:
    """The sizes of any treatment in a model of its own, which is what a trial usually reports."""
    if not (places := [j for j, each in enumerate(inputs) if each.is_treatment]):
        return []
    alone = [inputs[j] for j in places]
    search = Search(
        _table(alone, values[:, places]), likelihood, [False], 1, [0] * (alone[0].per is not None)
    )
    search.run()
    return Sizes(Profiles(search.fit, search.table), alone, search.may_bend).effect_sizes(0, borderline=False)


def _adjusted(own: Search, inputs: Sequence[Input], candidates: Unselected) -> tuple[Search, Adjustment]:
    """The search with the candidates that there is room for; or as it was, if they spoil or change nothing."""
    widths = [line_width(variable) for variable in own.table.variables]
    lines = [each for j, width in enumerate(widths) for each in own_functions(j, 0, width, [EVERY_OUTPUT])]
    owners = [inputs[each.variables[0]] for each in lines]
    reported = [place for place, each in enumerate(owners) if each.is_reported]
    treatment = [place for place, each in enumerate(owners) if each.is_treatment]
    adjustment = choose_adjustment(own.fit, candidates.pool, own.table.matrix(lines), reported, treatment)
    if not adjustment.entered and not adjustment.scores:
        return own, adjustment
    further, values = candidates.read(adjustment.entered)
    further += [Input("the treatment's score", [], None)] * len(adjustment.scores)
    values = np.column_stack([own.table.values, values, *adjustment.scores])
    try:
        search = own.adjusted(_table([*inputs, *further], values), straight=len(adjustment.scores))
    except TrainingError:
        return own, Adjustment([], [])
    is_spoilt = _open_lines(search.fit, inputs) > _open_lines(own.fit, inputs)
    if is_spoilt:
        return own, Adjustment([], [])
    if not treatment and _are_alike(
        own.fit, search.fit, inputs
    ):  # one model then gives sizes and predictions
        return own, Adjustment([], adjustment.repeating, needless=adjustment.entered)
    return search, adjustment


def _are_alike(fit: RegressionFit, other: RegressionFit, inputs: Sequence[Input]) -> bool:
    """Whether the reported columns have the same terms in both, with next to the same intervals."""
    reported = {j for j, each in enumerate(inputs) if each.is_reported}
    terms, limits = [], []
    for each in (fit, other):
        terms.append(sorted(term for term in each.parameters if reported.intersection(term.variables)))
        places = [each.place[term] for term in terms[-1]]
        errors = np.sqrt(each.covariance.diagonal()[places])
        limits.append(each.coefficients[places] + np.outer([-1, 1], each.critical_value * errors))
    return terms[0] == terms[1] and bool((np.abs(limits[0] - limits[1]) < NEEDLESS * errors).all())


def _open_lines(fit: RegressionFit, inputs: Sequence[Input]) -> int:
    """How many of the reported columns have no estimate at all, as when the outcome is separated."""
    is_open = fit.unidentified(np.eye(len(fit.parameters)))
    estimated = {
        j for each, own in zip(fit.parameters, is_open, strict=True) if not own for j in each.variables
    }
    return sum(each.is_reported and j not in estimated for j, each in enumerate(inputs))


def _repeat_notes(adjustment: Adjustment, names: Sequence[Name]) -> list[str]:
    if not adjustment.repeating:
        return []
    return [
        f"The sizes are not adjusted for {in_words([names[j] for j in adjustment.repeating])}, since each nearly "
        "repeats columns that have a size. Such a size may belong in part to them."
    ]


def _borderline(fit: RegressionFit, inputs: Sequence[Input], searched: int) -> list[int]:
    """The features of the groups whose terms, tested together in the final model, are not clear by a margin."""
    bar = 2 * ndtr(ndtri(BORDERLINE_LEVEL / (2 * searched)) - BORDERLINE_MARGIN)
    by_group: dict[int | None, list[Parameter]] = defaultdict(list)
    for parameter in fit.parameters:
        for group in {inputs[j].group for j in parameter.variables if j < len(inputs)} - {None}:
            by_group[group].append(parameter)
    weak = {group for group, parameters in by_group.items() if fit.p_value(parameters) > bar}
    return [j for j, each in enumerate(inputs) if each.group in weak]


def _outcome_notes(fit: RegressionFit, table: BasisTable, features: Sequence[int]) -> list[str]:
    """What the outcome has to say, with its own parameters as they were fitted."""
    outcome, matrix = fit.likelihood.outcome, torch.from_numpy(fit.matrix)
    lines = {}
    for j in features:
        own = [Parameter(((j, k),)) for k in range(line_width(table.variables[j]))]
        lines[table.variables[j].name] = torch.from_numpy(table.matrix(own))
    return outcome.notes() + outcome.misfit_notes(torch.from_numpy(fit.eta), matrix, lines)


def _notes(fit: RegressionFit, table: BasisTable) -> list[str]:
    notes, likelihood, count = [], fit.likelihood, round(fit.effective_count())
    has_gaps = np.isnan(table.values).any(0)
    if gaps := [variable.name for variable, own in zip(table.variables, has_gaps, strict=True) if own]:
        notes.append(
            f"Missing values of {in_words(gaps)} were replaced by their prediction from the other columns of "
            "the model. The intervals do not allow for the error of that prediction."
        )
    if count * EVENTS_PER_COEFFICIENT > likelihood.events:
        notes.append(
            f"The model has {counted(count, 'coefficient')} for {likelihood.events:,} {likelihood.event_word}. "
            "With so few, its sizes are unstable and its predictions are overfitted."
        )
    if likelihood.outcome.clusters is not None and likelihood.outcome.n_clusters < FEW_CLUSTERS:
        notes.append(f"With only {likelihood.outcome.n_clusters} clusters, the intervals may be too narrow.")
    if fit.unidentified(np.eye(len(fit.parameters))).any():
        notes.append(
            "Some coefficients are infinite or undetermined, because the outcome is separated or columns "
            "repeat each other. Predictions that rest on them are not to be trusted."
        )
    return notes


def _predictor(fit: RegressionFit, table: BasisTable, times: Sequence[float]) -> PredictionRule:
    """The linear predictor, with only the basis functions that it uses."""
    widths = [line_width(variable) for variable in table.variables]
    coefficients = []
    for parameter, value in zip(fit.parameters, fit.coefficients.tolist(), strict=True):
        coefficients.append(Coefficient([list(each) for each in parameter.factors], parameter.output, value))
        for j, k in parameter.factors:
            widths[j] = max(widths[j], k + 1)
    variables = [truncated(*pair) for pair in zip(table.variables, widths, strict=True)]
    link = replace(fit.likelihood.outcome.fitted_link(torch.from_numpy(fit.eta)), times=list(times))
    return PredictionRule(variables, coefficients, fit.likelihood.outputs, **vars(link))
