"""What the nuisance basis misses of the outcome, in any shape, and how a test keeps clear of it.

A test errs by the product of two misfits: the outcome's and the tested input's. The outcome's lies in the columns
that matter most. So where the residuals still depend on those, all that is smooth in them is taken out of the
tested functions, and rows are compared only with rows that are alike.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cpf_torch.significance.full_fit import FullFit
from cpf_torch.significance.inputs import Inputs
from cpf_torch.significance.projection import OneProjection, SharedBasis
from cpf_torch.significance.smoother import Project, Smoother, design_effect, kernel_features, roughness

MOST_LEADING = 8  # columns. A kernel in more of them tells no rows apart from the rest
# The columns' lengths sum to this, so two rows at random have a kernel of about exp(-1.5). Each one's length goes
# with the root of its effect in standard errors.
TOTAL_LENGTH, LENGTH_POWER = 4.5, 0.25
GAP_PLACE = -0.25  # apart from every value: a filled one may be a function of the tested input
RIVALS, RIVAL_CORRELATION = 2, 0.5  # the tested input may have taken the place of one that is so close
ROUGH = 1.0  # standard errors. It is low, since clearing for nothing costs only time and a little power
CLEARLY_ROUGH = 3.0  # for a warning, which chance must seldom bring
LANDMARKS_TO_LOOK, LANDMARKS = 128, 512  # to see whether there is a remainder, and to follow it
# The fit that predicts best leaves a bias as large as its noise, which a test would take for an effect. So the
# process is given this many times its likeliest variance, and is fitted again to what it left.
UNDERSMOOTHING, PASSES = 16, 2


class Remainder:
    def __init__(
        self, inputs: Inputs, fit: FullFit, shared: SharedBasis, residuals: Tensor, project: OneProjection
    ) -> None:
        """`project` has left `residuals` (C, N) of the full fit's."""
        self.inputs, self.shared, self.clusters = inputs, shared, fit.outcome.clusters
        self.residuals, self.freedom = residuals, project.freedom
        self.source = inputs.source.cpu().numpy()
        self.is_weighted = fit.weights is not None
        weights = torch.ones_like(residuals[0]) if fit.weights is None else fit.weights
        self.roots = (weights / weights.mean()).sqrt().to(shared.Q.dtype)
        # Of each column of X, in squared standard errors. It is zero for all but the leading ones.
        self.strength = np.bincount(self.source, fit.strength_of_inputs)
        self.strength[np.argsort(-self.strength, kind="stable")[MOST_LEADING:]] = 0
        self.roughness = self._roughness(self.strength, residuals, project)

    @property
    def may_be_too_fine(self) -> bool:
        """Whether there is clearly a remainder, in more rows than the process has landmarks to follow it with."""
        return self.roughness > CLEARLY_ROUGH and self.inputs.rows > LANDMARKS

    def clearing(
        self, own: np.ndarray, closeness: Tensor, residuals: Tensor, project: OneProjection
    ) -> Project | None:
        """What clears the projected functions of the inputs `own` of the remainder, or None if there is none.

        `project` has left `residuals` (C, N) of the fit without them. `closeness` (d,) is each input's
        correlation with `own`.
        """
        columns, is_rough = np.unique(self.source[own]), self.roughness > ROUGH
        if self.strength[columns].any():
            strength = self._without(columns, closeness)
            if not strength.any():
                return None
            # A leading column may hide the remainder from the full fit, by standing in for it.
            if not (is_rough or self._roughness(strength, residuals, project) > ROUGH):
                return None
            smoother, ratio = self._fit(strength, residuals, project.freedom)
        elif is_rough:
            smoother, ratio = self._common_fit
        else:
            return None

        def clear(functions: Tensor) -> Tensor:
            for _ in range(PASSES):
                functions = project(smoother.unexplained(functions, UNDERSMOOTHING * ratio))
            return functions

        return clear

    def _without(self, columns: np.ndarray, closeness: Tensor) -> np.ndarray:
        """The strengths if these columns are null. The fit may have chosen them in place of their rivals."""
        correlation, nearest = (part.cpu().numpy() for part in closeness.topk(min(RIVALS, len(closeness))))
        inherited = self.strength[columns].sum() * correlation**2 * (correlation > RIVAL_CORRELATION)
        strength = self.strength.copy()
        np.maximum.at(strength, self.source[nearest], inherited)
        strength[columns] = 0
        return strength

    def _roughness(self, strength: np.ndarray, residuals: Tensor, project: Project) -> float:
        if not strength.any():
            return 0.0
        features = self._features(strength, LANDMARKS_TO_LOOK)
        return roughness(features, residuals / self.roots, self._without_weights(project), self.clusters)

    def _without_weights(self, project: Project) -> Project:
        """`project`, for unweighted columns. In weighted residuals, a heavy row's noise would pass for a remainder."""
        return (lambda columns: project(columns * self.roots) / self.roots) if self.is_weighted else project

    @cached_property
    def _common_fit(self) -> tuple[Smoother, Tensor]:
        """For all inputs that do not lead."""
        return self._fit(self.strength, self.residuals, self.freedom)

    def _fit(self, strength: np.ndarray, residuals: Tensor, freedom: Tensor) -> tuple[Smoother, Tensor]:
        """The process in the columns that have a `strength`, beyond their own terms, and its likeliest ratio."""
        project = self.shared.off_functions_of(np.flatnonzero(strength[self.source]))
        features = self._without_weights(project)(self._features(strength, LANDMARKS))
        smoother, unweighted = Smoother(features), residuals / self.roots
        # Rows of a cluster are alike and share noise, which would otherwise pass for a remainder.
        ratio = smoother.likeliest_ratio(
            unweighted, freedom / design_effect(features, unweighted, self.clusters)
        )
        return Smoother(features * self.roots) if self.is_weighted else smoother, ratio

    def _features(self, strength: np.ndarray, landmarks: int) -> Tensor:
        """(m, N). A row's place is its rank in each column, stretched by strength."""
        inputs, given = self.inputs, np.flatnonzero(strength[self.source])
        lengths = strength**LENGTH_POWER
        lengths *= TOTAL_LENGTH / lengths.sum()
        lengths /= np.bincount(self.source).clip(max=2)  # two levels of a category differ in two inputs
        chosen = torch.from_numpy(given).to(inputs.z.device)
        ranks = torch.special.ndtr(inputs.z[chosen]).to(self.shared.Q.dtype)
        if (missing := inputs.missing(chosen)) is not None:
            ranks.masked_fill_(missing, GAP_PLACE)
        places = ranks.T * torch.from_numpy(lengths[self.source[given]]).to(ranks)
        return kernel_features(places.contiguous(), landmarks)
