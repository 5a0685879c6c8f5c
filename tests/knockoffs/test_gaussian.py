import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from cpf_torch import InputError
from cpf_torch.knockoffs import GaussianSampler, solve_s
from cpf_torch.knockoffs.s_matrix import SOLVERS
from cpf_torch.simulation.simulate import ar_features


def ar(p, rho):
    return rho ** (torch.arange(p) - torch.arange(p)[:, None]).abs().double()


def draw(sampler, X, groups=None):
    return sampler.fit(X, None, groups).draw(torch.Generator().manual_seed(0))


@pytest.mark.parametrize("method", ["maxent", "mvr", "sdp"])
def test_solvers_reach_the_optimum_of_a_general_optimiser(method):
    C = np.corrcoef(ar_features(15, 5, 0.7, np.random.default_rng(0)).T)

    def spectrum(s):
        return np.concatenate([np.linalg.eigvalsh(2 * C - np.diag(s)), s])

    loss = {
        "maxent": lambda s: -np.log(spectrum(s).clip(1e-12)).sum(),
        "mvr": lambda s: np.log((1 / spectrum(s).clip(1e-12)).sum()),
        "sdp": lambda s: -s.sum(),
    }[method]
    feasible = {"type": "ineq", "fun": lambda s: spectrum(s) - 1e-9}
    peer = minimize(
        loss, np.full(5, 0.02), method="SLSQP", bounds=[(1e-9, 1)] * 5, constraints=feasible, tol=1e-10
    )
    ours = solve_s(torch.tensor(C), method).diagonal().numpy()
    assert spectrum(ours).min() >= 0
    assert loss(ours) == pytest.approx(peer.fun, rel=1e-3)


def test_equicorrelated_has_its_closed_form():
    C = torch.full((4, 4), 0.8).double().fill_diagonal_(1)
    torch.testing.assert_close(
        solve_s(C, "equicorrelated").diagonal(), torch.full((4,), 0.4).double(), atol=1e-5, rtol=0
    )


def test_the_block_approximation_is_feasible_and_near_the_whole():
    C = ar(520, 0.5)
    blocks, whole = solve_s(C, "asdp"), solve_s(C, "sdp")
    assert torch.linalg.eigvalsh(2 * C - blocks)[0] > -1e-8
    assert blocks.trace() > 0.9 * whole.trace()


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize("groups", [None, [0, 0, 0, 1, 2, -1]])
def test_the_joint_covariance_is_that_of_knockoffs(method, groups):
    C, groups = ar(6, 0.6), groups and torch.tensor(groups)
    X = 3 * torch.tensor(ar_features(40_000, 6, 0.6, np.random.default_rng(0))) + 5
    S = solve_s(C, method, groups)
    expected = torch.cat([torch.cat([C, C - S], 1), torch.cat([C - S, C], 1)])
    for sampler in (GaussianSampler(9 * C, torch.full((6,), 5.0), method), GaussianSampler(method=method)):
        joint = torch.cat([X, draw(sampler, X, groups)], 1)
        torch.testing.assert_close(joint.T.cov() / 9, expected, atol=0.05, rtol=0)
        torch.testing.assert_close(joint.mean(0), torch.full((12,), 5.0).double(), atol=0.06, rtol=0)
    if groups is not None:
        assert (S[:3, 3:] == 0).all() and S[5].abs().max() == 0


def test_more_columns_than_rows_keeps_the_neighbours_correlation():
    X = torch.tensor(ar_features(150, 400, 0.6, np.random.default_rng(0)))
    X_tilde = draw(GaussianSampler(), X)
    assert (X[:, 1:] * X_tilde[:, :-1]).mean() == pytest.approx(0.6, abs=0.04)
    assert (X_tilde[:, 1:] * X_tilde[:, :-1]).mean() == pytest.approx(0.6, abs=0.04)
    assert (X * X_tilde).mean() < 0.75


def test_columns_that_others_determine_get_copies_unless_grouped():
    X = torch.tensor(np.random.default_rng(0).normal(size=(400, 5)))
    X[:, 2] = X[:, 0] + X[:, 1]
    X_tilde = draw(GaussianSampler(), X)
    assert torch.equal(X_tilde[:, :3], X[:, :3]) and not torch.allclose(X_tilde[:, 3], X[:, 3])
    grouped = draw(GaussianSampler(), X, torch.tensor([0, 0, 0, 1, 2]))
    torch.testing.assert_close(grouped[:, 2], grouped[:, 0] + grouped[:, 1], atol=1e-3, rtol=0)
    assert (grouped[:, 0] * X[:, 0]).mean().abs() < 0.3


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        ([[1, 2], [2, 1]], "positive semidefinite"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        (np.eye(3), "3 columns"),
    ],
)
def test_a_bad_covariance_is_named(covariance, message):
    with pytest.raises(InputError, match=message):
        GaussianSampler(covariance).fit(torch.tensor([[0.0, 1], [1, 3], [2, 2]]))


def test_a_fitted_sampler_as_pickled_by_release_0_3_draws_the_same():
    fitted = GaussianSampler().fit(np.random.default_rng(0).normal(size=(50, 3)))
    expected = fitted.draw(1)
    fitted.design = vars(fitted).pop("expanded")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).draw(1), expected)
