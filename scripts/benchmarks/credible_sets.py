"""The credible sets: what they cover, how large and how often false they are beside SuSiE's, and their cost."""

import resource
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from harness.replicates import picked, resumed, run_parts
from harness.timing import Row, mean_and_error, timed
from scenarios import correlated_columns, realistic_outcomes, table_shapes
from scenarios.whole_tables import ten_effects, whole_table

from cpf_torch import Survival
from cpf_torch.credible.sets import credible_sets
from cpf_torch.credible.working_model import FittedTable
from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.problem import prepare
from cpf_torch.pipeline.settings import Settings
from cpf_torch.pipeline.tested import tested_table
from cpf_torch.results.inclusion import CredibleSet
from cpf_torch.significance.inputs import Inputs
from cpf_torch.simulation.simulate import simulate

QUIET = Settings(progress=False, cluster=False, method="crt")
WHOLE = {
    "500 x 60,000 genes, survival": ("genes", 500, 60_000),
    "2,000 x 100,000 genotypes": ("genotypes", 2000, 100_000),
}


PREPARED: dict[int, tuple[Any, Inputs, list]] = {}  # of the last table, which many seeds share


def our_sets(X: Any, y: Any) -> list[CredibleSet]:
    """The step of `select` that finds them, without the others."""
    if id(X) not in PREPARED:
        PREPARED.clear()
        problem = prepare(X, y.with_rows_design(None, None), QUIET, log_skewed=False)
        names = [column.name for column in problem.covariates.columns]
        PREPARED[id(X)] = X, tested_table(problem).inputs, names
    _, inputs, names = PREPARED[id(X)]
    sets = credible_sets(FittedTable(inputs, y))
    return [
        CredibleSet(
            [names[j] for j in sets.columns[each.places]], each.log_bayes_factor, each.least_correlation
        )
        for each in sets.found
    ]


def susies_sets(X: np.ndarray, y: Any) -> list[list[int]]:
    from pysusie import susie

    return [members.tolist() for members in susie(X, y.numbers()).sets["cs"] or []]


def counts(sets: list[list], sought: list, truth: list, prefix: str = "") -> dict[str, int]:
    found = {
        "sought": len(sought),
        "covered": sum(any(name in members for members in sets) for name in sought),
        "sets": len(sets),
        "members": sum(map(len, sets)),
        "false": sum(set(truth).isdisjoint(members) for members in sets),
    }
    return {prefix + name: count for name, count in found.items()}


def share(runs: pd.DataFrame, part: str, whole: str, digits: int = 2) -> str:
    """A ratio of totals, with its standard error between seeds."""
    if not runs[whole].any():
        return ""
    ratio = runs[part].sum() / runs[whole].sum()
    return mean_and_error(ratio + (runs[part] - ratio * runs[whole]) / runs[whole].mean(), digits)


def cells(runs: pd.DataFrame, prefix: str = "") -> Row:
    if prefix + "sets" not in runs:
        return [""] * 3
    runs = runs.filter(regex=f"^{prefix}").rename(columns=lambda name: name.removeprefix(prefix))
    false = f"{runs['false'].sum()} of {runs.sets.sum()}"
    return [share(runs, "covered", "sought"), share(runs, "members", "sets", 1), false]


def planted_run(scenario: Any, beside_susie: bool, seed: int) -> dict[str, int]:
    X, y, sought, truth = scenario(seed)
    sets = our_sets(X, y)
    run = counts([each.members for each in sets], sought, truth)
    run |= counts([each.members for each in sets if not each.is_loose], sought, truth, "tight_")
    return run | (counts(susies_sets(X, y), sought, truth, "susie_") if beside_susie else {})


def planted(seeds: int, pattern: str) -> Iterator[Row]:
    for name, scenario in picked(correlated_columns.ROWS, pattern):
        beside_susie = name.endswith(("lines, continuous", "small effects"))
        runs = resumed(f"sets {name}", seeds, partial(planted_run, scenario, beside_susie))
        loose = runs.sets.sum() - runs.tight_sets.sum()
        yield [name, len(runs), *cells(runs), loose, cells(runs, "tight_")[1], *cells(runs, "susie_")]


def own_traits(seeds: int, pattern: str) -> Iterator[Row]:
    for trait in (0, 1):
        X, y, truth, _ = correlated_columns.own_trait(trait)
        both = [each.members for each in our_sets(X, y)], susies_sets(X, y)
        sizes = [
            ", ".join(f"{len(each)}{'' if set(each) & set(truth) else ' (false)'}" for each in sets)
            for sets in both
        ]
        yield [f"N3, trait {trait + 1}", 1, *sizes]


def realistic_run(scenario: Any, seed: int) -> dict[str, int]:
    X, y, truth = scenario(seed)
    return counts([each.members for each in our_sets(X, y)], truth, truth)


def realistic(seeds: int, pattern: str) -> Iterator[Row]:
    for name, scenario in picked(realistic_outcomes.ROWS, pattern):
        runs = resumed(f"sets {name}", seeds, partial(realistic_run, scenario))
        yield [name, len(runs), *cells(runs)]


def shaped(make: Any, seed: int) -> tuple[Any, Any]:
    X, outcome, _ = make(seed)
    return X, outcome["y"] if "y" in outcome else Survival(outcome["time"], outcome["event"])


def simulated(arm: str, seed: int) -> tuple[Any, Any]:
    table = simulate(arm, n_samples=2000, n_features=250, seed=seed)
    return table.X, table.y


TIMED = {
    "2,930 x 73, 40 categories": partial(shaped, table_shapes.houses),
    "9,105 x 35, survival, gaps": partial(shaped, table_shapes.cohort),
    "295 x 4,919 genes, survival": partial(shaped, table_shapes.genes),
    "2,000 x 250, curves": partial(simulated, "continuous_nonlinear"),
}


class TimedAnalysis(Analysis):
    def _find_credible_sets(self, result: Any) -> Any:
        result, self.seconds = timed(partial(super()._find_credible_sets, result))
        return result


def timed_run(make: Any, seed: int) -> dict[str, float]:
    X, y = make(seed)
    analysis, start = timed(lambda: TimedAnalysis(X, y, Settings(progress=False, seed=seed)))
    return {"all": start + timed(analysis.run)[1], "sets": analysis.seconds}


def cost(seeds: int, pattern: str) -> Iterator[Row]:
    for name, make in picked(TIMED, pattern):
        runs = resumed(f"time of sets {name}", seeds, partial(timed_run, make))
        yield [
            name,
            len(runs),
            mean_and_error(runs.sets, 1),
            mean_and_error(runs.sets / (runs["all"] - runs.sets)),
        ]


def whole_run(shape: tuple[str, int, int], seed: int) -> dict[str, float]:
    X = whole_table(*shape, seed)
    y, places = ten_effects(shape[0], X, seed)
    truth = X.columns[places].tolist()
    sets, seconds = timed(lambda: our_sets(X, y))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return counts([each.members for each in sets], truth, truth) | {"seconds": seconds, "peak": peak}


def whole(seeds: int, pattern: str) -> Iterator[Row]:
    for name, shape in picked(WHOLE, pattern):
        runs = resumed(f"sets {name}", seeds, partial(whole_run, shape))
        yield [name, len(runs), *cells(runs), mean_and_error(runs.seconds, 0), f"{runs.peak.max():.1f}"]


FIGURES = ["Covered", "Size", "False"]
PARTS = {
    "planted": (planted, 30, [*FIGURES, "Loose", "Size of the rest", "SuSiE: covered", "size", "false"]),
    "traits": (own_traits, 1, ["Sizes of the sets", "SuSiE's"]),
    "realistic": (realistic, 4, FIGURES),
    "cost": (cost, 1, ["CPU seconds", "Over the rest of `select`"]),
    "whole": (whole, 1, [*FIGURES, "CPU seconds, with the table's checks", "Peak GB"]),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, PARTS)
