"""What a test gives up for the gaps of other columns."""

import numpy as np
import pandas as pd
import pytest
import torch
from p_values_alone import crt
from scipy import stats

from cpf_torch.significance.tails import allowing_for_bias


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


def crowded(rows, rng):
    """Eight columns that correlate 0.3 with a ninth."""
    hidden = rng.normal(size=rows)
    return pd.DataFrame(rng.normal(size=(rows, 8)) + 0.3 * hidden[:, None]).add_prefix("x"), hidden


def test_a_level_with_one_wild_row_in_a_nearly_empty_column_costs_no_rows():
    rng = np.random.default_rng(0)
    X, _ = crowded(2000, rng)
    X["extra"] = pd.Series(["lift"] + ["garage"] * 5 + ["shed"] * 74)
    X.loc[0, ["x6", "x7"]] = 4
    y = 0.15 * X.x0 + rng.normal(size=2000) - 12 * (X.extra == "lift")
    result = crt(X, y)
    assert "x0" in result.significant and set(result.table.rows_tested[:8]) == {2000}


def test_a_faint_effect_with_many_gaps_is_allowed_for_without_losing_rows():
    rng = np.random.default_rng(0)
    X, hidden = crowded(2000, rng)
    y = 0.15 * hidden + 0.17 * X.x0 + rng.normal(size=2000)
    result = crt(X.assign(lab=np.where(rng.random(2000) < 0.7, np.nan, hidden)), y)
    assert {"x0"} <= set(result.significant) <= {"x0", "lab"}
    assert result.table.rows_tested[0] == 2000 and not result.warnings


def test_tests_that_lose_most_rows_are_named_with_the_cause():
    rng = np.random.default_rng(0)
    X, hidden = crowded(2000, rng)
    result = crt(
        X.assign(lab=np.where(rng.random(2000) < 0.7, np.nan, hidden)), 2 * hidden + rng.normal(size=2000)
    )
    (warning,) = result.warnings
    assert result.significant == ["lab"] and "'x0'" in warning and "missing value of 'lab'" in warning


@pytest.mark.parametrize("size", [0, 2])
def test_a_nearly_empty_column_gets_a_warning_if_it_matters(size):
    rng = np.random.default_rng(0)
    X, hidden = crowded(2000, rng)
    X["lab"] = np.where(rng.random(2000) < 0.9, np.nan, hidden)
    result = crt(X, size * hidden + X.x0 + rng.normal(size=2000))
    assert any("over 75% of the rows: 'lab'" in warning for warning in result.warnings) == (size > 0)


@pytest.mark.parametrize("bias", [0.0, 0.3, 2.5])
def test_the_discount_is_the_tail_of_a_noncentral_chi_square(bias):
    p_values = np.array([1, 0.3, 1e-3, 1e-12, 1e-60])
    expected = stats.ncx2.sf(stats.chi2.isf(p_values, 1), 1, bias**2)
    found = allowing_for_bias(torch.from_numpy(p_values), torch.tensor(bias, dtype=torch.float64))
    assert found.numpy() == pytest.approx(expected, rel=1e-6, abs=0)
