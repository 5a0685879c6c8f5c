"""A statistic of the user's own, what `keep` keeps, and what fixed-X knockoffs allow."""

import random

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import cpf_torch
from cpf_torch import InputError, TrainingError, knockoff_filter, select
from cpf_torch.knockoffs.blinding import build_design
from cpf_torch.results.scoring import power_and_fdp, scored
from cpf_torch.simulation.simulate import ar_features
from cpf_torch.statistics import KnockpyStatistic

QUICK = {"check_fit": False, "p_values": False}


def six_effects(seed):
    rng = np.random.default_rng(seed)
    X, X_tilde = ar_features(300, 12, 0, rng), ar_features(300, 12, 0, rng)
    return X, X_tilde, X[:, :6].sum(1) + rng.normal(size=300)


@pytest.fixture(scope="module")
def data():
    return six_effects(0)


def covariance(Z, outcome):
    y = outcome.targets[0].to(Z)
    return (Z.T @ (y - y.mean())).abs() / len(Z)


def test_W_is_the_difference_of_the_importances(data):
    X, X_tilde, y = data
    table = select(X, y, knockoffs=X_tilde, statistic=covariance, **QUICK).table
    spread = np.concatenate([X, X_tilde]).std(0)
    real, fake = (np.abs((y - y.mean()) @ side) / 300 / spread for side in (X, X_tilde))
    np.testing.assert_allclose(
        table[["importance", "knockoff_importance", "W"]].T, [real, fake, real - fake], atol=1e-4
    )


def test_any_function_gets_the_sign_flip_and_leaves_no_trace(data):
    def unfair(Z, outcome):
        """It favours the first columns, draws on every global generator, and spoils its inputs."""
        importance = (
            Z[0]
            - torch.arange(Z.shape[1])
            + torch.rand(1)
            + torch.tensor(np.random.rand(Z.shape[1])) * random.random()
        )
        Z.zero_(), outcome.targets[0].zero_()
        return importance.tolist()

    def state():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    X, X_tilde, y = data
    swap, before = np.arange(12) % 3 == 0, state()
    base = select(X, y, knockoffs=X_tilde, statistic=unfair, p_values=False)
    swapped = select(
        np.where(swap, X_tilde, X), y, knockoffs=np.where(swap, X, X_tilde), statistic=unfair, **QUICK
    )
    np.testing.assert_array_equal(swapped.W, np.where(swap, -base.W, base.W))
    assert state() == before
    assert base.fit["lasso"]["mse"] < base.fit["constant"]["mse"] / 2


def test_an_object_gets_the_layout_and_may_pool_by_the_maximum(data):
    class Largest:
        name, pooling = "largest", "max"

        def __call__(self, Z, outcome, layout):
            assert (layout.pairs, layout.free.nonzero().tolist()) == (11, [[22]])
            return covariance(Z, outcome)

    X, _, y = data
    result = select(X, y, statistic=Largest(), adjust=[11], **QUICK)
    real, fake = result.table.importance, result.table.knockoff_importance
    np.testing.assert_allclose(result.W, np.maximum(real, fake) * np.sign(real - fake))
    assert "largest" in result.methods()


@pytest.mark.parametrize(
    ("statistic", "error", "message"),
    [
        (lambda Z, outcome: Z[0, :12], InputError, "each of the 24 columns"),
        (lambda Z, outcome: "high", InputError, "not a str"),
        (lambda Z, outcome: Z[0] / 0, TrainingError, "NaN or infinite"),
        (KnockpyStatistic, InputError, "Give an instance"),
    ],
)
def test_a_faulty_statistic_is_named(data, statistic, error, message):
    with pytest.raises(error, match=message):
        select(data[0], data[2], statistic=statistic, **QUICK)


def test_the_knockpy_adapter_returns_the_peers_own_W(data):
    class Marginal:
        """With knockpy's interface."""

        def fit(self, X, Xk, y, groups):
            return np.bincount(groups - 1, np.abs(X.T @ y) - np.abs(Xk.T @ y)) / len(y)

    X, X_tilde, y = data
    options = {"knockoffs": X_tilde, "groups": [[0, 7]], **QUICK}
    adapted = select(X, y - y.mean(), statistic=KnockpyStatistic(Marginal()), **options)
    np.testing.assert_allclose(adapted.W, select(X, y, statistic=covariance, **options).W, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "options"), [("mlr", {"n_iter": 200}), ("deeppink", {}), ("randomforest", {})]
)
def test_knockpys_statistics_find_clear_effects(name, options):
    """DeepPINK misses effects on some seeds, also when knockpy runs it alone."""
    pytest.importorskip("knockpy")
    powers = []
    for seed in range(24):
        X, _, y = six_effects(seed)
        result = select(X, y, statistic=KnockpyStatistic(name, **options), **QUICK)
        powers.append(len(set(result.selected) & set(range(6))) / 6)
    assert np.median(powers) == 1
    assert np.mean(powers) >= 1 - 3 * stats.sem(powers)


def test_keep_gives_the_knockoffs_and_the_model_behind_W(data):
    X, y = pd.DataFrame(data[0]).add_prefix("x"), data[2]
    assert select(X, y, **QUICK).model is None
    kept = select(X, y, keep=True, **QUICK)
    np.testing.assert_array_equal(select(X, y, knockoffs=kept.knockoffs, **QUICK).W, kept.W)
    assert isinstance(kept.model, cpf_torch.models.SparseNet)
    assert np.corrcoef(kept.model.predict(kept.design.Z)[:, 0], y)[0, 1] > 0.9


def test_distinctness_is_one_less_the_correlation_with_the_knockoff(data):
    X, X_tilde = torch.tensor(data[0]), torch.tensor(data[1])
    X_tilde[:, 0] = 0.9 * X[:, 0] + 0.19**0.5 * X_tilde[:, 0]
    design = build_design(X, X_tilde, [0] * 12, torch.arange(12), "standard", torch.Generator())
    correlation = [np.corrcoef(X[:, j], X_tilde[:, j])[0, 1] for j in range(12)]
    np.testing.assert_allclose(design.distinctness(), np.minimum(1 - np.array(correlation), 1), atol=0.02)


def test_a_near_copy_with_a_large_negative_W_does_not_empty_the_selection(data):
    X, X_tilde, y = data[0], data[1].copy(), data[2]
    X_tilde[:, 11] = X[:, 11] + 0.1 * X_tilde[:, 11]
    result = select(X, y + 3 * X_tilde[:, 11], knockoffs=X_tilde, **QUICK)
    assert result.W[11] < 0
    assert set(result.selected) >= set(range(6))


def test_fixed_knockoffs_select_with_a_sufficient_statistic(data):
    result = select(data[0], data[2], knockoffs="fixed", statistic="lsm", **QUICK)
    assert set(result.selected) >= set(range(6))
    assert not result.diagnostics["failed"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: (X, y, {"statistic": "cpf"}), "Gram matrix and X'y alone, and cpf"),
        (lambda X, y: (X, y, {"statistic": "lcd"}), "cross-validation"),
        (lambda X, y: (X, y, {"statistic": covariance}), "sufficient = True"),
        (lambda X, y: (X, y > 0, {}), "this outcome is binary"),
        (lambda X, y: (pd.DataFrame(X).mask(X > 2.5), y, {}), "complete X"),
        (lambda X, y: (X, y, {"weights": np.arange(1, 301)}), "weights"),
    ],
)
def test_fixed_knockoffs_refuse_what_voids_their_guarantee(data, change, message):
    X, y, options = change(data[0], data[2])
    with pytest.raises(InputError, match=message):
        select(X, y, knockoffs="fixed", **{"statistic": "lsm", **options})


@pytest.mark.parametrize("offset", [0, 1])
def test_the_filter_equals_a_literal_search(offset):
    W = np.random.default_rng(0).normal(1.2, 1, 60).round(1)
    passing = [t for t in np.abs(W[W != 0]) if (offset + (-t >= W).sum()) / max(1, (t <= W).sum()) <= 0.1]
    mask = knockoff_filter(W, 0.1, offset)
    assert mask.dtype == torch.bool
    assert mask.tolist() == (min(passing) <= W).tolist()


def test_a_group_is_true_if_any_member_is():
    tested = [["a", "b"], ["c"], ["d"], ["e"]]
    assert power_and_fdp(tested[:2], tested, ["b", "d", "e"]) == {"power": 1 / 3, "fdp": 1 / 2}


def test_the_scores_follow_a_refilter(data):
    result = scored(select(data[0], data[2], **QUICK), range(6))
    assert result.simulation["power"] == 1
    assert result.refilter(0.01).simulation["power"] == 0
