"""One column of cells, read as numbers or as labels."""

from typing import Any

import numpy as np
import pandas as pd

from cpf_torch.errors import InputError


def as_series(values: Any, role: str) -> tuple[pd.Series, str]:
    """One column as a Series, and what messages should call it."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values, role if values.name is None else f"{role} (column {values.name!r})"
    array = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{role} must hold one value a row, but its shape is {array.shape}.")
    return pd.Series(array), role


def parse_numbers(column: pd.Series, name: str) -> np.ndarray:
    """float64 values, NaN where missing."""
    return column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)


def parse_labels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """int64 codes, -1 where missing, and the sorted levels."""
    codes, levels = pd.factorize(column, sort=True)
    return codes.astype(np.int64), [str(level) for level in levels]
