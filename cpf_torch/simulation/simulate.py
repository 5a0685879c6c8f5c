"""The paper's eight simulation arms, and the parts from which others can be built."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from cpf_torch._utils.checks import real_number, whole_number
from cpf_torch.errors import InputError
from cpf_torch.outcomes import Categorical, CompetingRisks, Continuous, Outcome, Survival

# Knockoffs drawn with the random numbers that made X would not be valid, so simulation has its own stream.
STREAM = int.from_bytes(b"simulate")
MAX_CELLS = 10**9


def ar_features(n_samples: int, n_features: int, correlation: float, rng: np.random.Generator) -> np.ndarray:
    """Standard normal columns, of which i and j have correlation `correlation` ** |i - j|."""
    columns = rng.standard_normal((n_features, n_samples))
    for j in range(1, n_features):
        columns[j] = correlation * columns[j - 1] + math.sqrt(1 - correlation**2) * columns[j]
    return np.ascontiguousarray(columns.T)


def draw_continuous(signal: np.ndarray, rng: np.random.Generator, noise: float = 1.0) -> Continuous:
    """The signal plus normal noise of standard deviation `noise`."""
    return Continuous(signal + noise * rng.standard_normal(len(signal)))


def draw_binary(signal: np.ndarray, rng: np.random.Generator) -> Categorical:
    """1 with probability logistic(signal), and otherwise 0."""
    return Categorical((rng.random(len(signal)) < expit(signal)).astype(int))


def _censor(
    time: np.ndarray, cause: np.ndarray | int, rate: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    end = rng.exponential(1 / rate, len(time)) if rate else np.full_like(time, math.inf)
    return np.minimum(time, end), np.where(time <= end, cause, 0)


def draw_cox(signal: np.ndarray, rng: np.random.Generator, censoring_rate: float = 0.05) -> Survival:
    """Times with constant hazard exp(signal), censored at exponential times of rate `censoring_rate`."""
    time = rng.standard_exponential(len(signal)) * np.exp(-signal)
    return Survival(*_censor(time, 1, censoring_rate, rng))


def draw_fine_gray(
    signal: np.ndarray, rng: np.random.Generator, censoring_rate: float = 1.0, incidence: float = 0.5
) -> CompetingRisks:
    """Two causes. The first has cumulative incidence 1 - (1 - incidence (1 - exp(-t))) ** exp(signal).

    Other rows meet the second cause at rate 1. Censoring times are exponential, of rate `censoring_rate`.
    """
    # Invert the incidence at a uniform draw; a baseline value beyond its limit means the second cause.
    baseline = -np.expm1(-rng.standard_exponential(len(signal)) * np.exp(-signal))
    first = baseline < incidence
    time = rng.standard_exponential(len(signal))
    time[first] = -np.log1p(-baseline[first] / incidence)
    return CompetingRisks(*_censor(time, np.where(first, 1, 2), censoring_rate, rng))


@dataclass(frozen=True)
class Arm:
    """How an outcome follows from the true features (N, n_true)."""

    effect: Callable[[np.ndarray], np.ndarray]
    draw: Callable[..., Outcome]
    intercept: float = 0.0
    noise: float | None = None  # only a continuous outcome has any


def _squares(true: np.ndarray) -> np.ndarray:
    return np.square(true).sum(1)


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


ARMS = {
    "continuous_linear": Arm(lambda true: 3 * true.sum(1), draw_continuous, intercept=100.0, noise=1.0),
    "continuous_nonlinear": Arm(_squares, draw_continuous, noise=0.0),
    "binary_linear": Arm(lambda true: true.sum(1), draw_binary),
    "binary_nonlinear": Arm(lambda true: _standardised(_squares(true)), draw_binary),
    "cox_linear": Arm(lambda true: true.sum(1) / 2, partial(draw_cox, censoring_rate=0.05)),
    "cox_nonlinear": Arm(lambda true: _squares(true) / 2, partial(draw_cox, censoring_rate=0.1)),
    "competing_linear": Arm(lambda true: true.sum(1), draw_fine_gray),
    "competing_nonlinear": Arm(lambda true: _squares(true) - true.shape[1], draw_fine_gray),
}


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated data set with its answer."""

    X: np.ndarray  # (N, p)
    y: Outcome
    truth: list[int]  # the columns that the outcome depends on
    signal: np.ndarray  # (N,): the true mean, logit or log hazard ratio


def simulate(
    arm: str,
    n_samples: int = 20000,
    n_features: int = 250,
    n_true: int = 10,
    correlation: float = 0.2,
    strength: float = 1.0,
    noise: float | None = None,
    seed: int = 0,
) -> Simulation:
    """One replicate of an arm. All arms share their features and true columns at a given seed.

    `strength` multiplies the paper's effects. `noise` is a continuous arm's standard deviation of noise.
    """
    if not isinstance(arm, str) or arm not in ARMS:
        raise InputError(f"arm must be one of {', '.join(ARMS)}, not {arm!r}.")
    recipe = ARMS[arm]
    whole_number("n_samples", n_samples, 2)
    whole_number("n_features", n_features, 1)
    whole_number("n_true", n_true, 1, n_features)
    real_number("correlation", correlation, -0.999, 0.999)
    real_number("strength", strength, 0, 10)  # beyond this, hazards leave the range of float64
    whole_number("seed", seed, 0)
    if n_samples * n_features > MAX_CELLS:
        raise InputError(f"n_samples times n_features must be at most {MAX_CELLS:,}.")
    if noise is not None:
        real_number("noise", noise, 0)
        if recipe.noise is None:
            raise InputError(f"noise applies to the continuous arms, not to {arm}. Lower strength instead.")

    shared = np.random.default_rng([seed, STREAM])
    truth = sorted(shared.choice(n_features, n_true, replace=False).tolist())
    X = ar_features(n_samples, n_features, correlation, shared)
    signal = recipe.intercept + strength * recipe.effect(X[:, truth])
    options = {} if recipe.noise is None else {"noise": recipe.noise if noise is None else noise}
    own = np.random.default_rng([seed, STREAM, int.from_bytes(arm.encode())])
    return Simulation(X, recipe.draw(signal, own, **options), truth if strength else [], signal)
