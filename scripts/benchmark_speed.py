"""The time and memory of each step and of the whole, beside any peer. Run it on a quiet machine."""

import argparse
from collections.abc import Iterator
from importlib import import_module
from itertools import groupby
from pathlib import Path

from timing import Row, print_table

RATIOS = ["Work", "Repeats", "cpf_torch", "Peer", "Times as fast"]
COSTS = ["Work", "Repeats", "Cost"]
TABLES = ["Table", "Run", "Seeds", "CPU seconds", "Times as fast", "Selected", "Power", "FDR"]
PROCESSES = ["Process", "Repeats", "CPU seconds", "Times the imports"]
# The module and the function of each part, and its table. A module is imported only if it is run,
# since some need the peers to be installed.
PARTS = {
    "tables": ("speed_tables", "tables", TABLES),
    "command": ("speed_tables", "command", PROCESSES),
    "kernel": ("speed_networks", "kernel", RATIOS),
    "training": ("speed_networks", "training", RATIOS),
    "solvers": ("speed_knockoffs", "solvers", RATIOS),
    "lasso": ("speed_knockoffs", "lasso", RATIOS),
    "sequential": ("speed_knockoffs", "sequential", COSTS),
    "select": ("speed_select", "whole", COSTS),
    "tall": ("speed_select", "tall", COSTS),
    "wide": ("speed_select", "wide", COSTS),
    "budget": ("speed_select", "budget", COSTS),
}


def rows(part: str, options: argparse.Namespace) -> Iterator[Row]:
    module, function, _ = PARTS[part]
    further = (options.release, options.rows, options.scale) if part == "tables" else ()
    return getattr(import_module(module), function)(options.seeds, *further)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seeds", type=int, default=3, help="repeats of each measurement")
    tables = parser.add_argument_group("options of the part tables")
    tables.add_argument("--release", type=Path, help="the folder of an earlier release, to time beside this")
    tables.add_argument("--rows", default="", help="a regular expression that picks tables")
    tables.add_argument(
        "--scale", type=float, default=1.0, help="the share of their rows or genes to simulate"
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    for header, parts in groupby(options.parts or PARTS, key=lambda part: PARTS[part][2]):
        print_table(header, (row for part in parts for row in rows(part, options)))


if __name__ == "__main__":
    main()
