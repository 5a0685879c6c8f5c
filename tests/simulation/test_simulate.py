import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from sksurv.nonparametric import cumulative_incidence_competing_risks, kaplan_meier_estimator

from cpf_torch.errors import InputError
from cpf_torch.simulation.simulate import ARMS, ar_features, draw_cox, draw_fine_gray, simulate

N = 20000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("correlation", [0.0, 0.2, -0.7])
def test_features_have_the_autoregressive_covariance(rng, correlation):
    lags = abs(np.subtract.outer(range(6), range(6)))
    np.testing.assert_allclose(np.cov(ar_features(N, 6, correlation, rng).T), correlation**lags, atol=0.04)


@pytest.mark.parametrize("signal", [-1.0, 0.5])
def test_survival_and_censoring_match_their_closed_forms(rng, signal):
    y = draw_cox(np.full(N, signal), rng, censoring_rate=0.1)
    times, survival = kaplan_meier_estimator(y.event.numpy() == 1, y.time.numpy())
    np.testing.assert_allclose(survival, np.exp(-times * np.exp(signal)), atol=0.015)
    assert (y.event.numpy() == 0).mean() == pytest.approx(0.1 / (0.1 + np.exp(signal)), abs=0.01)


@pytest.mark.parametrize("signal", [-1.0, 0.0, 1.5])
def test_cumulative_incidences_match_their_closed_forms(rng, signal):
    y = draw_fine_gray(np.full(N, signal), rng)
    times, (_, first, second) = cumulative_incidence_competing_risks(y.event.numpy(), y.time.numpy())
    early, exponential = times < 2, 1 - np.exp(-times)
    expected = 1 - (1 - exponential / 2) ** np.exp(signal), 0.5 ** np.exp(signal) * exponential
    np.testing.assert_allclose(first[early], expected[0][early], atol=0.015)
    np.testing.assert_allclose(second[early], expected[1][early], atol=0.015)


def test_times_near_zero_keep_their_distribution(rng):
    y = draw_fine_gray(np.full(N, 45.0), rng, censoring_rate=0)
    assert stats.kstest(y.time.numpy() * np.exp(45) / 2, "expon").pvalue > 0.01


@pytest.mark.parametrize("arm", ARMS)
def test_signals_are_the_papers(arm):
    data = simulate(arm, 500, 30)
    L, Q = data.X[:, data.truth].sum(1), (data.X[:, data.truth] ** 2).sum(1)
    signals = [3 * L + 100, Q, L, stats.zscore(Q), L / 2, Q / 2, L, Q - 10]
    assert len(set(data.truth)) == 10
    np.testing.assert_allclose(data.signal, dict(zip(ARMS, signals, strict=True))[arm])


@pytest.mark.parametrize(
    ("arm", "noise", "expected"),
    [("continuous_linear", None, 1), ("continuous_nonlinear", None, 0), ("continuous_nonlinear", 2, 2)],
)
def test_noise(arm, noise, expected):
    data = simulate(arm, N, 10, noise=noise)
    assert (data.y.targets[0].numpy() - data.signal).std() == pytest.approx(expected, rel=0.02)


def test_binary_outcomes_follow_the_logistic():
    data = simulate("binary_linear", N, 10)
    for rows in np.array_split(data.signal.argsort(), 5):
        share = data.y.targets[0].numpy()[rows].mean()
        assert share == pytest.approx(expit(data.signal[rows]).mean(), abs=0.025)


def test_arms_share_features_at_a_seed_and_seeds_differ():
    first, second = simulate("continuous_linear", 50, 40, seed=3), simulate("binary_linear", 50, 40, seed=3)
    other = simulate("binary_linear", 50, 40, seed=4)
    assert np.array_equal(first.X, second.X) and first.truth == second.truth
    assert not np.isin(other.X, second.X).any() and other.truth != second.truth
    assert not np.isin(first.X, np.random.default_rng(3).standard_normal(5000)).any()


@pytest.mark.parametrize(
    "bad",
    [
        {"arm": "cox"},
        {"n_samples": 1e3},
        {"n_samples": 10**9},
        {"n_true": 251},
        {"correlation": 1},
        {"strength": float("nan")},
        {"noise": 1.0},
        {"seed": -1},
    ],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        simulate(**{"arm": "cox_linear", **bad})
