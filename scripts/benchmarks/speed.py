"""The time and memory of each step and of the whole, beside any peer. Run it on a quiet machine."""

import argparse
from collections.abc import Iterator
from importlib import import_module
from itertools import groupby
from pathlib import Path

from harness.timing import Row, print_table

RATIOS = ["Work", "Repeats", "cpf_torch", "Peer", "Times as fast"]
COSTS = ["Work", "Repeats", "Cost"]
TABLES = ["Table", "Run", "Seeds", "CPU seconds", "Times as fast", "Selected", "Power", "FDR"]
THREADS = ["Table", "Seeds", "Seconds", "Times as fast as one thread", "Times the release's one thread"]
PROCESSES = ["Process", "Repeats", "CPU seconds", "Times the imports"]
ADDED = ["Table", "Runs", "Seconds without", "Time with, as a multiple", "Peak memory, likewise"]
READING = ["Process", "CPU seconds", "Times pandas'", "Peak GB"]
REPEATS = 3
# The module in timings/ and the function of each part, and its table. A module is imported only if it is run,
# since some need the peers to be installed.
PARTS = {
    "tables": ("tables", "tables", TABLES),
    "threads": ("threads", "threads", THREADS),
    "command": ("tables", "command", PROCESSES),
    "kernel": ("networks", "kernel", RATIOS),
    "steps": ("steps", "steps", COSTS),
    "training": ("networks", "training", RATIOS),
    "solvers": ("knockoffs", "solvers", RATIOS),
    "lasso": ("knockoffs", "lasso", RATIOS),
    "sequential": ("knockoffs", "sequential", COSTS),
    "select": ("select", "whole", COSTS),
    "tall": ("select", "tall", COSTS),
    "wide": ("select", "wide", COSTS),
    "budget": ("select", "budget", COSTS),
    "p_values": ("p_values", "added", ADDED),
    "reader": ("reader", "reading", READING),
}


def rows(part: str, options: argparse.Namespace) -> Iterator[Row]:
    module, function, _ = PARTS[part]
    repeats = options.seeds or REPEATS
    arguments = {
        "tables": (repeats, options.release, options.rows, options.scale),
        "threads": (repeats, options.release, options.rows, options.scale),
        "p_values": (options.seeds, options.rows),  # each of its tables has a default of its own
        "reader": (repeats, options.scale),
    }
    return getattr(import_module(f"timings.{module}"), function)(*arguments.get(part, (repeats,)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seeds", type=int, help="repeats of each measurement")
    parser.add_argument(
        "--release", type=Path, help="tables, threads: an earlier release's folder, to time beside this"
    )
    parser.add_argument(
        "--rows", default="", help="tables, threads, p_values: a regular expression that picks tables"
    )
    parser.add_argument(
        "--scale",
        type=float,
        default=1.0,
        help="tables, threads, reader: the share of the rows or genes to simulate",
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    for header, parts in groupby(options.parts or PARTS, key=lambda part: PARTS[part][2]):
        print_table(header, (row for part in parts for row in rows(part, options)))


if __name__ == "__main__":
    main()
