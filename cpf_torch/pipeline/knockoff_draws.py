"""The knockoff half of an analysis: draw, blind, measure, and compare each feature with its knockoff."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cpf_torch._utils.progress import progress_bar
from cpf_torch.knockoffs import Diagnostics
from cpf_torch.knockoffs.blinding import Blinded, blind
from cpf_torch.models.learners import Fit, Task
from cpf_torch.pipeline.fitting import task_for
from cpf_torch.pipeline.fixed_x import check_fixed_x
from cpf_torch.pipeline.problem import Problem
from cpf_torch.pipeline.sampling import draw_pair, fit_sampler
from cpf_torch.pipeline.settings import Settings
from cpf_torch.pipeline.statistics import LassoCoefficients, PipelineStatistic
from cpf_torch.statistics.lasso import Lasso


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each group against its knockoff."""

    W: Tensor  # (draws, groups)
    importances: Tensor  # (2, groups): of the originals and of the knockoffs, as means over the draws
    fit: Fit | None  # of the first draw


class KnockoffDraws:
    """Fits the sampler and makes the first draw when it is made, so that its model can be trained elsewhere."""

    def __init__(
        self, problem: Problem, settings: Settings, statistic: PipelineStatistic, test_rows: Tensor | None
    ) -> None:
        self.problem, self.settings, self.statistic, self.test_rows = problem, settings, statistic, test_rows
        self.sampler = fit_sampler(problem.covariates, problem.rows, settings)
        self.is_fixed_x = bool(getattr(self.sampler, "fixed_x", False))
        if self.is_fixed_x:
            check_fixed_x(problem, settings, statistic)
        self.diagnostics: Diagnostics | None = None
        self.kept: Tensor | None = None  # the first draw, with `keep`
        self.design = self._design(0)

    def _design(self, draw: int) -> Blinded:
        covariates, settings = self.problem.covariates, self.settings
        X, X_tilde, diagnostics = draw_pair(self.sampler, covariates, settings, draw)
        if diagnostics and self.is_fixed_x:
            # The classifiers test whether rows are exchangeable, which these knockoffs do not claim.
            diagnostics = replace(diagnostics, classifier_auc=math.nan, p_value=math.nan)
        if draw == 0:
            self.diagnostics = diagnostics
            self.kept = X_tilde if settings.keep else None
        order = settings.generator("order", draw)
        return blind(X, X_tilde, covariates.levels, covariates.groups, self.statistic.scaling, order)

    def task(self, design: Blinded, draw: int = 0) -> Task:
        return task_for(design.Z, self.problem.outcome, self.settings, self.test_rows, draw)

    def _sides(self, design: Blinded, draw: int, fit: Fit | None) -> tuple[Tensor, Fit | None]:
        """(2, groups) importances of the originals and of the knockoffs, and the fit behind them."""
        task = self.task(design, draw)
        measure = self.statistic.measure(task, design.layout(task.seed), draw, fit)
        reduce = "amax" if self.statistic.pooling == "max" else "sum"
        sides = torch.stack(design.by_side(measure.importance, reduce))
        if self.statistic.weighted:
            # The fit cannot tell a near-copy from its knockoff, so its large W has a random sign. One
            # such W below zero can empty the whole selection.
            sides *= design.distinctness()
        return sides, measure.fit

    def compare(self, fit: Fit | None = None) -> Comparison:
        """W for every draw. `fit` is the model of the first, if that has been trained elsewhere."""
        count = self.settings.draws
        with progress_bar("Knockoff draws", count, show=self.settings.progress and count > 1) as bar:
            first, fit = self._sides(self.design, 0, fit)
            draws = [first]
            for draw in range(1, count):
                bar.update()
                draws.append(self._sides(self._design(draw), draw, None)[0])
        sides = torch.stack(draws)
        original, knockoff = sides.unbind(1)
        W = original - knockoff
        if self.statistic.pooling == "max":
            W = original.maximum(knockoff) * W.sign()
        return Comparison(W, sides.mean(0), fit)

    def baseline(self) -> tuple[Lasso, Tensor]:
        """The lasso on the first draw, and its W."""
        task = self.task(self.design)
        lasso = LassoCoefficients(self.settings).lasso(task, self.design.layout(task.seed))
        original, knockoff = self.design.by_side(lasso.importance)
        return lasso, original - knockoff
