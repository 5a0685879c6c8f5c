"""Columns that all but copy the outcome, or that were made by cutting it."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import pandas as pd

from cpf_torch.cells import listed
from cpf_torch.outcomes import Outcome
from cpf_torch.tables.columns import leave_out
from cpf_torch.tables.features import Features
from cpf_torch.tables.names import Name

# From a block of columns, which of them are categories, and the outcome: which of them leak.
Check = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

MAX_ROWS = 2000  # a copy shows as well in a sample
BLOCK = 500  # columns at a time, to bound the memory
LEAST_ROWS = 20
CORRELATION = 0.98  # of values or of ranks
AGREEMENT = 0.95  # the share of errors that a column removes from a guess of the class
IDENTICAL = 0.4  # the share of rows in which a column equals a numeric outcome
MOST_BANDS = 10  # that an outcome is cut into, as by its deciles
# A strong effect can part the classes too, but then few rows lie between them. At a cut, so many rows on each side
# lie within this many of the classes' own standard deviations.
BESIDE_A_CUT, WIDEST_CUT = 5, 0.5


def leakage_warnings(features: Features, outcome: Outcome) -> list[str]:
    """A warning for each part of the outcome (the value, or time and event) that some column gives away."""
    rows = np.random.default_rng(0).permutation(len(outcome))[:MAX_ROWS]
    columns = [column for column in features.columns if column.usable]
    labelled = np.array([column.kind == "categorical" for column in columns])
    parts = ["the outcome" if name == "y" else f"the outcome's {name}" for name in outcome.target_names]
    blocks = [slice(start, start + BLOCK) for start in range(0, len(columns), BLOCK)]

    def flagged(test: Check, y: np.ndarray) -> list[Name]:
        leaks = np.concatenate([test(features.values[rows, block], labelled[block], y) for block in blocks])
        return [column.name for column, leak in zip(columns, leaks, strict=True) if leak]

    warnings = []
    for part, target in zip(parts, outcome.targets, strict=False):
        y, is_number = target.cpu().numpy()[rows], target.is_floating_point()
        if names := flagged(_copies_numbers if is_number else _copies_classes, y):
            warnings.append(
                f"Possible leakage: {part} is all but determined by {listed(names)}. A column that is derived "
                f"from the outcome, or recorded after it, hides the other features: {leave_out(names[0])}."
            )
        elif is_number and (names := flagged(_cuts_numbers, y)):
            warnings.append(
                f"Possible leakage: {listed(names)} seems to be {part} cut into bands. A column that is derived "
                f"from the outcome hides the other features: {leave_out(names[0])}."
            )
    return warnings


def _correlation(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Of each column of X with Y, over the rows where that column has a value."""
    present = ~np.isnan(X)
    count = present.sum(axis=0).clip(min=1)
    X, Y = (np.where(present, M - np.where(present, M, 0).sum(axis=0) / count, 0) for M in (X, Y))
    return (X * Y).sum(axis=0) / (np.linalg.norm(X, axis=0) * np.linalg.norm(Y, axis=0)).clip(min=1e-300)


def _copies_numbers(X: np.ndarray, labelled: np.ndarray, y: np.ndarray) -> np.ndarray:
    ranks = pd.Series(y).rank().to_numpy()
    linear = np.abs(_correlation(X, y[:, None]))
    leaks = linear >= CORRELATION
    # Ranking is the slow step, and a monotone copy is sure to correlate somewhat.
    related = np.maximum(linear, np.abs(_correlation(X, ranks[:, None]))) > 0.15
    beside = np.where(np.isnan(X[:, related]), np.nan, y[:, None])  # y on the rows that each column has
    own, theirs = (pd.DataFrame(values).rank().to_numpy() for values in (X[:, related], beside))
    leaks[related] |= np.abs(_correlation(own, theirs)) >= CORRELATION
    # A time before censoring equals the outcome in many rows, whatever their correlation.
    equal, count = y[:, None] == X, (~np.isnan(X)).sum(axis=0)
    for place in np.flatnonzero(equal.sum(axis=0) >= IDENTICAL * count):
        leaks[place] |= len(np.unique(y[equal[:, place]])) >= LEAST_ROWS
    return leaks & ~labelled & (count >= min(LEAST_ROWS, len(y)))


def _cuts_numbers(X: np.ndarray, labelled: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether a column's classes are neighbouring stretches of `y`, as "low birth weight" is of the weight."""
    order = np.argsort(y)
    ordered, rising = X[order], y[order]
    changes = (np.abs(np.diff(ordered, axis=0)) > 0).sum(axis=0)
    leaks = np.zeros(X.shape[1], dtype=bool)
    for place in np.flatnonzero(changes < MOST_BANDS):
        leaks[place] = _is_cut(ordered[:, place], rising)
    return leaks


def _is_cut(classes: np.ndarray, rising: np.ndarray) -> bool:
    classes, rising = classes[~np.isnan(classes)], rising[~np.isnan(classes)]
    bands = np.split(rising, np.flatnonzero(np.diff(classes)) + 1)
    if not 1 < len(bands) == len(np.unique(classes)) <= MOST_BANDS or min(map(len, bands)) < LEAST_ROWS:
        return False
    spread = np.concatenate([band - band.mean() for band in bands]).std()
    widths = [upper[BESIDE_A_CUT - 1] - lower[-BESIDE_A_CUT] for lower, upper in pairwise(bands)]
    return bool(min(widths) < WIDEST_CUT * spread)


def _copies_classes(X: np.ndarray, labelled: np.ndarray, y: np.ndarray) -> np.ndarray:
    leaks = np.zeros(X.shape[1], dtype=bool)
    gaps = np.isnan(X)
    indicators = [(y == label)[:, None] for label in np.unique(y)]
    related = np.max([np.abs(_correlation(X, indicator)) for indicator in indicators], axis=0) > 0.15
    for place in np.flatnonzero(related | labelled):
        present = ~gaps[:, place]
        leaks[place] = _predicts(X[present, place], y[present], ordered=not labelled[place])
    for place in np.flatnonzero(gaps.any(axis=0)):  # a day of death is there only for the dead
        leaks[place] |= _predicts(gaps[:, place], y, ordered=False)
    return leaks


def _predicts(x: np.ndarray, y: np.ndarray, *, ordered: bool) -> bool:
    """Whether the levels of x, or stretches of its range, give the classes with almost no error."""
    if len(y) < LEAST_ROWS:
        return False
    distinct, codes = np.unique(x, return_inverse=True)
    table = np.zeros((len(distinct), y.max() + 1))  # (values of x, classes)
    np.add.at(table, (codes, y), 1)
    guess = table.sum(axis=0).max()
    right = table.max(axis=1).sum() if len(distinct) <= len(y) / 10 else 0
    if ordered:  # one stretch for each class, in the order of their medians
        best = np.zeros(len(distinct) + 1)  # best[k]: rows right among the first k values
        for label in sorted(np.unique(y), key=lambda label: np.median(x[y == label])):
            below = np.append(0, table[:, label].cumsum())
            best = below + np.maximum.accumulate(best - below)
        right = max(right, best[-1])
    return len(y) - guess >= 5 and right - guess >= AGREEMENT * (len(y) - guess)
