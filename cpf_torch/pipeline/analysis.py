"""One analysis, from checked input to result: knockoffs, model, statistic, filter."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cpf_torch.errors import TrainingError
from cpf_torch.knockoffs import Diagnostics
from cpf_torch.knockoffs.columns import expand_categories, standardise_
from cpf_torch.knockoffs.sampler import ADJUST
from cpf_torch.models.choice import as_learner
from cpf_torch.models.learners import Fit, Task
from cpf_torch.models.wrapped import Wrapped
from cpf_torch.outcomes.survival import TimeToEvent
from cpf_torch.pipeline import fit_check
from cpf_torch.pipeline.design import Design, build_design
from cpf_torch.pipeline.effects import effect_curves
from cpf_torch.pipeline.negative_controls import draw_pair, fit_sampler, knockoff_notices
from cpf_torch.pipeline.problem import prepare
from cpf_torch.pipeline.recording import record
from cpf_torch.pipeline.settings import Settings
from cpf_torch.progress import progress_bar
from cpf_torch.report.retarget import retarget
from cpf_torch.result import Result
from cpf_torch.statistics.kernel import cpf
from cpf_torch.statistics.lasso import Lasso, entry_penalties, fit_lasso

LEAST_CURVES, MOST_CURVES = 24, 200


class Analysis:
    """Checks its input and draws the first knockoffs when it is made. `run` does the rest."""

    def __init__(self, X: Any, y: Any, settings: Settings) -> None:
        self.settings, self.learner = settings, as_learner(settings.model)
        self.uses_model = settings.statistic == "cpf"
        self.problem = prepare(X, y, settings, log_skewed=self.uses_model and self.learner.additive)
        self.covariates, self.outcome = self.problem.covariates, self.problem.outcome
        self.sampler = fit_sampler(self.covariates, self.problem.rows, settings)
        self.notices = self.problem.notices + knockoff_notices(self.sampler, self.covariates)
        self.test_rows = None
        if settings.test_fraction:
            self.test_rows = self.outcome.hold_out(settings.test_fraction, settings.generator("test"))
            self.notices.append(f"{int(self.test_rows.sum()):,} test rows were kept from every fit.")
        self.diagnostics: Diagnostics | None = None
        self.design = self._design(0)

    def _design(self, draw: int) -> Design:
        X, X_tilde, diagnostics = draw_pair(self.sampler, self.covariates, self.settings, draw)
        self.diagnostics = self.diagnostics or diagnostics
        scaling = self.learner.scaling if self.uses_model else "standard"
        layout = self.covariates.levels, self.covariates.groups
        return build_design(X, X_tilde, *layout, scaling, self.settings.generator("order", draw))

    def task(self, design: Design, draw: int = 0, held_out: Tensor | None = None) -> Task:
        """The rows to fit to: all but those in the mask `held_out`, or else all but the test rows."""
        held_out = self.test_rows if held_out is None else held_out
        seed, start = self.settings.seed_for("model", draw), self.settings.pretraining
        if held_out is None:
            return Task(design.Z, self.outcome, seed, start)
        rows = (~held_out).nonzero()[:, 0]
        Z = design.Z.T[:, rows.to(design.Z.device)].T
        return Task(Z, self.outcome.subset(rows), seed, start and start.subset(rows))

    def _lasso(self, design: Design, task: Task) -> Lasso:
        return fit_lasso(
            task.Z, task.outcome, seed=task.seed, free=design.free, progress=self.settings.progress
        )

    def _statistic(self, design: Design, draw: int, fit: Fit | None) -> tuple[Tensor, Fit | None]:
        """W for each group, and the fit behind it."""
        settings, task = self.settings, self.task(design, draw)
        if settings.statistic == "lsm":
            real, fake = design.by_side(entry_penalties(task.Z, task.outcome, free=design.free), "amax")
            return real.maximum(fake) * (real - fake).sign(), None
        if settings.statistic == "lcd":
            lasso = self._lasso(design, task)
            return torch.sub(*design.by_side(lasso.importance)), _linear_fit(lasso, task)
        fit = fit or self.learner.fit(task, settings.progress)
        U = cpf(
            fit.predictor,
            task.Z,
            settings.n,
            settings.J,
            settings.delta or self.learner.delta,
            settings.seed_for("rows", draw),
            blocks=design.blocks,
            discrete=design.discrete,
            by_frequency=self.learner.by_frequency,
            times=self._times(fit),
            progress=settings.progress,
        )
        return torch.sub(*design.by_side(design.per_feature(U))), fit

    def _times(self, fit: Fit | None) -> list[float] | None:
        if not isinstance(self.outcome, TimeToEvent) or not self.uses_model or (fit and fit.prediction):
            return None
        return self.outcome.times(self.settings.times).tolist()

    def run(self, fit: Fit | None = None) -> Result:
        """The result. `fit` is the model of the first draw, if that has been trained elsewhere."""
        settings = self.settings
        with progress_bar(
            "Knockoff draws", settings.draws, show=settings.progress and settings.draws > 1
        ) as bar:
            W, fit = self._statistic(self.design, 0, fit)
            draws = [W.tolist()]
            for draw in range(1, settings.draws):
                bar.update()
                draws.append(self._statistic(self._design(draw), draw, None)[0].tolist())
        result = self._record(draws, fit)
        lasso = (
            self._lasso(self.design, self.task(self.design))
            if settings.baseline and self.uses_model
            else None
        )
        if lasso or settings.truth is not None:
            result = self._scored(result, lasso)
        if settings.selection_only:
            return result
        if settings.check_fit:
            report, cautions = self._check_fit(fit, lasso)
            result = replace(
                result, fit=report | (fit.details if fit else {}), warnings=result.warnings + cautions
            )
        if fit is None or not settings.curves:
            return result
        shown, generator = self._worth_a_curve(result), settings.generator("effects")
        effects = effect_curves(fit, self.design, self.covariates, self.outcome, shown, generator)
        return replace(result, effects=effects)

    def _scored(self, result: Result, lasso: Lasso | None) -> Result:
        """The result with the LCD's selections beside its own, and with both held against any truth."""
        names = [self.settings.statistic.upper()]
        simulation: dict[str, Any] = {} if self.settings.truth is None else {"truth": [*self.settings.truth]}
        if lasso:
            simulation["lcd"] = torch.sub(*self.design.by_side(lasso.importance)).tolist()
            names.insert(0, "LCD")
        simulation["methods"] = {name + plus: {} for name in names for plus in ("", "+")}
        return retarget(replace(result, simulation=simulation), result.fdr, result.offset)

    def _check_fit(self, fit: Fit | None, lasso: Lasso | None) -> tuple[dict[str, Any], list[str]]:
        """`fit` and `lasso` are used again if they never saw the rows that are held out."""
        generator, held_out = self.settings.generator("fit check"), self.test_rows
        if held_out is None:
            validation_rows = fit.validation_rows if fit else None
            held_out = fit_check.rows_to_hold_out(self.outcome, validation_rows, generator)
            fit, lasso = None if validation_rows is None else fit, None
        task, rows, etas = self.task(self.design, 0, held_out), held_out.nonzero()[:, 0], {}
        if self.uses_model:
            etas["model"] = (fit or self.learner.fit(task, self.settings.progress)).eta(self.design.Z[rows])
        etas["lasso"] = self._held_out_lasso(task, held_out, lasso)
        etas["constant"] = task.outcome.null_eta().expand(len(rows), -1)
        return fit_check.compare(self.outcome.subset(rows), etas, generator)

    def _held_out_lasso(self, task: Task, held_out: Tensor, lasso: Lasso | None) -> Tensor:
        """What a lasso that is fitted to `task` predicts for the other rows."""
        Z, fitted_to, free = self.design.Z, task.Z, self.design.free
        if self.uses_model and self.learner.scaling != "standard":
            # On normal scores the lasso would lose the effects that are linear in a column's own units.
            Z, source = expand_categories(self.covariates.X, self.covariates.levels)
            Z, free, lasso = standardise_(Z).float(), self.covariates.groups[source] == ADJUST, None
            fitted_to = Z[(~held_out).nonzero()[:, 0]]
        one_split = self.test_rows is None
        lasso = lasso or fit_lasso(fitted_to, task.outcome, seed=task.seed, free=free, one_split=one_split)
        return lasso(Z[held_out.nonzero()[:, 0]])

    def _worth_a_curve(self, result: Result) -> list[int]:
        """The positions of the selected features, and of the next best, which another target may select."""
        selected, W = set(result.selected), np.mean(result.draws, axis=0)
        columns = zip(self.covariates.columns, self.covariates.groups.tolist(), strict=True)
        ranks = {j: (c.name not in selected, -W[g]) for j, (c, g) in enumerate(columns) if g != ADJUST}
        return sorted(ranks, key=ranks.__getitem__)[: min(MOST_CURVES, max(LEAST_CURVES, 2 * len(selected)))]

    def _record(self, draws: list[list[float]], fit: Fit | None) -> Result:
        cpf_settings = {}
        if self.uses_model:
            cpf_settings = {
                "model": self.learner.name,
                "model_description": self.learner.description,
                "scaling": self.learner.scaling,
                "n": self.settings.n,
                "J": self.settings.J,
                "delta": self.settings.delta or self.learner.delta,
                "by_frequency": self.learner.by_frequency,
                "times": self._times(fit),
            }
        result = record(self.problem, self.settings, self.sampler, self.diagnostics, draws)
        outcome = result.outcome | ({"prediction": fit.prediction} if fit and fit.prediction else {})
        return replace(result, settings=result.settings | cpf_settings, outcome=outcome, notices=self.notices)


def _linear_fit(lasso: Lasso, task: Task) -> Fit:
    """The lasso as a model that predicts M, for its effect curves."""
    layer = nn.utils.skip_init(nn.Linear, *lasso.coefficients.shape, device=task.Z.device)
    layer.weight.data, layer.bias.data = lasso.coefficients.T.float(), lasso.intercept.float()
    model = Wrapped(layer, task.outcome)
    model.after_training(task.Z, task.outcome)
    return Fit(model, lasso)


def run_together(analyses: Sequence[Analysis]) -> Iterator[tuple[int, Result | Exception]]:
    """Run analyses that share a learner, training their networks as one stack. A failure stops no other."""
    first = analyses[0]
    fits: Any = ((place, None) for place in range(len(analyses)))
    if first.uses_model:
        fits = first.learner.fit_each([each.task(each.design) for each in analyses], first.settings.progress)
    for place, fit in fits:
        try:
            yield place, fit if isinstance(fit, TrainingError) else analyses[place].run(fit)
        except (TrainingError, ValueError) as error:
            yield place, error
