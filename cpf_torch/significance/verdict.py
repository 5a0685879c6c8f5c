"""A p-value with the score that it mostly rests on, and what a second, fuller adjustment leaves of it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vecdot

from cpf_torch.significance.projection import Projection

UNSEEN = 1.0


@dataclass(frozen=True, eq=False)
class Verdict:
    """On H hypotheses. The direction and the residuals are what the projection left."""

    p_values: Tensor  # (H,)
    direction: Tensor  # (H, N): of the test that weighs most
    residuals: Tensor  # (H, C, N)
    projection: Projection

    def sides(self) -> Tensor:
        """(H, 1 + C, N): the direction, and the residuals less their fit to it.

        Trees that were grown to the residuals themselves would take part of a true effect away.
        """
        direction = self.direction[:, None]
        return torch.cat(
            [direction, self.residuals - _slopes(direction, self.residuals)[..., None] * direction], 1
        )

    def after(self, first: "Verdict", place: slice) -> Tensor:
        """These p-values, allowing for how far the slope has fallen since the `first` adjustment, at `place` in it.

        A true effect keeps its slope. A borrowed one loses the part that the trees found, and the trees never
        find all, so the slope is taken to fall as far again (after Oster, 2019).
        """
        direction = first.direction[place, None]
        before = _slopes(direction, first.residuals[place])
        now = _slopes(self.projection(direction), self.residuals)
        kept = (vecdot(now, before) / vecdot(before, before)).clamp(min=1e-9)
        share = (1 - UNSEEN * (1 / kept - 1)).clamp(0, 1)
        z = -torch.special.ndtri(self.p_values.nan_to_num(1).clamp(max=1) / 2)
        return torch.special.erfc(share * z / math.sqrt(2))


def _slopes(direction: Tensor, residuals: Tensor) -> Tensor:
    """(H, C): of each channel (H, C, N) on the direction (H, 1, N)."""
    return vecdot(residuals, direction) / vecdot(direction, direction).clamp(min=1e-200)
