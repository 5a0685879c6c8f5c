"""The last step of an analysis: a final model on what was found."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch.cells.text import listed
from cpf_torch.errors import TrainingError
from cpf_torch.final_model.building import Input, fit_final_model
from cpf_torch.knockoffs.sampler import ADJUST
from cpf_torch.pipeline.problem import Problem
from cpf_torch.report import sizes
from cpf_torch.result import Result


@cpu_by_default()
def with_final_model(problem: Problem, result: Result, test_rows: Tensor | None = None) -> Result:
    """`result` with effect sizes and a way to predict. If that fails, it gets a notice and loses nothing.

    The rows in the mask `test_rows` are left out.
    """
    covariates, outcome = problem.covariates, problem.outcome.to("cpu")
    found, groups = set(sizes.found(result)), covariates.groups.tolist()
    used = [j for j, column in enumerate(covariates.columns) if column.name in found or groups[j] == ADJUST]
    columns = [(covariates.columns[j], groups[j]) for j in used]
    inputs = [Input(each.name, each.levels, None if group == ADJUST else group) for each, group in columns]
    values = np.asfortranarray(covariates.X[:, used].cpu().numpy())
    if covariates.missing is not None:
        values[covariates.missing[:, used].cpu().numpy()] = math.nan
    times = outcome.chosen_times(result.settings.times) or []
    if test_rows is not None:
        rows = (~test_rows).nonzero()[:, 0].cpu()
        values, outcome = np.asfortranarray(values[rows.numpy()]), outcome.subset(rows)
    try:
        with np.errstate(all="ignore"):  # an estimate that is not finite is reported as such
            searched, changing = len(result.groups), result.outcome.time_varying
            model = fit_final_model(
                inputs, values, outcome, searched=searched, time_varying=changing, times=times
            )
    except Exception as error:  # whatever went wrong, the selection stands
        cause = error if isinstance(error, TrainingError) else f"{type(error).__name__}: {error}"
        notice = (
            f"There are no effect sizes or predictions, since the final model could not be fitted: {cause}."
        )
        return replace(result, notices=[*result.notices, notice])
    if left_out := [name for names in result.significant_sets if found.isdisjoint(names) for name in names]:
        note = (
            f"The sizes are not adjusted for {listed(left_out)}, though some of these matter, since none could be "
            "singled out. That can bias the size of a correlated feature."
        )
        model = replace(model, notes=[*model.notes, note])
    if leads := [each.lead for each in result.further_sets]:
        note = (
            f"The model holds the leading column of each credible set: {listed(leads)}. Its size may belong to "
            "another member of its set."
        )
        model = replace(model, notes=[*model.notes, note])
    return replace(result, final_model=model, apply_link=outcome.predict)
