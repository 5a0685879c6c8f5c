"""The null p-values, FDR and power of `holdout_test`. Half of the rows train the model, and half test it."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from harness.replicates import picked, resumed, run_parts, scores
from harness.timing import Row, mean_and_error
from scenarios.ten_effects import mixture, rare_class, shape
from sklearn.linear_model import Ridge
from sklearn.tree import DecisionTreeRegressor

from cpf_torch import holdout_test
from cpf_torch.simulation.simulate import draw_continuous, draw_cox

ROWS, FEATURES, LEVELS = 400, 40, (0.05, 0.01, 0.001)


def as_drawn(X: np.ndarray) -> np.ndarray:
    return X


def mixed(X: np.ndarray) -> np.ndarray:
    """Of every four columns, one is log-normal, one is 1 in 5% of the rows, and one is a count."""
    X = X.copy()
    X[:, 0::4], X[:, 1::4], X[:, 2::4] = np.exp(X[:, 0::4]), X[:, 1::4] > 1.645, np.exp(X[:, 2::4]).round()
    return X


def ridge(X: np.ndarray, target: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """On each column and its absolute value."""
    model = Ridge().fit(np.hstack([X, np.abs(X)]), target)
    line, bend = np.split(model.coef_, 2)
    return lambda x: x @ line + np.abs(x) @ bend


def deep_tree(X: np.ndarray, target: np.ndarray) -> DecisionTreeRegressor:
    """It fits every training row exactly, and so splits on many nulls."""
    return DecisionTreeRegressor(random_state=0).fit(X, target)


SETTINGS = {
    "ridge, correlation 0.7": (ridge, draw_continuous, as_drawn, 0.7),
    "one deep tree": (deep_tree, draw_continuous, as_drawn, 0.5),
    "ridge, skewed, rare and count columns": (ridge, draw_continuous, mixed, 0.5),
    "ridge, a class of 5%": (ridge, rare_class, as_drawn, 0.5),
    "ridge, survival": (ridge, draw_cox, as_drawn, 0.5),
}


def replicate(fit: Any, draw: Any, recode: Any, correlation: float, seed: int) -> dict[str, float]:
    data = shape(mixture(0.5), 2 * ROWS, draw, p=FEATURES, correlation=correlation)(seed)
    rng, X = np.random.default_rng([seed, 5]), recode(data.X)
    # The outcome follows the columns as they are seen, or a rounded column's neighbours would not be null.
    true = X[:, data.truth]
    y = data.y if recode is as_drawn else draw(0.5 * ((true - true.mean(0)) / true.std(0)).sum(1), rng)
    model = fit(X[:ROWS], y[:ROWS].estimator_target()[0])
    with warnings.catch_warnings(action="ignore"):
        result = holdout_test(model, X[ROWS:], y[ROWS:], seed=seed, progress=False)
    nulls = result.p_values.drop(data.truth)
    sizes = {str(level): float((nulls <= level).mean()) for level in LEVELS}
    return sizes | scores(np.isin(np.arange(FEATURES), result.selected), data.truth)


def rows(seeds: int, pattern: str) -> Iterator[Row]:
    for name, setting in picked(SETTINGS, pattern):
        table = resumed(f"holdout {name}", seeds, partial(replicate, *setting))
        sizes = [mean_and_error(table[str(level)], 4) for level in LEVELS]
        yield [name, len(table), *sizes, mean_and_error(table.fdp), mean_and_error(table.power)]


if __name__ == "__main__":
    run_parts(__doc__, {"validity": (rows, 40, [*(f"Nulls at {level}" for level in LEVELS), "FDR", "Power"])})
