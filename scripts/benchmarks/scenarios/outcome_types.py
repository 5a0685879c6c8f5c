"""Studies with counts, grades, matched sets and recurrent events, on features whose effects are known."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from cpf_torch import Categorical, CompetingRisks, Counts, Ordinal, Survival

ROWS, CORRELATION = 400, 0.3
SLOPES = {0: 1.0, 4: -1.0, 8: 1.0, 12: -1.0, 16: 1.0, 20: -2.0, 24: 2.0, 28: -2.0}  # by column, times a size
BINARY = [18, 20, 22, 24, 26, 28]
NULLS = [2, 6, 10]  # the null columns that predict the time at risk, and that the confounder moves most
CUT_POINTS = [-1.5, -0.3, 0.7, 2.0]


@dataclass(frozen=True)
class Effects:
    """The features and the linear predictor."""

    width: int
    slopes: dict[int, float]

    def features(self, rng: np.random.Generator, rows: int, shift: Any = 0.0) -> np.ndarray:
        lags = np.abs(np.subtract.outer(*[np.arange(self.width)] * 2))
        X = rng.normal(size=(rows, self.width)) @ np.linalg.cholesky(CORRELATION**lags).T + shift
        binary = [j for j in BINARY if j < self.width]
        X[:, binary] = X[:, binary] > 0
        return X

    def eta(self, X: np.ndarray) -> np.ndarray:
        columns = list(self.slopes)
        return (X[:, columns] - np.isin(columns, BINARY) / 2) @ list(self.slopes.values())


class Curves(Effects):
    """A line, a parabola and a sine, each with a standard deviation of about its slope."""

    def eta(self, X: np.ndarray) -> np.ndarray:
        line, parabola, sine = X[:, list(self.slopes)].T
        shapes = [line, (parabola**2 - 1) / 2**0.5, np.sin(2 * sine) * 2**0.5]
        return np.column_stack(shapes) @ list(self.slopes.values())


def lines(size: float) -> Effects:
    return Effects(30, {j: size * slope for j, slope in SLOPES.items()})


def curves(size: float) -> Effects:
    return Curves(15, dict.fromkeys((0, 4, 8), size))


@dataclass(frozen=True)
class Study:
    X: Any
    y: Any
    options: dict[str, Any] = field(default_factory=dict)
    plain: "Study | None" = None  # the same data, as they are analysed without the outcome's own type


Simulate = Callable[[np.random.Generator, Effects], Study]


def counts(rng: np.random.Generator, effects: Effects, zeros: float = 0.0, dispersion: float = 0.5) -> Study:
    """The time at risk depends on null features. A share `zeros` of the rows can have no event."""
    X = effects.features(rng, ROWS)
    years = np.exp(0.3 * X[:, NULLS].sum(1) + 0.3 * rng.normal(size=ROWS))
    frailty = rng.gamma(1 / dispersion, dispersion, ROWS) if dispersion else 1
    y = rng.poisson(2 * years * np.exp(effects.eta(X)) * frailty) * (rng.random(ROWS) >= zeros)
    return Study(
        X, Counts(y, years), plain=Study(np.column_stack([X, years]), y, {"adjust": [effects.width]})
    )


def grades(rng: np.random.Generator, effects: Effects, spread: float = 0.0) -> Study:
    """With `spread`, the first true column has no other effect than to push rows to both ends of the scale."""
    X = effects.features(rng, ROWS)
    eta = effects.eta(X) - bool(spread) * effects.slopes[0] * X[:, 0]
    latent = eta + np.exp(spread * X[:, 0]) * rng.logistic(size=ROWS)
    y = np.searchsorted(CUT_POINTS, latent + np.mean(CUT_POINTS))
    return Study(X, Ordinal(y), plain=Study(X, y))


def matched(rng: np.random.Generator, effects: Effects, size: int = 4) -> Study:
    """Sets share a confounder that is not in the table. They have up to size / 2 cases, which are listed first."""
    count = ROWS // size
    sets, confounder = np.repeat(np.arange(count), size), rng.normal(size=count).repeat(size)
    X = effects.features(rng, ROWS, confounder[:, None] * (0.5 + np.isin(np.arange(effects.width), NULLS)))
    cases, eta = rng.integers(1, size // 2 + 1, count), (effects.eta(X) + 3 * confounder).reshape(count, size)
    chances, y = expit(eta - np.median(eta, 1, keepdims=True)), np.zeros((count, size), dtype=bool)
    while (is_open := y.sum(1) != cases).any():  # a draw given its total, in which a set's constant cancels
        y[is_open] = rng.random((is_open.sum(), size)) < chances[is_open]
    order = np.lexsort((~y.ravel(), sets))
    X, y = X[order], y.ravel()[order]
    return Study(X, Categorical(y, strata=sets), plain=Study(X, y))


def recurrent(rng: np.random.Generator, effects: Effects, patients: int = ROWS) -> Study:
    """Patients have gamma frailties of variance 1, and about one event each."""
    X, ends = effects.features(rng, patients), rng.uniform(0.5, 1.5, patients)
    events = rng.poisson(ends * rng.gamma(1, size=patients) * np.exp(effects.eta(X)))
    stops = [
        np.append(np.sort(rng.uniform(0, end, count)), end) for end, count in zip(ends, events, strict=True)
    ]
    patient, stop = np.repeat(np.arange(patients), events + 1), np.concatenate(stops)
    start = np.concatenate([np.append(0, each[:-1]) for each in stops])
    y = Survival(stop, stop < ends[patient], entry=start, recurrent=True)
    first = Study(X, Survival(stop[start == 0], events > 0))
    return Study(X[patient], y, {"cluster": patient}, first)


def competing_visits(rng: np.random.Generator, effects: Effects) -> Study:
    """Fine and Gray's own design, with each follow-up split at fixed visits."""
    X = effects.features(rng, ROWS)
    risk, share = np.exp(effects.eta(X)), rng.random(ROWS)
    is_first = share < 1 - 0.5**risk
    own = -np.log(np.where(is_first, 2 * (1 - share) ** (1 / risk) - 1, 1))
    time, censoring = np.where(is_first, own, rng.exponential(size=ROWS)), rng.uniform(0.5, 3, ROWS)
    end, cause = np.minimum(time, censoring), (time < censoring) * (2 - is_first)
    patient, visit = np.nonzero(np.arange(0, 3, 0.5) < end[:, None])
    stop = np.minimum(visit / 2 + 0.5, end[patient])
    y = CompetingRisks(stop, cause[patient] * (stop == end[patient]), entry=visit / 2)
    return Study(X[patient], y, {"cluster": patient})


def imputations(rng: np.random.Generator, effects: Effects, copies: int = 5) -> Study:
    """A tenth of the cells of every numeric column are drawn anew in each copy, given the rest and the outcome."""
    X = effects.features(rng, ROWS)
    table = np.column_stack([X, effects.eta(X) + rng.normal(size=ROWS)])
    gaps = (rng.random(X.shape) < 0.1) & ~np.isin(np.arange(effects.width), BINARY)
    precision, centre, stack = np.linalg.inv(np.cov(table.T)), table.mean(0), []
    for _ in range(copies):
        copy = table.copy()
        for j in np.flatnonzero(gaps.any(0)):
            mean = copy[:, j] - (copy - centre) @ precision[j] / precision[j, j]
            copy[gaps[:, j], j] = (mean + rng.normal(size=ROWS) / precision[j, j] ** 0.5)[gaps[:, j]]
        stack.append(copy)
    frame = pd.DataFrame(np.vstack(stack))
    y = frame.pop(effects.width)
    return Study(frame.assign(Imputation_=np.arange(1, copies + 1).repeat(ROWS)), y)
