"""Error rates, coverage and power for counts, grades, matched sets and recurrent events."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from harness.replicates import FDR, picked, resumed, run_parts, scores, selection
from harness.timing import Row, mean_and_error
from scenarios import outcome_types as studies
from scenarios.outcome_types import Effects, Simulate, Study, curves, lines
from scipy.stats import false_discovery_control

from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.final import with_final_model
from cpf_torch.pipeline.settings import Settings
from cpf_torch.regression.fit import RegressionFit
from cpf_torch.regression.likelihood import Likelihood
from cpf_torch.regression.parameters import Parameter
from cpf_torch.result import Result

METHODS = ("knockoffs", "crt", "combined")
NARROW_FDR = 0.1
ERRORS = {
    "Counts, overdispersed": (studies.counts, lines(0.17)),
    "Counts, excess zeros": (partial(studies.counts, zeros=0.3, dispersion=0), lines(0.17)),
    "Grades": (studies.grades, lines(0.35)),
    "Matched sets of four": (studies.matched, lines(0.5)),
    "Matched pairs": (partial(studies.matched, size=2), lines(0.5)),
    "Recurrent events": (studies.recurrent, lines(0.25)),
    "Start/stop rows, competing risks": (studies.competing_visits, lines(0.3)),
    "Stacked imputations": (studies.imputations, lines(0.2)),
}
POWER = {
    "Counts": (studies.counts, curves(0.2)),
    "Grades": (studies.grades, curves(0.35)),
    "Matched sets": (studies.matched, curves(0.45)),
    "Recurrent events": (studies.recurrent, curves(0.25)),
}


def analysed(study: Study, seed: int) -> Result:
    """The combined list, from which the other two follow, with its final model."""
    options = {"method": "combined", "selection_only": True, "progress": False, **study.options}
    analysis = Analysis(study.X, study.y, Settings(seed=seed, fdr=FDR, **options))
    return with_final_model(analysis.problem, analysis.run())


def _mask(result: Result, effects: Effects) -> np.ndarray:
    return np.isin(np.arange(effects.width), result.selected)


def _errors(simulate: Simulate, effects: Effects, seed: int) -> dict[str, Any]:
    result, truth = analysed(simulate(np.random.default_rng(seed), effects), seed), list(effects.slopes)
    nulls = result.table.set_index("feature").p_value.drop(truth).dropna()
    row = {"under 0.05": (nulls < 0.05).mean(), "under 0.005": (nulls < 0.005).mean()}
    for method in METHODS:
        own = scores(_mask(result.refilter(FDR, method=method), effects), truth)
        row |= {f"{method} {name}": value for name, value in own.items()}
    sizes = result.effect_sizes.drop_duplicates("feature").query("feature in @truth")
    true = sizes.feature.map(effects.slopes) * (sizes.value.astype(float) - sizes.reference.astype(float))
    true = np.exp(true) if result.final_model.is_ratio else true
    return row | {"intervals": len(sizes), "covered": int(true.between(sizes.lower, sizes.upper).sum())}


def errors(seeds: int, pattern: str) -> Iterator[Row]:
    for name, (simulate, effects) in picked(ERRORS, pattern):
        runs = resumed(f"types errors {name}", seeds, partial(_errors, simulate, effects))
        nulls = [mean_and_error(100 * runs["under 0.05"], 1), mean_and_error(100 * runs["under 0.005"])]
        rates = [
            f"{runs[f'{each} power'].mean():.2f} / {mean_and_error(runs[f'{each} fdp'])}" for each in METHODS
        ]
        share = runs.covered.sum() / runs.intervals.sum()
        linearised = share + (runs.covered - share * runs.intervals) / runs.intervals.mean()
        yield [name, len(runs), *nulls, *rates, mean_and_error(100 * linearised, 1)]


def wald_p_values(study: Study) -> np.ndarray:
    """Of the usual regression on a line in each column, which the tests hold equal to R's."""
    outcome = study.y.with_design(cluster=study.options.get("cluster")).with_cuts([])
    matrix = np.column_stack([study.X - study.X.mean(0), *[np.ones(len(study.X))] * outcome.has_intercept])
    parameters = [Parameter(((j, 0),)) for j in range(matrix.shape[1])]
    fit = RegressionFit(Likelihood(outcome), parameters, matrix, np.zeros(len(parameters)))
    return np.array([fit.p_value([each]) for each in parameters[: study.X.shape[1]]])


def _power(simulate: Simulate, effects: Effects, seed: int) -> dict[str, Any]:
    study, truth = simulate(np.random.default_rng(seed), effects), list(effects.slopes)
    masks = {"wald": false_discovery_control(wald_p_values(study)) <= NARROW_FDR}
    for name, each in (("own", study), ("plain", study.plain)):
        result = selection(each.X, each.y, truth, seed, method="crt", fdr=NARROW_FDR, **each.options)
        masks[name] = _mask(result, effects)
    return {
        f"{name} {key}": value for name, mask in masks.items() for key, value in scores(mask, truth).items()
    }


def power(seeds: int, pattern: str) -> Iterator[Row]:
    for name, (simulate, effects) in picked(POWER, pattern):
        runs = resumed(f"types power {name}", seeds, partial(_power, simulate, effects))
        cells = [
            f"{mean_and_error(runs[f'{each} power'])} / {runs[f'{each} fdp'].mean():.2f}"
            for each in ("own", "wald", "plain")
        ]
        yield [name, len(runs), *cells]


def _spread(spread: float, seed: int) -> dict[str, Any]:
    result = analysed(studies.grades(np.random.default_rng(seed), lines(0.35), spread), seed)
    found = {method: 0 in result.refilter(FDR, method=method).selected for method in METHODS}
    return found | {"noted": any("not proportional" in note for note in result.final_model.notes)}


def not_proportional(seeds: int, pattern: str) -> Iterator[Row]:
    for name, spread in picked(
        {"A column that only spreads the grades": 0.4, "Proportional odds": 0.0}, pattern
    ):
        runs = resumed(f"types spread {name}", seeds, partial(_spread, spread))
        yield [name, len(runs), *(mean_and_error(runs[each]) for each in (*METHODS, "noted"))]


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "errors": (errors, 100, ["% under 0.05", "% under 0.005", *METHODS, "% covered"]),
            "power": (power, 100, ["Own type", "Wald", "Plain"]),
            "spread": (not_proportional, 30, [*METHODS, "Noted"]),
        },
    )
