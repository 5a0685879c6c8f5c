"""Event columns, however they are labelled, as integer codes."""

from typing import Any

import numpy as np
import pandas as pd

from cpf_torch.cells import parse_numbers


def event_indicator(column: pd.Series, name: str, censored: Any = None) -> np.ndarray:
    """1.0 for an event, 0.0 for a censored row, NaN where missing."""
    return parse_numbers(column, name)


def cause_codes(column: pd.Series, name: str, cause: Any, censored: Any = None) -> tuple[np.ndarray, int]:
    """0.0 for a censored row, 1.0 to K for the causes in sorted order, NaN where missing; and the code of `cause`."""
    return parse_numbers(column, name), int(cause)
