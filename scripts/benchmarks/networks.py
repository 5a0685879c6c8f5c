"""The power and FDR of the named networks with and without gates, and of the CPF at 20 percentiles and at 5."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from harness.replicates import picked, resumed, run_parts
from harness.timing import Row, mean_and_error
from scenarios.ten_effects import SHAPES, TARGETS, Scenario, as_given, each, mixture, products, shape
from sklearn.ensemble import HistGradientBoostingRegressor

from cpf_torch.models import MLP, DeepHit, DeepSurv
from cpf_torch.models.learners import Fit
from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.settings import Settings
from cpf_torch.results.scoring import scored
from cpf_torch.simulation.simulate import Simulation, draw_cox, draw_fine_gray

STACK = 10  # seeds that are trained together
CLASSES = {"mlp": MLP, "deepsurv": DeepSurv, "deephit": DeepHit}
NETWORKS = {
    "`mlp`, mixture": ("mlp", shape(mixture(0.2), 2000, p=100)),
    "`deepsurv`, mixture": ("deepsurv", shape(mixture(0.25), 2000, draw_cox, p=100)),
    "`deephit`, mixture": ("deephit", shape(mixture(0.3), 2000, draw_fine_gray, p=100)),
    "`mlp`, mixture, N = 600": ("mlp", shape(mixture(0.3), 600, p=100)),
    "`mlp`, five products": ("mlp", shape(products, 2000, p=100)),
}
TREES = HistGradientBoostingRegressor(max_iter=50)
TAILS = {
    "boosted trees, ten steps at 1.65": (
        TREES,
        Scenario(shape(lambda T: 2.0 * (T > 1.65).sum(1), 1500, p=50)),
    ),
    "SparseNet, ten small steps at 2": (
        "sparse",
        Scenario(shape(each(lambda x: 1.0 * (x > 2), 0.15), 1500, p=50)),
    ),
    **{f"SparseNet, {name}": ("sparse", scenario) for name, scenario in (TARGETS | SHAPES).items()},
}


def analysis(data: Simulation, seed: int, **options: Any) -> Analysis:
    return Analysis(
        data.X, as_given(data.y), Settings(seed=seed, selection_only=True, progress=False, **options)
    )


def power_and_fdp(analysis: Analysis, fit: Fit, data: Simulation) -> dict[str, float]:
    scores = scored(analysis.run(fit), data.truth).simulation["methods"]["CPF+"]
    return {"power": scores["power"], "fdp": scores["fdp"]}


class Stacked:
    """Gives the scores of one seed, and trains the next few with it."""

    def __init__(self, model: Any, make: Any, seeds: int) -> None:
        self.model, self.make, self.seeds = model, make, seeds
        self.done: dict[int, dict[str, float]] = {}

    def __call__(self, seed: int) -> dict[str, float]:
        if seed not in self.done:
            tables = [self.make(own) for own in range(seed, min(seed + STACK, self.seeds))]
            analyses = [analysis(data, seed + place, model=self.model) for place, data in enumerate(tables)]
            for place, fit in analyses[0].learner.fit_each([one.task() for one in analyses], False):
                self.done[seed + place] = power_and_fdp(analyses[place], fit, tables[place])
        return self.done[seed]


def network_rows(seeds: int, pattern: str) -> Iterator[Row]:
    for title, (name, make) in picked(NETWORKS, pattern):
        models = {"gates": name, "plain": CLASSES[name], "sparse": "sparse"}
        gated, *others = (
            resumed(f"{key} {title}", seeds, Stacked(models[key], make, seeds)) for key in models
        )
        columns = (gated.power, gated.fdp, *(other.power for other in others))
        yield [title, len(gated), *map(mean_and_error, columns)]


def both_grids(model: Any, scenario: Scenario, seed: int) -> dict[str, float]:
    data = scenario.make(seed)
    twenty, five = (analysis(data, seed, model=model, J=J) for J in (20, 5))
    fit = twenty.learner.fit(twenty.task(), False)
    return power_and_fdp(twenty, fit, data) | {"five": power_and_fdp(five, fit, data)["power"]}


def grid_rows(seeds: int, pattern: str) -> Iterator[Row]:
    for title, (model, scenario) in picked(TAILS, pattern):
        table = resumed(f"grid {title}", seeds, partial(both_grids, model, scenario))
        columns = (table.power, table.fdp, table.five, np.subtract(table.power, table.five))
        yield [title, len(table), *map(mean_and_error, columns)]


PARTS = {
    "gates": (network_rows, 20, ["Power", "FDR", "Without gates", "SparseNet"]),
    "grid": (grid_rows, 10, ["Power with J = 20", "FDR", "Power with J = 5", "Gain"]),
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
