"""Three effects of standard deviation 0.3, planted on real genotypes and on real genes."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from cpf_torch import Categorical, Continuous, Survival
from scenarios import real_tables

SIZE = 0.3
# A class or a censored time holds less information than a number. These give about the same z statistics.
LOGIT_SCALE, LOG_HAZARD_SCALE = 2.4, 1.25
SMALL_EFFECTS, SMALL_SIZE = 50, 0.04
CLUSTER_ROWS = 4
SHAPES = {"lines": [np.positive] * 3, "curves": [np.positive, np.square, lambda x: np.sin(2 * x)]}
Scenario = tuple[np.ndarray, Any, list[int], list[int]]  # X, the outcome, the large effects and all effects


@cache
def n3() -> dict[str, np.ndarray]:
    return dict(np.load(real_tables.FOLDER / "susie_n3.npz"))


@cache
def table(name: str) -> np.ndarray:
    if name == "N3":
        return n3()["X"].astype(float)
    logged = np.log1p(real_tables.luad(2000))
    return logged[logged.var().nlargest(1000).index].to_numpy()


def standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(0)) / values.std(0)


def planted(name: str, shape: str | None, kind: str, seed: int, extra: str = "") -> Scenario:
    """With `extra` "clusters", half the variance of the noise is shared by four rows with alike columns."""
    X, rng = table(name), np.random.default_rng([seed, 22])
    Z, rows = standardised(X), len(X)
    chosen = rng.choice(X.shape[1], 3 + SMALL_EFFECTS, replace=False)
    large = chosen[:3] if shape else chosen[:0]
    signal = np.zeros(rows)
    for column, function in zip(large, SHAPES.get(shape, []), strict=True):
        signal += SIZE * rng.choice([-1, 1]) * standardised(function(Z[:, column]))
    if extra == "small effects":
        signal += Z[:, chosen[3:]] @ rng.normal(0, SMALL_SIZE, SMALL_EFFECTS)
    noise, clusters = rng.normal(size=rows), None
    if extra == "clusters":
        clusters = alike_rows(name)
        noise = (noise + rng.normal(size=rows)[clusters]) / 2**0.5
    outcome = drawn(kind, signal, noise, rng).with_design(cluster=clusters)
    return X, outcome, large.tolist(), (chosen if extra == "small effects" else large).tolist()


@cache
def alike_rows(name: str) -> np.ndarray:
    """Clusters of neighbours in the table, as relatives would be. Ignoring these would give false sets."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    return leaves_list(linkage(standardised(table(name)), "ward")).argsort() // CLUSTER_ROWS


def drawn(kind: str, signal: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> Any:
    """Normal `noise` is turned into the kind's own, which keeps its dependence."""
    from scipy.special import logit, ndtr

    if kind == "continuous":
        return Continuous(signal + noise)
    if kind == "binary":
        return Categorical(LOGIT_SCALE * signal + logit(ndtr(noise)) > 0)
    time, censoring = (
        -np.log(ndtr(noise)) * np.exp(-LOG_HAZARD_SCALE * signal),
        rng.exponential(3, len(noise)),
    )
    return Survival(np.minimum(time, censoring), time <= censoring)


def own_trait(trait: int) -> Scenario:
    """One of the two traits that come with N3."""
    truth = np.flatnonzero(n3()["true_coef"][:, trait]).tolist()
    return table("N3"), Continuous(n3()["Y"][:, trait]), truth, truth


def _row(name: str, shape: str | None, kind: str, extra: str = "") -> tuple[str, Callable[[int], Scenario]]:
    title = ", ".join(filter(None, [name, shape or "noise", kind, extra]))
    return title, partial(planted, name, shape, kind, extra=extra)


KINDS = ("continuous", "binary", "Cox")
ROWS = dict(
    [
        *(_row(name, "lines", kind) for name in ("N3", "LUAD") for kind in KINDS),
        *(_row("LUAD", "curves", kind) for kind in KINDS),
        *(_row("LUAD", "lines", kind, "clusters") for kind in KINDS),
        *(_row(name, "lines", "continuous", "small effects") for name in ("N3", "LUAD")),
        *(_row(name, None, kind) for name, kind in zip(("LUAD", "N3", "LUAD"), KINDS, strict=True)),
        _row("N3", None, "Cox", "clusters"),
    ]
)
