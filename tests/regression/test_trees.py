"""The histogram trees, against scikit-learn's exact ones."""

import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor

from cpf_torch.regression.trees import N_BINS, Binned, grow, leaf_means


@pytest.mark.parametrize("weighted", [False, True])
def test_on_few_values_the_tree_is_scikit_learns(weighted):
    rng = np.random.default_rng(0)
    X = rng.integers(0, 30, (4, 600)).astype(float)
    Y = np.array([(X[0] > 12) * X[1] / 10, np.sin(X[2] / 4)]) + rng.normal(size=(2, 600))
    weights = rng.uniform(0.5, 2, 600) if weighted else None
    binned = Binned(X)
    tree, leaves = grow(binned.codes, Y, weights, 3, 0.1)
    fitted = leaf_means(leaves, tree.n_leaves, Y, weights)[:, leaves]
    peer = DecisionTreeRegressor(max_depth=3).fit(X.T, Y.T, weights)
    np.testing.assert_allclose(fitted.T, peer.predict(X.T))
    np.testing.assert_array_equal(tree.leaves(binned.codes), leaves)
    assert binned.threshold(tree.columns[0], tree.codes[0]) == peer.tree_.threshold[0]
    centred = fitted - np.average(Y, 1, weights)[:, None]
    assert tree.gains.sum() == pytest.approx((centred**2 * (weights if weighted else 1)).sum())


def test_bins_hold_about_equal_counts():
    counts = np.bincount(Binned(np.random.default_rng(0).lognormal(size=(1, 6400))).codes[0])
    assert len(counts) == N_BINS and np.ptp(counts) <= 2


def test_a_split_that_gains_too_little_is_not_made():
    rng = np.random.default_rng(0)
    tree, leaves = grow(Binned(rng.normal(size=(3, 200))).codes, rng.normal(size=(1, 200)), None, 2, 5, 30)
    assert not leaves.any() and not tree.gains.any()
