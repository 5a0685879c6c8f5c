"""The knockoff half of an analysis: draw, blind, measure, and compare each feature with its knockoff."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cpf_torch._utils.progress import progress_bar
from cpf_torch.knockoffs import Diagnostics
from cpf_torch.knockoffs.blinding import Blinded, blind
from cpf_torch.models.learners import Fit
from cpf_torch.options.analysis import SamplerOptions
from cpf_torch.pipeline.fixed_x import check_fixed_x
from cpf_torch.pipeline.importance_floor import importance_floor
from cpf_torch.pipeline.problem import Problem
from cpf_torch.pipeline.sampling import draw_pair, fit_sampler
from cpf_torch.pipeline.statistics import PipelineStatistic, lasso_for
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
        self,
        problem: Problem,
        options: SamplerOptions,
        statistic: PipelineStatistic,
        test_rows: Tensor | None,
        *,
        diagnosed: bool = True,
    ) -> None:
        self.problem, self.options, self.statistic, self.test_rows = problem, options, statistic, test_rows
        self.sampler = fit_sampler(problem.covariates, problem.rows, options)
        self.is_fixed_x = bool(getattr(self.sampler, "fixed_x", False))
        if self.is_fixed_x:
            check_fixed_x(problem, statistic, has_test_rows=test_rows is not None)
        self.diagnostics: Diagnostics | None = None
        self.kept: Tensor | None = None  # the first draw, with `keep`
        self.is_floored = False  # whether any draw's importances had a floor
        self.blinded = self._draw(0, diagnosed)

    def _draw(self, draw: int, diagnosed: bool = False) -> Blinded:
        covariates, options = self.problem.covariates, self.options
        X, X_tilde, diagnostics = draw_pair(self.sampler, covariates, options, draw, diagnosed=diagnosed)
        if diagnostics and self.is_fixed_x:
            # The classifiers test whether rows are exchangeable, which these knockoffs do not claim.
            diagnostics = replace(diagnostics, classifier_auc=math.nan, p_value=math.nan)
        if draw == 0:
            self.diagnostics = diagnostics
            self.kept = X_tilde if options.keep else None
        order = options.generator("order", draw)
        return blind(X, X_tilde, covariates.levels, covariates.groups, self.statistic.scaling, order)

    def _sides(self, blinded: Blinded, draw: int, fit: Fit | None) -> tuple[Tensor, Fit | None]:
        """(2, groups) importances of the originals and of the knockoffs, and the fit behind them."""
        task = self.problem.task(blinded.Z, self.options, self.test_rows, draw)
        measure = self.statistic.measure(task, blinded.layout(task.seed), draw, fit)
        reduce = "amax" if self.statistic.pooling == "max" else "sum"
        sides = torch.stack(blinded.by_side(measure.importance, reduce))
        if self.statistic.weighted:
            # The fit cannot tell a near-copy from its knockoff, so its large W has a random sign. One
            # such W below zero can empty the whole selection.
            sides *= blinded.distinctness()
            clusters = self.problem.outcome.clusters
            floor = importance_floor(measure.importance, sides, blinded, measure.fit, clusters)
            sides = (sides - floor).clamp(min=0)
            self.is_floored |= floor > 0
        return sides, measure.fit

    def compare(self, fit: Fit | None = None) -> Comparison:
        """W for every draw. `fit` is the model of the first, if that has been trained elsewhere."""
        count = self.options.draws
        with progress_bar("Knockoff draws", count, show=self.options.progress and count > 1) as bar:
            first, fit = self._sides(self.blinded, 0, fit)
            draws = [first]
            for draw in range(1, count):
                bar.update()
                draws.append(self._sides(self._draw(draw), draw, None)[0])
        sides = torch.stack(draws)
        original, knockoff = sides.unbind(1)
        W = original - knockoff
        if self.statistic.pooling == "max":
            W = original.maximum(knockoff) * W.sign()
        return Comparison(W, sides.mean(0), fit)

    def baseline(self) -> tuple[Lasso, Tensor]:
        """The lasso on the first draw, and its W."""
        task = self.problem.task(self.blinded.Z, self.options, self.test_rows)
        lasso = lasso_for(task, self.blinded.layout(task.seed), self.options.progress)
        original, knockoff = self.blinded.by_side(lasso.importance)
        return lasso, original - knockoff
