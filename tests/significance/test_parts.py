"""The parts of the tests, each against a literal computation or a closed form."""

import numpy as np
import pytest
import torch
from scipy import stats

from cpf_torch.significance.hierarchy import LENT_SHARE, Node, significant_groups_and_sets
from cpf_torch.significance.inputs import make_inputs
from cpf_torch.significance.projection import Projection, SharedBasis
from cpf_torch.significance.tails import best_of, cauchy_combination, chi_square_tail, saddlepoint_square


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("stratified", [False, True])
def test_the_projection_equals_least_squares_without_the_own_columns(weighted, stratified):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(8, 60))
    columns[5] = columns[0] + columns[1]  # a total, so leaving out one of the three frees nothing
    columns[6] = columns[2]  # one input's line, twice
    holds = np.array([[-1, -1, k] for k in (0, 1, 2, 3, 4, 5, 2)] + [[-1, 3, 4]])
    own, local, tested = (
        np.array([[0], [2], [3], [9]]),
        rng.normal(size=(4, 2, 60)),
        rng.normal(size=(4, 3, 60)),
    )
    local[1, 1] = 0  # padding
    roots, strata = rng.uniform(0.5, 2, 60) if weighted else np.ones(60), np.arange(60) % 7
    shared = SharedBasis(
        torch.tensor(columns),
        holds,
        torch.tensor(roots) if weighted else None,
        torch.tensor(strata) if stratified else None,
    )
    projection = Projection(shared, own, torch.tensor(local * roots))
    left = projection(torch.tensor(tested * roots))
    for place, (j,) in enumerate(own):
        indicators = np.eye(7)[strata].T[: 7 * stratified]
        basis = (np.vstack([columns[(holds != j).all(1)], local[place], indicators]) * roots).T
        hat = basis @ np.linalg.pinv(basis)
        np.testing.assert_allclose(left[place], tested[place] * roots @ (np.eye(60) - hat), atol=1e-4)
        np.testing.assert_allclose(projection.leverage[place], hat.diagonal(), atol=1e-4)


def test_a_normal_sum_keeps_its_square():
    z = double(0.5, 3, 8)
    np.testing.assert_allclose(saddlepoint_square(z, 0 * z, 0 * z), z.square(), rtol=1e-4)


@pytest.mark.parametrize(("mean", "count"), [(0.2, 4), (1, 7), (5, 18)])
def test_a_poisson_count_gets_its_deviance(mean, count):
    z = double((count - mean) / mean**0.5)
    deviance = 2 * (count * np.log(count / mean) - count + mean)
    assert saddlepoint_square(z, double(mean**-0.5), double(1 / mean)).item() == pytest.approx(deviance)


def test_the_saddlepoint_follows_a_skewed_shuffle_where_the_normal_tail_fails():
    """Five of a level's 10 rows have the event, which 40 of 800 rows have."""
    exact = stats.hypergeom(800, 40, 10)
    z = (5 - exact.mean()) / exact.std()
    level, event = stats.bernoulli(10 / 800).stats("sk"), stats.bernoulli(40 / 800).stats("sk")
    square = saddlepoint_square(
        double(z), double(level[0] * event[0] / 800**0.5), double(level[1] * event[1] / 800)
    )
    assert 0.5 < chi_square_tail(square, double(1)).item() / exact.sf(4) < 2
    assert 2 * stats.norm.sf(z) < exact.sf(4) / 10_000


def test_the_cauchy_combination_follows_its_formula_and_skips_nan():
    p, weights = np.array([0.3, 0.01, 0.7]), np.array([0.5, 0.2, 0.3])
    expected = stats.cauchy.sf(weights @ stats.cauchy.isf(p))
    assert cauchy_combination(double(*p, np.nan), double(*weights, 5)).item() == pytest.approx(expected)


def test_a_tiny_p_value_survives_beside_one_of_1():
    assert cauchy_combination(double(1e-200, 1), double(1, 1)).item() == pytest.approx(2e-200, abs=0)
    assert best_of(double(1e-200), 50).item() == pytest.approx(5e-199, abs=0)


def test_a_gap_gets_the_regression_of_its_row():
    rng = np.random.default_rng(0)
    X = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 5000)
    missing = np.column_stack([np.arange(5000) < 1000, np.zeros(5000, bool)])
    z = make_inputs(torch.tensor(X), torch.tensor(missing), [0, 0], torch.arange(2)).z
    np.testing.assert_allclose(z[0, :1000], 0.8 * z[1, :1000], rtol=0.03)


def decide(p_values, set_p_values):
    """Ten groups, of which the first four form the clusters {0, 1} and {2, 3} under one root."""
    pairs = [Node([a, a + 1], [Node([a]), Node([a + 1])]) for a in (0, 2)]
    p_values = np.array([p_values.get(group, 0.5) for group in range(10)])

    def test(sets):
        return np.array([set_p_values.get(tuple(groups), 0.5) for groups in sets])

    significant, sets = significant_groups_and_sets(p_values, [Node([0, 1, 2, 3], pairs)], test, 0.05)
    return significant, list(sets)


ROOT = (0, 1, 2, 3)


@pytest.mark.parametrize(
    ("p_values", "set_p_values", "expected"),
    [
        ({9: 0.0049}, {}, ([9], [])),
        ({9: 0.0051}, {}, ([], [])),
        ({8: 1e-9, 9: 0.0055}, {}, ([8, 9], [])),  # Holm's step
        ({0: 0.0049}, {}, ([], [])),  # it lent part of its share
        ({0: 0.0049 * (1 - LENT_SHARE)}, {}, ([0], [])),  # though no cluster above it is significant
        ({}, {ROOT: 0.019 * LENT_SHARE}, ([], [ROOT])),
        ({}, {ROOT: 0.021 * LENT_SHARE, (0, 1): 1e-9}, ([], [])),
        ({}, {ROOT: 1e-9, (0, 1): 1e-9}, ([], [(0, 1)])),
        ({0: 1e-9}, {(0, 1): 1e-9, (2, 3): 1e-9}, ([0], [(2, 3)])),
        (dict.fromkeys(ROOT, np.nan), {ROOT: 0.019}, ([], [ROOT])),  # untestable members lend all
    ],
)
def test_alpha_is_shared_between_singles_and_sets(p_values, set_p_values, expected):
    assert decide(p_values, set_p_values) == expected
