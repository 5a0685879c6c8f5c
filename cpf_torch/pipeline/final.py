"""The last step of an analysis: a final model on what was found."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch.cells.reading import ColumnReading, Reading
from cpf_torch.cells.text import listed
from cpf_torch.errors import TrainingError
from cpf_torch.final_model.adjustment import Pool
from cpf_torch.final_model.building import fit_final_model
from cpf_torch.final_model.inputs import Input, Unselected
from cpf_torch.knockoffs.sampler import ADJUST
from cpf_torch.pipeline.problem import Problem
from cpf_torch.regression.columns import standardised_columns
from cpf_torch.report import sizes
from cpf_torch.result import Result
from cpf_torch.results.estimates import FinalModel


class Columns:
    """The analysis's columns as the final model takes them, on its `rows`."""

    def __init__(self, problem: Problem, rows: Tensor | slice) -> None:
        self.covariates, self.reporting, self.rows = problem.covariates, problem.reporting, rows
        self.names = [column.name for column in self.covariates.columns]
        self.groups: list[int] = self.covariates.groups.tolist()

    def _input(self, j: int) -> Input:
        column, reference = self.covariates.columns[j], self.reporting.references.get(j)
        if column.levels and reference is not None:
            reference = column.order.index(int(reference))
        levels = [column.levels[code] for code in column.order]
        group = None if self.groups[j] == ADJUST else self.groups[j]
        return Input(
            column.name, levels, group, j == self.reporting.treatment, reference, self.reporting.steps.get(j)
        )

    def read(self, places: list[int]) -> tuple[list[Input], np.ndarray]:
        """With NaN in the gaps, and levels numbered in the order in which they are reported."""
        values = np.asfortranarray(self.covariates.X[:, places].cpu()[self.rows].numpy())
        for own, j in zip(values.T, places, strict=True):
            if order := self.covariates.columns[j].order:
                own[:] = np.argsort(order)[own.astype(int)]
        if (missing := self.covariates.missing) is not None:
            values[missing[:, places].cpu()[self.rows].numpy()] = math.nan
        return [self._input(j) for j in places], values

    def candidates(self, barred: list[int]) -> Unselected | None:
        if len(set(barred)) == len(self.names):
            return None
        columns, sources = standardised_columns(self.covariates.X.cpu()[self.rows], self.covariates.levels)
        allowed = ~np.isin(sources.numpy(), barred)
        return Unselected(Pool(columns.numpy(), sources.numpy(), allowed), self.names, self.read)


def _fit(problem: Problem, result: Result, test_rows: Tensor | None) -> FinalModel:
    outcome, rows = (
        problem.outcome.to("cpu"),
        None if test_rows is None else (~test_rows).nonzero()[:, 0].cpu(),
    )
    times = outcome.chosen_times(result.settings.times) or []
    columns, found = Columns(problem, slice(None) if rows is None else rows), set(sizes.found(result))
    used = [j for j, name in enumerate(columns.names) if name in found or columns.groups[j] == ADJUST]
    used.sort(key=lambda j: j != problem.reporting.treatment)
    # The lead of a credible set stands for all its members, which would share its effect out among them.
    stood_for = {name for each in result.further_sets for name in each.members}
    barred = used + [j for j, name in enumerate(columns.names) if name in stood_for]
    return fit_final_model(
        *columns.read(used),
        outcome if rows is None else outcome.subset(rows),
        searched=len(result.groups),
        time_varying=result.outcome.time_varying,
        times=times,
        candidates=columns.candidates(barred) if sizes.reported(result) else None,
    )


def _notes_on_sets(result: Result, model: FinalModel) -> list[str]:
    notes, held = [], {*model.features, *model.adjusted_for}
    if left_out := [name for names in result.significant_sets if held.isdisjoint(names) for name in names]:
        notes.append(
            f"The sizes are not adjusted for {listed(left_out)}, though some of these matter, since none could be "
            "singled out. That can bias the size of a correlated feature."
        )
    if leads := [each.lead for each in result.further_sets]:
        notes.append(
            f"The model holds the leading column of each credible set: {listed(leads)}. Its size may belong to "
            "another member of its set."
        )
    return notes


@cpu_by_default()
def with_final_model(problem: Problem, result: Result, test_rows: Tensor | None = None) -> Result:
    """`result` with effect sizes and a way to predict. If that fails, it gets a notice and loses nothing.

    The rows in the mask `test_rows` are left out.
    """
    try:
        with np.errstate(all="ignore"):  # an estimate that is not finite is reported as such
            model = _fit(problem, result, test_rows)
    except Exception as error:  # whatever went wrong, the selection stands
        cause = error if isinstance(error, TrainingError) else f"{type(error).__name__}: {error}"
        notice = (
            f"There are no effect sizes or predictions, since the final model could not be fitted: {cause}."
        )
        return replace(result, notices=[*result.notices, notice])
    model = replace(model, notes=model.notes + _notes_on_sets(result, model))
    return replace(result, final_model=model, apply_link=problem.outcome.predict)


def with_reading(problem: Problem, result: Result, of_file: Reading) -> Result:
    """`result` with how its final model's columns were read: by the file's reader, and then as features."""
    if result.final_model is None:
        return result
    predictor = result.final_model.predictor
    names = [each.name for each in predictor.variables]
    names += [] if predictor.strata_column is None else [predictor.strata_column]
    as_features = {column.name: column.reading for column in problem.covariates.columns}
    columns = [
        replace(
            own := as_features.get(name) or ColumnReading(name),
            unit=own.unit or of_file.of(name).unit,
            labels=of_file.of(name).labels,
            missing=of_file.of(name).missing,
        )
        for name in names
    ]
    if of_file.decimal:  # its reader has respelled the columns' own marks
        columns = [replace(each, decimal=None) for each in columns]
    noted = [each for each in columns if each != ColumnReading(each.name)]
    return replace(result, reading=replace(of_file, columns=noted))
