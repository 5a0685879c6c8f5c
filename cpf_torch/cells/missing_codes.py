"""Numbers such as -9 and 999 that stand for a missing value, though nobody said so."""

import numpy as np

from cpf_torch.cells.column import missing_advice
from cpf_torch.cells.text import tidy

# Surveys and registries fill a field with nines, and count down from there for kinds of non-answer.
_NINES = [10.0**digits - 1 for digits in range(2, 10)]
_POSITIVE = [*_NINES, *(nines - step for nines in _NINES[:4] for step in (1, 2))]
_POSITIVE += [77, 88, 777, 888, 7777, 8888, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99]
CODES = np.array([9, *_POSITIVE, -1, -7, -8, -9, *(-code for code in _POSITIVE)])
REPEATED = 3  # so many cells with one outlying value are no accident


def suspect_codes(values: np.ndarray, least_count: int = 1) -> list[float]:
    """The usual missing codes that lie far outside the other values of a column.

    A positive code below 999 must fill `least_count` cells, since among thousands of skewed columns
    one is sure to end in a lone 99.
    """
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    ordinary = distinct[~np.isin(distinct, CODES)]
    if len(ordinary) < 2:
        return []
    suspects: list[float] = []
    # Outwards from the ordinary values. A code that is close to them is one of them.
    for side in (np.flatnonzero(distinct > ordinary[-1]), np.flatnonzero(distinct < ordinary[0])[::-1]):
        for place in side:
            code, count = float(distinct[place]), int(counts[place])
            if not _is_far(code, count, ordinary):
                ordinary = np.sort(np.append(ordinary, code))
            elif count >= least_count or not 0 < code < 999:
                suspects.append(code)
    return sorted(suspects)


def _is_far(code: float, count: int, ordinary: np.ndarray) -> bool:
    low, high = ordinary[0], ordinary[-1]
    gap, spread = max(low - code, code - high), high - low
    if code == -1:  # often a true value, unless nothing else is near zero
        return count >= REPEATED and low >= 5
    if code < 0 <= low:
        return True
    if code == 9:  # beside a short scale, such as 0 and 1, or 1 to 5
        return count >= REPEATED and gap >= 4 and gap >= spread and (ordinary == ordinary.round()).all()
    if count < REPEATED:
        return gap > 2 * spread
    lower, upper = np.quantile(ordinary, [0.25, 0.75])  # a long tail stretches the range, but not these
    return gap > min(spread / 2, 1.5 * (upper - lower))


def code_warning(name: str, values: np.ndarray, codes: list[float]) -> str:
    """The warning for a column that holds these suspect codes."""
    is_code = np.isin(values, codes)
    others = values[~is_code]
    spelled = [tidy(code) for code in codes]
    return (
        f"{name} has {' and '.join(spelled)} in {int(is_code.sum()):,} of its rows, far outside its other values "
        f"({np.nanmin(others):g} to {np.nanmax(others):g}). That looks like a missing code, but was used as a "
        f"value. If it is one, {missing_advice(*spelled)}."
    )


def code_warnings(name: str, values: np.ndarray) -> list[str]:
    """A warning if one column has suspect codes."""
    codes = suspect_codes(values)
    return [code_warning(name, values, codes)] if codes else []
