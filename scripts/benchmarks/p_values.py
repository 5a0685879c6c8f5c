"""The p-values: their power beside two peers and knockoff+, their honesty under the null, and the sets."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from harness.replicates import arguments, picked, resumed, scores, selection
from harness.timing import Row, mean_and_error, print_table
from scenarios.few_effects import NULLS, POWER, SETS, Planted
from scenarios.studies import STUDIES
from scipy import stats

from cpf_torch.outcomes import Outcome
from cpf_torch.result import Result

FDR = 0.1
NULL_P_VALUES = 4000
D0CRT_SEEDS, WIDE_D0CRT_SEEDS = 30, 5  # a seed takes it a second, and half a minute with 250 columns
KNOCKOFF_SEEDS = 10  # three effects cannot reach its floor of ten discoveries
LEVELS = (0.05, 0.005)
DESIGNS = (
    *("Visits", "Mixed visits", "Sites", "Every row twice", "Every row once", "Delayed entry"),
    *("Start/stop rows", "Strata", "Weights, continuous", "Weights, survival", "Effects reverse"),
)


def wald_p_values(X: np.ndarray, outcome: Outcome) -> np.ndarray:
    """Of one linear, logistic, Cox or Fine-Gray fit to all columns."""
    basis = torch.from_numpy((X - X.mean(0)) / X.std(0))
    eta, slopes = outcome.null_eta().expand(len(X), 1), torch.zeros(X.shape[1], dtype=torch.float64)
    for _ in range(25):
        gradient, curvature = outcome.derivatives(eta)
        centred = basis - curvature.T @ basis / curvature.sum()
        covariance = torch.linalg.pinv(outcome.information(eta, basis)[0])
        step = (covariance @ centred.T @ gradient).clamp(-0.5, 0.5)
        eta, slopes = eta - centred @ step - gradient.sum() / curvature.sum(), slopes - step[:, 0]
    if outcome.kind == "continuous":
        covariance *= 2 * outcome.loss(eta) / (len(X) - X.shape[1] - 1)
    return 2 * stats.norm.sf((slopes / covariance.diagonal().sqrt()).abs())


def d0crt_p_values(X: np.ndarray, outcome: Outcome) -> np.ndarray:
    """hidimstat's, with a lasso. It has no censored outcomes."""
    from hidimstat import D0CRT
    from sklearn.linear_model import LassoCV, LogisticRegressionCV

    estimator = LassoCV(random_state=0)
    if outcome.kind == "binary":
        estimator = LogisticRegressionCV(penalty="l1", solver="liblinear", random_state=0)
    with warnings.catch_warnings(action="ignore"):
        test = D0CRT(estimator, screening_threshold=None if X.shape[1] < 100 else 10, random_state=0)
        test.fit_importance((X - X.mean(0)) / X.std(0), outcome.targets[0].numpy())
    return np.asarray(test.pvalues_)


def peer(test: Callable[[np.ndarray, Outcome], np.ndarray], planted: Planted, seed: int) -> dict[str, float]:
    X, y, truth = planted(seed)
    numbers = pd.get_dummies(X, drop_first=True, dtype=float)  # no category here has more than two levels
    p_values = np.nan_to_num(test(numbers.to_numpy(float), y), nan=1)
    selected = stats.false_discovery_control(p_values) <= FDR
    return scores(selected, [numbers.columns.get_loc(name) for name in truth])


def measured(result: Result, truth: list[Any]) -> dict[str, float]:
    true = set(truth)
    null = result.table.query("feature not in @truth")["p_value"].dropna()
    found = [[name] for name in result.significant] + result.significant_sets
    return {
        "power": result.simulation["power"],
        "fdp": result.simulation["fdp"],
        "nulls": len(null),
        **{f"under {level}": int((null < level).sum()) for level in LEVELS},
        "error": any(true.isdisjoint(names) for names in found),
        "covered": len(true & {name for names in found for name in names}) / len(true),
        "found": len(found),
        "members": sum(map(len, found)),
    }


def ours(planted: Planted, seed: int, method: str = "crt") -> dict[str, float]:
    X, y, truth = planted(seed)
    return measured(selection(X, y, truth, seed, fdr=FDR, method=method), truth)


def with_design(name: str, seed: int) -> dict[str, float]:
    study = STUDIES[name](seed)
    return measured(
        selection(study.X, study.y, study.truth, seed, method="crt", **study.options), study.truth
    )


def ratio(counts: pd.Series, totals: pd.Series, scale: float = 1, digits: int = 2) -> str:
    """A ratio of sums, with a standard error that takes each seed as one cluster."""
    value = counts.sum() / totals.sum()
    error = (counts - value * totals).std() * math.sqrt(len(counts)) / totals.sum()
    return f"{scale * value:.{digits}f} ± {scale * error:.{digits}f}"


def pair(table: pd.DataFrame) -> str:
    return f"{mean_and_error(table['power'])} / {mean_and_error(table['fdp'])}"


def peer_cells(name: str, planted: Planted, seeds: int) -> list[str]:
    cells = [pair(resumed(f"Wald {name}", seeds, partial(peer, wald_p_values, planted))), ""]
    if name.endswith(("continuous", "binary")):
        count = min(seeds, WIDE_D0CRT_SEEDS if "250" in name else D0CRT_SEEDS)
        cells[1] = pair(resumed(f"D0CRT {name}", count, partial(peer, d0crt_p_values, planted)))
    return cells


def power_rows(rows: list[tuple[str, Planted]], seeds: int) -> Iterator[Row]:
    for name, planted in rows:
        own = resumed(f"crt {name}", seeds, partial(ours, planted))
        count = min(seeds, KNOCKOFF_SEEDS)
        knockoffs = resumed(f"knockoff+ {name}", count, partial(ours, planted, method="knockoffs"))
        yield [name, pair(own), *peer_cells(name, planted, seeds), mean_and_error(knockoffs["power"])]


def null_row(
    name: str, replicate: Callable[[int], dict[str, float]], least_seeds: int
) -> tuple[Row, pd.DataFrame]:
    table = resumed(f"null {name}", least_seeds, replicate)
    while (missing := NULL_P_VALUES - table["nulls"].sum()) > 0:
        table = resumed(f"null {name}", len(table) + math.ceil(missing / table["nulls"].mean()), replicate)
    shares = [
        ratio(table[f"under {level}"], table["nulls"], 100, digits) for digits, level in enumerate(LEVELS, 1)
    ]
    return [name, len(table), f"{table['nulls'].sum():,}", *shares, mean_and_error(table["error"])], table


def design_rows(names: list[str]) -> Iterator[Row]:
    for name in names:
        row, table = null_row(name, partial(with_design, name), 50)
        yield [*row, pair(table)]


def set_rows(rows: list[tuple[str, Planted]], seeds: int) -> Iterator[Row]:
    for name, planted in rows:
        table = resumed(f"sets {name}", seeds, partial(ours, planted))
        size = ratio(table["members"], table["found"], digits=1)
        yield [name, len(table), mean_and_error(table["covered"]), size, mean_and_error(table["error"])]


def main() -> None:
    options = arguments(__doc__, ["power", "sets", "nulls", "designs"])
    null_header = ["Setting", "Seeds", "Null p-values", "% under 0.05", "% under 0.005", "Family-wise error"]
    if "power" in options.parts:
        header = ["Setting", "`crt`", "Wald tests", "`D0CRT`", "Knockoff+ power"]
        print_table(header, power_rows(picked(POWER, options.rows), options.seeds or 100))
    if "sets" in options.parts:
        header = ["Covariates", "Seeds", "Effects covered", "Mean size", "Family-wise error"]
        print_table(header, set_rows(picked(SETS, options.rows), options.seeds or 100))
    if "nulls" in options.parts:
        rows = picked(NULLS, options.rows)
        print_table(null_header, (null_row(name, partial(ours, planted), 10)[0] for name, planted in rows))
    if "designs" in options.parts:
        names = [name for name, _ in picked(dict.fromkeys(DESIGNS), options.rows)]
        print_table([*null_header, "Power / FDR at q = 0.2"], design_rows(names))


if __name__ == "__main__":
    main()
