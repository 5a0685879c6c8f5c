"""The check that the paper asks for: the model's held-out fit beside the lasso's and a constant's."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cpf_torch._utils.spelling import option
from cpf_torch.knockoffs.blinding import Blinded
from cpf_torch.knockoffs.sampler import ADJUST
from cpf_torch.models.learners import Fit, Learner, Task
from cpf_torch.models.sparse.learner import RoughSparseLearner, SparseLearner
from cpf_torch.options.analysis import RunOptions
from cpf_torch.outcomes import Outcome
from cpf_torch.pipeline.problem import Problem
from cpf_torch.regression.columns import standardised_columns
from cpf_torch.results.circumstances import HeldOutFit
from cpf_torch.statistics.lasso import Lasso, fit_lasso

HELD_OUT_SHARE = 0.2
MOST_ROWS = 5000  # held out: more would hardly sharpen the comparison
RESAMPLES = 30  # enough for a standard error within about 13%
# So few give a standard error that is under a fifth of the true one in 1 case of 1,000.
FIRST_RESAMPLES, CLEAR_MARGIN = 6, 5.0
SKILL = 1.645  # standard errors over a constant: a one-sided test at 5%


@dataclass(frozen=True, eq=False)
class FitCheck:
    """What the check works on. `test_rows` is a mask of the rows that no fit has seen, if there are any."""

    problem: Problem
    blinded: Blinded
    learner: Learner | None
    options: RunOptions
    test_rows: Tensor | None

    def run(self, fit: Fit | None, lasso: Lasso | None) -> tuple[HeldOutFit, list[str]]:
        """The metrics and any warning. `fit` and `lasso` are used again if they never saw the held-out rows."""
        outcome, generator = self.problem.outcome, self.options.generator("fit check")
        held_out = self.test_rows
        if held_out is None:
            validation_rows = fit.validation_rows if fit else None
            held_out = rows_to_hold_out(outcome, validation_rows, generator)
            fit = None if validation_rows is None else fit
            lasso = None
        learner, Z = self.learner, self.blinded.Z
        if isinstance(learner, SparseLearner) and fit is None:  # like its lasso, it is spared the knockoffs
            learner, Z = RoughSparseLearner(), self._real_columns()
        task = self.problem.task(Z, self.options, held_out)
        rows = held_out.nonzero()[:, 0]
        etas = {}
        if learner:
            fit = fit or learner.fit(task, self.options.progress)
            etas["model"] = fit.eta(Z[rows])
        etas["lasso"] = self._held_out_lasso(task, held_out, lasso)
        etas["constant"] = task.outcome.null_eta().expand(len(rows), -1)
        return compare(outcome.subset(rows), etas, generator)

    def _real_columns(self) -> Tensor:
        real = ((self.blinded.sign == 1) | self.blinded.free).nonzero()[:, 0]
        return self.blinded.Z.T[real].T if self.blinded.pairs else self.blinded.Z

    def _held_out_lasso(self, task: Task, held_out: Tensor, lasso: Lasso | None) -> Tensor:
        """What a lasso that is fitted to `task` predicts for the other rows."""
        Z, fitted_to, free = self.blinded.Z, task.Z, self.blinded.free
        if self.learner and self.learner.scaling != "standard":
            # On normal scores the lasso would lose the effects that are linear in a column's own units.
            covariates = self.problem.covariates
            Z, source = standardised_columns(covariates.X, covariates.levels)
            fitted_to = Z[(~held_out).nonzero()[:, 0]]
            free = covariates.groups[source] == ADJUST
            lasso = None
        one_split = self.test_rows is None
        lasso = lasso or fit_lasso(fitted_to, task.outcome, seed=task.seed, free=free, one_split=one_split)
        return lasso(Z[held_out.nonzero()[:, 0]])


def rows_to_hold_out(outcome: Outcome, validation_rows: Tensor | None, generator: torch.Generator) -> Tensor:
    """A mask of a network's validation rows, or else of a fifth of all rows."""
    if validation_rows is None:
        return outcome.hold_out(min(HELD_OUT_SHARE, MOST_ROWS / len(outcome)), generator)
    return torch.zeros(len(outcome), dtype=torch.bool).index_fill(0, validation_rows, True)


def compare(
    outcome: Outcome, etas: dict[str, Tensor], generator: torch.Generator
) -> tuple[HeldOutFit, list[str]]:
    """The metrics of each fit's predictions for held-out rows, and a warning if the model's are poor."""
    outcome, etas = outcome.to("cpu"), {name: eta.cpu() for name, eta in etas.items()}
    metrics = {name: outcome.metrics(eta) for name, eta in etas.items()}
    report = HeldOutFit(rows=len(outcome)) | metrics
    main = "model" if "model" in etas else "lasso"
    metric = next(iter(metrics[main]))
    if outcome.lower_is_better and metric != "mse":
        report = report | {"lower_is_better": True}

    def figures(other: str) -> str:
        return f"{metric} {metrics[main][metric]:.4g} against {metrics[other][metric]:.4g}, on {len(outcome):,} rows"

    def lead(first: str, second: str, rows: Tensor | None = None) -> float:
        rows = torch.arange(len(outcome)) if rows is None else rows
        part = outcome.subset(rows)
        return part.score(etas[first][rows]) - part.score(etas[second][rows])

    def leads_by(errors: float, first: str, second: str) -> bool:
        """Whether `first` leads by more than so many bootstrap standard errors."""
        observed, leads = lead(first, second), []
        for _ in range(RESAMPLES):
            if np.isfinite(resampled := lead(first, second, outcome.resample(generator))):
                leads.append(resampled)
            if len(leads) == FIRST_RESAMPLES and observed > CLEAR_MARGIN * errors * np.std(leads, ddof=1):
                return True
        return bool(leads and observed > errors * np.std(leads))

    if not np.isfinite(lead(main, "constant")):
        return report, ["The fit could not be checked: the held-out rows have too few events or classes."]
    # The lasso is advised only if it has skill, and a tenth of that skill is at stake.
    if (
        lead("lasso", main) > 0.1 * abs(lead("lasso", "constant"))
        and leads_by(2, "lasso", main)
        and leads_by(SKILL, "lasso", "constant")
    ):
        return report, [
            f"The model predicts held-out rows clearly worse than the lasso ({figures('lasso')}). "
            f"That costs power. The lasso statistic ({option('statistic', 'lcd')}) may suit these data better."
        ]
    if not leads_by(SKILL, main, "constant"):
        return report, [
            f"The {main} predicts held-out rows no better than a constant, allowing for chance "
            f"({figures('constant')}). "
            "The features may say little about the outcome, so treat any selection with care."
        ]
    return report, []
