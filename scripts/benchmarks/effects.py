"""The final model: agreement with peers, coverage, shapes, a treatment, interactions and time. See docs/effects.md."""

import math
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness.replicates import picked, resumed, run_parts
from harness.timing import Row, mean_and_error
from scenarios.known_effects import EFFECTS, SCALES, correlated_normals, outcome_of, planted, true_size
from scipy.special import expit, ndtri

from cpf_torch.final_model.building import fit_final_model
from cpf_torch.final_model.inputs import Input
from cpf_torch.outcomes import Outcome
from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.final import with_final_model
from cpf_torch.pipeline.problem import prepare
from cpf_torch.pipeline.recording import record
from cpf_torch.pipeline.settings import Settings
from cpf_torch.report.main_table import BENT
from cpf_torch.result import Result
from cpf_torch.results.findings import Tests

Z = ndtri(0.975)
SHAPES = {
    "step": lambda x: 2.0 * (x > 0),
    "hinge": lambda x: np.maximum(x, 0),
    "plateau": EFFECTS["plateau"],
    "line": EFFECTS["line"],
    "parabola": lambda x: 0.4 * x**2,
    "sine": EFFECTS["sine"],
}
MONOTONE = ("step", "hinge", "plateau", "line")
CLEAR = 0.9  # the share of seeds in which a clear effect is selected
FORMULA = "normal + skewed + flag + grade"
R_FITS = {
    "continuous": f"lm(y ~ {FORMULA}, d)",
    "binary": f"glm(y ~ {FORMULA}, binomial, d)",
    "survival": f"survival::coxph(survival::Surv(y, event) ~ {FORMULA}, d)",
    "competing_risks": f"cmprsk::crr(d$y, d$event, model.matrix(~ {FORMULA}, d)[, -1])",
}
R_SCRIPT = """d <- read.csv("{table}"); fit <- {fit}
b <- tail(fit$coef, 5); v <- tail(diag(if (inherits(fit, "crr")) fit$var else vcov(fit)), 5)
write.csv(data.frame(slope = b, error = sqrt(v)), row.names = FALSE)"""


def analysed(X: Any, y: Outcome, seed: int, **options: Any) -> Result:
    """`select` and its final model, less the parts that bear on neither."""
    analysis = Analysis(X, y, Settings(seed=seed, selection_only=True, progress=False, **options))
    return with_final_model(analysis.problem, analysis.run())


def statsmodels_fit(kind: str, table: pd.DataFrame) -> pd.DataFrame:
    import statsmodels.formula.api as smf

    model = {"continuous": smf.ols, "binary": smf.logit}.get(kind) or partial(
        smf.phreg, status=table.event, ties="efron"
    )
    model = model(f"y ~ {FORMULA}", table)
    fit = model.fit(disp=False) if kind == "binary" else model.fit()
    fitted = pd.DataFrame({"slope": np.asarray(fit.params), "error": np.asarray(fit.bse)}, model.exog_names)
    return fitted.loc[["normal", "skewed", "flag", "grade[T.b]", "grade[T.c]"]]


def r_fit(kind: str, table: pd.DataFrame) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "table.csv"), index=False)
        script = R_SCRIPT.format(table=path.as_posix(), fit=R_FITS[kind])
        printed = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    return pd.read_csv(StringIO(printed.stdout))


def distances(kind: str, peer: str, rows: int, seed: int) -> dict[str, float]:
    """For five contrasts, the larger gap of estimate and interval from the peer's, in its standard errors."""
    rng = np.random.default_rng(seed)
    normals = correlated_normals(rng, rows, 2)
    X = pd.DataFrame({"normal": 60 + 10 * normals[:, 0], "skewed": np.exp(normals[:, 1])})
    X["flag"], X["grade"] = rng.integers(0, 2, rows), rng.choice(list("abc"), rows)
    eta = 0.03 * (X.normal - 60) + 0.15 * X.skewed + 0.4 * X.flag + 0.5 * (X.grade == "c") - 0.6
    outcome = outcome_of(kind, SCALES[kind] * eta.to_numpy(), rng.standard_normal(rows), rng)
    table = X.assign(y=outcome.targets[0].numpy(), event=outcome.targets[-1].numpy())
    theirs = (r_fit if peer == "R" else statsmodels_fit)(kind, table)
    sizes = analysed(X, outcome, seed, method="crt", cluster=False).effect_sizes
    sizes = sizes[sizes.given == ""].drop_duplicates(["feature", "value"])
    steps = [row.value - row.reference if row.feature != "grade" else 1 for row in sizes.itertuples()]
    ours = sizes[["estimate", "lower", "upper"]].to_numpy()
    ours = (ours if kind == "continuous" else np.log(ours)) / np.array(steps)[:, None]
    slope, error = theirs.slope.to_numpy()[:, None], theirs.error.to_numpy()[:, None]
    gaps = (np.abs(ours - slope - error * [0, -Z, Z]) / error).max(1)
    return {"within": float((gaps <= 0.25).mean()), "median": float(np.median(gaps)), "largest": gaps.max()}


def agreement(seeds: int, pattern: str) -> Iterator[Row]:
    peers = [(kind, "statsmodels") for kind in ("continuous", "binary", "survival")]
    peers += [(kind, "R") for kind in R_FITS if shutil.which("Rscript")]
    for name, (kind, peer) in picked({f"{kind}, {peer}": (kind, peer) for kind, peer in peers}, pattern):
        count = math.ceil(seeds / 5) if kind == "competing_risks" else seeds  # crr is quadratic in the rows
        runs = resumed(f"effects agreement {name}", count, partial(distances, kind, peer, 5000))
        yield [
            name,
            len(runs),
            mean_and_error(runs.within),
            f"{runs['median'].median():.3f}",
            f"{runs.largest.max():.2f}",
        ]


def covered(kind: str, rows: int, clustered: bool, seed: int) -> dict[str, float]:
    """For each effect that was selected: the share of its intervals that cover, and whether it is marked."""
    X, outcome, patient = planted(kind, seed, rows, clustered=clustered)
    sizes = analysed(X, outcome, seed, method="crt", cluster=patient if clustered else False).effect_sizes
    found = {}
    for name, own in sizes[sizes.feature.isin(list(EFFECTS)) & (sizes.given == "")].groupby("feature"):
        truth = [true_size(kind, name, *row) for row in own[["value", "reference", "outcome_class"]].values]
        found[name] = float(((own.lower <= truth) & (truth <= own.upper)).mean())
        found[f"{name} marked"] = float(own.borderline.any())
        found[f"{name} warned"] = 1.0 if own.note.str.contains("bend").any() else found[name]
    return found


def coverage(seeds: int, pattern: str) -> Iterator[Row]:
    settings = {kind: (kind, 600, False) for kind in SCALES}
    settings |= {f"{kind}, clustered": (kind, 600, True) for kind in SCALES}
    settings |= {f"continuous, {rows:,} rows": ("continuous", rows, False) for rows in (1200, 2400, 4800)}
    for name, setting in picked(settings, pattern):
        runs, cells = resumed(f"effects coverage {name}", seeds, partial(covered, *setting)), []
        for effect in EFFECTS:
            own, share = runs[effect].dropna(), runs[effect].notna().mean()
            marked = runs[f"{effect} marked"].mean()
            remark = "" if share >= CLEAR else f" (selected {share:.0%}, marked {marked:.0%})"
            if (warned := runs[f"{effect} warned"].mean()) > own.mean() + 0.05:
                remark += f" ({warned:.0%} cover or have a note)"
            cells.append(mean_and_error(100 * own, 1) + remark)
        yield [name, len(runs), *cells]


def listed(kind: str, has_products: bool, seed: int) -> dict[str, float]:
    """2,000 x 30. Five products of pairs, or else lines, parabolas and sines in ten columns side by side."""
    rng = np.random.default_rng(seed)
    X = correlated_normals(rng, 2000, 30, rho=0.5)
    pairs = {(j, j + 15) for j in range(0, 15, 3)} if has_products else set()
    eta = sum(0.25 * X[:, first] * X[:, second] for first, second in pairs)
    if not has_products:
        eta = sum(EFFECTS[("line", "parabola", "sine", "plateau")[j % 4]](X[:, j]) for j in range(10)) / 1.5
    outcome = outcome_of(kind, SCALES[kind] * eta, rng.standard_normal(len(X)), rng)
    found = set(analysed(X, outcome, seed).interactions.features)
    return {"all": float(pairs <= found), "other": float(bool(found - pairs))}


def interactions(seeds: int, pattern: str) -> Iterator[Row]:
    for name, kind in picked({kind: kind for kind in ("continuous", "binary", "survival")}, pattern):
        products = resumed(f"effects products {name}", seeds, partial(listed, kind, True))
        additive = resumed(f"effects additive {name}", seeds, partial(listed, kind, False))
        yield [name, len(products), *map(mean_and_error, (products["all"], products.other, additive.other))]


def added_time(kind: str, rows: int, columns: int, effects: int, method: str, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    X, shapes = correlated_normals(rng, rows, columns), ("line", "parabola", "sine")
    eta = sum(EFFECTS[shapes[j % 3]](X[:, 2 * j]) for j in range(effects))
    outcome = outcome_of(kind, SCALES[kind] * eta, rng.standard_normal(rows), rng)
    start = time.process_time()
    analysis = Analysis(X, outcome, Settings(seed=seed, method=method, progress=False))
    result = analysis.run()
    whole = time.process_time() - start
    with_final_model(analysis.problem, result)
    final = time.process_time() - start - whole
    return {"seconds": final, "share": final / (whole - final)}


def speed(seeds: int, pattern: str) -> Iterator[Row]:
    settings = [(kind, 600, 20, 6, "knockoffs") for kind in SCALES]
    settings += [(kind, 600, 20, 6, "crt") for kind in ("continuous", "survival")]
    settings += [("survival", 2000, 250, 30, "knockoffs"), ("binary", 30_000, 30, 10, "knockoffs")]
    named = {"{}, {:,} x {}, {} effects, {}".format(*setting): setting for setting in settings}
    added_time(*settings[0], seed=0)  # the first call pays for imports
    for name, setting in picked(named, pattern):
        runs = resumed(f"effects time {name}", seeds, partial(added_time, *setting))
        yield [name, len(runs), mean_and_error(runs.seconds), mean_and_error(runs.share)]


def shaped(kind: str, rows: int, seed: int) -> dict[str, float]:
    """For each of SHAPES alone: whether its main interval covers, how many others do, and the word that it gets."""
    found = {}
    for place, (name, effect) in enumerate(SHAPES.items()):
        rng = np.random.default_rng([seed, place])
        x = rng.standard_normal(rows)
        outcome = outcome_of(kind, effect(x) - effect(x).mean(), rng.standard_normal(rows), rng)
        model = fit_final_model([Input(name, [], 0)], x[:, None], outcome, searched=10)
        sizes, measure = [size for size in model.sizes if not size.given], np.exp if model.is_ratio else float
        covers = [
            size.lower <= measure(effect(size.value) - effect(size.reference)) <= size.upper for size in sizes
        ]
        found |= {name: covers[0], f"{name} turns": np.mean(covers[1:]) if covers[1:] else math.nan}
        found |= {f"{name} bent": sizes[0].shape in BENT, f"{name} U": sizes[0].shape == "U-shaped"}
    return {key: float(value) for key, value in found.items()}


def shapes(seeds: int, pattern: str) -> Iterator[Row]:
    settings = {
        f"{kind}, {rows:,} rows": (kind, rows)
        for rows in (400, 1500, 5000)
        for kind in ("continuous", "survival")
    }
    for name, setting in picked(settings, pattern):
        runs = 100 * resumed(f"effects shapes {name}", seeds, partial(shaped, *setting))
        worst = max((runs[f"{shape} bent"] for shape in MONOTONE), key=np.mean)
        turns = runs[["parabola turns", "sine turns"]].mean(axis=1).dropna()
        yield [
            name,
            len(runs),
            *(
                mean_and_error(each, 1)
                for each in [*(runs[shape] for shape in SHAPES), turns, worst, runs["parabola U"]]
            ),
        ]


def confounded(kind: str, rows: int, seed: int) -> dict[str, float]:
    """Of 100 AR(0.3) columns, 20 act weakly on both treatment and outcome. Only two strong others are found."""
    rng, effect = np.random.default_rng(seed), 0.4
    X = correlated_normals(rng, rows, 100)
    confounding = X[:, ::5].sum(1)
    treated = (rng.random(rows) < expit(0.25 * confounding)).astype(float)
    eta = effect * (treated - 0.5) + SCALES[kind] * (0.06 * confounding + 0.4 * X[:, 1] - 0.4 * X[:, 2])
    outcome = outcome_of(kind, eta, rng.standard_normal(rows), rng)
    table = pd.DataFrame(X).assign(treated=treated)
    truth, covers = effect if kind == "continuous" else math.exp(effect), {}
    for name, columns in {"ours": table, "found alone": table[[1, 2, "treated"]]}.items():
        settings = Settings(method="crt", treatment="treated", cluster=False, progress=False)
        problem = prepare(columns, outcome, settings, log_skewed=False)
        result = record(problem, settings, [])
        tests = Tests([float(group[0] not in (1, 2)) for group in result.groups], 0.05, [], [], [])
        size = with_final_model(problem, replace(result, tests=tests)).main_effects.iloc[0]
        covers[name] = float(size.lower <= truth <= size.upper)
    return covers


def treatment(seeds: int, pattern: str) -> Iterator[Row]:
    settings = [("continuous", 250), ("continuous", 1000), ("binary", 500), ("survival", 500)]
    for name, setting in picked({"{}, {:,} rows".format(*each): each for each in settings}, pattern):
        runs = 100 * resumed(f"effects treatment {name}", seeds, partial(confounded, *setting))
        yield [name, len(runs), mean_and_error(runs.ours, 1), mean_and_error(runs["found alone"], 1)]


PARTS = {
    "shapes": (
        shapes,
        200,
        [*map(str.capitalize, SHAPES), "Turning points", "Monotone, called bent", "U, called U"],
    ),
    "treatment": (treatment, 200, ["Covered", "Adjusted for the found alone"]),
    "agreement": (agreement, 10, ["Share within 0.25", "Median gap", "Largest gap"]),
    "coverage": (coverage, 200, [name.capitalize() for name in EFFECTS]),
    "interactions": (interactions, 30, ["All five listed", "Another listed", "Any listed, additive"]),
    "time": (speed, 3, ["Seconds", "Share added"]),
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
