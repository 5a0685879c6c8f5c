import math

import numpy as np
import pytest
import torch
from scipy.stats import false_discovery_control, norm

from cpf_torch import knockoff_filter
from cpf_torch.statistics.combined import RESERVE, CombinedFilter
from cpf_torch.statistics.filter import e_bh, e_values


def combined(W, p_values, fdr, offset=1):
    draws = torch.from_numpy(np.atleast_2d(W).astype(float))
    return CombinedFilter(draws, torch.tensor(p_values, dtype=torch.float64), offset).selected(fdr).numpy()


def evidence(seed, draws=1, count=24):
    """W with ties and zeros, and p-values that follow them loosely."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=count) + 3 * (np.arange(count) < rng.integers(count * 2 // 3))
    W = (np.abs(z) - np.abs(rng.normal(size=(draws, count)))).round(1)
    return W, 2 * norm.sf(np.abs(z + 0.7 * rng.normal(size=count)))


def extended(listed, spent, p_values, fdr):
    levels = np.maximum(fdr - spent, RESERVE * fdr) / len(spent)
    lists = ((r, listed | (p_values <= r * levels)) for r in range(len(spent), -1, -1))
    return next(members for r, members in lists if members.sum() >= r)


@pytest.mark.parametrize(("fdr", "offset"), [(0.1, 1), (0.2, 1), (0.5, 1), (0.2, 0)])
def test_one_draw_equals_the_literal_loop(fdr, offset):
    for seed in range(25):
        (W,), p_values = evidence(seed)
        listed, spent = knockoff_filter(W, fdr, offset).numpy(), np.zeros(len(W))
        for j in np.flatnonzero(~listed):
            others = np.delete(W, j)
            for value in [*-others[others < 0], 1e9]:
                members = knockoff_filter(np.append(others, value), fdr, offset)
                spent[j] += 1 / (int(members.sum()) + (1 - offset) / fdr) if members[-1] else 0
        np.testing.assert_array_equal(
            combined(W, p_values, fdr, offset), extended(listed, spent, p_values, fdr)
        )


@pytest.mark.parametrize("fdr", [0.2, 0.5])
def test_several_draws_equal_the_literal_loop(fdr):
    for seed in range(15):
        W, p_values = evidence(seed, draws=3)
        own, mirrored, top = np.zeros((3, W.shape[1]))
        for draw in W:
            for t in np.unique(np.abs(draw[draw != 0])):
                positives, false = (draw >= t).sum(), 1 + (draw <= -t).sum()
                if false <= positives * fdr / 2 + 1e-9 or positives < 2 / fdr:
                    size = len(draw) / false / len(W)
                    own, mirrored, top = own + size * (draw >= t), mirrored + size * (draw <= -t), top + size
                    break
        listed, spent = e_bh(torch.from_numpy(own), fdr).numpy(), np.zeros(len(own))
        for j in np.flatnonzero(~listed):
            for value in [*np.delete(mirrored, j), top[0]]:
                members = e_bh(torch.from_numpy(np.append(np.delete(own, j), value)), fdr)
                spent[j] += 1 / int(members.sum()) if members[-1] else 0
        np.testing.assert_array_equal(combined(W, p_values, fdr), extended(listed, spent, p_values, fdr))
        assert combined(W, p_values, fdr)[e_bh(e_values(torch.from_numpy(W), fdr, 1), fdr).numpy()].all()


@pytest.mark.parametrize("draws", [1, 3])
def test_where_the_knockoffs_cannot_reach_their_floor_it_is_benjamini_and_hochbergs_list(draws):
    for seed in range(20):
        W, p_values = evidence(seed, draws, count=15)
        np.testing.assert_array_equal(combined(W, p_values, 0.05), false_discovery_control(p_values) <= 0.05)


@pytest.mark.parametrize("draws", [1, 3])
def test_statistics_that_are_all_zero_spend_nothing(draws):
    assert combined(np.zeros((draws, 3)), [0.06, 0.5, math.nan], 0.2).tolist() == [True, False, False]


def test_an_overwhelming_p_value_counts_beside_a_list_that_spends_everything():
    selected = combined([9, 8, 7, 6, -1, -0.5, -0.2], [1, 1, 1, 1, 1e-20, 0.01, math.nan], 0.2)
    assert selected.tolist() == [False] * 4 + [True, False, False]


@pytest.mark.parametrize("draws", [1, 2])
def test_a_hundred_thousand_features_need_nothing_quadratic(draws):
    rng = np.random.default_rng(0)
    W, p_values = rng.normal(size=(draws, 100_000)), rng.random(100_000)
    W[:, :20], p_values[20:23] = 50, 1e-12
    selected = combined(W, p_values, 0.1)
    assert selected[:23].all() and selected.sum() < 30
