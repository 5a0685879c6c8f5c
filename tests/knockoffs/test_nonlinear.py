"""Knockoffs for columns whose dependence is not linear, and the floor under their importances."""

import numpy as np
import pytest

from cpf_torch import Continuous, select
from cpf_torch.knockoffs import SequentialSampler, sequential
from cpf_torch.knockoffs.normality import are_coskewed
from cpf_torch.pipeline import knockoff_draws

N = 1000
QUICK = {"p_values": False, "check_fit": False, "progress": False}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def with_corner(rng):
    X = rng.normal(size=(N, 6))
    corner = (X[:, 0] > 0) & (X[:, 1] > 0)
    X[:, 2] += 3 * corner
    return X, corner


def both_draws(X, monkeypatch):
    with_trees = SequentialSampler().fit(X).draw(seed=0)
    monkeypatch.setattr(sequential, "tree_fit", lambda *_: None)
    return with_trees, SequentialSampler().fit(X).draw(seed=0)


def test_a_knockoff_keeps_a_dependence_on_two_columns_at_once(rng, monkeypatch):
    X, corner = with_corner(rng)
    with_trees, without = (abs((X - X_tilde)[corner, 2].mean()) for X_tilde in both_draws(X, monkeypatch))
    assert with_trees < 0.15 < 0.3 < without


def test_linear_dependence_gets_no_trees_whatever_its_link(rng, monkeypatch):
    X = rng.normal(size=(N, 6)) + rng.normal(size=(N, 1))
    X[:, 0], X[:, 1], X[:, 2] = X[:, 0] > 0, rng.poisson(np.exp(X[:, 1] / 2)), X[:, 2].clip(min=0)
    np.testing.assert_array_equal(*both_draws(X, monkeypatch))


def test_coskewness_is_found_only_where_it_is(rng):
    shared = rng.normal(size=(N, 8)) + rng.normal(size=(N, 1))
    cluster = np.arange(N) // 10
    assert are_coskewed(with_corner(rng)[0])
    assert not are_coskewed(shared)
    assert not are_coskewed(shared / np.sqrt(rng.chisquare(5, (N, 1))))
    assert not are_coskewed(rng.random((N, 8)) < 0.2)
    assert not are_coskewed(shared[cluster], cluster) and are_coskewed(shared[cluster])
    assert not are_coskewed(shared[:, :1]) and not are_coskewed(shared[:, [0, 0, 1]])


@pytest.mark.parametrize("has_steps", [False, True])
def test_the_floor_zeroes_faint_importances_and_keeps_the_sign_flip(rng, has_steps):
    X, corner = with_corner(rng)
    X_tilde = SequentialSampler().fit(X).draw(seed=0)
    y = Continuous(X[:, 0] + X[:, 1] + 0.3 * X[:, 3] + 4 * has_steps * corner + rng.normal(size=N))
    base = select(X, y, knockoffs=X_tilde, keep=True, **QUICK)
    assert bool(base.model.remainder.n_trees) == has_steps
    assert (base.W[[0, 1, 3]] > 0).all() and (base.W == 0).any()
    assert "small floor" in base.methods()
    is_swapped = np.arange(6) % 2 == 0
    first, second = np.where(is_swapped, X_tilde, X), np.where(is_swapped, X, X_tilde)
    swapped = select(first, y, knockoffs=second, **QUICK)
    np.testing.assert_array_equal(swapped.W, np.where(is_swapped, -base.W, base.W))


def test_gaussian_columns_with_a_simple_outcome_have_no_floor(rng, monkeypatch):
    X = rng.normal(size=(N, 8)) + rng.normal(size=(N, 1))
    y = X[:, 0] + X[:, 1] ** 2 + rng.normal(size=N)
    result = select(X, y, **QUICK)
    assert "small floor" not in result.methods()
    monkeypatch.setattr(knockoff_draws, "importance_floor", lambda *_: 0.0)
    np.testing.assert_array_equal(select(X, y, **QUICK).W, result.W)
