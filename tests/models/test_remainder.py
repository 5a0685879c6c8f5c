"""SparseNet's trees: when they are added, what they take back, and that every path computes them alike."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from simulated_cuda import SimulatedCuda

from cpf_torch import Categorical, Continuous, Survival, cpf
from cpf_torch.models import SparseNet
from cpf_torch.models.sparse.model import RoughSparseModel, SparseModel
from cpf_torch.regression.boosting import held_out_gain
from cpf_torch.regression.trees import Binned

STORED = Path(__file__).parents[1] / "stored"
N = 1200


def stairs(seed=0):
    """A signal with steps that no curve or product has, in columns 0 and 1."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, 6))
    return X, X[:, 0] + X[:, 1] + 4 * ((X[:, 0] > 0) & (X[:, 1] > 0.2)), rng


def outcome_of(kind, signal, rng):
    time = rng.exponential(np.exp(-signal))
    noisy = signal + 0.5 * rng.normal(size=N)
    cluster = np.arange(N) // 4
    return {
        "continuous": lambda: Continuous(noisy),
        "weighted": lambda: Continuous(noisy).with_design(weights=rng.uniform(0.5, 2, N)),
        "clustered": lambda: Continuous(noisy + rng.normal(size=N)[cluster]).with_design(cluster=cluster),
        "multiclass": lambda: Categorical(np.digitize(noisy, [0, 3])),
        "survival": lambda: Survival(time, rng.random(N) < 0.9),
    }[kind]()


@pytest.fixture(scope="module")
def fitted():
    X, signal, rng = stairs()
    return torch.tensor(X), SparseNet(6).double().fit(
        X, outcome_of("continuous", signal, rng), progress=False
    )


@pytest.mark.parametrize("kind", ["continuous", "weighted", "clustered", "multiclass", "survival"])
def test_trees_lower_the_loss_on_new_rows(kind):
    X, signal, rng = stairs()
    outcome = outcome_of(kind, signal, rng)
    model, plain = (each(6).fit(X, outcome, progress=False) for each in (SparseModel, RoughSparseModel))
    assert model.remainder.n_trees and not plain.remainder.n_trees
    torch.testing.assert_close(model.raw_outputs(X), model.fitted["training_outputs"], atol=1e-3, rtol=0)
    X, signal, rng = stairs(1)
    new = outcome_of(kind, signal, rng)
    assert new.loss(model.raw_outputs(X)) < new.loss(plain.raw_outputs(X))


def test_curves_and_products_get_no_trees():
    X, _, rng = stairs()
    y = np.sin(X[:, 0]) + X[:, 1] * X[:, 2] + rng.normal(size=N)
    model = SparseModel(6).fit(X, Continuous(y), progress=False)
    assert not model.remainder.n_trees
    assert not any("remainder" in key for key in model.state_dict())


def test_trees_take_the_credit_back_from_a_stand_in():
    X, signal, rng = stairs()
    X[:, 5] = ((X[:, 0] > 0) & (X[:, 1] > 0.2)) + rng.normal(size=N)
    outcome = outcome_of("continuous", signal, rng)
    models = [each(6).fit(X, outcome, progress=False) for each in (SparseModel, RoughSparseModel)]
    with_trees, without = (cpf(model, X, delta=1, progress=False)[5] for model in models)
    assert with_trees < without / 2


def test_the_trees_match_a_literal_descent(fitted):
    X, model = fitted
    trees, row, total = model.remainder, X[7], 0.0
    for splits, thresholds, values in zip(trees.splits, trees.thresholds, trees.values, strict=True):
        node = 0
        while node < len(splits):
            node = 2 * node + (2 if row[trees.inputs[splits[node]]] > thresholds[node] else 1)
        total += values[node - len(splits)]
    torch.testing.assert_close(trees(X[7:8])[0], total)


@pytest.mark.parametrize("blocks", [None, [[0, 1]]])
def test_the_fast_path_follows_the_trees(fitted, blocks):
    X, model = fitted
    if blocks:
        X = X.clone()
        X[:, :2] = torch.eye(3)[torch.arange(N) % 3, :2]
    fast, slow = (cpf(model, X, delta=1, blocks=blocks, fast=fast) for fast in (True, False))
    torch.testing.assert_close(fast, slow)


def test_trees_are_copied_pickled_and_dropped(fitted):
    X, model = fitted
    for other in (SparseNet.copy_of(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(other.predict(X), model.predict(X))
    plain = SparseNet(6).double().fit(X, Continuous(X[:, 0] + X[:, 3].roll(1)), progress=False)
    other.load_state_dict(plain.state_dict())
    assert torch.equal(other.predict(X), plain.predict(X))


def test_a_checkpoint_with_trees_predicts_as_it_did():
    """It has format version 3. Never regenerate it."""
    assert torch.load(STORED / "SparseNet_v3.ckpt")["cpf_torch_format_version"] == 3
    model = SparseNet.load_from_checkpoint(STORED / "SparseNet_v3.ckpt")
    expected = json.loads((STORED / "predictions_v3.json").read_text())["SparseNet"]
    assert model.remainder.n_trees
    torch.testing.assert_close(model.predict(torch.eye(3)).float(), torch.tensor(expected))


def test_trees_on_cuda():
    X, signal, rng = stairs()
    outcome = outcome_of("continuous", signal, rng)
    expected = cpf(SparseModel(6).fit(X, outcome, progress=False), X, delta=1)
    with SimulatedCuda(deterministic=True, default=True):
        model = SparseModel(6).to("cuda").fit(X, outcome, progress=False)
        assert model.remainder.values.is_cuda
        torch.testing.assert_close(cpf(model, X, delta=1).cpu(), expected, rtol=0.05, atol=0.05)


def test_repeated_rows_gain_nothing_when_their_clusters_are_held_out():
    rng, cluster = np.random.default_rng(0), np.arange(N) // 12
    codes, noise = Binned(rng.normal(size=(4, N))[:, cluster]).codes, rng.normal(size=(1, N))[:, cluster]
    assert held_out_gain(codes, noise, None, cluster) < 2.5 < held_out_gain(codes, noise, None)
