"""What fixed-X knockoffs ask of the rest of an analysis.

They keep the Gram matrix of X, and not its distribution. The sign of a null W is then a fair coin only if
y = Xb + Gaussian noise, and if the statistic sees nothing but the Gram matrix and X'y (Barber and Candès).
"""

from cpf_torch._utils.spelling import option
from cpf_torch.errors import InputError
from cpf_torch.pipeline.problem import Problem
from cpf_torch.pipeline.statistics import PipelineStatistic


def check_fixed_x(problem: Problem, statistic: PipelineStatistic, *, has_test_rows: bool) -> None:
    """Refuse whatever would void the guarantee, and say why."""
    covariates, outcome = problem.covariates, problem.outcome
    if outcome.kind != "continuous":
        cause = f"a linear model with Gaussian noise, and this outcome is {outcome.kind.replace('_', ' ')}"
    elif not statistic.sufficient or statistic.scaling != "standard":
        cause = (
            f"a statistic of the Gram matrix and X'y alone, and {statistic.name} is not one: a fitted model, "
            f"normal scores and cross-validation all look at single rows. Give {option('statistic', 'lsm')}, "
            "or a statistic of your own with sufficient = True"
        )
    elif covariates.missing is not None:
        cause = "a complete X, since filling the gaps changes the Gram matrix"
    elif outcome.design_parts:
        cause = f"independent rows of equal weight, so they cannot take {' or '.join(outcome.design_parts)}"
    elif has_test_rows:
        cause = "every row in the fit, since leaving out test rows changes the Gram matrix"
    else:
        return
    raise InputError(f"Fixed-X knockoffs need {cause}. {option('knockoffs', 'auto')} has no such limit.")
