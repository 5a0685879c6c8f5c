"""The columns of the final model, and how the user wants each reported."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cpf_torch.final_model.adjustment import Pool
from cpf_torch.tables.names import Name


@dataclass(frozen=True)
class Input:
    """One column of the final model."""

    name: Name
    levels: Sequence[str]  # the label of each code; empty for a number
    group: int | None  # the group that it was tested in; None for the treatment or an adjustment covariate
    is_treatment: bool = False
    reference: float | None = None  # the code or value that others are compared with, if the user chose one
    per: float | None = None  # the step of a number that its size is for, likewise

    @property
    def is_reported(self) -> bool:
        return self.is_treatment or self.group is not None


@dataclass(frozen=True, eq=False)
class Unselected:
    """The columns that were tested and not found."""

    pool: Pool
    names: Sequence[Name]  # of all the table's columns
    read: Callable[[list[int]], tuple[list[Input], np.ndarray]]  # some of those, with NaN in their gaps
