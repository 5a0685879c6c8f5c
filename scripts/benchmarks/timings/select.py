"""The time and memory of a whole `select` without p-values, from small tables to large ones."""

import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from harness.replicates import power_and_fdp
from harness.timing import Row, cost_row, mean_and_error
from scenarios.ten_effects import three_classes

from cpf_torch import cpf, select
from cpf_torch.models import MLP
from cpf_torch.simulation.simulate import simulate

OUTCOMES = ("continuous", "binary", "multiclass", "cox", "competing")


def _memory(field: str) -> float:
    """In GB, from Linux's record of this process."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) * 1024 / 1e9


def one_select(arm: str, N: int, p: int, seed: int) -> dict[str, float]:
    data = simulate(arm.replace("multiclass", "binary"), N, p, seed=seed)
    y = three_classes(data.signal, np.random.default_rng(seed)) if "multiclass" in arm else data.y
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = select(data.X, y, seed=seed, p_values=False, progress=False)
    return {
        "seconds": time.perf_counter() - start,
        "GB": _memory("VmHWM"),
        **power_and_fdp(result.W, data.truth),
    }


def in_new_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def whole(repeats: int) -> Iterator[Row]:
    one_select("cox_linear", 200, 20, 0)  # imports aside
    for N in (2000, 20000):
        for outcome in OUTCOMES:
            arms = [f"{outcome}_{('linear', 'nonlinear')[seed % 2]}" for seed in range(max(2, repeats))]
            seconds = [one_select(arm, N, 250, seed)["seconds"] for seed, arm in enumerate(arms)]
            yield cost_row(f"`select`, {outcome}, N = {N:,}", seconds, "s")


def tall(repeats: int) -> Iterator[Row]:
    for arm in ("continuous_nonlinear", "cox_nonlinear"):
        small, large = (
            pd.DataFrame(in_new_process(one_select, arm, N, 250, seed) for seed in range(repeats))
            for N in (20_000, 200_000)
        )
        title = f"`select`, `{arm}`, N = 200,000"
        ratios = list(large["seconds"] / small["seconds"])
        yield cost_row(f"{title}: {large['seconds'].mean():.0f} s over N = 20,000's", ratios, "times")
        yield cost_row(f"{title}: peak memory, X included", list(large["GB"]), "GB")


def wide(repeats: int) -> Iterator[Row]:
    runs = [in_new_process(one_select, "continuous_nonlinear", 1000, 5000, seed) for seed in range(repeats)]
    power, fdr = (mean_and_error(run[key] for run in runs) for key in ("power", "fdp"))
    title = "`select`, N = 1,000, p = 5,000"
    yield cost_row(f"{title} (power {power}, FDR {fdr})", [run["seconds"] for run in runs], "s")
    yield cost_row(f"{title}: peak memory", [run["GB"] for run in runs], "GB")


def kernel_growth() -> float:
    """The MB that the kernel adds to the peak."""
    X, model = (
        torch.from_numpy(np.random.default_rng(0).standard_normal((100, 20_000), np.float32)),
        MLP(20_000, [32], n_classes=2),
    )
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _memory("VmRSS")
    cpf(model, X, progress=False)
    return 1000 * (_memory("VmHWM") - before)


def budget(repeats: int) -> Iterator[Row]:
    yield cost_row("Kernel at 20,000 columns: added memory", [in_new_process(kernel_growth)], "MB")
