"""The default statistic beside knockpy's, on the same data and the same knockoffs."""

import contextlib
import io
import time
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from knockpy import knockoff_stats, mlr
from replicates import arguments, picked, power_and_fdp, resumed, selection
from scenarios import SHAPES, TARGETS, Scenario, as_given
from timing import mean_and_error, print_table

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


def rows(scenarios: list[tuple[str, Scenario]], methods: list[str], seeds: int) -> Iterator[list[object]]:
    """Power, with the number of seeds and the CPU time of one. Methods not asked for show what is stored."""
    chosen = ["CPF", *methods]
    for name, scenario in scenarios:
        tables = [
            resumed(
                f"peers {name} {method}", seeds * (method in chosen), partial(replicate, scenario, method)
            )
            for method in ["CPF", *PEERS]
        ]
        cells = [
            f"{mean_and_error(t['power'])} ({len(t)}; {t['seconds'].mean():.1f} s)" if len(t) else ""
            for t in tables
        ]
        yield [name, *cells]


def main() -> None:
    options = arguments(__doc__, PEERS, seeds=5)
    scenarios = picked(RUNNABLE, options.rows)
    print_table(["Setting", "CPF", *PEERS], rows(scenarios, options.parts, options.seeds))


if __name__ == "__main__":
    main()
