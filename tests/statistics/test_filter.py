import math

import numpy as np
import pytest
import torch

from cpf_torch import InputError, knockoff_threshold
from cpf_torch.statistics.filter import e_bh, e_values, lowest_targets


def brute_force(W, fdr, offset):
    passing = [
        t for t in np.abs(W) if t and (offset + (-t >= W).sum()) / max(1, (t <= W).sum()) <= fdr + 1e-12
    ]
    return min(passing, default=math.inf)


@pytest.mark.parametrize("offset", [0, 1])
def test_threshold_equals_a_brute_force_search_with_ties_and_zeros(offset):
    rng = np.random.default_rng(0)
    cases = [np.round(rng.normal(rng.uniform(0, 3), 2, rng.integers(1, 40))) for _ in range(200)]
    for W in [*cases, -np.arange(1.0, 9), np.zeros(7), np.ones(5), np.ones(4)]:
        for fdr in (0.1, 0.2, 0.5):
            threshold = knockoff_threshold(W, fdr, offset)
            assert threshold == brute_force(W, fdr, offset)
            assert threshold > 0


def test_the_lowest_target_is_where_a_feature_enters():
    W = np.round(np.random.default_rng(1).normal(2, 2, 60))
    lowest = lowest_targets(torch.tensor(W), 1).numpy()
    for fdr in np.arange(0.01, 1, 0.01):
        assert ((lowest <= fdr + 1e-12) == (brute_force(W, fdr, 1) <= W)).all()


def test_null_e_values_sum_to_at_most_their_count_on_average():
    generator = torch.Generator().manual_seed(0)
    W = torch.cat([torch.full((3000, 12), 2.0), torch.randn(3000, 28, generator=generator)], 1)
    sums = torch.stack([e_values(draw[None], 0.2, 1)[12:].sum() for draw in W])
    assert 10 < sums.mean() <= 40 + 3 * sums.std() / len(sums) ** 0.5


def test_e_bh_takes_the_largest_passing_count():
    assert e_bh(torch.tensor([9.0, 30, 0, 9, 1]), 0.2).tolist() == [True, True, False, True, False]
    assert not e_bh(torch.tensor([24.0, 0, 0, 0, 0]), 0.2).any()


@pytest.mark.parametrize(
    ("W", "options", "message"),
    [
        ([1, math.nan], {}, "NaN"),
        ([1], {"fdr": 20}, "fdr"),
        ([1], {"fdr": 0}, "fdr"),
        ([1], {"offset": 2}, "offset"),
    ],
)
def test_bad_input_is_named(W, options, message):
    with pytest.raises(InputError, match=message):
        knockoff_threshold(W, **options)
