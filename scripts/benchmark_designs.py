"""The power and FDR of the default analysis under each study design, and what proportional hazards pay."""

from collections.abc import Callable, Iterator
from functools import partial

from design_scenarios import STUDIES, Study
from replicates import arguments, picked, resumed, selection
from scenarios import SHAPES, TARGETS, Scenario
from timing import mean_and_error, print_table

from cpf_torch.result import Result

PROPORTIONAL = {
    name: scenario
    for name, scenario in (TARGETS | SHAPES).items()
    if name.startswith(("cox", "competing")) or "censored" in name
}


def scores(result: Result, changing: list[object]) -> dict[str, float]:
    """Power, the false discovery proportion, and how many features are rightly and wrongly said to change."""
    method, listed = result.simulation["methods"]["CPF+"], set(result.outcome.get("time_varying", []))
    right, wrong = len(listed & set(changing)), len(listed - set(changing))
    return {"power": method["power"], "fdp": method["fdp"], "right": right, "wrong": wrong}


def design_replicate(make: Callable[[int], Study], seed: int) -> dict[str, float]:
    study = make(seed)
    return scores(selection(study.X, study.y, study.truth, seed, **study.options), study.changing)


def proportional_replicate(scenario: Scenario, seed: int) -> dict[str, float]:
    data = scenario.make(seed)
    return scores(selection(data.X, data.y, data.truth, seed), [])


def row(name: str, seeds: int, replicate: Callable[[int], dict[str, float]]) -> list[object]:
    table = resumed(f"designs {name}", seeds, replicate)
    return [
        name,
        len(table),
        *(mean_and_error(table[column]) for column in ("power", "fdp", "right", "wrong")),
    ]


def rows(part: str, pattern: str, seeds: int | None) -> Iterator[list[object]]:
    if part == "designs":
        for name, make in picked(STUDIES, pattern):
            yield row(name, seeds or 50, partial(design_replicate, make))
    else:
        for name, scenario in picked(PROPORTIONAL, pattern):
            count = seeds or (100 if scenario.against_lasso else 20)  # as in benchmark_power.py
            yield row(name, count, partial(proportional_replicate, scenario))


def main() -> None:
    options = arguments(__doc__, ["designs", "proportional"])
    header = ["Setting", "Seeds", "Power", "FDR", "Rightly said to change", "Wrongly"]
    for part in options.parts:
        print_table(header, rows(part, options.rows, options.seeds))


if __name__ == "__main__":
    main()
