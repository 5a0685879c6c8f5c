"""Tables with effects of known size, for every kind of outcome and with or without repeated rows."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax

from cpf_torch import Categorical, CompetingRisks, Continuous, Survival
from cpf_torch.outcomes import Outcome

VISITS = 4
SHARED_BY_VISITS = 0.5  # of each column's variance, and of the noise's
CAUSE_SHARE = 0.6  # of a row with eta = 0, the chance of ever having the cause of interest
# eta is the sum of the effects times this, which gives each kind of outcome about the same power.
SCALES = {"continuous": 1.0, "binary": 2.2, "multiclass": 1.4, "survival": 1.2, "competing_risks": 1.5}
CLASS_SIGNS = (0, 1, -1)  # each class's logit is eta times its sign

EFFECTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "line": lambda x: 0.35 * x,
    "skewed line": lambda x: 0.3 * (x - 1.3),
    "parabola": lambda x: 0.25 * (x**2 - 1),
    "sine": lambda x: 0.5 * np.sin(2 * x),
    "plateau": lambda x: 0.55 * np.tanh(x),
    "weak line": lambda x: 0.1 * x,
}


def correlated_normals(rng: np.random.Generator, rows: int, columns: int, rho: float = 0.3) -> np.ndarray:
    """AR(rho) columns."""
    Z = rng.standard_normal((rows, columns))
    for j in range(1, columns):
        Z[:, j] = rho * Z[:, j - 1] + np.sqrt(1 - rho**2) * Z[:, j]
    return Z


def outcome_of(kind: str, eta: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> Outcome:
    """`noise` is standard normal. However it depends across rows, each row's own model is exactly that of eta."""
    uniform, rows = ndtr(noise), len(eta)
    if kind == "continuous":
        return Continuous(eta + noise)
    if kind == "binary":
        return Categorical((uniform < expit(eta)).astype(int))
    if kind == "multiclass":
        return Categorical(
            (uniform[:, None] > softmax(np.outer(eta, CLASS_SIGNS), 1).cumsum(1)[:, :-1]).sum(1)
        )
    censoring = rng.exponential(3, rows)
    if kind == "survival":
        time = -np.log(uniform) / np.exp(eta)
        return Survival(np.minimum(time, censoring), time < censoring)
    # Fine and Gray's own design: the incidence is 1 - (1 - share (1 - exp(-t))) ^ exp(eta).
    reached = (1 - uniform ** np.exp(-eta)) / CAUSE_SHARE
    has_cause = reached < 1
    time = np.where(has_cause, -np.log1p(-np.where(has_cause, reached, 0)), rng.exponential(1, rows))
    return CompetingRisks(np.minimum(time, censoring), np.where(time < censoring, 2 - has_cause, 0))


def planted(
    kind: str, seed: int, rows: int, *, clustered: bool = False
) -> tuple[pd.DataFrame, Outcome, np.ndarray]:
    """Each of EFFECTS in a column of its name, with a null column after each. Also each row's patient."""
    rng = np.random.default_rng(seed)
    Z, noise = correlated_normals(rng, rows, 2 * len(EFFECTS)), rng.standard_normal(rows)
    patient = np.arange(rows) // (VISITS if clustered else 1)
    if clustered:
        own, shared = np.sqrt([1 - SHARED_BY_VISITS, SHARED_BY_VISITS])
        Z = own * Z + shared * correlated_normals(rng, rows, Z.shape[1])[patient]
        noise = own * noise + shared * rng.standard_normal(rows)[patient]
    X = pd.DataFrame(Z, columns=[each for name in EFFECTS for each in (name, f"beside {name}")])
    X["skewed line"] = np.exp(0.7 * X["skewed line"])
    eta = SCALES[kind] * sum(effect(X[name].to_numpy()) for name, effect in EFFECTS.items())
    return X, outcome_of(kind, eta, noise, rng), patient


def true_size(kind: str, feature: str, value: float, reference: float, outcome_class: str) -> float:
    """In the measure that the final model reports."""
    effect = EFFECTS[feature]
    difference = SCALES[kind] * float(effect(np.float64(value)) - effect(np.float64(reference)))
    if outcome_class:
        difference *= CLASS_SIGNS[int(outcome_class.split()[1])]
    return difference if kind == "continuous" else float(np.exp(difference))
