"""The table as the p-values and the credible sets both take it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from cpf_torch.credible.working_model import FittedTable
from cpf_torch.knockoffs.sampler import ADJUST
from cpf_torch.pipeline.conditioning import given_numbers, goes_by_means
from cpf_torch.pipeline.problem import Problem
from cpf_torch.significance.inputs import make_inputs


def tested_table(problem: Problem, test_rows: Tensor | None = None) -> FittedTable:
    """The features, the adjustment covariates and what the study's design adds, without the `test_rows`."""
    covariates, outcome, design = problem.covariates, problem.outcome, problem.covariates.design
    X, missing, levels, groups = covariates.X, covariates.missing, covariates.levels, covariates.groups
    given = given_numbers(design, X)
    if count := given.shape[1]:
        X = torch.cat([X, given], 1)
        missing = None if missing is None else pad(missing, (0, count))
        levels, groups = levels + [0] * count, pad(groups, (0, count), value=ADJUST)
    strata = design.present_strata if goes_by_means(design) else None
    if test_rows is not None:
        rows = (~test_rows).nonzero()[:, 0].to(X.device)
        X, outcome = X[rows], outcome.subset(rows)
        missing, strata = (None if part is None else part[rows] for part in (missing, strata))
    inputs = make_inputs(X, missing, levels, groups)
    return FittedTable(inputs, outcome, strata)
