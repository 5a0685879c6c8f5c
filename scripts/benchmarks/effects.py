"""The final model: agreement with statsmodels and R, coverage, interactions and time. See docs/effects.md."""

import math
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness.replicates import picked, resumed, run_parts
from harness.timing import Row, mean_and_error
from scenarios.known_effects import EFFECTS, SCALES, correlated_normals, outcome_of, planted, true_size
from scipy.special import ndtri

from cpf_torch.outcomes import Outcome
from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.final import with_final_model
from cpf_torch.pipeline.settings import Settings
from cpf_torch.result import Result

Z = ndtri(0.975)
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


PARTS = {
    "agreement": (agreement, 10, ["Share within 0.25", "Median gap", "Largest gap"]),
    "coverage": (coverage, 200, [name.capitalize() for name in EFFECTS]),
    "interactions": (interactions, 30, ["All five listed", "Another listed", "Any listed, additive"]),
    "time": (speed, 3, ["Seconds", "Share added"]),
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
