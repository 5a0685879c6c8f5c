"""Columns that tell about a missing value must not be favoured over their knockoffs."""

import numpy as np
import pytest
import torch

from cpf_torch.knockoffs.missing import blank, complete

N, NULLS = 3000, 30


def copied_columns(X, levels, share, rng, clusters=None):
    """Those whose knockoffs become copies where column 0 is missing; the completed table; and the gaps."""
    missing = torch.zeros(X.shape, dtype=torch.bool)
    missing[:, 0] = torch.from_numpy(rng.random(N) < share)
    X = complete(torch.tensor(X).masked_fill(missing, torch.nan), levels, torch.Generator().manual_seed(0))
    first, second = blank(X, X.roll(1, 0), missing, levels, torch.arange(X.shape[1]), clusters)
    return (first == second)[missing[:, 0]].all(0).nonzero()[:, 0].tolist(), X, missing[:, 0]


@pytest.mark.parametrize(("n_levels", "share"), [(0, 0.4), (4, 0.2)])
@pytest.mark.parametrize("are_linked", [False, True])
def test_a_crowd_of_weak_correlates_is_copied_and_kept_in_the_filling(n_levels, share, are_linked):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, NULLS + 4))
    if are_linked:
        X[:, : NULLS + 1] += 0.5 * rng.normal(size=(N, 1))
    else:
        X[:, 1 : NULLS + 1] += 0.2 * X[:, :1]
    if n_levels:
        X[:, 0] = np.digitize(X[:, 0], [-0.7, 0, 0.7])
    copied, X, gaps = copied_columns(X, [n_levels] + [0] * (NULLS + 3), share, rng)
    assert copied == list(range(NULLS + 1))
    pair = torch.stack([X[:, 0], X[:, 1 : NULLS + 1].sum(1)])
    assert abs(pair[:, gaps].corrcoef() - pair[:, ~gaps].corrcoef())[0, 1] < 0.08


def test_in_a_chain_only_the_neighbour_is_copied():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 12))
    for j in range(1, 12):
        X[:, j] += 0.8 * X[:, j - 1]
    assert copied_columns(X, [0] * 12, 0.2, rng)[0] == [0, 1]


def test_chance_correlations_between_clusters_seldom_make_stand_ins():
    rng, clusters, counts = np.random.default_rng(0), torch.arange(N) // 10, []
    for _ in range(5):
        X = rng.normal(size=(N // 10, 1 + NULLS))[clusters] + 0.3 * rng.normal(size=(N, 1 + NULLS))
        counts.append(len(copied_columns(X, [0] * (1 + NULLS), 0.3, rng, clusters)[0]) - 1)
    assert np.mean(counts) < NULLS / 10


def test_a_true_correlation_counts_however_few_the_clusters():
    rng, clusters = np.random.default_rng(0), torch.arange(N) // 300
    X = 0.3 * rng.normal(size=(10, 12))[clusters] + rng.normal(size=(N, 12))
    X[:, 1:6] += 0.25 * X[:, :1]
    assert copied_columns(X, [0] * 12, 0.3, rng, clusters)[0] == [0, 1, 2, 3, 4, 5]
