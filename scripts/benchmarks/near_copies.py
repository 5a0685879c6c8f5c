"""What weighting W by a feature's distance from its knockoff gains, with both forms taken from one fit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from harness.replicates import FDR, arguments, picked, resumed, scores
from harness.timing import mean_and_error, print_table
from scenarios import real_tables
from scenarios.few_effects import BREAST_CANCER, LUAD, METABRIC, Table, gaussian

from cpf_torch import knockoff_filter
from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.problem import prepare_covariates
from cpf_torch.pipeline.settings import Settings
from cpf_torch.simulation.calibration import plant

Case = tuple[pd.DataFrame, Any, list[Any]]  # X, y and the true features
FORMS = ("weighted", "plain")


def with_near_copies(rng: np.random.Generator) -> pd.DataFrame:
    """Forty columns, and ten of them again with a little noise."""
    X = gaussian(1000, 40, 0.3)(rng)
    return X.join((X.iloc[:, ::4] + 0.05 * rng.standard_normal((1000, 10))).add_suffix(" again"))


TABLES: dict[str, Table] = {
    "40 columns and 10 near-copies": with_near_copies,
    "breast cancer": BREAST_CANCER,
    "LUAD, 100 genes": LUAD,
    "METABRIC": METABRIC,
}


def selections(X: pd.DataFrame, y: Any, seed: int) -> tuple[dict[str, np.ndarray], list[list[Any]]]:
    """The mask of selected groups under each form, and the groups."""
    analysis = Analysis(X, y, Settings(seed=seed, selection_only=True, progress=False))
    result = analysis.run()
    W = np.array(result.draws[0])
    plain = W / analysis.design.distinctness().clamp(min=1e-12).numpy()
    masks = [knockoff_filter(each, FDR).numpy() for each in (W, plain)]
    return dict(zip(FORMS, masks, strict=True)), result.groups


def ten_effects(table: Table, rng: np.random.Generator) -> Case:
    X = table(rng)
    return X, *plant(prepare_covariates(X, None, Settings(cluster=False)), 10, 0.5, rng)


def two_strong_near_copies(rng: np.random.Generator) -> Case:
    """Seven weak effects, beside two strong ones on columns that each have a near-copy."""
    X = gaussian(3000, 36, 0.3)(rng)
    X = X.join((X.iloc[:, :2] + 0.03 * rng.standard_normal((3000, 2))).add_suffix(" again"))
    weak = [f"x{j}" for j in range(4, 32, 4)]
    return X, X.x0 + X.x1 + 0.12 * X[weak].sum(axis=1) + rng.standard_normal(3000), ["x0", "x1", *weak]


CASES: dict[str, Callable[[np.random.Generator], Case]] = {
    "2 strong effects with near-copies, 7 weak ones": two_strong_near_copies,
    **{name: partial(ten_effects, table) for name, table in TABLES.items()},
}


def planted(case: Callable[[np.random.Generator], Case], seed: int) -> dict[str, float]:
    X, y, truth = case(np.random.default_rng([seed, 21]))
    masks, groups = selections(X, y, seed)
    true = [groups.index([name]) for name in truth]
    return {f"{form} {key}": value for form in FORMS for key, value in scores(masks[form], true).items()}


def real(read: Callable[[], tuple[pd.DataFrame, Any]], seed: int) -> dict[str, int]:
    return {form: int(mask.sum()) for form, mask in selections(*read(), seed)[0].items()}


def main() -> None:
    options = arguments(__doc__, ["planted", "real"])
    if "planted" in options.parts:
        rows = []
        for name, case in picked(CASES, options.rows):
            runs = resumed(f"near copies {name}", options.seeds or 50, partial(planted, case))
            gain = runs["weighted power"] - runs["plain power"]
            figures = [runs["weighted power"], runs["weighted fdp"], runs["plain power"], gain]
            rows.append([name, len(runs), *map(mean_and_error, figures)])
        print_table(["Covariates", "Seeds", "Power", "FDR", "Power of the plain W", "Gain"], rows)
    if "real" in options.parts:
        rows = []
        for drug in ("APV", "NFV"):
            runs = resumed(
                f"near copies {drug}", options.seeds or 5, partial(real, partial(real_tables.hiv, drug))
            )
            rows.append([f"HIV, {drug}", len(runs), *(mean_and_error(runs[form], 1) for form in FORMS)])
        print_table(["Outcome", "Seeds", "Selected", "Selected by the plain W"], rows)


if __name__ == "__main__":
    main()
