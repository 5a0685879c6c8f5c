"""The combined list beside knockoff+ and the p-values alone, on 400 x 100 tables with 0 to 25 linear effects."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from harness.replicates import picked, resumed, run_parts, selection
from harness.timing import Row, mean_and_error
from scenarios.few_effects import OUTCOMES

from cpf_torch.simulation.simulate import ar_features

ROWS, COLUMNS, CORRELATION = 400, 100, 0.3
SIZES = {0: 0.0, 3: 0.22, 7: 0.2, 12: 0.17, 25: 0.16}  # by the number of effects: none is easy to find
TARGETS = (0.05, 0.1, 0.2)
METHODS = ("knockoffs", "crt", "combined")
SETTINGS = {f"{kind}, {count} effects": (kind, count) for kind in ("continuous", "Cox") for count in SIZES}


def simulated(kind: str, count: int, seed: int) -> tuple[np.ndarray, Any, list[int]]:
    rng = np.random.default_rng([seed, count, 21])
    X = ar_features(ROWS, COLUMNS, CORRELATION, rng)
    truth = rng.choice(COLUMNS, count, replace=False)
    signal = SIZES[count] * X[:, truth] @ rng.choice([-1.0, 1.0], count)
    return X, OUTCOMES[kind](signal, rng), truth.tolist()


def replicate(kind: str, count: int, seed: int) -> dict[str, float]:
    """One run, filtered by each method at each target."""
    result = selection(*simulated(kind, count, seed), seed, method="combined")
    return {
        f"{method} {fdr} {measure}": result.refilter(fdr, method=method).simulation[measure]
        for method in METHODS
        for fdr in TARGETS
        for measure in ("power", "fdp")
    }


def cells(table: pd.DataFrame, fdr: float, has_effects: bool) -> list[str]:
    """Each method's power and FDR, then the lead of the combined list over the better of the others."""
    power, fdp = (
        {each: table[f"{each} {fdr} {measure}"] for each in METHODS} for measure in ("power", "fdp")
    )
    if not has_effects:
        return [*(f"- / {mean_and_error(fdp[each])}" for each in METHODS), ""]
    better = max(power["knockoffs"], power["crt"], key=pd.Series.mean)
    pairs = [f"{mean_and_error(power[each])} / {mean_and_error(fdp[each])}" for each in METHODS]
    return [*pairs, mean_and_error(power["combined"] - better)]


def rows(seeds: int, pattern: str) -> Iterator[Row]:
    for name, (kind, count) in picked(SETTINGS, pattern):
        table = resumed(f"combined {name}", seeds, partial(replicate, kind, count))
        for fdr in TARGETS:
            yield [f"{name}, q = {fdr}", len(table), *cells(table, fdr, count > 0)]


if __name__ == "__main__":
    run_parts(__doc__, {"lists": (rows, 100, [*(f"`{each}`" for each in METHODS), "Lead in power"])})
