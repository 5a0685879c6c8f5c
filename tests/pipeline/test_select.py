import random
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sksurv.linear_model import CoxPHSurvivalAnalysis
from torch import nn

import cpf_torch
from cpf_torch import AnalysisWarning, InputError, Survival, TrainingError, select
from cpf_torch.models import MLP, SparseNet
from cpf_torch.simulation.simulate import ar_features, draw_cox


@pytest.fixture
def X():
    return ar_features(500, 20, 0.3, np.random.default_rng(0))


@pytest.fixture
def y(X):
    return X[:, :6].sum(1) + np.random.default_rng(1).normal(size=len(X))


def named(X):
    return pd.DataFrame(X).add_prefix("x")


def test_defaults_find_quadratic_effects_that_the_lasso_misses(make_outcome):
    X = ar_features(800, 30, 0.3, np.random.default_rng(0))
    outcome = make_outcome((X[:, :6] ** 2 - 1).sum(1))
    result = select(X, outcome)
    assert set(result.selected) >= set(range(6)) and not result.warnings
    assert result.selected == np.flatnonzero(result.threshold <= result.W).tolist()
    metric = next(iter(result.fit["model"]))
    assert (result.fit["model"][metric] < result.fit["lasso"][metric]) == (metric == "mse")
    assert len(set(select(X, outcome, statistic="lcd", check_fit=False).selected) & set(range(6))) < 6


@pytest.mark.slow
def test_the_fdr_holds_on_correlated_columns_with_gaps():
    proportions = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        X = ar_features(300, 24, 0.6, rng)
        y = 2 * X[:, ::4].sum(1) + rng.normal(size=300)
        X = pd.DataFrame(np.exp(X)).mask(rng.random(X.shape) < 0.2)
        selected = select(X, y, 0.25, seed=seed, check_fit=False).selected
        proportions.append((np.mean(np.array(selected) % 4 != 0) if selected else 0, len(selected)))
    fdp, counts = np.transpose(proportions)
    assert fdp.mean() < 0.25 + 2 * fdp.std() / 5 and counts.mean() > 4


@pytest.mark.parametrize("model", ["sparse", lambda d, k: nn.Sequential(nn.Dropout(0.1), nn.LazyLinear(k))])
def test_one_seed_fixes_everything_and_nothing_else_changes(X, y, model):
    def state():
        return repr(
            (
                random.getstate(),
                np.random.get_state()[1].tolist(),
                np.random.get_state()[2],
                torch.get_rng_state().tolist(),
            )
        )

    X, y = X[:100], y[:100]
    before, inputs = state(), (X.copy(), y.copy())
    first = select(X, y, seed=1, model=model)
    assert state() == before and (inputs[0] == X).all() and (inputs[1] == y).all()
    again = select(torch.tensor(X), torch.tensor(y), seed=1, model=model, check_fit=False)
    np.testing.assert_array_equal(first.W, again.W)
    assert (first.W != select(X, y, seed=2, model=model, check_fit=False).W).any()


def test_a_linear_model_gives_n_times_its_squared_coefficients(X):
    X_tilde = np.random.default_rng(5).normal(size=X.shape)
    result = select(X, 3 * X[:, 0] - 2 * X_tilde[:, 1], knockoffs=X_tilde, model=LinearRegression(), n=50)
    variances = np.concatenate([X, X_tilde]).var(0)
    np.testing.assert_allclose(result.W[:3], 50 * variances[:3] * [9, -4, 0], rtol=1e-4, atol=1e-6)
    curve = result.effects[0]
    np.testing.assert_allclose(np.diff(np.ravel(curve.predictions)), 3 * np.diff(curve.values), atol=1e-3)


def test_the_users_own_models_are_used_and_left_unchanged(X, y):
    module = nn.Linear(40, 1)
    weights, estimator = module.weight.clone(), CoxPHSurvivalAnalysis()
    assert set(select(X, y, model=MLP(40, [], learning_rate=0.05, seed=0)).selected) >= set(range(6))
    select(X[:60], y[:60], model=module)
    result = select(X, draw_cox(y, np.random.default_rng(0)), model=estimator)
    assert set(result.selected) >= set(range(6)) and result.outcome["prediction"] == "risk score"
    assert torch.equal(module.weight, weights) and not hasattr(estimator, "coef_")


def test_groups_are_one_discovery_and_duplicates_need_them(X, y):
    table = named(X).assign(twin=X[:, 0])
    with pytest.warns(AnalysisWarning, match="'x0', 'twin'.*groups"):
        alone = select(table, y)
    assert not {"x0", "twin"} & set(alone.selected)
    for groups in (
        "auto",
        [["x0", "twin"]],
        {"pair": ["x0", "twin"]},
        {"x0": "a", "twin": "a"},
        [*range(20), 0],
    ):
        result = select(table, y, groups=groups, check_fit=False)
        assert ["x0", "twin"] in result.selected_groups and len(result.draws[0]) == 20


def test_an_adjustment_covariate_absorbs_confounding_and_is_not_tested():
    rng = np.random.default_rng(0)
    age = rng.normal(size=600)
    table, y = named(age[:, None] + rng.normal(size=(600, 8))).assign(age=age), 2 * age + rng.normal(size=600)
    assert len(select(table.drop(columns="age"), y).selected) == 8
    result = select(table, y, adjust=["age"])
    assert result.selected == [] and "age" not in result.table.feature.tolist() and result.W.max() < 1


def test_a_category_is_one_feature_and_every_dropped_thing_is_reported(X, y):
    site = np.random.default_rng(2).choice(["north", "South", "south ", "east"], len(X))
    y = pd.Series(y + 3 * (site == "north")).mask(np.arange(len(X)) < 7)
    table = named(X).assign(site=site, patient_id=[f"P{k}" for k in range(len(X))], seen="2020-03-04", one=1)
    result = select(table, y)
    kinds = result.table.set_index("feature").kind
    assert kinds[["site", "patient_id", "seen", "one"]].tolist() == [
        "categorical",
        "identifier",
        "date",
        "constant",
    ]
    assert "site" in result.selected and len(result.W) == 24 and result.outcome["rows"] == 493
    assert "7 of 500 rows have no outcome" in " ".join(result.notices)
    curve = next(curve for curve in result.effects if curve.feature == "site")
    levels = dict(zip(curve.values, np.ravel(curve.predictions), strict=True))
    assert len(levels) == 3 and levels["north"] - levels["east"] == pytest.approx(3, abs=0.4)


def test_a_very_skewed_outcome_is_logged_unless_its_type_is_given(X, y):
    result = select(X, pd.Series(np.exp(y), name="cost"), check_fit=False)
    np.testing.assert_allclose(result.W, select(X, y, check_fit=False).W, atol=0.01)
    assert result.outcome["name"] == "log(cost)" and "log(cost) was modelled" in " ".join(result.notices)
    assert select(X, np.exp(y), outcome_type="continuous", check_fit=False).outcome["name"] == "y"
    for model, name in ((SparseNet, "log(y)"), (LinearRegression(), "y")):
        assert select(X, np.exp(y), model=model, check_fit=False).outcome["name"] == name


def test_several_draws_report_frequencies(X):
    result = select(X, X[:, :12].sum(1), draws=3)
    assert set(result.selected) >= set(range(12)) and (result.table.frequency[:12] == 1).all()
    assert len({tuple(draw) for draw in result.draws}) == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: select(X, y, model=DummyRegressor()), "clearly worse than the lasso"),
        (lambda X, y: select(X, y[::-1]), "no better than a constant"),
        (lambda X, y: select(named(X).assign(copy=2 * y + 1), y), "leakage.*'copy'"),
        (lambda X, y: select(np.exp(X), y, knockoffs="gaussian"), "can be told from the real features"),
    ],
)
def test_warnings(X, y, change, message):
    with warnings.catch_warnings(action="ignore"):
        result = change(X, y)
    assert pd.Series(result.warnings).str.contains(message).any()


def test_divergence_is_an_error(X, y):
    with pytest.raises(TrainingError, match="diverged"):
        select(X, y, model=MLP(40, learning_rate=1e12, seed=0))


def with_nan(values):
    values = values.copy()
    values.flat[3] = np.nan
    return values


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: select(with_nan(X), y), "X has NaN in column 3"),
        (lambda X, y: select(X, with_nan(y)), "y has NaN in row 4"),
        (lambda X, y: select(X, y[1:]), "lengths differ"),
        (lambda X, y: select(X, 0 * y), "constant"),
        (lambda X, y: select(X[:10], y[:10]), "at least 20"),
        (lambda X, y: select(X, y, fdr=1), "fdr"),
        (lambda X, y: select(X, y, seed=-1), "seed"),
        (lambda X, y: select(X, y, times=[1]), "times applies"),
        (lambda X, y: select(X, y, statistic="ridge"), "statistic"),
        (lambda X, y: select(X, y, model="cnn"), "model must be"),
        (lambda X, y: select(X, y, model=nn.Linear(20, 1)), "must take 40 columns"),
        (lambda X, y: select(X, y, model=LogisticRegression()), "needs a regressor"),
        (lambda X, y: select(X, Survival(y**2, y > 0), model="mlp"), "DeepSurv"),
        (lambda X, y: select(X, y, device="abacus"), "device"),
        (lambda X, y: select(X, y, knockoffs=X[:, 1:]), "shape of X"),
        (lambda X, y: select(X, y, knockoffs=with_nan(X)), "knockoffs has NaN"),
        (lambda X, y: select(X, y, knockoffs=X, draws=2), "need a sampler"),
        (lambda X, y: select(X, y, groups=[[0, 1], [1, 2]]), "two groups"),
        (lambda X, y: select(X, y, groups=[0, 1]), "2 labels"),
        (lambda X, y: select(named(X), y, adjust=["X1"]), "Did you mean 'x1'"),
        (lambda X, y: select(named(X), pd.Series(y)[::-1]), "row labels"),
    ],
)
def test_bad_input_is_named(X, y, call, message):
    with pytest.raises(InputError, match=message):
        call(X, y)


def test_calibration_measures_power_and_sees_invalid_knockoffs(X):
    sound = cpf_torch.calibrate(X, replicates=6)
    assert sound.power > 0.9 and "consistent" in sound.summary()
    assert sound.fdr_se == pytest.approx(sound.table.fdp.std() / 6**0.5)
    # Unrelated knockoffs of near copies: every copy stands in for a true feature, and no knockoff does.
    close, unrelated = X + 30 * X[:, :1], np.random.default_rng(3).normal(size=X.shape)
    invalid = cpf_torch.calibrate(close, replicates=6, effects=1, knockoffs=unrelated)
    assert invalid.fdr > 0.5 and "above its target" in invalid.summary()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("knockoffs", ["gaussian", "sequential"])
def test_cuda_finds_what_the_cpu_does(X, y, knockoffs):
    on_cpu, on_cuda = (select(X, y, knockoffs=knockoffs, device=device) for device in ("cpu", "cuda"))
    np.testing.assert_allclose(on_cuda.W[:6], on_cpu.W[:6], rtol=0.2)


def test_the_fit_checks_lasso_sees_the_columns_in_their_own_units(X):
    y = np.exp(X[:, :3]) @ [1, -1, 1] + 0.1 * np.random.default_rng(1).normal(size=500)
    assert select(np.exp(X), y).fit["lasso"]["mse"] == pytest.approx(0.01, rel=0.5)
