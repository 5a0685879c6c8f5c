"""`select` on tables like real ones, beside an earlier release; and `cpf select` as a whole process.

Each run is a process of its own on one thread, the runs take turns, and times are CPU seconds.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness.replicates import picked
from harness.timing import Row, mean_and_error
from scenarios import real_tables, table_shapes

from cpf_torch.results.scoring import power_and_fdp

CLONE = Path(__file__).resolve().parents[3]
TABLES = {
    "2,930 x 73, 40 categories": table_shapes.houses,
    "9,105 x 35, survival, gaps": table_shapes.cohort,
    "295 x 4,919 genes, survival": table_shapes.genes,
}
# The real tables that those imitate, with their outcomes. Each is used if it is in the folder CPF_DATA.
REAL_TABLES = {
    "Ames": ("ames.csv", {"Sale_Price": "y"}),
    "SUPPORT": ("support2.csv", {"time": "time", "event": "event"}),
    "DBCD": ("DBCD.csv", {"time": "time", "event": "event"}),
}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
# Every release can run this. Its argument is the options of `select`, as JSON.
SELECT = """
import json, sys, time, warnings
import pandas as pd
import cpf_torch
from cpf_torch import Survival, select

warnings.simplefilter("ignore")
X, outcome = pd.read_parquet("X.parquet"), pd.read_parquet("outcome.parquet")
start, by_clock = time.process_time(), time.perf_counter()
y = outcome["y"] if "y" in outcome else Survival(outcome["time"], outcome["event"])
selected = select(X, y, progress=False, **json.loads(sys.argv[1])).selected
times = {"seconds": time.process_time() - start, "clock": time.perf_counter() - by_clock}
print(json.dumps({**times, "selected": selected, "code": cpf_torch.__file__}))
"""
GBSG = ["--time", "rfstime", "--event", "status", "--drop", "pid", "--out", "result", "--overwrite"]


def python(arguments: list[str], code: Path, folder: str, one_thread: bool = True) -> str:
    """What Python prints when it runs in `folder` with the package of `code`."""
    unpinned = {name: value for name, value in os.environ.items() if name not in ONE_THREAD}
    environment = unpinned | (ONE_THREAD if one_thread else {}) | {"PYTHONPATH": str(code)}
    run = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    if run.returncode:
        raise RuntimeError(f"A run of the package in {code} failed:\n{run.stderr}")
    return run.stdout


def real_table(file: str, outcome: dict[str, str], seed: int, scale: float) -> table_shapes.Table:
    """It is the same for every seed and scale, and its truth is not known."""
    table = pd.read_csv(real_tables.FOLDER / file)
    X = table.drop(columns=[*outcome, "pid"], errors="ignore")
    return table_shapes.Table(X, table[list(outcome)].rename(columns=outcome), [])


def real_tables_at_hand() -> dict[str, Callable[[int, float], table_shapes.Table]]:
    return {
        name: partial(real_table, file, outcome)
        for name, (file, outcome) in REAL_TABLES.items()
        if (real_tables.FOLDER / file).exists()
    }


def one_select(
    table: table_shapes.Table, code: Path, options: dict[str, object], one_thread: bool = True
) -> dict[str, float]:
    """The seconds, power and false discovery proportion of one `select`. Imports are not timed."""
    with tempfile.TemporaryDirectory() as folder:
        table.X.to_parquet(Path(folder, "X.parquet"))
        table.outcome.to_parquet(Path(folder, "outcome.parquet"))
        run = json.loads(python(["-c", SELECT, json.dumps(options)], code, folder, one_thread))
    if Path(run["code"]).parents[1] != code:
        raise RuntimeError(f"{code} holds no cpf_torch: the run used {run['code']}.")
    selected, tested = ([[name] for name in names] for names in (run["selected"], table.X.columns))
    scores = power_and_fdp(selected, tested, table.truth) if table.truth else {}
    return {"seconds": run["seconds"], "clock": run["clock"], "selected": len(selected), **scores}


def tables(seeds: int, release: Path | None, pattern: str = "", scale: float = 1.0) -> Iterator[Row]:
    """Without the folder of an earlier `release`, there is nothing to take a ratio with."""
    jobs = {"p-values off": (CLONE, {"p_values": False}), "every default": (CLONE, {})}
    if release:
        jobs = {"the earlier release": (release.resolve(), {})} | jobs
    for name, simulate in picked(TABLES | real_tables_at_hand(), pattern):
        runs: dict[str, list[dict[str, float]]] = {job: [] for job in jobs}
        for seed in range(seeds):
            table = simulate(seed, scale)
            for job, (code, options) in jobs.items():
                runs[job].append(one_select(table, code, options | {"seed": seed}))
                figures = ", ".join(f"{key} {value:.2f}" for key, value in runs[job][-1].items())
                print(f"{name}, seed {seed}, {job}: {figures}", file=sys.stderr)
        frames = {job: pd.DataFrame(own) for job, own in runs.items()}
        for job, own in frames.items():
            ratio = mean_and_error(frames["the earlier release"].seconds / own.seconds) if release else ""
            power, fdr = (mean_and_error(own[column]) if column in own else "" for column in ("power", "fdp"))
            yield [
                name,
                job,
                seeds,
                mean_and_error(own.seconds, 1),
                ratio,
                mean_and_error(own.selected, 1),
                power,
                fdr,
            ]


def process_seconds(arguments: list[str], folder: str) -> float:
    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = used()
    python(arguments, CLONE, folder)
    return used() - before


def command(repeats: int) -> Iterator[Row]:
    """On the German Breast Cancer Study Group's table, which is gbsg.csv in the folder CPF_DATA."""
    path = (real_tables.FOLDER / "gbsg.csv").resolve()
    jobs = {
        '`python -c "import torch, pandas"`': ["-c", "import torch, pandas"],
        "`cpf select` on `gbsg`": ["-m", "cpf_torch", "select", str(path), *GBSG],
    }
    with tempfile.TemporaryDirectory() as folder:
        rounds = [[process_seconds(job, folder) for job in jobs.values()] for _ in range(1 + repeats)]
    seconds = np.array(rounds[1:])  # the first round compiles the modules and fills the disk's cache
    for job, own in zip(jobs, seconds.T, strict=True):
        yield [job, repeats, mean_and_error(own), mean_and_error(own / seconds[:, 0])]
