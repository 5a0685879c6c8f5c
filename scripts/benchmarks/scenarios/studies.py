"""Simulated studies with repeated rows, delayed entry, strata, weights, and hazards that are not proportional.

Each function takes a seed and gives a `Study`, whose ten true features are the same in kind as its nulls.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from cpf_torch import CompetingRisks, Survival
from cpf_torch.simulation.simulate import ar_features

FEATURES, TRUE, CORRELATION = 60, 10, 0.3
SHARED, FRESH = 0.9, 0.44  # a visit's features are these multiples of the patient's own and of fresh noise


@dataclass(frozen=True, eq=False)
class Study:
    """`select(X, y, **options)` analyses it."""

    X: pd.DataFrame | np.ndarray
    y: Any
    truth: list[Any]
    options: dict[str, Any] = field(default_factory=dict)
    changing: list[str] = field(default_factory=list)  # the true features whose effects change with time


def _start(seed: int, n_rows: int) -> tuple[np.random.Generator, np.ndarray, np.ndarray]:
    """A generator, features, and the true features' places."""
    rng = np.random.default_rng([seed, 12])
    X = np.asarray(ar_features(n_rows, FEATURES, CORRELATION, rng))
    return rng, X, rng.choice(FEATURES, TRUE, replace=False)


def _study(X: np.ndarray, y: Any, true: np.ndarray, **options: Any) -> Study:
    frame = pd.DataFrame(X, columns=[f"x{j}" for j in range(X.shape[1])])
    return Study(frame, y, [f"x{j}" for j in true], options)


def _null_index(X: np.ndarray, true: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A standard normal variable that ten null features all but decide."""
    index = X[:, rng.choice(np.setdiff1d(np.arange(FEATURES), true), 10, replace=False)].sum(1)
    return 0.9 * index / index.std() + 0.44 * rng.standard_normal(len(X))


def _censored(time: np.ndarray, censoring: np.ndarray, **design: Any) -> Survival:
    return Survival(np.minimum(time, censoring), time <= censoring, **design)


def visits(seed: int, *, serial: float = 0.0, size: float = 0.5) -> Study:
    """120 patients of 5 visits. `serial` correlates the noise of successive visits, in X and in y."""
    rng, patients, true = _start(seed, 120)
    noise = rng.standard_normal((120, 5, FEATURES + 1))
    for visit in range(1, 5):
        noise[:, visit] = serial * noise[:, visit - 1] + np.sqrt(1 - serial**2) * noise[:, visit]
    patient, noise = np.repeat(np.arange(120), 5), noise.reshape(600, -1)
    X = SHARED * patients[patient] + FRESH * noise[:, :-1]
    y = size * X[:, true].sum(1) + 1.5 * rng.standard_normal(120)[patient] + 0.7 * noise[:, -1]
    return _study(X, y, true, cluster=patient)


def mixed_visits(seed: int, *, gaps: float = 0.0) -> Study:
    """1 to 10 visits and a binary outcome. The columns are of five types, and a third of them never change."""
    rng, patients, true = _start(seed, 120)
    patient = np.repeat(np.arange(120), rng.integers(1, 11, 120))
    fresh = np.where(np.arange(FEATURES) % 3 == 0, 0, FRESH)
    Z = np.sqrt(1 - fresh**2) * patients[patient] + fresh * rng.standard_normal((len(patient), FEATURES))
    X, effects = Z.copy(), Z.copy()
    X[:, 1::5] = np.exp(Z[:, 1::5])
    X[:, 2::5] = Z[:, 2::5] > 0.3
    X[:, 3::5] = np.floor(-2 * np.log(ndtr(-Z[:, 3::5])))  # counts
    X[:, 4::5] = np.digitize(Z[:, 4::5], [-0.5, 0.5])  # categories
    for first in (2, 3, 4):
        effects[:, first::5] = (X[:, first::5] - X[:, first::5].mean(0)) / X[:, first::5].std(0)
    logit = effects[:, true].sum(1) + 1.5 * rng.standard_normal(120)[patient]
    y = (rng.random(len(patient)) < expit(logit)).astype(int)
    X[:, ::4] = np.where(rng.random(X[:, ::4].shape) < gaps, np.nan, X[:, ::4])
    study = _study(X, y, true, cluster=patient)
    for name in study.X.columns[4::5]:
        study.X[name] = study.X[name].map({0: "b", 1: "c", 2: "a"})
    return study


def patient_outcome(seed: int) -> Study:
    """`visits`, where the outcome depends on the patient's own features, which each visit measures with error."""
    rng, patients, true = _start(seed, 120)
    patient = np.repeat(np.arange(120), 5)
    X = SHARED * patients[patient] + FRESH * rng.standard_normal((600, FEATURES))
    y = (0.5 * patients[:, true].sum(1) + 1.5 * rng.standard_normal(120))[patient]
    return _study(X, y + 0.3 * rng.standard_normal(600), true, cluster=patient)


def sites(seed: int, *, survival: bool = False) -> Study:
    """50 sites of 2 to 60 rows. A column's share of variance between sites is 0, 0.1, 0.5 or 1."""
    rng, centres, true = _start(seed, 50)
    site = np.repeat(np.arange(50), np.geomspace(2, 60, 50).round().astype(int))
    shares = np.resize([0, 0.1, 0.5, 1], FEATURES)
    own = np.asarray(ar_features(len(site), FEATURES, CORRELATION, rng))
    X = np.sqrt(shares) * centres[site] + np.sqrt(1 - shares) * own
    signal = 0.2 * X[:, true].sum(1) + rng.standard_normal(50)[site]
    y: Any = signal + rng.standard_normal(len(site))
    if survival:
        y = _censored(rng.exponential(size=len(site)) / np.exp(signal), rng.exponential(3, len(site)))
    return _study(X, y, true, cluster=site)


def one_row_each(make: Callable[[int], Study], seed: int) -> Study:
    """The first row of each cluster."""
    study = make(seed)
    first = np.unique(study.options["cluster"], return_index=True)[1]
    return Study(study.X.iloc[first].reset_index(drop=True), study.y[first], study.truth)


def unclustered(make: Callable[[int], Study], seed: int) -> Study:
    return replace(make(seed), options={"cluster": False})


def copies(seed: int, *, count: int = 2) -> Study:
    """300 rows, each entered `count` times, with nothing to say so."""
    rng, X, true = _start(seed, 300)
    y = 0.18 * X[:, true].sum(1) + rng.standard_normal(300)
    rows = np.tile(np.arange(300), count)
    return _study(X[rows], y[rows], true)


def delayed_entry(seed: int, *, competing: bool = False, stated: bool = True) -> Study:
    """600 people who lived to their entry, whose time null features predict."""
    rng, X, true = _start(seed, 3000)
    entry = 0.4 * np.exp(0.8 * _null_index(X, true, rng))
    risk, cause = np.exp(0.2 * X[:, true].sum(1)), np.ones(3000)
    time = rng.exponential(size=3000) / risk
    if competing:  # Fine and Gray's model, in which the cause's incidence is 1 - (1 - 0.6 (1 - e^-t))^risk
        share = 1 - rng.random(3000) ** (1 / risk)
        cause = np.where(share < 0.6, 1, 2)
        time = np.where(cause == 1, -np.log((1 - share / 0.6).clip(min=1e-12)), rng.exponential(size=3000))
    censoring = entry + rng.exponential(3, 3000)
    rows = np.flatnonzero(time > entry)[:600]
    stop, event = np.minimum(time, censoring)[rows], (cause * (time <= censoring))[rows]
    make = CompetingRisks if competing else Survival
    return _study(X[rows], make(stop, event, entry=entry[rows] if stated else None), true)


def start_stop(seed: int) -> Study:
    """400 patients, seen up to eight times until their event. Half of the features drift and wander."""
    rng, current, true = _start(seed, 400)
    drift, varies = rng.normal(0, 0.1, FEATURES), np.arange(FEATURES) % 2
    alive, start, frailty = np.arange(400), np.zeros(400), 0.5 * rng.standard_normal(400)
    parts = []
    for _ in range(8):
        length = rng.uniform(0.5, 1.5, len(alive))
        wait = rng.exponential(size=len(alive)) / (
            0.15 * np.exp(0.25 * current[:, true].sum(1) + frailty[alive])
        )
        stop, event = start + np.minimum(wait, length), wait < length
        parts.append((current, alive, start, stop, event))
        stays = ~event & (rng.random(len(alive)) > 0.05)
        alive, start, current = alive[stays], stop[stays], current[stays]
        current = current + varies * (drift + 0.3 * rng.standard_normal(current.shape))
    X, patient, entry, stop, event = map(np.concatenate, zip(*parts, strict=True))
    return _study(X, Survival(stop, event, entry=entry), true, cluster=patient)


def strata(seed: int, *, count: int = 4, stated: bool = True) -> Study:
    """600 rows in strata that null features predict, with baseline hazards up to 20 times apart."""
    rng, X, true = _start(seed, 600)
    stratum = _null_index(X, true, rng).argsort().argsort() * count // 600
    time = rng.exponential(size=600) / np.exp(0.2 * X[:, true].sum(1) + 3 * (stratum / (count - 1) - 0.5))
    return _study(X, _censored(time, rng.exponential(3, 600), strata=stratum if stated else None), true)


def weights(seed: int, *, kind: str = "continuous") -> Study:
    """800 rows, with log-normal weights that null features predict."""
    rng, X, true = _start(seed, 800)
    weight, signal = np.exp(0.8 * _null_index(X, true, rng)), X[:, true].sum(1)
    y: Any = 0.17 * signal + rng.standard_normal(800)
    if kind == "binary":
        y = (rng.random(800) < expit(0.45 * signal)).astype(int)
    elif kind == "survival":
        y = _censored(rng.exponential(size=800) / np.exp(0.2 * signal), rng.exponential(3, 800))
    return _study(X, y, true, weights=weight)


def changing_effects(seed: int, *, late: float = -1.0, change: float = 0.6, count: int = TRUE) -> Study:
    """1,500 rows. After the time `change`, the effects of `count` true features are multiplied by `late`."""
    rng, X, true = _start(seed, 1500)
    early_risk = np.exp(0.2 * X[:, true].sum(1))
    late_risk = np.exp(0.2 * (late * X[:, true[:count]].sum(1) + X[:, true[count:]].sum(1)))
    exposure, by_change = rng.exponential(size=1500), change * early_risk
    time = np.where(exposure < by_change, exposure / early_risk, change + (exposure - by_change) / late_risk)
    study = _study(X, _censored(time, rng.exponential(5, 1500)), true)
    return replace(study, changing=study.truth[:count])


STUDIES: dict[str, Callable[[int], Study]] = {
    "Visits": visits,
    "Visits, one row a patient": partial(one_row_each, visits),
    "Visits, taken as independent": partial(unclustered, visits),
    "Visits, serial noise and weak effects": partial(visits, serial=0.7, size=0.12),
    "Visits, outcome of the patient": patient_outcome,
    "Mixed visits": mixed_visits,
    "Mixed visits, one row a patient": partial(one_row_each, mixed_visits),
    "Mixed visits, with gaps": partial(mixed_visits, gaps=0.2),
    "Sites": sites,
    "Sites, survival": partial(sites, survival=True),
    "Every row twice": copies,
    "Every row once": partial(copies, count=1),
    "Delayed entry": delayed_entry,
    "Delayed entry, ignored": partial(delayed_entry, stated=False),
    "Delayed entry, competing risks": partial(delayed_entry, competing=True),
    "Start/stop rows": start_stop,
    "Strata": strata,
    "Strata, ignored": partial(strata, stated=False),
    "Strata, 150 matched sets": partial(strata, count=150),
    "Weights, continuous": weights,
    "Weights, binary": partial(weights, kind="binary"),
    "Weights, survival": partial(weights, kind="survival"),
    "Effects reverse": changing_effects,
    "Effects reverse by half": partial(changing_effects, late=-0.5),
    "Effects fade early": partial(changing_effects, late=0.0, change=0.2),
    "Effects reverse in two features": partial(changing_effects, count=2),
}
