import math

import numpy as np
import pytest
import torch

from cpf_torch.knockoffs.partners import choose_partners, unit_rows
from cpf_torch.knockoffs.ridge import FLOAT32_PENALTY, GrowingRidge


def literal_forward_selection(candidates, targets, searched):
    chosen, N = [], targets.shape[1]
    while True:
        projection = np.linalg.pinv(candidates[chosen]) @ candidates[chosen]
        left, wanted = candidates - candidates @ projection, targets - targets @ projection
        partial = np.corrcoef(left + 1e-300, wanted)[: len(left), len(left) :] ** 2
        partial[chosen] = 0
        if -N * math.log1p(-partial.max()) < 1.5 * math.log(searched) + 2:
            return chosen
        chosen.append(int(partial.max(1).argmax()))


@pytest.mark.parametrize("count", [1, 3])
def test_forward_selection_equals_a_literal_loop(count):
    rng = np.random.default_rng(count)
    X = rng.normal(size=(30, 300)) + rng.normal(size=300)
    Y = rng.normal(size=(count, 6)) @ X[:6] + 2 * rng.normal(size=(count, 300))
    candidates, targets = (unit_rows(torch.tensor(rows)).numpy() for rows in (X, Y))
    expected = literal_forward_selection(candidates, targets, 30)
    assert len(expected) > 2 and choose_partners(candidates, targets, 30) == expected


def test_a_duplicate_of_a_partner_is_not_chosen():
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    rows = unit_rows(torch.tensor(np.stack([x, x, noise, x])))
    assert choose_partners(rows[:3], rows[3:], 3) == [0]


@pytest.mark.parametrize("N", [30, 200])
def test_the_ridge_is_exact_across_its_deferred_updates(N):
    columns = unit_rows(torch.tensor(np.random.default_rng(0).normal(size=(70, N))))
    model = GrowingRidge(columns[:10], 70, 0.3)
    for column in columns[10:]:
        model.append(column)
    others, penalty = columns[1:], torch.full((69,), 0.3).double()
    penalty[[2, 66]] = 0
    fitted = torch.linalg.solve(others @ others.T + penalty.diag(), others @ columns[0]) @ others
    torch.testing.assert_close(model.residuals(np.array([0]), np.array([3, 67]))[0], columns[0] - fitted)


def test_the_ridge_stays_accurate_in_float32_on_a_wide_table():
    rng = np.random.default_rng(0)
    columns = unit_rows(
        torch.tensor(rng.normal(size=(2000, 5)) @ rng.normal(size=(5, 130)) + rng.normal(size=(2000, 130)))
    )
    model = GrowingRidge(columns[:1000], 2000, FLOAT32_PENALTY)
    for column in columns[1000:]:
        model.append(column)
    others, penalty = columns[1:], torch.full((1999,), FLOAT32_PENALTY).double()
    penalty[[2, 1500]] = 0
    exact = columns[0] - torch.linalg.solve(others @ others.T + penalty.diag(), others @ columns[0]) @ others
    assert model.inverse.dtype == np.float32
    assert (model.residuals(np.array([0]), np.array([3, 1501]))[0] - exact).norm() < 2e-3 * exact.norm()
