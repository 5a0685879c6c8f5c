"""Nulls that stand in for what the simple fit misses."""

import numpy as np
import pandas as pd
import pytest
from p_values_alone import crt

from cpf_torch import Survival
from cpf_torch.significance import crt as conditional_tests


def test_a_null_that_shares_a_corner_with_the_outcome_is_not_significant(monkeypatch):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(2000, 6))).add_prefix("x")
    corner = (X.x0 > 0.3) & (X.x1 > -0.2)
    X["x2"] += 2 * corner
    y = 3 * corner + rng.normal(size=2000)
    assert crt(X, y).significant == ["x0", "x1"]
    monkeypatch.setattr(conditional_tests, "WORTH_CONFIRMING", 0)
    assert "x2" in crt(X, y).significant


@pytest.mark.parametrize("weighted", [False, True])
def test_a_weak_effect_is_still_found_beside_a_corner_that_it_shares(weighted):
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal(size=(1500, 6))).add_prefix("x")
    corner = (X.x0 > 0.3) & (X.x1 > -0.2)
    X[["x2", "x3"]] += 2 * corner.to_numpy()[:, None]
    y = 3 * corner + 0.25 * X.x3 + rng.normal(size=1500)
    options = {"weights": rng.uniform(1, 3, 1500)} if weighted else {}
    assert crt(X, y, **options).significant == ["x0", "x1", "x3"]


@pytest.mark.parametrize("is_jagged", [False, True])
def test_a_significant_set_is_named_in_a_warning_only_beside_a_jagged_effect(is_jagged):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(1000, 5))).add_prefix("x")
    X["twin"] = X.x2 + 0.02 * rng.normal(size=1000)
    strong = 4 * ((X.x0 > 0.3) & (X.x1 > -0.2)) if is_jagged else X.x0 + X.x1
    result = crt(X, strong + 0.5 * X.x2 + rng.normal(size=1000))
    assert result.significant_sets == [["x2", "twin"]]
    assert ["jagged" in warning and "twin" in warning for warning in result.warnings] == [True] * is_jagged


def test_bilirubin_is_selected_among_the_randomised_patients_of_pbc(shared_data):
    X = pd.read_csv(shared_data / "pbc.csv")[:312]
    y = Survival(X.pop("time"), X.pop("status") == 2)
    assert "bili" in crt(X, y, fdr=0.1).selected
