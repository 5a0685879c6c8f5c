"""The default statistic beside knockpy's, on the same data and the same knockoffs."""

import contextlib
import io
import time
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from harness.replicates import arguments, picked, power_and_fdp, resumed, selection
from harness.timing import Row, mean_and_error, print_table
from knockpy import knockoff_stats, mlr
from scenarios.ten_effects import SHAPES, TARGETS, Scenario, as_given

from cpf_torch.knockoffs import GaussianSampler

PEERS = {
    "lasso": knockoff_stats.LassoStatistic,
    "DeepPINK": knockoff_stats.DeepPinkStatistic,
    "forest": knockoff_stats.RandomForestStatistic,
    "spline MLR": mlr.MLR_Spikeslab_Splines,
}
# knockpy has no statistic for censored or multiclass outcomes.
RUNNABLE = {
    name: scenario
    for name, scenario in (TARGETS | SHAPES).items()
    if not any(word in name for word in ("cox", "competing", "censored", "three classes"))
}


def replicate(scenario: Scenario, method: str, seed: int) -> dict[str, float]:
    data = scenario.make(seed)
    X_tilde = (
        GaussianSampler().fit(torch.from_numpy(data.X)).draw(torch.Generator().manual_seed(seed)).numpy()
    )
    y = data.y.targets[0].double().numpy()
    y = (y - y.mean()) / y.std() if data.y.kind == "continuous" else y
    np.random.seed(seed)
    torch.manual_seed(seed)
    start = time.process_time()
    if method == "CPF":
        W = selection(data.X, as_given(data.y), data.truth, seed, knockoffs=X_tilde).W
    else:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            W = PEERS[method]().fit(X=data.X, Xk=X_tilde, y=y, groups=np.arange(1, data.X.shape[1] + 1))
    return {"seconds": time.process_time() - start, **power_and_fdp(W, data.truth)}


def seed_count(scenario: Scenario, method: str) -> int:
    """Spline MLR takes minutes a seed, and power near 0.6 varies most from seed to seed."""
    few, many = (3, 10) if method == "spline MLR" else (10, 40)
    return many if scenario.against_lasso else few


def rows(scenarios: list[tuple[str, Scenario]], methods: list[str], seeds: int | None) -> Iterator[Row]:
    """Methods that are not asked for show what is stored. Comparisons are on the seeds that both have."""
    for name, scenario in scenarios:
        tables = {}
        for method in ["CPF", *PEERS]:
            count = seed_count(scenario, method) if seeds is None else seeds
            run = partial(replicate, scenario, method)
            tables[method] = resumed(f"peers {name} {method}", count * (method in ["CPF", *methods]), run)
        cells = [f"{mean_and_error(t['power'])} ({len(t)})" if len(t) else "" for t in tables.values()]
        ours, peers = tables.pop("CPF"), {method: table for method, table in tables.items() if len(table)}
        lead = speed = ""
        if len(ours) and peers:
            leads = {method: (ours["power"] - table["power"]).dropna() for method, table in peers.items()}
            lead = mean_and_error(min(leads.values(), key=np.mean))
        if len(ours) and "spline MLR" in peers:
            speed = mean_and_error((peers["spline MLR"]["seconds"] / ours["seconds"]).dropna(), 0)
        yield [name, *cells, lead, speed]


def main() -> None:
    options = arguments(__doc__, PEERS)
    header = ["Setting", "SparseNet", *PEERS, "Least lead", "Times MLR's speed"]
    print_table(header, rows(picked(RUNNABLE, options.rows), options.parts, options.seeds))


if __name__ == "__main__":
    main()
