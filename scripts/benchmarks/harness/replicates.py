"""Replicates of a benchmark, kept on disk so that a stopped run resumes. Remove the folder to start afresh."""

import argparse
import json
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpf_torch import knockoff_filter
from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.settings import Settings
from cpf_torch.result import Result
from cpf_torch.results import scoring
from harness.timing import Row, print_table

FOLDER = Path("outputs/benchmarks")
FDR = 0.2
# What gives its rows from the seeds and `--rows`, its reported seeds, and the titles of its columns.
Part = tuple[Callable[[int, str], Iterable[Row]], int, list[str]]


def arguments(description: str | None, parts: Iterable[str], seeds: int | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument(
        "--seeds", type=int, default=seeds, help="replicates, in place of the reported number"
    )
    parser.add_argument("--rows", default="", help="a regular expression that picks rows of the table")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    options.parts = options.parts or list(parts)
    return options


def run_parts(description: str | None, parts: dict[str, Part]) -> None:
    """Print the table of each part that the command line asks for."""
    options = arguments(description, parts)
    for part in options.parts:
        rows, seeds, titles = parts[part]
        print_table(["Setting", "Seeds", *titles], rows(options.seeds or seeds, options.rows))


def picked(rows: dict[str, Any], pattern: str) -> list[tuple[str, Any]]:
    return [(name, row) for name, row in rows.items() if re.search(pattern, name)]


def resumed(name: str, seeds: int, run: Callable[[int], dict[str, Any]]) -> pd.DataFrame:
    """One row of `run(seed)` for each seed from 0, and any more that are stored. Tuning used seeds from 1,000."""
    path = FOLDER / (re.sub(r"\W+", "_", name) + ".jsonl")
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    done = [line for line in lines if line.endswith("\n")]
    path.write_text("".join(done))
    for seed in range(len(done), seeds):
        done.append(json.dumps(run(seed)) + "\n")
        with path.open("a") as file:
            file.write(done[-1])
    return pd.DataFrame(map(json.loads, done))


def selection(X: Any, y: Any, truth: list[Any], seed: int, **options: Any) -> Result:
    """`select` with its defaults, less the parts that do not bear on the selection."""
    settings = Settings(seed=seed, selection_only=True, progress=False, **options)
    return scoring.scored(Analysis(X, y, settings).run(), truth)


def power_and_fdp(W: np.ndarray, truth: list[int]) -> dict[str, float]:
    """Of knockoff+ on a peer's W."""
    return scores(knockoff_filter(W, FDR).numpy(), truth)


def scores(selected: np.ndarray, truth: list[int]) -> dict[str, float]:
    """The power and the false discovery proportion of a mask."""
    features = np.arange(len(selected))[:, None]
    return scoring.power_and_fdp(features[selected].tolist(), features.tolist(), truth)
