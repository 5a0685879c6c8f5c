"""Whole transcriptomes and SNP arrays: power and FDR, time and memory, and the search for related columns."""

import multiprocessing
import resource
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd
import torch
from harness.replicates import picked, power_and_fdp, resumed, run_parts
from harness.timing import Row, mean_and_error, timed
from scenarios.whole_tables import genes, genotypes, ten_effects, whole_table

import cpf_torch
from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.knockoff_draws import KnockoffDraws
from cpf_torch.pipeline.settings import Settings
from cpf_torch.regression.columns import standardise_
from cpf_torch.regression.nearest import find_nearest

Shape = tuple[str, int, int]
SAMPLED = 500  # columns whose true nearest is found by comparing it with all


def named(*shapes: Shape) -> dict[str, Shape]:
    return {"{1:,} x {2:,} {0}".format(*shape): shape for shape in shapes}


@lru_cache(maxsize=1)
def drawn(shape: Shape) -> tuple[pd.DataFrame, KnockoffDraws]:
    X = whole_table(*shape, seed=0)
    settings = Settings(selection_only=True, progress=False)
    return X, Analysis(X, ten_effects(shape[0], X, 0)[0], settings).knockoffs


def accuracy(seeds: int, pattern: str) -> Iterator[Row]:
    """One table and one draw of knockoffs serve all seeds, each of which has other true features and noise."""
    for name, shape in picked(named(("genes", 500, 20_000), ("genotypes", 2000, 20_000)), pattern):

        def run(seed: int, shape: Shape = shape) -> dict[str, float]:
            X, knockoffs = drawn(shape)
            outcome, truth = ten_effects(shape[0], X, seed)
            knockoffs.problem = replace(knockoffs.problem, outcome=outcome)
            return power_and_fdp(knockoffs.compare().W[0].numpy(), truth)

        runs = resumed(f"wide accuracy {name}", seeds, run)
        yield [name, len(runs), mean_and_error(runs.power), mean_and_error(runs.fdp)]


def every_default(shape: Shape, seed: int) -> dict[str, float]:
    """`select`, its summary and its files. The peak is that of the whole process, the table included."""
    X = whole_table(*shape, seed)
    y, truth = ten_effects(shape[0], X, seed)

    def analyse() -> cpf_torch.Result:
        result = cpf_torch.select(X, y, seed=seed)
        print(result.summary())
        with tempfile.TemporaryDirectory() as folder:
            result.save(folder)
        return result

    result, seconds = timed(analyse)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return {"seconds": seconds, "peak": peak, **power_and_fdp(result.W, truth)}


def scale(seeds: int, pattern: str) -> Iterator[Row]:
    shapes = named(("genes", 500, 60_000), ("genotypes", 2000, 10_000), ("genotypes", 2000, 100_000))
    for name, shape in picked(shapes, pattern):

        def run(seed: int, shape: Shape = shape) -> dict[str, float]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                return process.submit(every_default, shape, seed).result()

        runs = resumed(f"wide scale {name}", seeds, run)
        cost = mean_and_error(runs.seconds, 0), f"{runs.peak.max():.1f}"
        yield [name, len(runs), *cost, mean_and_error(runs.power), mean_and_error(runs.fdp)]


def search(seeds: int, pattern: str) -> Iterator[Row]:
    """The share of columns whose true nearest is listed, by that one's correlation."""
    tables = {"genes": genes, "genotypes": genotypes, "shuffled genotypes": genotypes}
    for name, make in picked(tables, pattern):

        def run(seed: int, name: str = name, make=make) -> dict[str, float]:
            rng = np.random.default_rng(seed)
            X = torch.from_numpy(make(500, 20_000, rng)).float()
            columns = standardise_(X[:, rng.permutation(20_000)] if "shuffled" in name else X).T
            chosen = torch.from_numpy(rng.choice(len(columns), SAMPLED, replace=False))
            closest = (columns[chosen] @ columns.T / len(X)).abs().scatter_(1, chosen[:, None], 0).max(1)
            is_found = (find_nearest(columns).index[chosen] == closest.indices[:, None]).any(1).float()
            is_strong, is_clear = closest.values > 0.6, closest.values > 0.3
            return {
                "strong": float(is_found[is_strong].mean()),
                "weak": float(is_found[is_clear & ~is_strong].mean()),
            }

        runs = resumed(f"wide search {name}", seeds, run)
        yield [name, len(runs), mean_and_error(runs.strong, 3), mean_and_error(runs.weak, 3)]


if __name__ == "__main__":
    parts = {
        "accuracy": (accuracy, 10, ["Power", "FDR"]),
        "scale": (scale, 1, ["CPU seconds", "Peak GB", "Power", "False share"]),
        "search": (search, 1, ["Found above 0.6", "Found from 0.3 to 0.6"]),
    }
    run_parts(__doc__, parts)
