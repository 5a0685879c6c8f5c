"""Checks of single numeric settings."""

import math
from numbers import Integral, Real
from typing import Any

from cpf_torch.errors import InputError

MAX_WIDTH = 120_000  # columns of one analysis: an array of 100,000 variants, with room for covariates


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """A checked setting, as a plain int."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        bounds = f"of at least {least:,}" if math.isinf(most) else f"from {least:,} to {most:,}"
        raise InputError(f"{name} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def real_number(
    name: str,
    value: Any,
    least: float = 0,
    most: float = math.inf,
    *,
    positive: bool = False,
    below: float = math.inf,
) -> float:
    """A checked, finite setting, as a plain float. It may equal `least` or `most`, but not `below`."""
    number = float(value) if isinstance(value, Real) else math.nan
    if not (least <= number <= most and number < below) or (positive and number <= 0):
        bounds = "above 0" if positive else f"of at least {least:g}"
        bounds += f" and at most {most:g}" * (most < math.inf) + f" and below {below:g}" * (below < math.inf)
        raise InputError(f"{name} must be a finite number {bounds}, not {value!r}.")
    return number
