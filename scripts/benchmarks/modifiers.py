"""`select_modifiers` on benchtm's trials, beside linear interaction tests. docs/modifiers.md has the results.

Set CPF_DATA to a folder with benchtm_population.csv.gz and benchtm_scenarios.csv, and FIRST_SEED to tune.
"""

import os
import re
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness.replicates import FDR, picked, resumed, run_parts
from harness.timing import Row
from scipy.special import expit, ndtr

from cpf_torch import Counts, Survival
from cpf_torch.modifiers.analysis import read_trial, run_tests
from cpf_torch.modifiers.stepwise import regress
from cpf_torch.modifiers.trial import Trial
from cpf_torch.results.modification import adjusted

ROWS, ALPHA = 1000, 0.05
KINDS = ("continuous", "binary", "survival", "count")
FIRST_SEED = int(os.environ.get("FIRST_SEED", 0))
# Prognosis, and what the effect of the treatment depends on, as formulas in the columns.
CURVED = "2 * cos(8 * X11) + 25 * (X14 - 0.35) ** 2 + 6 * (X1 == 'Y') * (X17 - 0.5) + 1.5 * (X19 > 0.35) - 1"
U_SHAPE = "(X11 - 0.46) ** 2 / 0.03"
U_SIZES = {"continuous": 0.3, "binary": 0.8, "survival": 0.4, "count": 0.25}
CONFOUNDED = "expit(6 * (X11 - 0.46) + 20 * (X14 - 0.35) ** 2 - (X1 == 'Y'))"


@cache
def table(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["CPF_DATA"]) / f"benchtm_{name}")


def evaluate(formula: str, X: pd.DataFrame) -> np.ndarray:
    return np.asarray(
        eval(formula, {"pnorm": ndtr, "cos": np.cos, "expit": expit}, dict(X.items())), dtype=float
    )


def draw_outcome(kind: str, eta: np.ndarray, rng: np.random.Generator, treated: np.ndarray) -> Any:
    if kind in ("continuous", "skewed"):
        noise = (
            rng.normal(size=len(eta)) if kind == "continuous" else rng.exponential(1 + treated) - 1 - treated
        )
        return eta + noise
    if kind == "binary":
        return (rng.random(len(eta)) < expit(eta)).astype(int)
    if kind == "count":
        return Counts(rng.negative_binomial(4.8, 4.8 / (4.8 + np.exp(eta))))
    time = rng.exponential(np.exp(-eta))
    if kind == "fading":  # the treated have a quarter of the hazard until the median time, and then the same
        early = np.median(time)
        time = np.where(treated, np.where(4 * time < early, 4 * time, time + 0.75 * early), time)
    end = rng.uniform(0, 3 * np.quantile(time, 0.6), len(eta))  # which censors about a third
    return Survival(np.minimum(time, end), time < end)


def linear_tests(trial: Trial) -> np.ndarray:
    """Wald's p-value of each treatment x feature, in one model with every line and every such product."""
    parts = [
        pd.get_dummies(x, drop_first=True).to_numpy(float) if column.levels else x[:, None]
        for column, x in zip(trial.columns, trial.values.T, strict=True)
    ]
    owner, lines = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts]), np.hstack(parts)
    lines = (lines - lines.mean(0)) / lines.std(0)
    fit = regress(trial.outcome, np.hstack([trial.given, lines, lines * (trial.given - 0.5)]))
    products = fit.parameters[-len(owner) :]
    return np.array(
        [fit.p_value([products[k] for k in np.flatnonzero(owner == j)]) for j in range(len(parts))]
    )


def replicate(
    seed: int, kind: str, prog: str, pred: str, b0: float, b1: float, chance: str = "0.5", rows: int = ROWS
) -> dict[str, float]:
    rng = np.random.default_rng([seed, *f"{kind}{prog}{pred}{b1}".encode()])
    X = table("population.csv.gz").sample(rows, random_state=rng, ignore_index=True)
    treated = rng.random(rows) < evaluate(chance, X)
    y = draw_outcome(kind, evaluate(prog, X) + treated * (b0 + b1 * evaluate(pred, X)), rng, treated)
    trial, _ = read_trial(X.assign(trt=treated.astype(int)), y, "trt", None, {"fdr": FDR, "cluster": False})
    tests = run_tests(trial)
    is_true = np.isin([column.name for column in trial.columns], re.findall(r"X\d+", pred) * (b1 != 0))
    is_prognostic, linear = (
        tests.allowances.is_prognostic,
        linear_tests(trial) if b1 else np.ones(len(is_true)),
    )
    scores = {"global": float(np.nanmin(adjusted(tests.alone, is_prognostic)) <= ALPHA)}
    lists = {"": (tests.given_others, is_prognostic), "linear ": (linear, np.zeros(len(linear), dtype=bool))}
    for name, (p_values, favoured) in lists.items():
        chosen = adjusted(p_values, favoured) <= FDR
        scores[f"{name}power"] = chosen[is_true].mean() if b1 else np.nan
        scores[f"{name}fdp"] = (chosen & ~is_true).sum() / max(1, chosen.sum())
    scores["linear fdp"] = scores["linear fdp"] if b1 else np.nan
    scores["gain"] = scores["power"] - scores["linear power"]
    scores["level"] = (tests.given_others[~is_true] <= ALPHA).mean()
    favoured_nulls = tests.given_others[~is_true & is_prognostic]
    return scores | {"prognostic level": (favoured_nulls <= ALPHA).mean() if len(favoured_nulls) else np.nan}


def benchtm(kind: str, *sizes: float) -> list[dict[str, Any]]:
    rows = table("scenarios.csv").rename(columns={"type": "kind"})
    return rows[(rows.kind == kind) & rows.b1_rel.isin(sizes)].drop(columns="b1_rel").to_dict("records")


def curved(kind: str, **changes: Any) -> list[dict[str, Any]]:
    prog = f"0.5 * ({CURVED})" if kind == "count" else CURVED
    return [{"kind": kind, "prog": prog, "pred": "0", "b0": -0.5, "b1": 0.0} | changes]


def cell(values: pd.Series, places: int) -> str:
    return f"{values.mean():.{places}f} ± {values.sem():.{places}f}" if values.count() else ""


def part(settings: Callable[[], dict[str, list[dict[str, Any]]]]) -> Callable[[int, str], Iterator[Row]]:
    """Each row of the table takes its scenarios in turn."""

    def rows(seeds: int, pattern: str) -> Iterator[Row]:
        for name, scenarios in picked(settings(), pattern):

            def run(seed: int, scenarios: list[dict[str, Any]] = scenarios) -> dict[str, float]:
                return replicate(FIRST_SEED + seed, **scenarios[seed % len(scenarios)])

            found = resumed(f"modifiers {name} {FIRST_SEED}", seeds, run)
            cells = [cell(own, 3 if "level" in name else 2) for name, own in found.items()]
            yield [name, str(len(found)), *cells]

    return rows


TITLES = [
    "Global test rejects",
    "Power",
    "FDR",
    "Linear: power",
    "Linear: FDR",
    "Gain in power",
    "Null p under 0.05",
    "The same, if prognostic",
]
SETTINGS: dict[str, tuple[Callable[[], dict[str, list[dict[str, Any]]]], int]] = {
    "null": (lambda: {f"none, {kind}": benchtm(kind, 0) for kind in KINDS}, 120),
    "curved": (lambda: {f"curved prognosis, {kind}": curved(kind) for kind in KINDS}, 48),
    "confounded": (lambda: {f"confounded, {kind}": curved(kind, chance=CONFOUNDED) for kind in KINDS}, 32),
    "hard": (
        lambda: {
            "1:4, skewed unequal noise": curved("skewed", chance="0.2", rows=400),
            "a fading effect": curved("fading", b0=0.0),
            "200 rows, binary": curved("binary", rows=200),
        },
        48,
    ),
    "power": (lambda: {f"modifiers, {kind}": benchtm(kind, 0.5, 1, 1.5, 2) for kind in KINDS}, 64),
    "u": (
        lambda: {
            f"U-shaped, {kind}": [
                benchtm(kind, 0)[1] | {"pred": U_SHAPE, "b0": -U_SIZES[kind], "b1": U_SIZES[kind]}
            ]
            for kind in KINDS
        },
        24,
    ),
}

if __name__ == "__main__":
    run_parts(
        __doc__, {name: (part(settings), seeds, TITLES) for name, (settings, seeds) in SETTINGS.items()}
    )
