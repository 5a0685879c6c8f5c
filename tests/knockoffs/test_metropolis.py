from itertools import combinations, product

import numpy as np
import pytest
import torch
from scipy.stats import chi2

from cpf_torch import InputError
from cpf_torch.knockoffs import MetropolisSampler, diagnose
from cpf_torch.knockoffs.metropolis.decisions import decide
from cpf_torch.knockoffs.metropolis.plan import adjacency, make_plans

EDGES = [(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (4, 0)]  # a triangle, and a cycle that needs a chord
CHAIN = [(j, j + 1) for j in range(9)]


def tiny_terms(x):
    a, b, c, d, e = x.T
    return torch.stack([0.9 * a * b * c - 0.5 * a * b, 0.7 * c * d, -0.8 * d * e + 0.3 * d, a * e], 1)


def tiny_rows(N):
    states = torch.tensor([*product([0, 1], [0, 1], [0, 1, 2], [0, 1], [0, 1])]).double()
    probabilities = tiny_terms(states).sum(1).softmax(0).numpy()
    return states.numpy()[np.random.default_rng(0).choice(len(states), N, p=probabilities)]


def asymmetry(X, X_tilde, swapped):
    """The p-value of Bowker's test that each joint state is as frequent as its image under the swap."""
    joint, digits = np.hstack([X, X_tilde]).astype(int), 3 ** np.arange(10)
    order = np.arange(10)
    order[swapped], order[np.add(swapped, 5)] = np.add(swapped, 5), swapped
    state, image = joint @ digits, joint[:, order] @ digits
    lower, higher = (
        np.bincount(np.minimum(state, image)[side], minlength=3**10)
        for side in (state < image, state > image)
    )
    seen = lower + higher >= 10
    return chi2.sf(((lower - higher)[seen] ** 2 / (lower + higher)[seen]).sum(), seen.sum())


@pytest.mark.parametrize(
    ("density", "max_width"), [(tiny_terms, 6), (lambda x: tiny_terms(x).sum(1).numpy(), 6), (tiny_terms, 1)]
)
def test_the_joint_law_of_a_tiny_model_is_swap_invariant(density, max_width):
    X = tiny_rows(60_000)
    X_tilde = MetropolisSampler(density, EDGES, max_width=max_width).fit(X).draw(seed=0)
    assert (X_tilde != X).mean(0).min() > 0.05
    assert (
        min(asymmetry(X, X_tilde, swapped) for swapped in ([0], [1], [2], [3], [4], [0, 3], [1, 2, 4])) > 1e-3
    )


def test_that_check_fails_under_another_density():
    X = tiny_rows(60_000)
    X_tilde = MetropolisSampler(lambda x: 0.8 * tiny_terms(x), EDGES).fit(X).draw(seed=0)
    assert asymmetry(X, X_tilde, [0]) < 1e-6


def test_the_decisions_are_exactly_swap_invariant():
    """The probability of every start and every set of decisions, read off a grid of uniform numbers by bisection."""
    plan = make_plans(adjacency(EDGES, 5), [*range(5)], 6)[0]
    strengths = np.random.default_rng(0).normal(size=len(plan.cliques))

    def energy(state):
        return sum(s for s, clique in zip(strengths, plan.cliques, strict=True) if all(state[[*clique]]))

    def interaction(start, clique):
        parts = [part for size in range(len(clique) + 1) for part in combinations(clique, size)]
        return sum(
            (-1) ** (len(clique) - len(part)) * energy(start ^ np.isin(range(5), part)) for part in parts
        )

    states = np.array([*product([False, True], repeat=5)])
    joint = np.empty((32, 32))
    for row, start in enumerate(states):
        interactions = np.array([[interaction(start, clique)] * 32 for clique in plan.cliques])
        flips = (states ^ start)[:, plan.order].T
        joint[row] = np.exp(energy(start))
        for step in range(5):
            uniform, low = np.where(flips, -1.0, 2.0), np.zeros(32)  # these force the earlier decisions
            for power in range(1, 36):
                uniform[step] = low + 2.0**-power
                low += 2.0**-power * decide(plan, interactions, uniform)[step]
            joint[row] *= np.where(flips[step], low, 1 - low)
    joint = joint.reshape((2,) * 10) / joint.sum()
    for column in range(5):
        np.testing.assert_allclose(joint, joint.swapaxes(column, column + 5), atol=1e-9)


def chain_rows(innovations):
    for j in range(1, innovations.shape[1]):
        innovations[:, j] += 0.5 * innovations[:, j - 1]
    return innovations


def chain_terms(x):
    return -2 * torch.log1p(torch.cat([x[:, :1], x[:, 1:] - 0.5 * x[:, :-1]], 1) ** 2 / 3)


def test_a_heavy_tailed_chain_passes_the_diagnostic_with_or_without_terms():
    X, groups = chain_rows(np.random.default_rng(0).standard_t(3, (2000, 10))), [0, 1, -1, *range(2, 9)]
    X_tilde = MetropolisSampler(chain_terms, CHAIN).fit(X, None, groups).draw(seed=0)
    summed = MetropolisSampler(lambda x: chain_terms(x).sum(1), CHAIN).fit(X, None, groups).draw(seed=0)
    checks = diagnose(X, X_tilde, None, groups)
    assert np.array_equal(X_tilde, summed) and np.array_equal(X_tilde[:, 2], X[:, 2])
    assert not checks.failed and checks.correlation.median() < 0.75


def test_knockoffs_stay_in_range_and_have_the_right_margins():
    rng = np.random.default_rng(0)
    X = np.stack([rng.gamma(2, size=20_000), rng.beta(2, 2, 20_000), rng.poisson(2, 20_000)], 1)

    def density(x):
        a, b, k = x.T
        return a.log() - a + b.log() + (1 - b).log() + k * np.log(2) - torch.lgamma(k + 1)

    X_tilde = MetropolisSampler(density, []).fit(X).draw(seed=0)
    assert X_tilde.min() >= 0 and X_tilde[:, 1].max() < 1 and set(X_tilde[:, 2]) <= set(X[:, 2])
    np.testing.assert_allclose(X_tilde.mean(0), [2, 0.5, 2], rtol=0.02)
    np.testing.assert_allclose(X_tilde.var(0), [2, 0.05, 2], rtol=0.05)
    assert diagnose(X, X_tilde).correlation.max() < 0.3


@pytest.mark.parametrize(
    ("density", "graph", "groups", "message"),
    [
        (tiny_terms, EDGES[:-1], None, "graph does not fit"),
        (lambda x: tiny_terms(x).sum(1), EDGES[1:], None, "graph does not fit"),
        (tiny_terms, np.ones((4, 4)), None, "5 x 5 adjacency"),
        (tiny_terms, [(0, 5)], None, "from 0 to 4"),
        (lambda x: x.sum(), EDGES, None, "for each of 500 rows"),
        (lambda x: x[:, 0].log(), EDGES, None, "not finite at row"),
        (tiny_terms, EDGES, [0, 0, 1, 2, 3], "MetropolisSampler cannot take groups"),
    ],
)
def test_bad_input_is_named(density, graph, groups, message):
    with pytest.raises(InputError, match=message):
        MetropolisSampler(density, graph).fit(tiny_rows(500), None, groups).draw()


def test_a_hard_constraint_and_a_point_mass_are_refused():
    X = np.array([[0.0, 0], [0, 1], [1, 0]]).repeat(100, 0)
    with pytest.raises(InputError, match="rules out a combination"):
        MetropolisSampler(lambda x: (1 - x.prod(1)).log(), [(0, 1)]).fit(X).draw()
    with pytest.raises(InputError, match="point mass"):
        MetropolisSampler(lambda x: -x.square(), []).fit(
            np.random.default_rng(0).normal(size=(300, 2)).clip(0)
        )
