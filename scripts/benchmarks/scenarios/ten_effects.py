"""The simulated settings that the benchmarks share. Each has ten true features, or the ten in five pairs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr

from cpf_torch.outcomes import Categorical, Continuous, Outcome
from cpf_torch.simulation.simulate import (
    ARMS,
    Simulation,
    ar_features,
    draw_binary,
    draw_continuous,
    draw_cox,
    draw_fine_gray,
    simulate,
)

Effect = Callable[[np.ndarray], np.ndarray]
Draw = Callable[[np.ndarray, np.random.Generator], Outcome]


@dataclass(frozen=True)
class Scenario:
    make: Callable[[int], Simulation]
    against_lasso: bool = False  # weak linear effects, where the lasso is at its best

    @property
    def seeds(self) -> int:
        """Power near 0.6, as in the close contests with the lasso, varies most from seed to seed."""
        return 100 if self.against_lasso else 20


def as_given(outcome: Outcome) -> object:
    """A continuous outcome as bare numbers, which is how a user would pass it."""
    return outcome.targets[0] if isinstance(outcome, Continuous) else outcome


def arm(name: str, N: int, **options: float) -> Callable[[int], Simulation]:
    return lambda seed: simulate(name, N, seed=seed, **options)


def shape(
    effect: Effect,
    N: int,
    draw: Draw = draw_continuous,
    p: int = 250,
    correlation: float = 0.2,
    true: int = 10,
) -> Callable[[int], Simulation]:
    def make(seed: int) -> Simulation:
        rng = np.random.default_rng([seed, 77])
        X, truth = ar_features(N, p, correlation, rng), rng.choice(p, true, replace=False)
        signal = effect(X[:, truth]) if true else np.zeros(N)
        return Simulation(X, draw(signal, rng), truth.tolist(), signal)

    return make


def each(curve: Effect, size: float) -> Effect:
    """The same curve in every true feature, with standard deviation `size`."""
    return lambda T: size * ((curve(T) - curve(T).mean(0)) / curve(T).std(0)).sum(1)


def products(T: np.ndarray) -> np.ndarray:
    return (T[:, :5] * T[:, 5:]).sum(1)


CURVES: list[Effect] = [
    lambda x: x,
    np.square,
    lambda x: np.sin(2 * x),
    lambda x: 1.0 * (x > 0.5),
    lambda x: np.tanh(2 * x),
]


def mixture(size: float) -> Effect:
    return lambda T: sum(each(curve, size)(T[:, 2 * k : 2 * k + 2]) for k, curve in enumerate(CURVES))


def heavy_tails(signal: np.ndarray, rng: np.random.Generator) -> Outcome:
    return Continuous(signal + rng.standard_t(2, len(signal)))


def rare_class(signal: np.ndarray, rng: np.random.Generator) -> Outcome:
    latent = signal + rng.logistic(size=len(signal))
    return Categorical(latent > np.quantile(latent, 0.95))


def three_classes(signal: np.ndarray, rng: np.random.Generator) -> Outcome:
    return Categorical((np.outer(signal, [-1, 0, 1]) + rng.gumbel(size=(len(signal), 3))).argmax(1))


def skewed(signal: np.ndarray, rng: np.random.Generator) -> Outcome:
    return Continuous(np.exp(signal + rng.standard_normal(len(signal))))


def counts(signal: np.ndarray, rng: np.random.Generator) -> Outcome:
    return Continuous(rng.poisson(np.exp(signal)))


def single_index(T: np.ndarray) -> np.ndarray:
    return np.abs(T[:, :5].sum(1)) + np.maximum(T[:, 5:].sum(1), 0)


def gates(T: np.ndarray) -> np.ndarray:
    return 1.5 * ((T[:, :5] > 0) ^ (T[:, 5:] > 0)).sum(1)


def friedman(T: np.ndarray) -> np.ndarray:
    a, b, c, d, e = ndtr(T.reshape(len(T), 5, 2)).transpose(1, 0, 2)
    return (10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e).sum(1) / 4


TARGETS = {
    **{f"{name}, N = 2,000": Scenario(arm(name, 2000)) for name in ARMS},
    "continuous_nonlinear, N = 300": Scenario(arm("continuous_nonlinear", 300)),
    "cox_nonlinear, N = 500": Scenario(arm("cox_nonlinear", 500)),
    "competing_nonlinear, N = 1,000": Scenario(arm("competing_nonlinear", 1000)),
    "binary_nonlinear, N = 1,000": Scenario(arm("binary_nonlinear", 1000)),
    "five products, N = 2,000": Scenario(shape(products, 2000)),
    "five products, N = 1,000": Scenario(shape(products, 1000)),
    **{
        f"{name} at strength {strength}, N = 500": Scenario(
            arm(name, 500, strength=strength), against_lasso=True
        )
        for name, strength in (
            ("continuous_linear", 0.053),
            ("binary_linear", 0.35),
            ("cox_linear", 0.33),
            ("competing_linear", 0.31),
        )
    },
}
SHAPES = {
    "steps, N = 500": Scenario(shape(each(CURVES[3], 0.3), 500)),
    "sin 2x, N = 500": Scenario(shape(each(CURVES[2], 0.3), 500)),
    "sin 4x, N = 1,000": Scenario(shape(each(lambda x: np.sin(4 * x), 0.3), 1000)),
    "saturation, N = 500": Scenario(shape(each(CURVES[4], 0.2), 500)),
    "effects in one tail, N = 1,000": Scenario(shape(each(lambda x: np.maximum(x - 1.5, 0), 0.25), 1000)),
    "mixture of five curves, N = 500": Scenario(shape(mixture(0.25), 500)),
    "mixture, t noise on 2 df, N = 500": Scenario(shape(mixture(0.35), 500, heavy_tails)),
    "mixture, log-normal outcome, N = 500": Scenario(shape(mixture(0.35), 500, skewed)),
    "mixture, counts, N = 500": Scenario(shape(mixture(0.25), 500, counts)),
    "mixture, a class of 5%, N = 2,000": Scenario(shape(mixture(0.5), 2000, rare_class)),
    "mixture, three classes, N = 1,000": Scenario(shape(mixture(0.25), 1000, three_classes)),
    "mixture, 70% censored, N = 1,000": Scenario(
        shape(mixture(0.3), 1000, partial(draw_cox, censoring_rate=2.8))
    ),
    "mixture, p = 1,000, N = 300": Scenario(shape(mixture(0.5), 300, p=1000)),
    "mixture, correlation 0.7, N = 500": Scenario(shape(mixture(0.35), 500, correlation=0.7)),
    "50 weak linear effects, N = 1,000": Scenario(shape(lambda T: 0.11 * T.sum(1), 1000, true=50)),
    "two ridge functions of five, N = 1,000": Scenario(shape(single_index, 1000)),
    "five exclusive-or gates, N = 1,000": Scenario(shape(gates, 1000)),
    "Friedman's function twice, N = 500": Scenario(shape(friedman, 500)),
}
DRAWS: dict[str, Draw] = {
    "continuous": draw_continuous,
    "binary": draw_binary,
    "multiclass": three_classes,
    "survival": draw_cox,
    "competing risks": draw_fine_gray,
}
SMALL = {
    **{f"{name}, mixture": Scenario(shape(mixture(0.5), 400, draw, p=50)) for name, draw in DRAWS.items()},
    **{
        f"{name}, pure noise": Scenario(shape(products, 400, draw, p=50, true=0))
        for name, draw in DRAWS.items()
    },
}
