"""Numbers such as -9 and 999 that stand for a missing value, though nobody said so."""

import numpy as np

from cpf_torch.cells.column import missing_advice
from cpf_torch.cells.text import tidy

# Surveys and registries fill a field with nines, and count down from there for kinds of non-answer.
_NINES = [10.0**digits - 1 for digits in range(2, 10)]
_POSITIVE = [*_NINES, *(nines - step for nines in _NINES[:4] for step in (1, 2))]
_POSITIVE += [77, 88, 777, 888, 7777, 8888, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99]
CODES = np.array([9, *_POSITIVE, -1, -7, -8, -9, *(-code for code in _POSITIVE)])
SMALL_CODES = np.arange(-10, 0)  # such as the UK Biobank's -1 for "do not know" and -3 for "no answer"
REPEATED = 3  # so many cells with one outlying value are no accident
MOST_CODES = 5  # more distinct negative values are part of a scale
LOPSIDED = 5  # a scale seldom reaches this many times further above zero than below it


def suspect_codes(values: np.ndarray, least_count: int = 1) -> list[float]:
    """The usual missing codes that lie far outside the other values of a column.

    A positive code below 999 must fill `least_count` cells, since among thousands of skewed columns
    one is sure to end in a lone 99.
    """
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    ordinary = distinct[~np.isin(distinct, CODES)]
    suspects = _small_negative_codes(distinct, counts)
    if suspects:
        distinct, counts, ordinary = distinct[distinct >= 0], counts[distinct >= 0], ordinary[ordinary >= 0]
    if len(ordinary) < 2:
        return suspects
    # Outwards from the ordinary values. A code that is close to them is one of them.
    for side in (np.flatnonzero(distinct > ordinary[-1]), np.flatnonzero(distinct < ordinary[0])[::-1]):
        for place in side:
            code, count = float(distinct[place]), int(counts[place])
            if not _is_far(code, count, ordinary):
                ordinary = np.sort(np.append(ordinary, code))
            elif count >= least_count or not 0 < code < 999:
                suspects.append(code)
    return sorted(suspects)


def _small_negative_codes(distinct: np.ndarray, counts: np.ndarray) -> list[float]:
    """All negative values, if they are a few codes that do not carry on the scale of the others."""
    is_negative = distinct < 0
    codes, others, times = distinct[is_negative], distinct[~is_negative], counts[is_negative]
    if (
        not 0 < len(codes) <= MOST_CODES
        or len(others) < 2
        or not REPEATED <= times.sum() < counts.sum() * 0.6
    ):
        return []
    if not (np.isin(codes, SMALL_CODES) | np.isin(codes, CODES)).all():
        return []
    if np.array_equal(-codes[::-1], others[others > 0]):  # a scale such as -2 to 2
        return []
    has_fractions = (others % 1 > 0).mean() > 0.5 and len(others) > 2 * MOST_CODES
    # A true tail thins out, so it may skip a value on the way to a rare one, but not to a common one.
    skips = np.diff(distinct[: len(codes) + 1]) > 1
    stands_apart = skips[-1] or (skips & (times >= REPEATED) & (times >= 0.01 * counts.sum())).any()
    if has_fractions or stands_apart:
        return codes.tolist()
    at_zero, next_up = counts[~is_negative][:2]
    rises_smoothly = (np.diff([*times, at_zero, next_up]) > 0).all() and 1.5 * times[-1] < at_zero
    share = times[0] / counts.sum()
    stops_short = share >= (0.05 if rises_smoothly else 0.02)  # a true tail would end in a rarer value
    is_lopsided = others[-1] >= LOPSIDED * -codes[0] and len(codes) <= 2
    return codes.tolist() if is_lopsided and stops_short else []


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
    spelled = [tidy(code) for code in sorted(codes, key=abs)]
    where = "unlike" if -7 < max(codes) < 0 else "far outside"
    return (
        f"{name} has {' and '.join(spelled)} in {int(is_code.sum()):,} of its rows, {where} its other values "
        f"({np.nanmin(others):g} to {np.nanmax(others):g}). That looks like a missing code, but was used as a "
        f"value. If it is one, {missing_advice(*spelled)}."
    )


def code_warnings(name: str, values: np.ndarray) -> list[str]:
    """A warning if one column has suspect codes."""
    codes = suspect_codes(values)
    return [code_warning(name, values, codes)] if codes else []
