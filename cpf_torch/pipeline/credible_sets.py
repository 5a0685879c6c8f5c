"""The credible sets of one analysis."""

import math
from collections.abc import Callable
from dataclasses import replace

from cpf_torch._utils.progress import progress_bar
from cpf_torch.credible.global_test import predicts_plainly
from cpf_torch.credible.sets import credible_sets
from cpf_torch.credible.single_effects import MOST_EFFECTS
from cpf_torch.credible.working_model import FittedTable
from cpf_torch.options.analysis import RunOptions
from cpf_torch.pipeline.problem import Problem
from cpf_torch.result import Result
from cpf_torch.results.inclusion import CredibleSet, Inclusion
from cpf_torch.significance.gaps import Gaps

DIGITS = 4  # of a stored probability
TOO_MANY = (
    f"The credible sets assume that few features act, and seek at most {MOST_EFFECTS} effects. There are more "
    "here, so the inclusion probabilities of the weaker ones are too low."
)


def with_credible_sets(
    result: Result,
    problem: Problem,
    make_table: Callable[[], FittedTable],
    gaps: Gaps | None,
    options: RunOptions,
) -> Result:
    """`result` with credible sets. If they fail, it gets a notice and loses nothing."""
    try:
        table = make_table()
        with progress_bar("Credible sets", show=options.progress, unit="column") as bar:
            sets = credible_sets(table, bar.update, gaps)
        is_diffuse = not sets.found and predicts_plainly(table, options.generator("global test"))
    except Exception as error:  # whatever went wrong, the selection stands
        cause = f"{type(error).__name__}: {error}"
        notice = f"The credible sets could not be computed ({cause}). The selection does not use them."
        unknown = Inclusion([math.nan] * len(result.features), [], is_diffuse=False)
        return replace(result, inclusion=unknown, notices=[*result.notices, notice])
    names = [problem.covariates.columns[j].name for j in sets.columns]
    by_name = {name: float(f"{p:.{DIGITS}g}") for name, p in zip(names, sets.inclusion, strict=True)}
    found = [
        CredibleSet([names[place] for place in each.places], each.log_bayes_factor, each.least_correlation)
        for each in sets.found
    ]
    inclusion = Inclusion([by_name.get(each.name, math.nan) for each in result.features], found, is_diffuse)
    return replace(result, inclusion=inclusion, notices=result.notices + [TOO_MANY] * sets.is_full)
