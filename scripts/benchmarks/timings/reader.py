"""The time and memory of reading a large gene file, beside pandas. Each job is a process of its own."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness.timing import Row, mean_and_error

GENES, SAMPLES = 60_000, 500
KEPT, TRUE_GENES = 200, 10
PANDAS = f"""
import pandas as pd
genes = pd.read_csv("genes.tsv", sep="\\t", index_col=0).T
genes[genes.var().nlargest({KEPT}).index]
"""
READ_AND_CUT = f"""
from cpf_torch.readers.dataset import load_dataset
from cpf_torch.tables.features import prepare_features
from cpf_torch.readers.options import TableOptions
options = TableOptions(transpose=True, outcomes="clinical.csv", id=["sample"], outcome="y", top_variance={KEPT})
prepare_features(load_dataset("genes.tsv", options).X, top_variance={KEPT})
"""
SELECT = (
    "-m cpf_torch select genes.tsv --transpose --outcomes clinical.csv --id sample --outcome y --overwrite"
)
# The arguments of Python.
JOBS = {
    "pandas reads and cuts": ["-c", PANDAS],
    "importing torch and pandas alone": ["-c", "import torch, pandas"],
    "we read, join and cut": ["-c", READ_AND_CUT],
    "`cpf select`, p-values off": f"{SELECT} --top-variance {KEPT} --no-p-values".split(),
    "`cpf select`": f"{SELECT} --top-variance {KEPT}".split(),
}


def write_files(folder: Path, genes: int, samples: int) -> None:
    """Log expression with two decimals, in which the outcome depends on ten of the most variable genes."""
    rng = np.random.default_rng(0)
    names, y = [f"S{sample:04d}" for sample in range(samples)], rng.normal(size=samples)
    with (folder / "genes.tsv").open("w") as file:
        print("gene", *names, sep="\t", file=file)
        for gene in range(genes):
            values = 5 + rng.normal(size=samples) * (1.5 if gene < TRUE_GENES else rng.uniform(0.1, 1.2))
            y += values / 3 if gene < TRUE_GENES else 0
            print(f"G{gene}", "\t".join(map(str, values.round(2).tolist())), sep="\t", file=file)
    rows = [f"{name},{value:.3f}\n" for name, value in zip(names, y, strict=True)]
    (folder / "clinical.csv").write_text("sample,y\n" + "".join(rows))


def cost(arguments: list[str], folder: Path) -> tuple[float, float]:
    """The CPU seconds and the peak gigabytes of one process, on Linux."""
    process = subprocess.Popen(
        [sys.executable, *arguments], cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, waited, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(waited)
    if process.returncode:
        raise RuntimeError(f"python {' '.join(arguments)} ended with status {process.returncode}.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def reading(repeats: int, scale: float) -> Iterator[Row]:
    """`scale` cuts the samples."""
    with tempfile.TemporaryDirectory() as name:
        write_files(folder := Path(name), GENES, round(SAMPLES * scale))
        print(f"The file has {(folder / 'genes.tsv').stat().st_size / 1e6:.0f} MB.", file=sys.stderr)
        # (repeats, jobs, 2). The jobs take turns, so a drift in the machine's speed hits them all.
        costs = np.array([[cost(job, folder) for job in JOBS.values()] for _ in range(repeats)])
    for job, (seconds, memory) in zip(JOBS, costs.transpose(1, 2, 0), strict=True):
        yield [
            job,
            mean_and_error(seconds, 1),
            mean_and_error(seconds / costs[:, 0, 0]),
            f"{memory.max():.2f}",
        ]
