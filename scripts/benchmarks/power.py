"""The power and FDR of the default statistic, beside LCD+ on the same knockoffs."""

from collections.abc import Iterator
from functools import partial

from harness.replicates import arguments, picked, resumed, selection
from harness.timing import mean_and_error, print_table
from scenarios.ten_effects import SHAPES, SMALL, TARGETS, Scenario, as_given


def replicate(scenario: Scenario, baseline: bool, seed: int) -> dict[str, float]:
    data = scenario.make(seed)
    methods = selection(data.X, as_given(data.y), data.truth, seed, baseline=baseline).simulation["methods"]
    lasso = {"lasso": methods["LCD+"]["power"]} if baseline else {}
    return {"power": methods["CPF+"]["power"], "fdp": methods["CPF+"]["fdp"], **lasso}


def power_rows(scenarios: list[tuple[str, Scenario]], seeds: int | None) -> Iterator[list[object]]:
    for name, scenario in scenarios:
        count = seeds or scenario.seeds
        table = resumed(f"power {name}", count, partial(replicate, scenario, True))
        figures = [mean_and_error(table[column]) for column in ("power", "lasso", "fdp")]
        yield [name, len(table), *figures]


def fdr_rows(scenarios: list[tuple[str, Scenario]], seeds: int) -> Iterator[list[object]]:
    for name, scenario in scenarios:
        table = resumed(f"fdr {name}", seeds, partial(replicate, scenario, False))
        power = "" if "noise" in name else mean_and_error(table["power"])
        yield [name, len(table), power, mean_and_error(table["fdp"], 3)]


def main() -> None:
    options = arguments(__doc__, ["targets", "shapes", "fdr"])
    for part, scenarios in (("targets", TARGETS), ("shapes", SHAPES)):
        if part in options.parts:
            header = ["Setting", "Seeds", "Power", "LCD+ power", "FDR"]
            print_table(header, power_rows(picked(scenarios, options.rows), options.seeds))
    if "fdr" in options.parts:
        rows = fdr_rows(picked(SMALL, options.rows), options.seeds or 200)
        print_table(["Setting", "Seeds", "Power", "FDR"], rows)


if __name__ == "__main__":
    main()
