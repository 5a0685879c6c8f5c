"""The order of the steps in a search for modifiers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cpf_torch._utils.spelling import option
from cpf_torch._utils.text import in_words
from cpf_torch.errors import InputError
from cpf_torch.modifiers import subgroups
from cpf_torch.modifiers.allowances import Allowances
from cpf_torch.modifiers.functions import FeatureFunctions
from cpf_torch.modifiers.interactions import InteractionTests
from cpf_torch.modifiers.result import Modifiers
from cpf_torch.modifiers.trial import Trial, as_trial
from cpf_torch.pipeline.problem import prepare
from cpf_torch.pipeline.settings import Settings

SHOWN = 8  # features get subgroups, or more if more are selected
LEAST_EVENTS = 30


def read_trial(
    X: Any, y: Any, treatment: Any, reference: Any, options: dict[str, Any]
) -> tuple[Trial, list[str]]:
    """The trial, and the warnings about its table. `options` are those that `select` has too."""
    if not isinstance(treatment, str | int | np.integer) or isinstance(treatment, bool):
        raise InputError(
            f"{option('treatment')} takes the name of one column of X, or its position in an array."
        )
    if reference is not None and not isinstance(reference, Mapping):
        reference = {treatment: reference}
    settings = Settings(
        **options, treatment=treatment, reference=reference, method="crt", device="cpu", progress=False
    )
    problem = prepare(X, y, settings, log_skewed=False)
    return as_trial(problem), problem.warnings


def run_tests(trial: Trial) -> InteractionTests:
    events, word = trial.outcome.information_count()
    if events < LEAST_EVENTS:
        raise InputError(
            f"There are {events} {word}, and a search for modifiers needs at least {LEAST_EVENTS}."
        )
    functions = FeatureFunctions(
        trial.values, trial.missing, [bool(column.levels) for column in trial.columns]
    )
    if not len(functions.tested(np.flatnonzero(trial.is_tested))):
        raise InputError("No feature varies in enough rows to be tested.")
    return InteractionTests(Allowances(trial, functions))


def _notices(trial: Trial, tests: InteractionTests) -> list[str]:
    notices, outcome = list(trial.notices), trial.outcome
    names = np.array([column.name for column in trial.columns], dtype=object)
    if untested := names[trial.is_tested & np.isnan(tests.given_others)].tolist():
        notices.append(f"Not tested, as too rare, or as other columns determine them: {in_words(untested)}.")
    if outcome.logged():
        notices.append(
            "The outcome is very skewed. If the treatment multiplies it, every feature that predicts it modifies "
            "the difference. Give its logarithm to search for modifiers of the ratio."
        )
    return notices


def find_modifiers(X: Any, y: Any, treatment: Any, reference: Any, options: dict[str, Any]) -> Modifiers:
    trial, cautions = read_trial(X, y, treatment, reference, options)
    tests, outcome = run_tests(trial), trial.outcome
    allowances, tested = tests.allowances, np.flatnonzero(trial.is_tested)
    record = Modifiers(
        outcome=outcome.title,
        description=outcome.summary(),
        rows=len(outcome),
        treatment=trial.treatment,
        arms=trial.arms,
        measure=outcome.measure,
        fdr=float(options["fdr"]),
        features=[trial.columns[j].name for j in tested],
        conditional_p_values=tests.given_others[tested].tolist(),
        marginal_p_values=tests.alone[tested].tolist(),
        is_prognostic=allowances.is_prognostic[tested].tolist(),
        effects=subgroups.effects(allowances, None, {subgroups.EVERYONE: np.ones(len(outcome), dtype=bool)}),
        adjusted_for=allowances.names(allowances.terms),
        confounders=allowances.confounders if allowances.is_dependent else [],
        notes=tests.fitted_outcome.notes(),
        notices=_notices(trial, tests),
        warnings=cautions + allowances.warnings,
    )
    # Near-copies hide each other, so the rest are ranked by their tests alone.
    is_selected = record.q_values <= record.fdr
    ranked = tested[
        np.lexsort([np.where(is_selected, tests.given_others[tested], tests.alone[tested]), ~is_selected])
    ]
    effects = list(record.effects)
    for j in ranked[: max(SHOWN, is_selected.sum())]:
        effects += subgroups.effects(allowances, trial.columns[j].name, subgroups.split(trial, j))
    return replace(record, effects=effects)
