"""The user's X and y, checked against each other and made ready for an analysis."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from cpf_torch._utils.spelling import option
from cpf_torch.cells import listed
from cpf_torch.errors import InputError
from cpf_torch.models.learners import Task
from cpf_torch.options.analysis import RunOptions
from cpf_torch.outcomes import Outcome, as_outcome
from cpf_torch.outcomes.design import labels_disagree
from cpf_torch.outcomes.infer import outcome_notices
from cpf_torch.pipeline.covariates import LEAST_ROWS, Covariates, as_dense, on_rows, prepare_covariates
from cpf_torch.pipeline.frequencies import repeat_rows
from cpf_torch.pipeline.reporting import Reporting, reporting
from cpf_torch.pipeline.settings import Settings
from cpf_torch.tables.leakage import leakage_warnings
from cpf_torch.tables.outcome_checks import outcome_remarks, wild_value_warnings

__all__ = ["LEAST_ROWS", "Covariates", "Problem", "prepare", "prepare_covariates"]


@dataclass(frozen=True, eq=False)
class Problem:
    covariates: Covariates
    outcome: Outcome
    rows: np.ndarray  # which of the input's rows are analysed
    notices: list[str]
    warnings: list[str]
    pretraining: Outcome | None = None  # an outcome to fit a network to first
    repeated: Any = None  # X with its rows repeated by their frequencies, if the knockoffs are to be kept
    reporting: Reporting = field(default_factory=Reporting)

    def task(self, Z: Tensor, options: RunOptions, held_out: Tensor | None, draw: int = 0) -> Task:
        """A fit to all rows of Z but those in the mask `held_out`."""
        seed, pretraining = options.seed_for("model", draw), self.pretraining
        if held_out is None:
            return Task(Z, self.outcome, seed, pretraining)
        rows = (~held_out).nonzero()[:, 0]
        Z = Z.T[:, rows.to(Z.device)].T  # which keeps each column contiguous
        return Task(Z, self.outcome.subset(rows), seed, pretraining and pretraining.subset(rows))


def prepare(X: Any, y: Any, settings: Settings, *, log_skewed: bool) -> Problem:
    """With `log_skewed`, a very skewed outcome is logged, unless the user has stated its type."""
    X, y = as_dense(X, y, settings)
    outcome = as_outcome(y, settings.outcome_type)
    if outcome.gaps and not hasattr(X, "columns"):
        raise InputError(
            f"{outcome.gaps[0]} has NaN in row {outcome.observed.argmin() + 1}. Remove such rows, or pass X "
            "as a DataFrame, and they will be dropped and counted."
        )
    if isinstance(X, pd.DataFrame) and outcome.index is not None:
        _check_alignment(X.index, outcome.index)
    if settings.frequency is not None:  # only now, so that the errors above name the user's own rows
        X, y, settings = repeat_rows(X, y, settings)
        outcome = as_outcome(y, settings.outcome_type)
    notices = outcome_notices(y) if settings.outcome_type is None else []
    remarks = outcome_remarks(X, outcome)
    notices += remarks.notices
    outcome.chosen_times(settings.times)  # which refuses bad ones
    if dropped := outcome.gaps and int((~outcome.observed).sum()) - outcome.uninformative:
        notices.append(f"{dropped:,} of {len(outcome.observed):,} rows have no outcome, and were dropped.")
    covariates = prepare_covariates(X, outcome.observed, settings, outcome)
    outcome = on_rows(outcome, outcome.observed, covariates.rows).under(covariates.design)
    notices += covariates.features.notices
    if covariates.missing is not None:
        gaps = covariates.missing
        rule = "were set to the column's median or commonest level, in the knockoffs as well"
        if settings.method == "crt":
            rule = "lose no row: each feature is tested on the rows where it was measured"
        elif settings.method == "combined":
            rule += ". Each p-value uses only the rows where its feature was measured"
        notices.append(
            f"{int(gaps.sum()):,} missing values in {listed(covariates.names(gaps.any(0)))} {rule}."
        )
    warnings = remarks.warnings + covariates.features.warnings
    warnings += leakage_warnings(covariates.features, outcome)
    is_inferred = settings.outcome_type is None and not isinstance(y, Outcome)
    if log_skewed and is_inferred and (logged := outcome.logged()):
        outcome = logged
        as_it_is = option("outcome_type", "continuous", python="Continuous(y)")
        notices.append(
            f"The outcome is very skewed, so {outcome.title} was modelled. The same features matter on "
            f"either scale. {as_it_is} keeps its own."
        )
    warnings += wild_value_warnings(outcome, covariates.rows)
    outcome = outcome.to(covariates.X.device)
    repeated = X if settings.keep and settings.frequency is not None else None
    pretraining = settings.study.pretraining
    return Problem(
        covariates,
        outcome,
        covariates.rows,
        notices,
        warnings,
        pretraining,
        repeated,
        reporting(covariates, settings),
    )


def _check_alignment(rows: pd.Index, outcome_rows: pd.Index) -> None:
    """Rows are matched by position, so labels that say otherwise are an error."""
    if len(rows) == len(outcome_rows) and labels_disagree(rows, outcome_rows):
        raise InputError(
            "X and y have different row labels, or the same ones in another order. Align them, "
            "as with y.loc[X.index], or pass y.to_numpy() to match rows by position."
        )
