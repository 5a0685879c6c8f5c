"""The order of the steps of one analysis, from checked input to result."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch.cells.reading import carried_reading
from cpf_torch.errors import TrainingError
from cpf_torch.knockoffs.blinding import Blinded, without_knockoffs
from cpf_torch.models.learners import Fit, Learner, Task
from cpf_torch.models.sparse.learner import SparseLearner
from cpf_torch.pipeline.advice import advice_on_method
from cpf_torch.pipeline.credible_sets import with_credible_sets
from cpf_torch.pipeline.cross_validation import with_cross_validation
from cpf_torch.pipeline.effects import effect_curves, time_varying
from cpf_torch.pipeline.final import with_final_model, with_reading
from cpf_torch.pipeline.fit_check import FitCheck
from cpf_torch.pipeline.knockoff_draws import KnockoffDraws
from cpf_torch.pipeline.make_knockoffs import as_given
from cpf_torch.pipeline.p_values import p_values_and_gaps
from cpf_torch.pipeline.problem import prepare
from cpf_torch.pipeline.recording import record, with_knockoffs
from cpf_torch.pipeline.sampling import knockoff_notices
from cpf_torch.pipeline.settings import Settings
from cpf_torch.pipeline.statistics import as_statistic
from cpf_torch.pipeline.tested import tested_table
from cpf_torch.report.sizes import found
from cpf_torch.result import Result
from cpf_torch.results.circumstances import SimulationScores
from cpf_torch.results.scoring import scored
from cpf_torch.significance.gaps import Gaps
from cpf_torch.statistics.lasso import Lasso

# Curves are kept for features beyond the selection too, which another target may select.
LEAST_CURVES, MOST_CURVES = 24, 200


class Analysis:
    """Checks its input and draws any first knockoffs when it is made. `run` does the rest."""

    @cpu_by_default()
    def __init__(self, X: Any, y: Any, settings: Settings) -> None:
        self.settings, self.given = settings, X if settings.keep else None
        self.reading = carried_reading(X)
        self.table = X if settings.cross_validate else None
        statistic = as_statistic(settings) if settings.method != "crt" else None
        self.learner: Learner | None = statistic.learner if statistic else SparseLearner()
        self.problem = prepare(X, y, settings, log_skewed=bool(self.learner and self.learner.additive))
        self.outcome, covariates = self.problem.outcome, self.problem.covariates
        self.given = self.given if self.problem.repeated is None else self.problem.repeated
        if self.learner:
            self.learner.check_design(self.outcome)
        self.notices = self.problem.notices + advice_on_method(covariates, settings)
        self.test_rows, study = None, settings.study
        if study.test_fraction:
            self.test_rows = self.outcome.hold_out(study.test_fraction, settings.generator("test"))
            self.notices.append(f"{int(self.test_rows.sum()):,} test rows were kept from every fit.")
        self.knockoffs = statistic and KnockoffDraws(
            self.problem, settings, statistic, self.test_rows, diagnosed=not study.selection_only
        )
        if self.knockoffs:
            self.notices += knockoff_notices(self.knockoffs.sampler, covariates)

    @cached_property
    def blinded(self) -> Blinded:
        """What the model is fitted to."""
        if self.knockoffs:
            return self.knockoffs.blinded
        covariates = self.problem.covariates
        return without_knockoffs(covariates.X, covariates.levels, SparseLearner.scaling)

    design = property(lambda self: self.blinded)  # its name in earlier releases

    def task(self) -> Task:
        """The fit of the first draw, for a caller that trains it elsewhere."""
        return self.problem.task(self.blinded.Z, self.settings, self.test_rows)

    def stack_size(self, memory: int) -> int:
        """How many such analyses are worth running together, within `memory` bytes."""
        return self.learner.stack_size(self.task(), memory) if self.learner and self.knockoffs else 1

    @cpu_by_default()
    def run(self, fit: Fit | None = None) -> Result:
        """The result. `fit` is the model of the first draw, if that has been trained elsewhere."""
        result = record(self.problem, self.settings, self.notices)
        result, fit = self._compare_with_knockoffs(result, fit)
        result, lasso = self._compare_with_lasso(result)
        result, gaps = self._test(result)
        result = scored(result)
        if self.settings.study.selection_only:
            return result
        result = self._find_credible_sets(result, gaps)
        fit = fit or self._fit_without_knockoffs()
        result = self._note_time_varying(result, fit)
        result = self._check_fit(result, fit, lasso)
        result = self._note_training(result, fit)
        result = self._trace_curves(result, fit)
        result = self._fit_final_model(result)
        result = self._note_reading(result)
        result = self._cross_validate(result)
        return self._keep(result, fit)

    def _compare_with_knockoffs(self, result: Result, fit: Fit | None) -> tuple[Result, Fit | None]:
        if not self.knockoffs:
            return result, fit
        comparison = self.knockoffs.compare(fit)
        return with_knockoffs(result, self.knockoffs, comparison), comparison.fit

    def _compare_with_lasso(self, result: Result) -> tuple[Result, Lasso | None]:
        if not (self.knockoffs and self.settings.study.baseline) or self.settings.statistic == "lcd":
            return result, None
        lasso, W = self.knockoffs.baseline()
        return replace(result, simulation=SimulationScores(lcd=W.tolist())), lasso

    def _test(self, result: Result) -> tuple[Result, Gaps | None]:
        settings = self.settings
        is_wanted = settings.method != "knockoffs" or (
            settings.p_values and not settings.study.selection_only
        )
        return (
            p_values_and_gaps(result, self.problem, settings, self.test_rows) if is_wanted else (result, None)
        )

    def _find_credible_sets(self, result: Result, gaps: Gaps | None) -> Result:
        table = partial(tested_table, self.problem, self.test_rows)
        return (
            with_credible_sets(result, self.problem, table, gaps, self.settings) if result.tests else result
        )

    def _fit_without_knockoffs(self) -> Fit | None:
        """The model that curves and `keep` need, where the selection fitted none."""
        is_wanted = self.settings.study.curves or self.settings.keep
        return self.learner.fit(self.task(), self.settings.progress) if self.learner and is_wanted else None

    def _note_time_varying(self, result: Result, fit: Fit | None) -> Result:
        changing = fit and time_varying(fit, self.blinded, self.problem.covariates)
        return replace(result, outcome=result.outcome | {"time_varying": changing}) if changing else result

    def _check_fit(self, result: Result, fit: Fit | None, lasso: Lasso | None) -> Result:
        if not self.settings.check_fit:
            return result
        check = FitCheck(self.problem, self.blinded, self.learner, self.settings, self.test_rows)
        report, cautions = check.run(fit, lasso)
        return replace(result, fit=report, warnings=result.warnings + cautions)

    def _note_training(self, result: Result, fit: Fit | None) -> Result:
        details = dict(fit.details) if fit else {}
        warnings = result.warnings + details.pop("warnings", [])
        is_kept = self.settings.check_fit or "losses" in details
        return replace(result, fit=result.fit | details if is_kept else result.fit, warnings=warnings)

    def _trace_curves(self, result: Result, fit: Fit | None) -> Result:
        if not (fit and self.settings.study.curves):
            return result
        shown, generator = self._worth_a_curve(result), self.settings.generator("effects")
        curves = effect_curves(fit, self.blinded, self.problem.covariates, self.outcome, shown, generator)
        return replace(result, effects=curves)

    def _fit_final_model(self, result: Result) -> Result:
        is_wanted = self.settings.study.curves and self.settings.study.sizes
        return with_final_model(self.problem, result, self.test_rows) if is_wanted else result

    def _note_reading(self, result: Result) -> Result:
        return with_reading(self.problem, result, self.reading)

    def _cross_validate(self, result: Result) -> Result:
        if not self.settings.cross_validate:
            return result
        return with_cross_validation(
            result, self.table, self.problem, self.settings, lambda *fold: Analysis(*fold).run()
        )

    def _keep(self, result: Result, fit: Fit | None) -> Result:
        if not self.settings.keep:
            return result
        kept = self.knockoffs.kept if self.knockoffs else None
        knockoffs = None if kept is None else as_given(self.given, self.problem.covariates, kept)
        return replace(result, model=fit and fit.model(), design=self.blinded, knockoffs=knockoffs)

    def _worth_a_curve(self, result: Result) -> list[int]:
        """The positions in X of the selected and the significant features, and of the next best."""
        table = result.table.dropna(subset="group")
        table = table.assign(found=table.feature.isin(found(result)))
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
