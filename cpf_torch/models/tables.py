"""A model's input as a checked tensor."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from cpf_torch.errors import InputError
from cpf_torch.outcomes import Outcome


def as_tensor(values: Any) -> Tensor:
    """A tensor as it is, or a copy of an array, list or DataFrame."""
    return values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, dtype=np.float64))


def checked_table(X: Any, outcome: Outcome) -> Tensor:
    table = as_tensor(X).detach()
    if table.ndim != 2 or len(table) != len(outcome):
        raise InputError(
            f"X must be a table with the outcome's {len(outcome)} rows, but has shape {tuple(table.shape)}."
        )
    if not table.sum().isfinite() and len(columns := (~table.isfinite()).any(0).nonzero()):
        raise InputError(f"X has a missing or infinite value in column {int(columns[0])}, counting from 0.")
    return table
