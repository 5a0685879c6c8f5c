"""What each coefficient of a regression multiplies, and which outputs it feeds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

EVERY_OUTPUT = -1
Factor = tuple[int, int]  # a variable, and one of its functions


class Parameter(NamedTuple):
    """What one coefficient multiplies."""

    factors: tuple[Factor, ...]  # none for a constant
    output: int = EVERY_OUTPUT

    @property
    def variables(self) -> tuple[int, ...]:
        return tuple(variable for variable, _ in self.factors)


def output_pattern(parameters: Sequence[Parameter], outputs: int) -> np.ndarray:
    """(parameters, outputs): 1 where a coefficient applies to an output."""
    own = np.array([parameter.output for parameter in parameters], dtype=int)[:, None]
    return ((own == np.arange(outputs)) | (own == EVERY_OUTPUT)).astype(float)
