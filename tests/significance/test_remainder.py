"""Nulls that stand in for what the simple fit misses."""

import numpy as np
import pandas as pd
import pytest
import torch
from p_values_alone import crt

from cpf_torch import Survival
from cpf_torch.regression.trees import Binned
from cpf_torch.significance import crt as conditional_tests
from cpf_torch.significance.roughness import Roughness


def roughness_of(z, residuals):
    residuals = torch.from_numpy(residuals)[None]
    return Roughness(Binned(z).codes, residuals, lambda each: each, None)(residuals.numpy())


def test_roughness_is_in_standard_errors_for_noise_and_sees_a_chequerboard():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(3, 800))
    null = [roughness_of(z, rng.normal(size=800)) for _ in range(60)]
    assert abs(np.mean(null)) < 0.5
    assert 0.7 < np.std(null) < 1.5
    assert roughness_of(z, np.sign(z[0] * z[1]) + rng.normal(size=800)) > 6


def test_a_null_that_shares_a_corner_with_the_outcome_is_not_significant(monkeypatch):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(2000, 6))).add_prefix("x")
    corner = (X.x0 > 0.3) & (X.x1 > -0.2)
    X["x2"] += 2 * corner
    y = 3 * corner + rng.normal(size=2000)
    assert crt(X, y).significant == ["x0", "x1"]
    monkeypatch.setattr(conditional_tests, "WORTH_CONFIRMING", 0)
    assert "x2" in crt(X, y).significant


@pytest.mark.parametrize("is_category", [False, True])
def test_nulls_do_not_stand_in_for_the_gaps_of_a_strong_column(is_category):
    rng = np.random.default_rng(0)
    strong, is_missing = rng.normal(size=3000), rng.random(3000) < 0.4
    X = pd.DataFrame(rng.normal(size=(3000, 11)) + 0.2 * strong[:, None]).add_prefix("x")
    level = np.digitize(strong, [-0.7, 0, 0.7])
    X["strong"] = pd.Series(np.array(list("abcd"))[level] if is_category else strong).mask(is_missing)
    result = crt(X, 2 * (level if is_category else strong) + rng.normal(size=3000))
    assert result.significant == ["strong"]
    assert set(result.table["rows_tested"]) == {(~is_missing).sum()}


def test_a_test_keeps_the_rows_where_only_an_idle_neighbour_is_missing():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 5)) + rng.normal(size=(300, 1))).add_prefix("x")
    y = X.x0 / 2 + rng.normal(size=300)
    X.loc[:99, "x1"] = np.nan
    rows = crt(X, y).table.set_index("feature")["rows_tested"]
    assert (rows["x0"], rows["x1"]) == (300, 200)


def test_bilirubin_is_selected_among_the_randomised_patients_of_pbc(shared_data):
    X = pd.read_csv(shared_data / "pbc.csv")[:312]
    y = Survival(X.pop("time"), X.pop("status") == 2)
    assert "bili" in crt(X, y, fdr=0.1).selected
