"""Whatever holds a column or a table, as a Series or an array."""

from typing import Any

import numpy as np
import pandas as pd

from cpf_torch.errors import InputError


def as_series(values: Any, role: str) -> tuple[pd.Series, str]:
    """One column as a Series, and what messages should call it."""
    if hasattr(values, "to_pandas"):  # Polars and Arrow columns, whose names would otherwise be lost
        values = values.to_pandas()
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values, role if values.name is None else f"{role} (column {values.name!r})"
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return pd.Series(values), role
    array = as_array(values, role)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{role} must hold one value a row, but its shape is {array.shape}.")
    return pd.Series(array), role


def as_array(values: Any, role: str) -> np.ndarray:
    """A tensor, a masked array or nested lists as an array, not copied where that is possible."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        if values.is_floating_point() and values.element_size() < 4:  # NumPy has no bfloat16
            values = values.float()
    if np.ma.is_masked(values):
        return np.where(values.mask, np.nan, values.data)
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(f"The rows of {role} differ in length.") from None


def is_numeric(dtype: Any) -> bool:
    """Whether a column of this type needs no parsing."""
    return dtype.kind in "biuf"
