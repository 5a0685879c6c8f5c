"""The columns that an effect may lie on: their functions, the prior, and the evidence for each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cpf_torch.credible.working_model import WorkingModel
from cpf_torch.models.sparse.evidence import Evidence
from cpf_torch.significance.inputs import Inputs

N_FUNCTIONS = 6  # of the normal scores: a line, a parabola and four waves. A line in own units follows them
# The prior probability of each shape, and the spread of its coefficients. Lines get most, so that a linear
# effect is placed almost as sharply as if nothing else were sought.
SHAPES: list[tuple[float, list[float]]] = [
    (0.50, [0, 0, 0, 0, 0, 0, 1]),  # a line in the column's own units, such as a count of alleles
    (0.25, [1, 0, 0, 0, 0, 0, 0]),  # a line in its normal scores
    (0.10, [0.3, 1, 0, 0.3, 0, 0.05, 0]),  # a bowl
    (0.15, [0.5, 0.4, 1, 0.8, 0.5, 0.3, 0.3]),  # any smooth curve
]
# The prior probability of each size of effect, and its variance in squared standard errors. Most goes to effects
# that can just be detected, since large ones need no help. The largest is raised to a variance of 1 in eta.
SIZES = [(0.2, 10.0), (0.55, 35.0), (0.2, 150.0), (0.05, 600.0)]
CHUNK_ENTRIES = 2**21  # of the functions that are made at a time, so that they stay in the cache


@dataclass(frozen=True, eq=False)
class CandidateBlock:
    """M candidates with K functions each."""

    places: np.ndarray  # (M,) among all candidates
    functions: Tensor  # (M, K, N)
    shapes: list[tuple[float, list[float]]]


class Candidates:
    """The tested columns of X. A category is one candidate, with a function for each level.

    Attributes:
        columns: (p,) each one's place in X.
        first: (p,) its first input.
        widths: (p,) its number of inputs.
    """

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        found = np.unique(inputs.source.cpu().numpy(), return_index=True, return_counts=True)
        self.columns, self.first, self.widths = (each[inputs.group[found[1]] >= 0] for each in found)
        # Categories of about the same number of levels share a block. 0 stands for a curve, and 1 for a line.
        is_curved = inputs.curved.cpu().numpy()[self.first]
        self.kinds = np.where(is_curved, 0, 4 ** np.ceil(np.log2(self.widths) / 2).astype(int))

    def __len__(self) -> int:
        return len(self.columns)

    def inputs_of(self, places: np.ndarray | list[int]) -> Tensor:
        ranges = [np.arange(int(self.widths[place])) + self.first[place] for place in places]
        return self._on_device(np.concatenate([self.first[:0], *ranges]))

    def blocks(self, places: np.ndarray, most_entries: float = math.inf) -> Iterator[CandidateBlock]:
        for kind in np.unique(self.kinds[places]).tolist():
            own = places[self.kinds[places] == kind]
            entries = len(own) * (kind or N_FUNCTIONS + 1) * self.inputs.rows
            for part in np.array_split(own, min(len(own), 1 + int(entries / most_entries))):
                yield self._levels(part, kind) if kind else self._curves(part)

    def _curves(self, places: np.ndarray) -> CandidateBlock:
        inputs, chosen = self.inputs, self._on_device(self.first[places])
        line = inputs.own_units(chosen).float()
        if (missing := inputs.missing(chosen)) is not None:
            line = torch.where(missing, inputs.z[chosen], line)
        return CandidateBlock(
            places, torch.cat([inputs.functions(chosen, N_FUNCTIONS), line[:, None]], 1), SHAPES
        )

    def _levels(self, places: np.ndarray, width: int) -> CandidateBlock:
        levels = np.arange(width)
        is_level = levels < self.widths[places, None]
        functions = self.inputs.z[self._on_device(self.first[places, None] + levels * is_level)]
        return CandidateBlock(
            places, functions * self._on_device(is_level)[..., None], [(1.0, [1.0] * width)]
        )

    def _on_device(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.inputs.z.device)


class Weighed:
    """A block's Bayes factors and posterior means, for residuals of a working model."""

    def __init__(self, block: CandidateBlock, model: WorkingModel) -> None:
        whitened = model.whiten(block.functions)
        self.columns = whitened.flatten(0, 1)  # (M K, N)
        information = (whitened @ whitened.mT).double()
        shares, spreads = (information.new_tensor(each) for each in zip(*block.shapes, strict=True))
        size_shares, sizes = (information.new_tensor(each) for each in zip(*SIZES, strict=True))
        variances = sizes / model.root.square().sum()
        variances[-1].clamp_(min=1)
        self.log_prior = shares.outer(size_shares).log()
        mean_squares = torch.linalg.vector_norm(block.functions, dim=-1).square() / whitened.shape[-1]
        by_output = information.expand(len(model.response), -1, -1, -1)
        self.evidence = Evidence(by_output, mean_squares.double().diag_embed(), spreads, variances)

    def log_odds(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """From scores (C, M K): the log of prior times Bayes factor (M, shapes, sizes), and the rotated scores."""
        rotated = self.evidence.rotate(scores.double())
        return self.evidence.log_bayes_factors(rotated) + self.log_prior, rotated
