"""Every sampler on planted effects; the default on heavy tails; training time; Metropolis against knockpy.

Times are CPU seconds, so run it on one thread.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from harness.replicates import picked, resumed, run_parts, selection
from harness.timing import mean_and_error, timed
from scenarios import hard_rows, real_tables
from scenarios import known_densities as known

from cpf_torch.knockoffs import MetropolisSampler, diagnose
from cpf_torch.knockoffs.auto import LEARNT, make_sampler
from cpf_torch.regression.columns import normal_scores

Rows = Iterator[list[object]]
SAMPLERS = ("gaussian", "sequential", *LEARNT)
SIZES = np.geomspace(0.1, 1, 10)  # the weakest effects show lost power, and the strongest show a broken FDR


def simulated(make: Callable[[int, int, np.random.Generator], np.ndarray]) -> Callable[[], np.ndarray]:
    return lambda: make(1000, 50, np.random.default_rng([0, 16]))


TABLES = {
    "Gaussian": simulated(hard_rows.gaussian),
    "Gaussian mixture": simulated(hard_rows.mixture),
    "Multivariate t": simulated(hard_rows.multivariate_t),
    "Curves": simulated(hard_rows.curves),
    "LUAD": lambda: real_tables.luad().to_numpy(),
}


@cache
def fitted_once(table: str, sampler: str) -> tuple[np.ndarray, Any, float]:
    X, unfitted = TABLES[table](), make_sampler(sampler)
    return X, *timed(lambda: unfitted.fit(X))


def judged(
    X: np.ndarray, X_tilde: np.ndarray, y: np.ndarray, truth: np.ndarray, seed: int
) -> dict[str, float]:
    found = selection(X, y, truth.tolist(), seed, knockoffs=X_tilde).simulation
    checks = diagnose(X, X_tilde, seed=seed)
    correlation = float(checks.correlation.mean())
    return {"power": found["power"], "fdp": found["fdp"], "failed": checks.failed, "correlation": correlation}


def planted(table: str, sampler: str, seed: int) -> dict[str, float]:
    """Ten effects in the normal scores, linear and quadratic in turn, with unit noise."""
    X, fitted, fit_seconds = fitted_once(table, sampler)
    rng = np.random.default_rng([seed, 16])
    truth = rng.choice(X.shape[1], len(SIZES), replace=False)
    effects = normal_scores(torch.tensor(X[:, truth])).numpy() ** (1 + np.arange(len(SIZES)) % 2)
    y = effects / effects.std(0) @ (SIZES * rng.choice([-1, 1], len(SIZES))) + rng.standard_normal(len(X))
    X_tilde, draw_seconds = timed(lambda: fitted.draw(seed))
    return judged(X, X_tilde, y, truth, seed) | {"seconds": fit_seconds + draw_seconds}


def summary(table: Any) -> list[object]:
    figures = mean_and_error(table["power"]), mean_and_error(table["fdp"], 3)
    return [len(table), *figures, f"{table['failed'].mean():.0%}", f"{table['correlation'].mean():.2f}"]


def comparison(seeds: int, pattern: str) -> Rows:
    cases = {f"{table}, {sampler}": (table, sampler) for table in TABLES for sampler in SAMPLERS}
    for name, case in picked(cases, pattern):
        table = resumed(f"samplers {name}", seeds, partial(planted, *case))
        yield [name, *summary(table), f"{table['seconds'].mean():.2f}"]


def heavy_tailed(sampler: str, seed: int) -> dict[str, float]:
    """A new table for each seed. The effects are in the columns' own units, so a few rows drive the outcome."""
    rng = np.random.default_rng([seed, 5])
    X = hard_rows.multivariate_t(600, 80, rng)
    truth = rng.choice(80, 10, replace=False)
    linear, squared = np.split(((X - X.mean(0)) / X.std(0))[:, truth], 2, axis=1)
    y = linear.sum(1) + 0.7 * (squared**2).sum(1) + rng.standard_normal(600)
    return judged(X, make_sampler(sampler).fit(X).draw(seed), y, truth, seed)


def tails(seeds: int, pattern: str) -> Rows:
    for name, _ in picked(dict.fromkeys(("auto", "sequential")), pattern):
        yield [name, *summary(resumed(f"heavy tails {name}", seeds, partial(heavy_tailed, name)))]


def training_seconds(sampler: str, seed: int) -> dict[str, float]:
    X, unfitted = hard_rows.gaussian(2000, 100, np.random.default_rng([seed, 16])), make_sampler(sampler)
    fitted, seconds = timed(lambda: unfitted.fit(X))
    checks = diagnose(X, fitted.draw(seed))
    return {"seconds": seconds, "failed": checks.failed, "correlation": float(checks.correlation.mean())}


def training(seeds: int, pattern: str) -> Rows:
    for name, _ in picked(dict.fromkeys(("gaussian", *LEARNT)), pattern):
        table = resumed(f"training {name}", seeds, partial(training_seconds, name))
        figures = f"{table['failed'].mean():.0%}", f"{table['correlation'].mean():.2f}"
        yield [name, len(table), *figures, mean_and_error(table["seconds"])]


def against_knockpy(case: str, seed: int) -> dict[str, float]:
    """500 rows of 100 columns. Each side's time covers its set-up and one draw."""
    from knockpy import metro

    rng = np.random.default_rng([seed, 19])
    np.random.seed(seed)
    if case == "ising":
        X, graph, density = known.ising_rows(500, 10, rng), known.grid_graph(10), known.ising_log_density
        covariance = np.linalg.inv(np.eye(100) - 0.8 * known.COUPLING * graph)  # it must have the graph
        scale = covariance.diagonal() ** 0.5
        peer = partial(metro.GibbsGridSampler, X, known.COUPLING * graph, covariance / np.outer(scale, scale))
    else:
        X, graph = known.chain_rows(500, 100, rng), known.chain_graph(100)
        covariance = known.CORRELATION ** np.abs(np.arange(100) - np.arange(100)[:, None])
        density, peer = known.chain_terms, partial(metro.ARTKSampler, X, covariance, known.FREEDOM)
        if case == "chain":
            density = known.chain_log_density
            given = {"X": X, "mu": np.zeros(100), "Sigma": covariance, "undir_graph": graph != 0}
            peer = partial(
                metro.MetropolizedKnockoffSampler, lambda x: density(torch.tensor(x)).numpy(), **given
            )
    ours, our_seconds = timed(lambda: MetropolisSampler(density, graph).fit(X).draw(seed))
    theirs, their_seconds = timed(lambda: peer().sample_knockoffs())
    closeness = [np.abs(np.corrcoef(X.T, each.T).diagonal(100)).mean() for each in (ours, theirs)]
    figures = {"seconds": our_seconds, "ratio": their_seconds / our_seconds}
    return figures | {
        "ours": closeness[0],
        "theirs": closeness[1],
        "failed": diagnose(X, ours, seed=seed).failed,
    }


def metropolis(seeds: int, pattern: str) -> Rows:
    cases = {"t chain, as one log density": "chain", "t chain, as terms": "terms", "Ising grid": "ising"}
    for name, case in picked(cases, pattern):
        table = resumed(f"metropolis {name}", seeds, partial(against_knockpy, case))
        figures = [mean_and_error(table[column], 3) for column in ("ours", "theirs", "seconds")]
        yield [name, len(table), f"{table['failed'].mean():.0%}", *figures, mean_and_error(table["ratio"], 1)]


JUDGED = ["Power", "FDR", "Flagged", "Correlation"]
PARTS = {
    "tails": (tails, 150, JUDGED),
    "comparison": (comparison, 30, [*JUDGED, "Seconds"]),
    "training": (training, 1, ["Flagged", "Correlation", "Seconds"]),
    "metropolis": (metropolis, 5, ["Flagged", "Correlation", "knockpy's", "Seconds", "Times as fast"]),
}


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the tables report what the warnings would say
    run_parts(__doc__, PARTS)
