"""Error rates on outcomes shaped like real ones, on inputs that invite a wrong answer, and in small cohorts."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from harness.replicates import FDR, picked, resumed, run_parts, scores, selection
from harness.timing import Row, mean_and_error
from p_values import measured, pair
from scenarios.gaps import MOSTLY_MISSING
from scenarios.realistic_outcomes import ROWS
from scenarios.small_cohorts import FAULTS, SMALL, Study, cox_fit
from scipy import stats

METHODS = ("knockoffs", "crt", "combined")
SMALL_FDR = 0.1
SIGNS_OF_RISK = ("jagged", "as its stand-in")  # words of the warnings that an error rate may fail
FOREST_TREES = 30  # few, since the peer fits two forests for each column


def every_method(make: Callable[[int], Study], seed: int) -> dict[str, float]:
    X, y, truth, options = make(seed)
    result = selection(X, y, truth, seed, method="combined", **options)
    found = {method: result.refilter(FDR, method=method).simulation for method in METHODS}
    true_p_values = result.table.query("feature in @truth")["p_value"]
    return {
        **{
            f"{method} {measure}": found[method][measure]
            for method in METHODS
            for measure in ("power", "fdp")
        },
        "error": any(
            set(truth).isdisjoint(names) for names in [*zip(result.significant), *result.significant_sets]
        ),
        "warned": any(sign in warning for warning in result.warnings for sign in SIGNS_OF_RISK),
        "rows": result.table["rows_tested"].mean() / len(X),
        "z": stats.norm.isf(true_p_values / 2).mean() if truth else np.nan,
    }


def lists(table: pd.DataFrame) -> list[str]:
    pairs = [pair(table.rename(columns={f"{each} power": "power", f"{each} fdp": "fdp"})) for each in METHODS]
    return [mean_and_error(table["error"]), *pairs]


def with_independent_rows(make: Callable[[int], Any], seed: int) -> Study:
    """Rows of a real table may be copies, but each gets noise of its own."""
    return (*make(seed), {"cluster": False})


def realistic_rows(seeds: int, pattern: str) -> Iterator[Row]:
    for name, make in picked(ROWS, pattern):
        table = resumed(
            f"realistic {name}", seeds, partial(every_method, partial(with_independent_rows, make))
        )
        yield [name, len(table), *lists(table), mean_and_error(table["warned"])]


def fault_rows(seeds: int, pattern: str) -> Iterator[Row]:
    for name, make in picked(FAULTS, pattern):
        table = resumed(f"fault {name}", seeds, partial(every_method, make))
        yield [name, len(table), *lists(table), "" if table["z"].isna().all() else mean_and_error(table["z"])]


def gap_rows(seeds: int, pattern: str) -> Iterator[Row]:
    for name, make in picked(MOSTLY_MISSING, pattern):
        table = resumed(f"gaps {name}", seeds, partial(every_method, partial(with_independent_rows, make)))
        yield [
            name,
            len(table),
            *lists(table),
            mean_and_error(table["rows"]),
            mean_and_error(table["warned"]),
        ]


def by_benjamini_hochberg(
    p_values: np.ndarray, X: pd.DataFrame, truth: list[str], fdr: float
) -> dict[str, float]:
    selected = stats.false_discovery_control(np.nan_to_num(p_values, nan=1)) <= fdr
    return scores(selected, [X.columns.get_loc(name) for name in truth])


def ours_and_wald(make: Callable[[int], Study], seed: int) -> dict[str, float]:
    X, y, truth, _ = make(seed)
    fit = cox_fit(X, y)
    wald = 2 * stats.norm.sf(np.abs(fit.coefficients) / np.sqrt(fit.covariance.diagonal()))
    ours = measured(selection(X, y, truth, seed, method="crt", fdr=SMALL_FDR), truth)
    return ours | {
        f"Wald {key}": value for key, value in by_benjamini_hochberg(wald, X, truth, SMALL_FDR).items()
    }


def small_rows(seeds: int, pattern: str) -> Iterator[Row]:
    for name, make in picked(SMALL, pattern):
        table = resumed(f"small {name}", seeds, partial(ours_and_wald, make))
        wald = table.filter(like="Wald ").rename(columns=lambda title: title.removeprefix("Wald "))
        yield [name, len(table), pair(table), pair(wald), mean_and_error(wald["power"] - table["power"])]


def forest_peer(make: Callable[[int], Any], seed: int) -> dict[str, float]:
    """hidimstat's distilled test, with forests for both the outcome and each column."""
    from hidimstat import D0CRT
    from sklearn.ensemble import RandomForestRegressor

    X, y, truth = make(seed)
    forest = RandomForestRegressor(FOREST_TREES, min_samples_leaf=5, random_state=seed)
    test = D0CRT(forest, model_distillation_x=forest, screening_threshold=None, random_state=seed)
    with warnings.catch_warnings(action="ignore"):
        test.fit_importance(((X - X.mean()) / X.std()).to_numpy(), y.targets[0].numpy())
    p_values = np.asarray(test.pvalues_)
    error = (p_values[~X.columns.isin(truth)] < 0.05 / len(p_values)).any()
    return by_benjamini_hochberg(p_values, X, truth, FDR) | {"error": bool(error)}


def peer_rows(seeds: int, pattern: str) -> Iterator[Row]:
    for name, make in picked(dict(picked(ROWS, "(Boston|concrete|Auto), trees, continuous")), pattern):
        table = resumed(f"forest peer {name}", seeds, partial(forest_peer, make))
        yield [name, len(table), mean_and_error(table["error"]), pair(table)]


if __name__ == "__main__":
    titles = ["Family-wise error", *(f"`{each}`" for each in METHODS)]
    parts = {
        "outcomes": (realistic_rows, 50, [*titles, "Warned"]),
        "faults": (fault_rows, 50, [*titles, "z of the true effect"]),
        "gaps": (gap_rows, 100, [*titles, "Share of rows tested", "Warned"]),
        "small": (small_rows, 100, ["`crt`", "Wald tests", "Wald's lead in power"]),
        "peer": (peer_rows, 10, ["Family-wise error", "`D0CRT` with forests"]),
    }
    run_parts(__doc__, parts)
