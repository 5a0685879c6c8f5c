"""Signs that a table's rows are not independent: an identifier with repeats, or copies of whole rows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cpf_torch.knockoffs.two_level import LEAST_ROWS
from cpf_torch.tables.names import Name

# So many distinct rows must repeat. Fewer barely move the FDR, and one row that recurs is a filled-in default.
LEAST_COPIED, LEAST_COPIED_SHARE = 3, 0.01
BEYOND_CHANCE = 10  # times the pairs of equal rows that independent columns would give
FOLDS = 5  # of the columns, each left out in turn
MOST_NEAR_MISSES = 0.1  # the share of repeated rows that equal another row but for one fold
GLANCE = 8  # columns. They settle most tables
SECOND_GLANCE = 200  # and these a wide one of few values, such as genotypes


def repeated_identifier(
    identifiers: Mapping[Name, np.ndarray], copies: np.ndarray | int = 1
) -> tuple[Name, np.ndarray] | None:
    """The identifier to cluster on, and its codes. A row that lacks a value is a cluster of its own.

    Families hold patients, so the one with the fewest values is taken, unless it has too few to learn from.
    `copies` says how often a frequency has repeated each row. Those repeats do not count.
    """
    found = {}
    for name, codes in identifiers.items():
        own = np.where(codes < 0, -1 - np.arange(len(codes)), codes)
        clusters, labels = pd.factorize(own)
        if len(labels) > 1 and (np.bincount(clusters)[clusters] > copies).any():
            found[name] = clusters
    counts = {name: int(clusters.max()) + 1 for name, clusters in found.items()}
    if not counts:
        return None
    ample = [name for name in counts if counts[name] >= LEAST_ROWS]
    name = min(ample, key=counts.__getitem__) if ample else max(counts, key=counts.__getitem__)
    return name, found[name]


def copied_rows(values: np.ndarray, outcome: np.ndarray | None = None) -> np.ndarray | None:
    """A cluster for each row, if more rows of `values` (N, p) are equal than chance explains.

    Discrete rows are often equal by chance, but then other rows are nearly equal to them. Copies have no
    such near misses. Where the features alone leave doubt, the `outcome` (N, parts) must repeat too.
    """
    for some in (values[:, :GLANCE], values[:, :: max(1, values.shape[1] // SECOND_GLANCE)]):
        if len(values) - len(np.unique(_fingerprints(some))) < LEAST_COPIED:
            return None
    is_filled = np.isnan(values).mean(1) <= 0.5  # rows that are mostly gaps are alike for that reason alone
    for table in [values] if outcome is None else [values, np.hstack([values, outcome])]:
        filled = table if is_filled.all() else table[is_filled]
        folds = np.array_split(np.arange(table.shape[1]), min(FOLDS, table.shape[1]))
        parts = [_fingerprints(filled[:, fold[0] : fold[-1] + 1], fold[0]) for fold in folds]
        whole = np.sum(parts, axis=0)
        _, first, codes, counts = np.unique(whole, return_index=True, return_inverse=True, return_counts=True)
        is_copied = counts > 1
        if is_copied.sum() < max(LEAST_COPIED, LEAST_COPIED_SHARE * len(first)) or len(first) < LEAST_ROWS:
            continue
        has_near_miss = [pd.Index((whole - part)[first]).duplicated(keep=False)[is_copied] for part in parts]
        is_isolated = np.median(np.mean(has_near_miss, axis=1)) <= MOST_NEAR_MISSES
        if is_isolated and _equal_pairs(whole) > BEYOND_CHANCE * _chance_pairs(filled):
            clusters = -1 - np.arange(len(values))
            clusters[is_filled] = codes
            return pd.factorize(clusters)[0]
    return None


def _fingerprints(values: np.ndarray, first_column: int = 0) -> np.ndarray:
    """A 64-bit hash of each row. It is a sum over the columns, so that some can be taken back out."""
    total = np.zeros(len(values), dtype=np.uint64)
    for place, column in enumerate(values.T, first_column):
        cells = pd.util.hash_array(np.nan_to_num(column, nan=np.inf) + 0.0)  # adding 0 turns -0 into 0
        total += pd.util.hash_array(cells + np.uint64(place))
    return total


def _equal_pairs(values: np.ndarray) -> float:
    counts = np.unique(values, return_counts=True)[1]
    return float(counts @ (counts - 1.0)) / 2


def _chance_pairs(values: np.ndarray) -> float:
    """The expected pairs of equal rows, if the columns were independent."""
    pairs = expected = len(values) * (len(values) - 1) / 2
    for column in values.T:
        expected *= _equal_pairs(column) / pairs
        if expected < 1e-3:
            break
    return expected
