"""Real covariates with planted effects; the diagnostic; missing values; several draws; the HIV outcomes."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import torch
from harness.replicates import FDR, picked, resumed, run_parts, selection
from harness.timing import mean_and_error
from scenarios import real_tables
from scenarios.gaps import GAPS
from scenarios.ten_effects import SHAPES, TARGETS, Scenario, mixture, shape

from cpf_torch import knockoff_threshold
from cpf_torch.knockoffs import GaussianSampler, diagnose
from cpf_torch.knockoffs.auto import make_sampler
from cpf_torch.pipeline.problem import prepare_covariates
from cpf_torch.pipeline.settings import Settings
from cpf_torch.simulation.calibration import plant
from cpf_torch.simulation.simulate import ar_features

Rows = Iterator[list[object]]
GROUPED = {"groups": "auto"}
# The table, and the options of select.
COVARIATES: dict[str, tuple[Any, dict[str, Any]]] = {
    "LUAD, 100 genes": (real_tables.luad, {}),
    "LUAD, 100 genes, Gaussian knockoffs": (real_tables.luad, {"knockoffs": "gaussian"}),
    "LUAD, 400 genes": (partial(real_tables.luad, 400), {}),
    "METABRIC, 70 columns": (real_tables.metabric, {}),
    "METABRIC, grouped": (real_tables.metabric, GROUPED),
    "HIV protease mutations": (lambda: real_tables.hiv()[0], {}),
    "Residential building": (real_tables.residential, {}),
    "Residential building, grouped": (real_tables.residential, GROUPED),
    "50 blocks of 5 at 0.98, grouped": (None, GROUPED),
}


def planted(X: Any, options: dict[str, Any], seed: int) -> dict[str, float]:
    X = real_tables.correlated_blocks(seed) if X is None else X
    y, truth = plant(prepare_covariates(X, None, Settings()), 10, 1.0, np.random.default_rng([seed, 10]))
    found = selection(X, y, truth, seed, **options).simulation
    return {"power": found["power"], "fdp": found["fdp"]}


def covariates(seeds: int, pattern: str) -> Rows:
    for name, (load, options) in picked(COVARIATES, pattern):
        table = resumed(f"real {name}", seeds, partial(planted, load and load(), options))
        yield [name, len(table), mean_and_error(table["fdp"], 3), mean_and_error(table["power"])]


def flagged(make: Any, sampler: Any, seed: int) -> dict[str, bool]:
    X, generator = torch.tensor(make(np.random.default_rng([seed, 3]))), torch.Generator().manual_seed(seed)
    return {"failed": diagnose(X, sampler.fit(X).draw(generator), generator=generator).failed}


def diagnostic(seeds: int, pattern: str) -> Rows:
    exact = GaussianSampler(0.5 ** np.abs(np.arange(50) - np.arange(50)[:, None]), np.zeros(50))
    luad, gaussian = real_tables.luad().to_numpy(), partial(ar_features, 500, 50, 0.5)
    cases = {
        "Gaussian rows, exact knockoffs": (gaussian, exact, 10 * seeds),
        "Gaussian rows, estimated covariance": (gaussian, GaussianSampler(), 10 * seeds),
        "LUAD, Gaussian knockoffs": (lambda rng: luad, GaussianSampler(), seeds // 2),
        "LUAD, the default": (lambda rng: luad, make_sampler("auto"), seeds // 2),
    }
    for name, (make, sampler, count) in picked(cases, pattern):
        table = resumed(f"diagnostic {name}", count, partial(flagged, make, sampler))
        yield [name, len(table), mean_and_error(table["failed"], 3)]


def with_gaps(correlation: float, at_random: bool, seed: int) -> dict[str, float]:
    data, rng = (
        shape(mixture(0.6), 1000, p=50, correlation=correlation)(seed),
        np.random.default_rng([seed, 20]),
    )
    chance = 0.2 if at_random else 0.4 * (data.signal > np.median(data.signal))[:, None]
    X = pd.DataFrame(data.X).mask(rng.random(data.X.shape) < chance)
    found = selection(X, data.y, data.truth, seed).simulation
    return {"power": found["power"], "fdp": found["fdp"]}


def missing(seeds: int, pattern: str) -> Rows:
    cases = {
        "completely at random, correlation 0.2": (0.2, True),
        "completely at random, correlation 0.7": (0.7, True),
        "only in rows at high risk, correlation 0.5": (0.5, False),
    }
    for name, case in picked(cases, pattern):
        table = resumed(f"missing {name}", seeds, partial(with_gaps, *case))
        yield [name, len(table), mean_and_error(table["fdp"], 3), mean_and_error(table["power"])]


def beside_stand_ins(make: Any, seed: int) -> dict[str, float]:
    found = selection(*make(seed), seed).simulation
    return {"power": found["power"], "fdp": found["fdp"]}


def stand_ins(seeds: int, pattern: str) -> Rows:
    for name, make in picked(GAPS, pattern):
        table = resumed(f"stand-ins {name}", seeds, partial(beside_stand_ins, make))
        yield [name, len(table), mean_and_error(table["fdp"]), mean_and_error(table["power"])]


def repeated(scenario: Scenario, seed: int) -> dict[str, float]:
    """Three analyses of one data set, each with 1 and with 5 draws."""
    data, figures = scenario.make(seed), {}
    runs = [selection(data.X, data.y, data.truth, 3 * seed + run, draws=5) for run in range(3)]
    for count in (1, 5):
        sets = [set(replace(run, draws=run.draws[:count]).selected) for run in runs]
        figures[f"power {count}"] = np.mean([len(s & set(data.truth)) / len(data.truth) for s in sets])
        figures[f"fdp {count}"] = np.mean([len(s - set(data.truth)) / max(1, len(s)) for s in sets])
        figures[f"agreement {count}"] = np.mean(
            [len(a & b) / len(a | b) if a | b else 1 for a, b in combinations(sets, 2)]
        )
    return figures


def draws(seeds: int, pattern: str) -> Rows:
    cases = {
        "ten strong effects": TARGETS["cox_nonlinear, N = 500"],
        "ten moderate effects": SHAPES["mixture of five curves, N = 500"],
        "seven strong effects": Scenario(shape(lambda T: T.sum(1), 500, p=50, true=7)),
    }
    for name, scenario in picked(cases, pattern):
        table = resumed(f"draws {name}", seeds, partial(repeated, scenario))
        for count in (1, 5):
            yield [
                name,
                seeds,
                count,
                *(mean_and_error(table[f"{k} {count}"]) for k in ("power", "fdp", "agreement")),
            ]


def resistance(drug: str, seed: int) -> dict[str, int]:
    import knockpy

    X, y = real_tables.hiv(drug)
    assert y is not None
    X = X.loc[:, ~X.T.duplicated()]  # knockpy cannot take copies of a column
    np.random.seed(seed)
    with warnings.catch_warnings(action="ignore"):
        peer = knockpy.KnockoffFilter(ksampler="gaussian", fstat="lasso")
        peer.forward(
            X=((X - X.mean()) / X.std()).to_numpy(), y=((y - y.mean()) / y.std()).to_numpy(), fdr=FDR
        )
    found = {
        "CPF": selection(X, y, [], seed).selected,
        "knockpy": X.columns[knockoff_threshold(peer.W, FDR) <= peer.W],
    }
    known, counts = real_tables.treatment_selected_positions(), {}
    for method, names in found.items():
        positions = {int(re.sub(r"\D", "", str(name))) for name in names}
        counts |= {f"{method} listed": len(positions & known), f"{method} other": len(positions - known)}
    return counts


def hiv(seeds: int, pattern: str) -> Rows:
    for drug, _ in picked(dict.fromkeys(real_tables.DRUGS), pattern):
        table = resumed(f"hiv {drug}", seeds, partial(resistance, drug))
        yield [drug, len(table), *(mean_and_error(table[column], 1) for column in table)]


PARTS = {
    "covariates": (covariates, 50, ["FDR", "Power"]),
    "diagnostic": (diagnostic, 50, ["Share flagged"]),
    "missing": (missing, 50, ["FDR", "Power"]),
    "stand-ins": (stand_ins, 50, ["FDR", "Power"]),
    "draws": (draws, 12, ["Draws", "Power", "FDR", "Agreement"]),
    "hiv": (hiv, 3, ["SparseNet, listed", "SparseNet, other", "knockpy, listed", "knockpy, other"]),
}


if __name__ == "__main__":
    run_parts(__doc__, PARTS)
