"""What the nuisance basis misses, of any shape, found by boosted trees.

A test errs by the product of two misfits: the outcome's and the tested input's. The outcome's lies in the inputs
that matter, so only those are searched. Where either side has no misfit, the test stands as it is.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from cpf_torch.regression.trees import Binned, grow, leaf_means
from cpf_torch.significance.full_fit import FullFit
from cpf_torch.significance.inputs import Inputs
from cpf_torch.significance.roughness import Roughness

MOST_CLEAR = 24  # the strongest inputs. What the fit misses of a weaker effect is smaller still
RIVALS, RIVAL_CORRELATION = 2, 0.5  # the tested input may have taken the place of one that is so close
# In standard errors. An input that the fit holds may itself hide the outcome's misfit, if it is very rough.
ROUGH, VERY_ROUGH = 1.7, 4.0
DEPTH, RATE, MOST_TREES = 3, 0.5, 60
LEAST_LEAF = 3  # rows
LARGEST_TARGET = 4.0  # standard deviations, so that no single row earns a split

Project = Callable[[Tensor], Tensor]


def sides_of(direction: Tensor, residuals: Tensor) -> Tensor:
    """(H, 1 + C, N): a score's direction (H, N), and the residuals (H, C, N) less their fit to it.

    Trees that were grown to the residuals themselves would take part of a true effect away.
    """
    unit = torch.nn.functional.normalize(direction, dim=1)[:, None]
    return torch.cat([unit, residuals - residuals @ unit.mT * unit], 1)


class Remainder:
    def __init__(
        self, inputs: Inputs, fit: FullFit, residuals: Tensor, project: Project, root_weights: Tensor | None
    ) -> None:
        """`project` leaves `residuals` (C, N) of the full fit's, and weights the rows by `root_weights`."""
        self.inputs, self.clusters, self.strength = inputs, fit.outcome.clusters, fit.strength_of_inputs
        self.clear = np.argsort(-self.strength, kind="stable")[
            : min(MOST_CLEAR, np.count_nonzero(self.strength))
        ]
        self.roots = np.ones(inputs.rows) if root_weights is None else root_weights.cpu().numpy()
        self.weights = None if root_weights is None else self.roots**2 / np.mean(self.roots**2)
        self._codes: dict[int, np.ndarray] = {}
        self.outcome_is_rough = False
        if len(self.clear):
            roughness = Roughness(self._binned(self.clear), residuals, project, self.clusters)
            self.outcome_is_rough = roughness(residuals.cpu().numpy()) > ROUGH

    def may_bear_on(self, own: np.ndarray) -> np.ndarray:
        """(H,): whether the remainder could move the test of the inputs `own` (H, k)."""
        return self.outcome_is_rough | self.strength[own].any(1)

    def columns(self, own: np.ndarray, closeness: Tensor, sides: Tensor, project: Project) -> Tensor | None:
        """(T, N): the trees' fit to both `sides` (T, N) of the score of the inputs `own`, the inputs' side first.

        None if that side has no misfit. `closeness` (d,) is each input's correlation with `own`.
        """
        nearest = closeness.topk(min(RIVALS, len(closeness)))
        rivals = nearest.indices.where(nearest.values > RIVAL_CORRELATION, -1).cpu().numpy()
        given = np.setdiff1d(np.append(self.clear, rivals), np.append(own, -1))
        if not len(given):
            return None
        codes, left = self._binned(given), sides.cpu().numpy()
        roughness = Roughness(codes, sides[:1], project, self.clusters)
        if roughness(left[:1]) <= (ROUGH if self.outcome_is_rough else VERY_ROUGH):
            return None
        return torch.from_numpy(self._boosted(codes, left, roughness)).to(sides.device)

    def _binned(self, chosen: np.ndarray) -> np.ndarray:
        for index in set(chosen.tolist()) - self._codes.keys():
            z = self.inputs.z[index]
            if self.inputs.gaps is not None:  # a filled value may be a function of the tested input
                z = z.masked_fill(self.inputs.gaps[self.inputs.source[index]], z.min() - 1)
            self._codes[index] = Binned(z[None].cpu().numpy()).codes[0]
        return np.array([self._codes[index] for index in chosen])

    def _boosted(self, codes: np.ndarray, left: np.ndarray, roughness: Roughness) -> np.ndarray:
        """(T, N), each of unit mean square. Trees are added until the inputs' side is smooth."""
        residuals = left / self.roots
        for _ in range(MOST_TREES):
            spread = np.sqrt(np.average(residuals**2, 1, self.weights, keepdims=True)).clip(min=1e-100)
            limit = (
                LARGEST_TARGET
                if self.weights is None
                else LARGEST_TARGET / np.sqrt(self.weights.clip(min=1e-12))
            )
            tree, leaves = grow(
                codes, (residuals / spread).clip(-limit, limit), self.weights, DEPTH, LEAST_LEAF
            )
            residuals -= RATE * leaf_means(leaves, tree.n_leaves, residuals, self.weights)[:, leaves]
            if roughness(residuals[:1] * self.roots) < 0:
                break
        fitted = left / self.roots - residuals
        return fitted / np.sqrt(np.mean(fitted**2, 1, keepdims=True)).clip(min=1e-100)
