"""The power and FDR of the default analysis under each study design, and what proportional hazards pay."""

from collections.abc import Callable, Iterator
from functools import partial

from harness.replicates import arguments, picked, resumed
from harness.timing import mean_and_error, print_table
from scenarios.studies import STUDIES, Study
from scenarios.ten_effects import SHAPES, TARGETS, Scenario

from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.settings import Settings
from cpf_torch.results.scoring import scored

PROPORTIONAL = {
    name: scenario
    for name, scenario in (TARGETS | SHAPES).items()
    if name.startswith(("cox", "competing")) or "censored" in name
}


def scores(study: Study, seed: int) -> dict[str, float]:
    """Power, the false discovery proportion, and how many features are rightly and wrongly said to change."""
    settings = Settings(
        seed=seed, p_values=False, check_fit=False, curves=False, progress=False, **study.options
    )
    result = scored(Analysis(study.X, study.y, settings).run(), study.truth)
    method, listed = result.simulation["methods"]["CPF+"], set(result.outcome.get("time_varying", []))
    right, wrong = len(listed & set(study.changing)), len(listed - set(study.changing))
    return {"power": method["power"], "fdp": method["fdp"], "right": right, "wrong": wrong}


def design_replicate(make: Callable[[int], Study], seed: int) -> dict[str, float]:
    return scores(make(seed), seed)


def proportional_replicate(scenario: Scenario, seed: int) -> dict[str, float]:
    data = scenario.make(seed)
    return scores(Study(data.X, data.y, data.truth), seed)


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
            count = seeds or scenario.seeds
            yield row(name, count, partial(proportional_replicate, scenario))


def main() -> None:
    options = arguments(__doc__, ["designs", "proportional"])
    header = ["Setting", "Seeds", "Power", "FDR", "Rightly said to change", "Wrongly"]
    for part in options.parts:
        print_table(header, rows(part, options.rows, options.seeds))


if __name__ == "__main__":
    main()
