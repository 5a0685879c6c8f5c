"""What the benchmarks share: side-by-side timing, means with standard errors, and Markdown tables."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

Row = list[object]


def time_in_turn(work: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, np.ndarray]:
    """Seconds of each repeat of each job. The jobs take turns, so a drift in the machine's speed hits all."""
    seconds = {name: np.empty(repeats) for name in work}
    for repeat in range(repeats):
        for name, job in work.items():
            time.sleep(0.5)  # another library's threads keep spinning for a while after its last call
            start = time.perf_counter()
            job()
            seconds[name][repeat] = time.perf_counter() - start
    return seconds


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """What `work` returns, and its CPU seconds."""
    start = time.process_time()
    return work(), time.process_time() - start


def standard_error(values: Iterable[float]) -> float:
    sample = np.fromiter(values, dtype=float)
    return float(sample.std(ddof=1) / np.sqrt(len(sample))) if len(sample) > 1 else float("nan")


def mean_and_error(values: Iterable[float], digits: int = 2) -> str:
    """For example "0.95 ± 0.01". One value has no standard error."""
    sample = list(values)
    error = f" ± {standard_error(sample):.{digits}f}" if len(sample) > 1 else ""
    return f"{np.mean(sample):.{digits}f}{error}"


def ratio_row(work: str, ours: np.ndarray, theirs: np.ndarray) -> Row:
    """How many times as fast we were, repeat by repeat."""
    seconds = f"{mean_and_error(ours, 3)} s", f"{theirs.mean():.3f} s"
    return [work, len(ours), *seconds, mean_and_error(theirs / ours)]


def cost_row(work: str, values: Sequence[float], unit: str) -> Row:
    return [work, len(values), f"{mean_and_error(values)} {unit}"]


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("", _line(header), _line(["---"] * len(header)), sep="\n", flush=True)
    for row in rows:
        print(_line(row), flush=True)
    print(flush=True)


def _line(cells: Sequence[object]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"
