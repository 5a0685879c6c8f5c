"""Simulated tables with the shapes and faults of real ones: many categories, many gaps, thousands of genes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

HOUSE_LEVELS = [2] * 4 + [3] * 6 + [4] * 8 + [5] * 8 + [6] * 5 + [7, 8, 8, 9, 10, 10, 16, 17, 28]
COHORT_LEVELS = [2, 2, 2, 3, 3, 4, 4, 5, 8]
GENES_IN_MODULE = 50


class Table(NamedTuple):
    X: pd.DataFrame
    outcome: pd.DataFrame  # y, or time and event
    truth: list[str]


def _latent(rows: int, columns: int, factors: int, rng: np.random.Generator) -> np.ndarray:
    """Standard normal columns, each of which shares up to 64% of its variance with one of a few factors."""
    loadings = rng.uniform(0.2, 0.8, columns)
    shared = rng.standard_normal((rows, factors))[:, rng.integers(factors, size=columns)]
    return loadings * shared + np.sqrt(1 - loadings**2) * rng.standard_normal((rows, columns))


def _number(z: np.ndarray, kind: int) -> np.ndarray:
    """By turns a rounded measurement, a skewed amount, an amount that is often zero, and a count."""
    forms = [(50 + 10 * z).round(1), np.exp(z).round(3), (100 * z).clip(min=0).round(), np.exp(z / 2).round()]
    return forms[kind % len(forms)]


def _category(z: np.ndarray, levels: int) -> np.ndarray:
    """Labels whose frequencies fall as 1 / rank, so that the last ones are rare."""
    shares = 1 / np.arange(1, levels + 1)
    codes = np.searchsorted(shares.cumsum()[:-1] / shares.sum(), ndtr(z))
    return np.char.add("level_", codes.astype(str))


def _mixed(rows: int, numbers: int, levels: list[int], rng: np.random.Generator) -> pd.DataFrame:
    latent = iter(_latent(rows, numbers + len(levels), 6, rng).T)
    columns = {f"number_{j}": _number(next(latent), j) for j in range(numbers)}
    columns |= {f"category_{j}": _category(next(latent), count) for j, count in enumerate(levels)}
    return pd.DataFrame(columns)


def _effect(column: pd.Series, curved: bool, rng: np.random.Generator) -> np.ndarray:
    """Of variance 1: a random value for each level, or a line or a parabola in the ranks."""
    if pd.api.types.is_numeric_dtype(column):
        ranks = column.rank(pct=True).to_numpy() - 0.5
        effect = ranks**2 if curved else ranks
    else:
        codes, levels = pd.factorize(column)
        effect = rng.standard_normal(len(levels))[codes]
    return rng.choice([-1, 1]) * (effect - effect.mean()) / effect.std()


def _signal(X: pd.DataFrame, sizes: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, list[str]]:
    """A sum of effects with the standard deviations `sizes`, and its columns. Every third number is curved."""
    truth = rng.choice(X.columns, len(sizes), replace=False).tolist()
    effects = [_effect(X[name], place % 3 == 2, rng) for place, name in enumerate(truth)]
    return sizes @ np.array(effects), truth


def _follow_up(signal: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Whole days under proportional hazards. Most rows have the event."""
    time = 500 * rng.standard_exponential(len(signal)) * np.exp(-signal)
    end = rng.uniform(350, 2000, len(signal))
    return pd.DataFrame({"time": np.ceil(np.minimum(time, end)), "event": time <= end})


def houses(seed: int, scale: float = 1.0) -> Table:
    """2,930 rows of 33 numbers and 40 categories, with 30 effects from strong to faint."""
    rng = np.random.default_rng([seed, 1])
    X = _mixed(round(2930 * scale), 33, HOUSE_LEVELS, rng)
    signal, truth = _signal(X, np.geomspace(1.0, 0.06, 30), rng)
    return Table(X, pd.DataFrame({"y": signal + rng.standard_normal(len(X))}), truth)


def cohort(seed: int, scale: float = 1.0) -> Table:
    """9,105 rows of 26 numbers and 9 categories, with 14 effects on survival. Half the columns have gaps."""
    rng = np.random.default_rng([seed, 2])
    X = _mixed(round(9105 * scale), 26, COHORT_LEVELS, rng)
    signal, truth = _signal(X, np.geomspace(0.4, 0.04, 14), rng)
    missing_share = rng.uniform(0.01, 0.5, X.shape[1]) * (np.arange(X.shape[1]) % 2)
    return Table(X.mask(rng.random(X.shape) < missing_share), _follow_up(signal, rng), truth)


def genes(seed: int, scale: float = 1.0) -> Table:
    """295 rows of 4,919 log ratios, in modules and with heavy tails, with 10 effects on survival."""
    rng = np.random.default_rng([seed, 3])
    columns = round(4919 * scale)
    latent = _latent(295, columns, max(1, columns // GENES_IN_MODULE), rng)
    X = pd.DataFrame(0.2 * np.sinh(latent)).round(3).add_prefix("gene_")
    signal, truth = _signal(X, np.full(10, 0.8), rng)
    return Table(X, _follow_up(signal, rng), truth)
