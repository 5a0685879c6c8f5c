"""The order of the steps of one analysis, from checked input to result."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch.errors import TrainingError
from cpf_torch.knockoffs.blinding import Blinded, without_knockoffs
from cpf_torch.models.learners import Fit, Learner, Task
from cpf_torch.models.sparse.learner import SparseLearner
from cpf_torch.pipeline.effects import effect_curves, time_varying
from cpf_torch.pipeline.final import with_final_model
from cpf_torch.pipeline.fit_check import FitCheck
from cpf_torch.pipeline.fitting import task_for
from cpf_torch.pipeline.knockoff_draws import KnockoffDraws
from cpf_torch.pipeline.make_knockoffs import as_given
from cpf_torch.pipeline.p_values import advice_on_method, with_p_values
from cpf_torch.pipeline.problem import prepare
from cpf_torch.pipeline.recording import record, with_knockoffs
from cpf_torch.pipeline.sampling import knockoff_notices
from cpf_torch.pipeline.settings import Settings
from cpf_torch.pipeline.statistics import as_statistic
from cpf_torch.result import Result
from cpf_torch.results.circumstances import SimulationScores
from cpf_torch.results.scoring import scored

# Curves are kept for features beyond the selection too, which another target may select.
LEAST_CURVES, MOST_CURVES = 24, 200


class Analysis:
    """Checks its input and draws any first knockoffs when it is made. `run` does the rest."""

    @cpu_by_default()
    def __init__(self, X: Any, y: Any, settings: Settings) -> None:
        self.settings, self.given = settings, X if settings.keep else None
        statistic = as_statistic(settings) if settings.method == "knockoffs" else None
        self.learner: Learner | None = statistic.learner if statistic else SparseLearner()
        self.problem = prepare(X, y, settings, log_skewed=bool(self.learner and self.learner.additive))
        self.outcome, covariates = self.problem.outcome, self.problem.covariates
        if self.learner:
            self.learner.check_design(self.outcome)
        self.notices = self.problem.notices + advice_on_method(covariates, settings)
        self.test_rows = None
        if settings.test_fraction:
            self.test_rows = self.outcome.hold_out(settings.test_fraction, settings.generator("test"))
            self.notices.append(f"{int(self.test_rows.sum()):,} test rows were kept from every fit.")
        self.knockoffs = statistic and KnockoffDraws(self.problem, settings, statistic, self.test_rows)
        if self.knockoffs:
            self.notices += knockoff_notices(self.knockoffs.sampler, covariates)

    @cached_property
    def design(self) -> Blinded:
        """What the model is fitted to."""
        if self.knockoffs:
            return self.knockoffs.design
        return without_knockoffs(
            self.problem.covariates.X, self.problem.covariates.levels, SparseLearner.scaling
        )

    def task(self) -> Task:
        """The fit of the first draw, for a caller that trains it elsewhere."""
        return task_for(self.design.Z, self.outcome, self.settings, self.test_rows)

    def stack_size(self, memory: int) -> int:
        """How many such analyses are worth running together, within `memory` bytes."""
        return self.learner.stack_size(self.task(), memory) if self.learner and self.knockoffs else 1

    @cpu_by_default()
    def run(self, fit: Fit | None = None) -> Result:
        """The result. `fit` is the model of the first draw, if that has been trained elsewhere."""
        settings, lasso = self.settings, None
        result = record(self.problem, settings, self.notices)
        if self.knockoffs:
            comparison = self.knockoffs.compare(fit)
            result, fit = with_knockoffs(result, self.knockoffs, comparison), comparison.fit
            if settings.baseline and settings.statistic != "lcd":
                lasso, W = self.knockoffs.baseline()
                result = replace(result, simulation=SimulationScores(lcd=W.tolist()))
        if settings.method == "crt" or (settings.p_values and not settings.selection_only):
            result = with_p_values(result, self.problem, settings, self.test_rows)
        result = scored(result)
        if settings.selection_only:
            return result
        if self.learner and not fit and (settings.curves or settings.keep):
            fit = self.learner.fit(self.task(), settings.progress)
        if fit and (changing := time_varying(fit, self.design, self.problem.covariates)):
            result = replace(result, outcome=result.outcome | {"time_varying": changing})
        if settings.check_fit:
            check = FitCheck(self.problem, self.design, self.learner, settings, self.test_rows)
            report, cautions = check.run(fit, lasso)
            result = replace(
                result, fit=report | (fit.details if fit else {}), warnings=result.warnings + cautions
            )
        if fit and settings.curves:
            shown, generator = self._worth_a_curve(result), settings.generator("effects")
            curves = effect_curves(fit, self.design, self.problem.covariates, self.outcome, shown, generator)
            result = replace(result, effects=curves)
        if settings.curves and settings.sizes:
            result = with_final_model(self.problem, result, self.test_rows)
        if settings.keep:
            result = replace(result, model=fit and fit.model(), design=self.design)
        if self.knockoffs and self.knockoffs.kept is not None:
            result = replace(
                result, knockoffs=as_given(self.given, self.problem.covariates, self.knockoffs.kept)
            )
        return result

    def _worth_a_curve(self, result: Result) -> list[int]:
        """The positions in X of the selected and the significant features, and of the next best."""
        table = result.table.dropna(subset="group")
        table = table.assign(found=table.selected | table.significant)
        ranked = table.sort_values(["found", "W", "p_value"], ascending=[False, False, True]).feature
        count = min(MOST_CURVES, max(LEAST_CURVES, 2 * int(table.found.sum())))
        position = {column.name: j for j, column in enumerate(self.problem.covariates.columns)}
        return [position[name] for name in ranked[:count]]


def run_together(analyses: Sequence[Analysis]) -> Iterator[tuple[int, Result | Exception]]:
    """Run analyses that share a learner, training their networks as one stack. A failure stops no other."""
    first = analyses[0]
    fits: Any = ((place, None) for place in range(len(analyses)))
    if first.learner and first.knockoffs:
        fits = first.learner.fit_each([each.task() for each in analyses], first.settings.progress)
    for place, fit in fits:
        try:
            yield place, fit if isinstance(fit, TrainingError) else analyses[place].run(fit)
        except (TrainingError, ValueError) as error:
            yield place, error
