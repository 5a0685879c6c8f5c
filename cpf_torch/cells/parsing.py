"""A column whose type is known, as numbers or as codes."""

import numpy as np
import pandas as pd

from cpf_torch.cells.arrays import is_numeric
from cpf_torch.cells.column import Cells
from cpf_torch.cells.measurements import Measurements
from cpf_torch.cells.text import is_sas_zero
from cpf_torch.errors import InputError


def read_numbers(column: pd.Series, name: str) -> tuple[np.ndarray, list[str]]:
    """float64 values, NaN where missing, and notices of how any text was read. Durations are in days."""
    if is_numeric(column.dtype):
        values = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        values[is_sas_zero(values)] = 0
        return values, []
    if column.dtype.kind == "m":
        return column.to_numpy() / np.timedelta64(1, "D"), []
    if column.dtype.kind == "M":
        raise InputError(f"{name} holds dates. Subtract each row's starting date to get a duration.")
    return Measurements(Cells(column)).read(name)


def parse_numbers(column: pd.Series, name: str) -> np.ndarray:
    """The values of `read_numbers`."""
    return read_numbers(column, name)[0]


def parse_labels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """int64 codes, -1 where missing, and the sorted levels. Case and spaces do not make a new level."""
    return Cells(column).labels()
