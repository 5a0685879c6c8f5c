"""The whole procedure, selection included, repeated on each fold's other rows and tried on its own."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from cpf_torch._utils.progress import progress_bar
from cpf_torch._utils.spelling import option
from cpf_torch.cells.reading import Reading
from cpf_torch.errors import InputError, TrainingError
from cpf_torch.final_model.prediction import linear_predictor
from cpf_torch.outcomes import Outcome
from cpf_torch.pipeline.covariates import as_dense
from cpf_torch.pipeline.frequencies import repeat_rows
from cpf_torch.pipeline.problem import Problem
from cpf_torch.pipeline.settings import Settings
from cpf_torch.report.sizes import why_no_model
from cpf_torch.result import Result
from cpf_torch.results.estimates import FinalModel
from cpf_torch.results.performance import Performance
from cpf_torch.tables.frames import as_frame
from cpf_torch.validation.held_out import HeldOut, held_out
from cpf_torch.validation.measures import assess

Procedure = Callable[[pd.DataFrame, Outcome, Settings], Result]
NOTE = (
    "Each fold's model saw fewer rows than the final one, so these figures run slightly low. The intervals take "
    "those models as given, and so are somewhat narrow."
)


class CrossValidation:
    """Each fold keeps the whole table's column types, outcome scale and design."""

    def __init__(self, X: Any, problem: Problem, settings: Settings, procedure: Procedure) -> None:
        frame, names, _ = as_frame(repeat_rows(as_dense(X, None, settings)[0], None, settings)[0])
        frame = frame.set_axis(pd.Index(names, dtype=object), axis=1)[problem.rows].reset_index(drop=True)
        columns = problem.covariates.columns
        self.frame = frame[[column.name for column in columns]]
        self.outcome, self.procedure = problem.outcome.to("cpu"), procedure
        self.times = self.outcome.chosen_times(settings.times)
        self.folds = self.outcome.folds(settings.cross_validate, settings.generator("folds")).numpy()
        groups = settings.groups
        if groups is not None and not isinstance(groups, str):
            members = pd.Series([column.name for column in columns]).groupby(
                problem.covariates.groups.tolist()
            )
            groups = [own.tolist() for group, own in members if group >= 0 and len(own) > 1] or None
        self.settings = replace(
            settings,
            cross_validate=0,
            cluster=False if self.outcome.clusters is None else None,  # the outcome carries the design
            weights=None,
            frequency=None,
            groups=groups,
            types={column.name: "categorical" for column in columns if column.levels},
            top_variance=None,
            outcome_type=None,
            check_fit=False,
            keep=False,
            progress=False,
        )
        self.progress, self.generator = settings.progress, settings.generator("bootstrap")

    def run(self) -> Performance:
        parts, features, folds = [], [], np.unique(self.folds)
        for fold in progress_bar("Cross-validation", over=folds, show=self.progress, unit="fold"):
            model, reading = self._model(np.flatnonzero(self.folds != fold))
            parts.append(self._held_out(model, reading, self.folds == fold))
            features.append(model.features)
        order = np.argsort(self.folds, kind="stable").argsort()
        forecasts = [
            replace(own[0], predicted=np.concatenate([each.predicted for each in own])[order])
            for own in zip(*(part.forecasts for part in parts), strict=True)
        ]
        found = assess(self.outcome, forecasts, parts, self.generator)
        return replace(found, fold_features=features, notes=[*found.notes, NOTE])

    def _model(self, rows: np.ndarray) -> tuple[FinalModel, Reading | None]:
        outcome = self.outcome.restricted(torch.from_numpy(rows))
        result = self.procedure(self.frame.iloc[rows].reset_index(drop=True), outcome, self.settings)
        if result.final_model is None:
            raise TrainingError(f"A fold has no final model: {why_no_model(result)}.")
        return result.final_model, result.reading

    def _held_out(self, model: FinalModel, reading: Reading | None, is_own: np.ndarray) -> HeldOut:
        """A level that the fold's model never saw counts as missing."""
        rows = self.frame[is_own].copy()
        for name in (each.name for each in model.predictor.variables if each.levels):
            rows[name] = rows[name].where(rows[name].isin(self.frame[name][~is_own]))
        outcome = self.outcome.subset(torch.from_numpy(np.flatnonzero(is_own)))
        return held_out(
            model.predictor, outcome, *linear_predictor(model.predictor, rows, self.times, reading=reading)
        )


def with_cross_validation(
    result: Result, X: Any, problem: Problem, settings: Settings, procedure: Procedure
) -> Result:
    """`result` with its `validation`. If a fold fails, it gets a warning and loses nothing."""
    try:
        return replace(result, performance=CrossValidation(X, problem, settings, procedure).run())
    except (InputError, TrainingError) as error:
        warning = f"{option('cross_validate')} gave no figures, since a fold could not be analysed. {error}"
        return replace(result, warnings=[*result.warnings, warning])
