import numpy as np
import pytest
import torch
from scipy.stats import norm

from cpf_torch import Continuous, cpf
from cpf_torch.models import SparseNet
from cpf_torch.models.sparse.evidence import Evidence
from cpf_torch.models.sparse.posterior import Posterior
from cpf_torch.models.sparse.prior import SHAPES, Prior
from cpf_torch.statistics.kernel import mean_response


def signal(X):
    return X[:, 0] ** 2 + np.sin(2 * X[:, 1]) + X[:, 2] * X[:, 3] + X[:, 4]


@pytest.fixture
def X():
    X = np.random.default_rng(0).normal(size=(1200, 60))
    X[:, 4] = 2.0 * (X[:, 4] > 0)
    return X


def test_it_finds_curves_and_products_and_its_fast_path_is_exact(X, make_outcome):
    model = SparseNet(60).double().fit(X, make_outcome(signal(X) - 2))
    U = cpf(model, X, n=30)
    assert set(U.topk(5).indices.tolist()) == {0, 1, 2, 3, 4}
    torch.testing.assert_close(U, cpf(model, X, n=30, fast=False), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(("block", "adds_up"), [([0, 2, 4], True), ([2, 3], False)])
def test_the_fast_path_sets_a_whole_block_exactly(X, block, adds_up):
    model = (
        SparseNet(60).double().fit(X, Continuous(signal(X) + np.random.default_rng(1).normal(size=len(X))))
    )
    assert model.adds_up(torch.tensor([block])) == adds_up
    rows, values = X[:20], X[20:23, block]
    for setting, found in zip(values, mean_response(model, rows, block, values), strict=True):
        changed = rows.copy()
        changed[:, block] = setting
        torch.testing.assert_close(found, model.predict(changed).mean(0))


def test_it_recovers_the_function_in_the_outcomes_units(X):
    y = 100 + 10 * signal(X) + np.random.default_rng(1).standard_t(2, len(X))
    model = SparseNet(60).fit(5 * X[:1000] + 3, Continuous(y[:1000]))
    error = model.predict(5 * X[1000:] + 3)[:, 0].numpy() - 100 - 10 * signal(X[1000:])
    assert np.median(np.abs(error)) < 0.5


def test_levels_of_one_category_get_no_product():
    rng = np.random.default_rng(0)
    X = np.eye(8)[rng.integers(8, size=1500)]
    model = SparseNet(8).fit(X, Continuous(3 * X[:, :3] @ [1, -1, 1] + rng.normal(size=1500)))
    assert not len(model.factors)
    np.testing.assert_allclose(cpf(model, X)[:3], 900, rtol=0.2)


def test_bayes_factors_equal_the_normal_marginal_likelihood():
    generator = torch.Generator().manual_seed(0)
    B, y = torch.randn(30, 3, generator=generator).double(), torch.randn(30, generator=generator).double()
    spreads, identity = torch.tensor([[1.0, 0.5, 0]]).double(), torch.eye(30).double()
    evidence = Evidence(
        (B.T @ B)[None, None], torch.eye(3).double()[None], spreads, torch.tensor([2.0]).double()
    )
    prior = 2 * spreads[0] ** 2 / 1.25
    with_term, without = (
        torch.distributions.MultivariateNormal(0 * y, covariance).log_prob(y)
        for covariance in (identity + B * prior @ B.T, identity)
    )
    rotated = evidence.rotate((y @ B)[None])
    assert evidence.log_bayes_factors(rotated).item() == pytest.approx(float(with_term - without))
    mean = prior * (B.T @ torch.linalg.solve(identity + B * prior @ B.T, y))
    torch.testing.assert_close(evidence.posterior_mean(rotated, torch.ones(1, 1, 1))[0], mean)


def linear_posterior(information, z_scores):
    """Terms of one coefficient each, under a standard normal prior."""
    ones = torch.ones(len(z_scores), 1, 1).double()
    evidence = Evidence(information.diagonal().view(1, -1, 1, 1), ones, ones[0], ones[0, 0])
    score = torch.tensor([z_scores]).double() * information.diagonal().sqrt()
    return Posterior(0 * score[None], score, information[None], [evidence]), score[0]


def test_faint_effects_of_independent_terms_equal_the_spike_and_slab_posterior():
    posterior, score = linear_posterior(9 * torch.eye(4).double(), [0.0, 1.0, -2.0, 3.0])
    (probability,) = posterior.update_faint([torch.full((4, 1, 1), np.log(0.25)).double()])
    slab, spike = (norm.pdf(score / 9, scale=np.sqrt(prior + 1 / 9)) for prior in (1, 0))
    expected = 0.25 * slab / (0.25 * slab + spike)
    np.testing.assert_allclose(probability.flatten(), expected, rtol=1e-6)
    np.testing.assert_allclose(posterior.effects.sum(0)[0], expected * score.numpy() / 10, rtol=1e-6)


@pytest.mark.parametrize("update", ["update_clear", "update_faint"])
def test_copies_of_a_term_share_one_effect(update):
    posterior, score = linear_posterior(torch.full((2, 2), 99.0).double(), [10.0, 10.0])
    (probability,) = getattr(posterior, update)([torch.full((2, 1, 1), -3.0).double()])
    np.testing.assert_allclose(probability.flatten(), 0.5)
    np.testing.assert_allclose(posterior.effects.sum(0)[0], score / 100 / 2)


def test_a_strong_effect_does_not_hide_a_faint_one_in_a_correlated_term():
    information, effects = (
        1000 * torch.tensor([[1, 0.9], [0.9, 1]]).double(),
        torch.tensor([1, -0.3]).double(),
    )
    posterior, _ = linear_posterior(information, (information @ effects / 1000**0.5).tolist())
    for _ in range(60):
        posterior.update_faint([torch.zeros(2, 1, 1).double()])
        posterior.update_clear([torch.full((2, 1, 1), -5.0).double()])
    np.testing.assert_allclose(posterior.effects.sum(0)[0], effects, atol=0.02)


@pytest.mark.parametrize(("odds", "commonest"), [(1.0, "line"), (1e4, "wavy")])
def test_the_prior_learns_a_shape_from_sure_effects_and_not_from_doubtful_ones(odds, commonest):
    prior, clear, faint = Prior(torch.zeros(1, 500)), torch.zeros(25, 5, 6), torch.zeros(25, 5, 6)
    clear[:3, list(SHAPES).index("line"), 0], faint[3:, list(SHAPES).index("wavy"), 0] = 1, odds
    prior.learn([clear], [faint])
    assert list(SHAPES)[prior.curves.logsumexp(1).argmax()] == commonest


def test_its_fast_path_reads_nothing_back(X):
    model = SparseNet(60).fit(X, Continuous(signal(X))).to("meta")
    rows, columns = torch.empty(7, 60, device="meta"), torch.empty(3, dtype=torch.long, device="meta")
    assert model.vary(rows, columns, torch.empty(3, 10, device="meta")).shape == (3, 10, 7, 1)
