"""What the nuisance basis misses, of any shape, found by boosted trees.

A test errs by the product of two misfits: the outcome's and the tested input's. The outcome's lies in the inputs
that matter, so trees are grown on those alone, to both at once. They stop when a tree gains no more than chance
would give it. Where the basis is enough, the first tree says so, and the test stands as it is.
"""

import numpy as np
import torch
from torch import Tensor

from cpf_torch.outcomes.study_design import StudyDesign
from cpf_torch.regression.trees import N_BINS, Binned, grow, leaf_means
from cpf_torch.significance.full_fit import FullFit
from cpf_torch.significance.inputs import Inputs

MOST_CLEAR = 24  # the strongest inputs. What the fit misses of a weaker effect is smaller still
RIVALS, RIVAL_CORRELATION = 2, 0.5  # the tested input may have taken the place of one that is so close
DEPTH, RATE, MOST_TREES = 4, 0.3, 60
LEAST_LEAF = 5  # rows
LARGEST_TARGET = 4.0  # standard deviations, so that no single row earns a split
CHANCE = 1.0
MOST_ROWS = 50_000


class Remainder:
    def __init__(
        self, inputs: Inputs, fit: FullFit, design: StudyDesign, root_weights: Tensor | None
    ) -> None:
        """`root_weights` are those of the projection."""
        self.inputs, self.design = inputs, design.to("cpu")
        strength = fit.strength_of_inputs
        self.clear = np.argsort(-strength, kind="stable")[: min(MOST_CLEAR, np.count_nonzero(strength))]
        self.roots = np.ones(inputs.rows) if root_weights is None else root_weights.cpu().numpy()
        self.weights = None if root_weights is None else self.roots**2 / np.mean(self.roots**2)
        self._codes: dict[int, np.ndarray] = {}

    def columns(self, own: np.ndarray, closeness: Tensor, targets: Tensor) -> Tensor:
        """(H, T, N): the trees' fit to each hypothesis's `targets` (H, T, N). Zero where they find nothing.

        The targets are what the projection left. `closeness` (H, d) is each input's to those in `own` (H, k).
        """
        nearest = closeness.topk(min(RIVALS, closeness.shape[1]), dim=1)
        rivals = nearest.indices.where(nearest.values > RIVAL_CORRELATION, -1).cpu().numpy()
        left = targets.cpu().numpy()
        fits = np.zeros_like(left)
        for place, (tested, others) in enumerate(zip(own, rivals, strict=True)):
            given = np.setdiff1d(np.append(self.clear, others), np.append(tested, -1))
            if len(given):
                fits[place] = self._boosted(np.array([self._binned(each) for each in given]), left[place])
        return torch.from_numpy(fits).to(targets.device)

    def _binned(self, index: int) -> np.ndarray:
        if index not in self._codes:
            self._codes[index] = Binned(self.inputs.z[index, None].cpu().numpy()).codes[0]
        return self._codes[index]

    def _boosted(self, codes: np.ndarray, left: np.ndarray) -> np.ndarray:
        """(T, N), each of unit mean square or else zero."""
        residuals = left / self.roots
        fitted = np.zeros_like(residuals)
        # The largest of so many chi-squares with a degree of freedom for each target, about.
        chance = CHANCE * (len(left) + 2 * np.log(np.log(N_BINS) * len(codes)) + np.sqrt(len(left)))
        for _ in range(MOST_TREES):
            tree, leaves = grow(codes, self._standardised(residuals), self.weights, DEPTH, LEAST_LEAF)
            if (tree.gains[tree.gains > 0] - chance).cumsum().max(initial=0) <= chance:
                break
            step = RATE * leaf_means(leaves, tree.n_leaves, residuals, self.weights)[:, leaves]
            fitted += step
            residuals -= step
        return fitted / np.sqrt(np.mean(fitted**2, 1, keepdims=True)).clip(min=1e-100)

    def _standardised(self, residuals: np.ndarray) -> np.ndarray:
        """Scaled so that a split's gain is a chi-square where there is nothing to find, with clusters too."""
        scores = residuals if self.weights is None else residuals * self.weights
        by_row = np.square(scores).mean(1, keepdims=True).clip(min=1e-200)
        by_cluster = (
            self.design.cluster_sums(torch.from_numpy(scores), 1).square().sum(1, keepdim=True).numpy()
        )
        design_effect = (by_cluster / len(self.roots) / by_row).clip(min=1)
        limit = LARGEST_TARGET / self.roots * np.sqrt(np.mean(self.roots**2))
        return (residuals / np.sqrt(by_row)).clip(-limit, limit) / np.sqrt(design_effect)
