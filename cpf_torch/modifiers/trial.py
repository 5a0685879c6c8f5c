"""The user's table as a treatment, an outcome and the features that may modify one's effect on the other."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from cpf_torch._utils.spelling import option
from cpf_torch.errors import InputError
from cpf_torch.knockoffs.sampler import ADJUST
from cpf_torch.outcomes import Outcome
from cpf_torch.pipeline.problem import Problem
from cpf_torch.tables.features import Column
from cpf_torch.tables.names import Name

LEAST_ARM_ROWS = 10


@dataclass(frozen=True, eq=False)
class Trial:
    """Randomised or not. Rows whose treatment is unknown are left out."""

    outcome: Outcome
    treatment: Name
    arms: list[str]  # the reference first; empty for a dose
    given: np.ndarray  # (N, effects): the indicator of each arm but the reference, or the dose
    columns: list[Column]
    values: np.ndarray  # (N, columns), with random draws in the gaps
    missing: np.ndarray  # (N, columns)
    is_tested: np.ndarray  # (columns,)
    notices: list[str]

    @property
    def arm(self) -> np.ndarray:
        """Each row's place in `arms`."""
        return (self.given @ np.arange(1, len(self.arms))).astype(int)


def level_labels(column: Column, values: np.ndarray) -> dict[float, str]:
    """The label of each value that occurs, in the order of a report."""
    present = np.unique(values).tolist()
    if not column.levels:
        return {value: f"{value:g}" for value in present}
    return {
        code: column.levels[code] for code in column.order or range(len(column.levels)) if code in present
    }


def _arms(column: Column, values: np.ndarray, reference: float | None) -> tuple[list[str], np.ndarray]:
    if not column.levels and len(np.unique(values)) > 2:
        if reference is not None:
            as_arms = option("categorical", column.name, python=f"types={ {column.name: 'categorical'} }")
            raise InputError(
                f"The treatment {column.name!r} is a dose, with no reference. For arms, give {as_arms}."
            )
        return [], values[:, None]
    labels = level_labels(column, values)
    if len(codes := list(labels)) < 2:
        raise InputError(f"The treatment {column.name!r} is the same in every row.")
    codes.sort(key=lambda code: code != reference)
    indicators = values[:, None] == codes
    if (sizes := indicators.sum(0)).min() < LEAST_ARM_ROWS:
        raise InputError(
            f"The arm {labels[codes[sizes.argmin()]]!r} of {column.name!r} has {sizes.min()} rows, and each needs "
            f"{LEAST_ARM_ROWS}. Merge it with another, or leave it out."
        )
    return [labels[code] for code in codes], indicators[:, 1:].astype(float)


def as_trial(problem: Problem) -> Trial:
    covariates, outcome, notices = problem.covariates, problem.outcome.with_cuts([]), list(problem.notices)
    if outcome.n_outputs > 1 or outcome.family is None:
        raise InputError(
            f"A treatment has no single effect on the {outcome.kind} outcome {outcome.name}, and so no modifiers. "
            "Analyse one class against the rest, or give the classes an order."
        )
    own, values = problem.reporting.treatment, covariates.X.numpy()
    assert own is not None
    treatment = covariates.columns[own].name
    if problem.reporting.references.keys() - {own}:
        raise InputError(
            f"{option('reference')} applies to the treatment alone, since no other column has a size."
        )
    missing = np.zeros(values.shape, dtype=bool) if covariates.missing is None else covariates.missing.numpy()
    rows, others = np.flatnonzero(~missing[:, own]), [j for j in range(values.shape[1]) if j != own]
    if dropped := len(values) - len(rows):
        outcome = outcome.restricted(torch.from_numpy(rows)).with_cuts([])
        notices.append(f"{dropped:,} rows have no treatment, and were dropped.")
    arms, given = _arms(covariates.columns[own], values[rows, own], problem.reporting.references.get(own))
    columns, cells = [covariates.columns[j] for j in others], np.ix_(rows.tolist(), others)
    is_tested = covariates.groups.numpy()[others] != ADJUST
    return Trial(outcome, treatment, arms, given, columns, values[cells], missing[cells], is_tested, notices)


def with_a_baseline_for_each_arm(trial: Trial) -> Outcome:
    """If an effect fades with time, those who fail early would otherwise seem to gain more from it."""
    outcome = trial.outcome
    if not (outcome.is_time_to_event and trial.arms):
        return outcome
    strata = torch.from_numpy(trial.arm)
    if outcome.design.strata is not None:
        strata += len(trial.arms) * outcome.design.strata
    return outcome.under(replace(outcome.design, strata=strata))
