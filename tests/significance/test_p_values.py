"""The p-values that a user gets."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from p_values_alone import crt
from scipy import stats

import cpf_torch
from cpf_torch import Categorical, CompetingRisks, InputError, Survival, TrainingError, select
from cpf_torch.significance.crt import ConditionalTests
from cpf_torch.simulation.simulate import ar_features


def table(rows, columns, correlation=0.4, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(ar_features(rows, columns, correlation, rng)).add_prefix("x"), rng


def test_lines_curves_products_and_categories_are_significant(make_outcome):
    X, rng = table(1500, 10)
    X["site"] = rng.choice(list("abcd"), 1500)
    signal = 0.6 * (X.x0 + X.x2**2 + 1.4 * np.sin(2 * X.x4) + X.x6 * X.x8) + 1.2 * (X.site == "c")
    result = crt(X, make_outcome((signal - signal.mean()).to_numpy()))
    assert result.significant == ["x0", "x2", "x4", "x6", "x8", "site"]


def test_a_linear_effect_gets_about_twice_the_p_value_of_its_t_test():
    X, rng = table(3000, 5)
    y = 0.08 * X.x0 + X.x1 + rng.normal(size=3000)
    basis = np.column_stack([X, np.ones(3000)])
    slopes, squares = np.linalg.lstsq(basis, y)[:2]
    t = slopes[0] / np.sqrt(squares[0] / 2994 * np.linalg.inv(basis.T @ basis)[0, 0])
    assert 1 < crt(X, y).p_values[0] / (2 * stats.t.sf(t, 2994)) < 4


def test_an_overwhelming_predictor_is_significant_above_an_empty_selection():
    X, rng = table(3000, 6)
    result = select(X, 2 * X.x0 + rng.normal(size=3000), check_fit=False)
    assert result.selected == []
    assert "x0" in result.significant  # the next test shows that it is alone
    assert result.p_values[0] < 1e-100
    assert "method='crt' is recommended" in " ".join(result.notices)


@pytest.mark.slow
def test_an_overwhelming_predictor_is_significant_alone():
    seeds, with_a_null = 60, 0
    for seed in range(seeds):
        X, rng = table(3000, 6, seed=seed)
        significant = crt(X, 2 * X.x0 + rng.normal(size=3000)).significant
        assert "x0" in significant
        with_a_null += significant != ["x0"]
    assert with_a_null <= stats.binom(seeds, 0.05).ppf(0.995)


@cache
def null_p_values(make):
    """Those of each seed. `make(seed)` gives X, y and options, and only x1, x4 and x7 matter."""
    seeds = 60 if make is gaps else 30  # it has a third as many nulls
    found = [crt(X, y, **options).table for X, y, options in map(make, range(seeds))]
    return [each.query("feature not in ['x1', 'x4', 'x7']").p_value.dropna() for each in found]


def curved(X):
    return (X.x1 + X.x4**2 + 1.4 * np.sin(2 * X.x7)).to_numpy()


def close_curves(seed):
    X, rng = table(300, 30, 0.8, seed)
    return np.exp(X), curved(X) + rng.normal(size=300), {}


def unequal_noise(seed):
    X, rng = table(300, 30, 0.7, seed)
    return X, cpf_torch.Continuous(curved(X) + np.exp(X.x1) * rng.normal(size=300)), {}


def gaps(seed):
    X, rng = table(300, 12, 0.8, seed)
    return X.mask(rng.random(X.shape) < 0.2), 3 * curved(X) + rng.normal(size=300), {}


def rare_levels_and_events(seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.random((400, 40)) < 0.015).add_prefix("x"), rng.random(400) < 0.04, {}


def three_classes(seed):
    X, rng = table(300, 30, 0.7, seed)
    return X, (np.outer(curved(X), [-1, 0, 1]) + rng.gumbel(size=(300, 3))).argmax(1), {}


def wide(seed):
    X, rng = table(80, 150, 0.7, seed)
    return X, curved(X) + rng.normal(size=80), {}


def visits(seed):
    X, rng = table(80, 30, 0.3, seed)
    patient = np.arange(80).repeat(4)
    X = X.iloc[patient].reset_index(drop=True) + 0.4 * rng.normal(size=(320, 30))
    return X, X.x1 + 2 * rng.normal(size=80)[patient] + rng.normal(size=320), {"cluster": patient}


def weighted(seed):
    X, rng = table(300, 30, 0.3, seed)
    return (
        X,
        curved(X) + rng.normal(size=300),
        {"weights": np.exp(X.x0 + rng.normal(size=300) / 2).to_numpy()},
    )


NULLS = [close_curves, unequal_noise, gaps, rare_levels_and_events, three_classes, wide, visits, weighted]
NEAR_UNIFORM = (close_curves, unequal_noise, gaps, weighted)
TOO_LARGE = pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="The test is conservative: too few null p-values are small"
)


@pytest.mark.slow
@pytest.mark.parametrize("make", NULLS)
def test_null_p_values_are_not_too_small(make):
    p = np.concatenate(null_p_values(make))
    for level in (0.05, 0.002):
        assert (p < level).sum() <= stats.binom(len(p), level).ppf(0.995)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [make if make in NEAR_UNIFORM else pytest.param(make, marks=TOO_LARGE) for make in NULLS],
)
def test_null_p_values_are_near_uniform(make):
    """A tenth too few may be small. A seed's p-values are dependent, so errors are over seeds."""
    for level in (0.05, 0.5):
        shares = [(p < level).mean() for p in null_p_values(make)]
        margin = 3 * stats.sem(shares)
        assert level / 1.1 - margin < np.mean(shares) < level + margin


@pytest.mark.parametrize("seed", [1015, 1022, 1025])
def test_the_noise_of_a_short_wide_table_is_not_significant(seed):
    """On these seeds a fit that expects 30 faint effects explains the noise by null columns."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(100, 1200))
    assert crt(X, 1.5 * X[:, :2].sum(1) + rng.normal(size=100)).significant == [0, 1]


def test_a_factor_of_a_product_is_not_confused_with_its_neighbour():
    X, rng = table(400, 12, 0.7, seed=3)
    result = crt(X, X.x1 * X.x5 + X.x5 * X.x9**2 + rng.normal(size=400))
    assert result.significant == ["x1", "x5", "x9"]


def test_a_column_that_resembles_a_product_gets_no_credit_for_it():
    X, rng = table(500, 6)
    X["dose"] = X.x0 * X.x3 + 0.1 * rng.normal(size=500)
    assert crt(X, X.x0 * X.x3 + rng.normal(size=500)).p_values[-1] > 0.01


def test_an_effect_that_reverses_in_time_is_seen():
    X, rng = table(600, 6)
    early, exposure = np.exp(0.5 * X.x0), rng.exponential(size=600)
    time = np.where(exposure < 0.6 * early, exposure / early, 0.6 + (exposure - 0.6 * early) * early)
    assert crt(X, Survival(time, np.ones(600))).p_values[0] < 1e-8


def test_binary_columns_with_gaps_do_not_hide_an_effect():
    X, rng = table(400, 10, 0.7)
    y = X.x0 + rng.normal(size=400)
    X.iloc[:, 2:] = (X.iloc[:, 2:] > 0).astype(float).mask(rng.random((400, 8)) < 0.25)
    assert crt(X, y).significant == ["x0"]


def test_the_seed_does_not_move_them_even_with_gaps():
    X, y, _ = gaps(0)
    np.testing.assert_array_equal(crt(X, y, seed=1).p_values, crt(X, y, seed=2).p_values)


def test_every_row_twice_gives_about_the_same_p_values():
    X, rng = table(200, 8)
    y = 0.3 * X.x0 + 0.2 * X.x4 + rng.normal(size=200)
    twice = crt(pd.concat([X, X], ignore_index=True), np.tile(y, 2))
    np.testing.assert_allclose(np.log(twice.p_values), np.log(crt(X, y).p_values), rtol=0.15, atol=0.3)


@pytest.mark.slow
def test_an_adjustment_covariate_absorbs_confounding():
    p = []
    for seed in range(50):
        X, rng = table(500, 4, 0, seed)
        age = rng.normal(size=500)
        X, y = X.add(age, axis=0), 2 * age + rng.normal(size=500)
        assert len(crt(X, y).significant) == 4
        p += list(crt(X.assign(age=age), y, adjust="age").p_values)
    assert np.isfinite(p).all()
    assert np.less(p, 0.05).sum() <= stats.binom(len(p), 0.05).ppf(0.995)


def test_near_copies_are_a_set_and_as_a_group_they_are_significant():
    X, rng = table(300, 6, 0)
    X["twin"] = X.x0 + 0.02 * rng.normal(size=300)
    y = X.x0 + X.x3 + rng.normal(size=300)
    alone, grouped = crt(X, y), crt(X, y, groups=[["x0", "twin"]])
    assert (alone.significant, alone.significant_sets) == (["x3"], [["x0", "twin"]])
    assert (grouped.significant, grouped.significant_sets) == (["x0", "x3", "twin"], [])


def test_a_total_and_its_parts_have_no_p_values_but_form_a_set():
    X, rng = table(300, 5, 0)
    X = np.exp(X).assign(total=lambda parts: parts.x0 + parts.x1)
    result = crt(X, np.log(X.x0) + rng.normal(size=300))
    assert np.isnan(result.p_values).tolist() == [True, True, False, False, False, True]
    assert result.significant_sets == [["x0", "x1", "total"]]
    assert "determined exactly by others" in " ".join(result.notices)


def test_one_wild_row_does_not_make_two_columns_copies():
    X, rng = table(300, 4, 0)
    X.loc[0, ["x0", "x1"]] = 1e6
    assert crt(X, X.x0.clip(upper=3) + rng.normal(size=300)).significant == ["x0"]


@pytest.mark.parametrize(("rows", "columns", "digits"), [(200, 6, 12), (200, 6, 2), (40, 60, 12)])
def test_shares_get_their_cause_named_and_the_way_out(rows, columns, digits):
    rng = np.random.default_rng(0)
    X = rng.dirichlet(np.ones(columns), rows).round(digits)
    (warning,) = crt(X, 5 * X[:, 0] + rng.normal(size=rows)).warnings
    assert "shares" in warning
    assert "Drop one of them" in warning


def test_a_failure_costs_the_p_values_but_not_the_selection(monkeypatch):
    def fail(*arguments):
        raise torch.linalg.LinAlgError("no convergence")

    X, rng = table(300, 12)
    y = X.iloc[:, :6].sum(axis=1) + rng.normal(size=300)
    monkeypatch.setattr(ConditionalTests, "p_values", fail)
    result = select(X, y, check_fit=False)
    assert set(result.selected) >= set(X.columns[:6])
    assert np.isnan(result.p_values).all()
    assert "could not be computed (no convergence)" in " ".join(result.notices)
    with pytest.raises(TrainingError, match="no convergence"):
        select(X, y, method="crt")


@pytest.fixture(scope="module")
def both_methods():
    X, rng = table(300, 12)
    y = X.x0 + X.x5 + 0.2 * X.x9 + rng.normal(size=300)
    return select(X, y), select(X, y, method="crt"), select(X, y, p_values=False)


def test_crt_is_benjamini_hochberg_and_draws_no_knockoffs(both_methods):
    result = both_methods[1]
    q_values = stats.false_discovery_control(result.p_values)
    assert result.selected == result.table.feature[q_values <= 0.2].tolist() != []
    assert np.isnan(result.W).all()


def test_p_values_leave_the_knockoff_selection_alone(both_methods):
    default, _, without = both_methods
    np.testing.assert_array_equal(default.W, without.W)
    assert without.p_values is None


def test_refilter_changes_the_method_and_back(both_methods):
    default, by_p_values, without = both_methods
    moved = default.refilter(0.2, method="crt")
    assert moved.selected == by_p_values.selected
    assert moved.command.endswith(".refilter(0.2, offset=1, method='crt')")
    assert "refiltered_from" in moved.settings
    assert "refiltered_from" not in moved.refilter(0.2, method="knockoffs").settings
    with pytest.raises(InputError, match="no knockoffs were drawn"):
        by_p_values.refilter(0.2, method="knockoffs")
    with pytest.raises(InputError, match="this result has none"):
        without.refilter(0.2, method="crt")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "wald"}, "method must be one of"),
        ({"method": "crt", "p_values": False}, "cannot go with p_values=False"),
        ({"method": "crt", "offset": 0}, "belongs to the knockoff filter"),
        ({"alpha": 5}, "alpha"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        select(*close_curves(0)[:2], **options)


def test_crt_names_the_options_that_it_does_not_use():
    assert "does not use knockoffs, draws" in " ".join(crt(*wide(0)[:2], knockoffs="sdp", draws=2).notices)


def test_known_predictors_of_three_studies_are_significant(shared_data):
    gbsg, pbc, mgus2 = (pd.read_csv(shared_data / f"{name}.csv") for name in ("gbsg", "pbc", "mgus2"))
    recurrence = crt(gbsg.drop(columns=["rfstime", "status"]), Survival(gbsg.rfstime, gbsg.status))
    assert {"nodes", "pgr"} <= set(recurrence.significant)
    liver = crt(pbc.drop(columns=["time", "status"]), CompetingRisks(pbc.time, pbc.status, 2))
    assert {"age", "bili"} <= set(liver.significant)
    death = crt(
        mgus2.drop(columns=["ptime", "pstat", "futime", "death"]), Survival(mgus2.futime, mgus2.death)
    )
    assert {"age", "sex", "hgb"} <= set(death.significant)


def test_the_order_of_the_classes_does_not_move_a_p_value():
    X, y, _ = three_classes(0)
    np.testing.assert_allclose(
        crt(X, Categorical(y)).p_values, crt(X, Categorical((y + 1) % 3)).p_values, rtol=0.01
    )
