"""Any table that a caller passes, as a DataFrame with names."""

from numbers import Integral
from typing import Any

import pandas as pd

from cpf_torch.cells import as_array
from cpf_torch.errors import InputError
from cpf_torch.tables.matrices import as_table, is_matrix
from cpf_torch.tables.names import Name, distinct_names
from cpf_torch.tables.repeating_forms import carry_baseline


def as_frame(X: Any) -> tuple[pd.DataFrame, list[Name], list[str]]:
    """X as a DataFrame, a distinct name for each column, and notices, with those that `read_table` left."""
    if is_matrix(X):
        X = as_table(X, None)[0]
    if hasattr(X, "to_pandas"):  # Polars and Arrow tables, whose names would otherwise be lost
        X = X.to_pandas()
    if isinstance(X, pd.DataFrame):
        names = [name if type(name) is str else _plain_name(name) for name in X.columns.tolist()]
        distinct, repeats = distinct_names(names)
        carried = X.attrs.get("notices")
        notices = [each for each in carried if isinstance(each, str)] if isinstance(carried, list) else []
        frame, copied = carry_baseline(X)
        return frame, distinct, notices + repeats + copied
    array = as_array(X, "X")
    if array.ndim != 2:
        raise InputError(
            f"X must be a table of rows and columns, but it is a {type(X).__name__} of shape {array.shape}."
            + (" Read a file with read_table." if isinstance(X, str) or hasattr(X, "__fspath__") else "")
        )
    return pd.DataFrame(array, copy=False), list(range(array.shape[1])), []


def _plain_name(name: Any) -> Name:
    if isinstance(name, Integral):
        return int(name)
    return " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
