"""Swapping features with their knockoffs flips exactly their W."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from torch import nn

from cpf_torch import select
from cpf_torch.models.network_learners import named_network, own_network
from cpf_torch.models.training import Schedule

SHORT = Schedule(32, 2, 0.2, max_epochs=3)
PAPER_MODEL = {"survival": "deepsurv", "competing_risks": "deephit"}


def table(rng):
    numbers = {name: rng.normal(size=120) for name in ("a", "b", "c", "age")}
    labels = {"sex": rng.choice(["f", "m"], 120), "site": rng.choice(["x", "y", "z"], 120)}
    return pd.DataFrame({**numbers, **labels, "count": rng.poisson(1, 120), "copied": np.sin(np.arange(120))})


def method(name, kind):
    if name in ("lcd", "lsm"):
        return {"statistic": name}
    if name == "forest":
        is_class = kind in ("binary", "multiclass")
        return {"model": (RandomForestClassifier if is_class else RandomForestRegressor)(5)}
    if name == "own":
        learner = own_network(
            lambda d, k: nn.Sequential(nn.Linear(d, 5), nn.Tanh(), nn.Dropout(), nn.Linear(5, k))
        )
        learner.schedule = SHORT
        return {"model": learner}
    if name == "paper":
        network = PAPER_MODEL.get(kind, "mlp")
        return {"model": named_network(network, {"hidden": [6], "batch_norm": True, "dropout": 0.2}, SHORT)}
    return {}


@pytest.mark.parametrize("name", ["sparse", "paper", "own", "forest", "lcd", "lsm"])
def test_a_swap_flips_its_own_signs_and_nothing_else(make_outcome, name):
    rng = np.random.default_rng(0)
    X, X_tilde = table(rng), table(rng)
    y = make_outcome((X.a + X.c + X.age + 2 * (X.site == "x") - X["count"] + X.copied).to_numpy())
    options = {"groups": [["b", "c"]], "adjust": "age", "check_fit": False, "n": 20, **method(name, y.kind)}
    base = select(X, y, knockoffs=X_tilde, **options)
    assert np.count_nonzero(base.W) >= 3 and base.W[-1] == 0
    for groups in (["a"], ["b", "c", "site"], ["a", "sex", "count", "copied"]):
        first, second = X.copy(), X_tilde.copy()
        first[groups], second[groups] = X_tilde[groups], X[groups]
        swapped = select(first, y, knockoffs=second, **options)
        np.testing.assert_array_equal(swapped.W, np.where(base.table.feature.isin(groups), -base.W, base.W))
