"""Checks of what a caller hands to the CPF kernel."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from cpf_torch.errors import InputError


def as_matrix(X: Any, name: str) -> np.ndarray:
    """A finite float32 or float64 matrix on the CPU, without a copy where X already is one."""
    labels = list(X.columns) if isinstance(X, pd.DataFrame) else None
    if isinstance(X, pd.DataFrame):
        for label, dtype in X.dtypes.items():
            if dtype.kind not in "biuf":
                message = f"Column {label!r} of {name} is not numeric. Encode it as the model expects."
                raise InputError(message)
        X = X.to_numpy(np.float32 if (X.dtypes == np.float32).all() else np.float64, na_value=np.nan)
    elif isinstance(X, torch.Tensor):
        X = X.detach().cpu().to(torch.float64 if X.dtype == torch.float64 else torch.float32)
    try:
        matrix = np.asarray(X)
        if matrix.dtype != np.float32:
            matrix = matrix.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a table of numbers: {error}") from None
    if matrix.ndim != 2 or matrix.size == 0:
        raise InputError(f"{name} must have rows and columns, but its shape is {matrix.shape}.")
    if not np.isfinite([matrix.min(), matrix.max()]).all():
        row, column = divmod(int(np.isfinite(matrix).argmin()), matrix.shape[1])
        label = labels[column] if labels else column
        raise InputError(f"Column {label!r} of {name} is missing or infinite in row {row + 1}.")
    return matrix


def as_blocks(blocks: Any, width: int, name: str) -> list[list[int]]:
    """Lists of column positions, no position twice."""
    try:
        arrays = [np.asarray(block) for block in (() if blocks is None else blocks)]
    except (TypeError, ValueError):
        arrays = [np.empty(0)]
    for block in arrays:
        positions = block.ndim == 1 and block.size > 0 and block.dtype.kind in "iu"
        if not positions or block.min() < 0 or block.max() >= width:
            raise InputError(f"{name} must list column positions from 0 to {width - 1}, but is {blocks!r}.")
    if arrays and (counts := np.bincount(np.concatenate(arrays))).max() > 1:
        raise InputError(f"Column {counts.argmax()} is in {name} more than once.")
    return [block.tolist() for block in arrays]


def as_mask(mask: Any, width: int, name: str) -> np.ndarray:
    """One truth value for each column."""
    mask = np.asarray(mask.cpu() if isinstance(mask, torch.Tensor) else mask)
    if mask.dtype != bool or mask.shape != (width,):
        raise InputError(f"{name} must hold True or False for each of the {width} columns.")
    return mask
