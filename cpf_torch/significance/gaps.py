"""The rows on which a test can be trusted, in a table with gaps.

Where an input that matters is missing, every input that is correlated with it carries part of its effect, and no
imputation is sure to take all of that back. A test loses those rows only where this could move its result.
"""

import numpy as np
import torch
from torch import Tensor

from cpf_torch.significance.full_fit import FullFit
from cpf_torch.significance.inputs import Inputs

# An effect of z standard errors, missing in a share s of the rows, lends a column of correlation r about z s r.
MOST_BORROWED = 0.3  # standard errors, which would turn a level of 5% into 6%
VERY_CLOSE = 0.7  # the correlation at which the fit may have credited one input's effect to the other


class ReliableRows:
    def __init__(self, inputs: Inputs, fit: FullFit) -> None:
        assert inputs.gaps is not None
        self.inputs, self.gaps = inputs, inputs.gaps
        self.incomplete = inputs.gaps.any(1)[inputs.source].nonzero()[:, 0]
        self.lines = inputs.lines[self.incomplete]
        self.shares = inputs.gaps.float().mean(1)[inputs.source[self.incomplete]]
        strength = torch.from_numpy(fit.strength_of_inputs).to(inputs.z)
        # The levels of a category share their gaps, and so act as one effect.
        self.z = inputs.source.cpu().bincount(strength.cpu()).to(inputs.z).sqrt()[inputs.source]

    def __call__(self, tested: Tensor) -> Tensor:
        """(H, N): the rows in which no input is missing that could lend its effect to those in `tested` (H, k)."""
        inputs, rows = self.inputs, self.lines.shape[1]
        correlation = (inputs.lines[tested] @ self.lines.T).abs_().amax(1) / rows  # (H, incomplete)
        own_z = self.z[tested].amax(1, keepdim=True)
        z = self.z[self.incomplete].maximum(own_z * (correlation > VERY_CLOSE))
        borrowed = z * self.shares * (correlation - rows**-0.5)  # less what chance gives
        is_other = (inputs.source[self.incomplete] != inputs.source[tested][..., None]).all(1)
        lends = ((borrowed > MOST_BORROWED) & is_other).float()
        lenders = lends.any(0).nonzero()[:, 0]
        return lends[:, lenders] @ self.gaps[inputs.source[self.incomplete[lenders]]].float() == 0

    def count(self, own: np.ndarray) -> int:
        """How many rows the test of the inputs `own` uses."""
        tested = torch.from_numpy(own).to(self.gaps.device)
        return int((self(tested[None])[0] & ~self.gaps[self.inputs.source[tested]].all(0)).sum())
