"""`select` with the default threads, beside one thread and an earlier release. Times are by the clock."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from harness.replicates import picked
from harness.timing import Row, mean_and_error
from scenarios.table_shapes import Table

from cpf_torch.simulation.simulate import simulate
from timings.tables import CLONE, TABLES, one_select, real_tables_at_hand

TALL_ROWS = 50_000


def tall(seed: int, scale: float) -> Table:
    data = simulate("continuous_nonlinear", round(TALL_ROWS * scale), 250, seed=seed)
    return Table(pd.DataFrame(data.X).add_prefix("x"), pd.DataFrame({"y": data.y.targets[0].numpy()}), [])


def threads(seeds: int, release: Path | None, pattern: str = "", scale: float = 1.0) -> Iterator[Row]:
    jobs = [(CLONE, False), (CLONE, True), *([(release.resolve(), True)] if release else [])]
    for name, make in picked(TABLES | real_tables_at_hand() | {"tall, 250 columns": tall}, pattern):
        seconds = np.empty((len(jobs), seeds))
        for seed in range(seeds):
            table = make(seed, scale)
            for place, (code, one_thread) in enumerate(jobs):
                seconds[place, seed] = one_select(table, code, {"seed": seed}, one_thread)["clock"]
        default, single, *earlier = seconds
        against_release = mean_and_error(default / earlier[0]) if earlier else ""
        yield [name, seeds, mean_and_error(default, 1), mean_and_error(single / default), against_release]
