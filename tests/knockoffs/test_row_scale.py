import numpy as np
import pytest
import torch
from sklearn.datasets import load_breast_cancer

from cpf_torch.knockoffs import GaussianSampler, SequentialSampler, diagnose
from cpf_torch.knockoffs.auto import make_sampler
from cpf_torch.knockoffs.row_scale import find_row_scale
from cpf_torch.regression.columns import normal_scores
from cpf_torch.simulation.simulate import ar_features


def t_rows(N=600, p=40, seed=0):
    """A multivariate t on 3 degrees of freedom, and its rows' scales."""
    rng = np.random.default_rng(seed)
    scale = np.sqrt(3 / rng.chisquare(3, N))
    return ar_features(N, p, 0.5, rng) * scale[:, None], scale


def scores_of(X):
    return normal_scores(torch.tensor(X)).numpy().T


def test_the_scale_is_recovered_from_ranks_alone():
    X, scale = t_rows()
    found = np.log(find_row_scale(scores_of(X)).scale)
    assert np.corrcoef(found, np.log(scale))[0, 1] > 0.9
    assert found.std() == pytest.approx(np.log(scale).std(), rel=0.12)


@pytest.mark.parametrize(("N", "p"), [(60, 8), (600, 40), (100, 300)])
def test_gaussian_rows_have_no_scale_even_with_a_strong_factor(N, p):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        assert find_row_scale(scores_of(ar_features(N, p, 0.5, rng) + rng.normal(size=(N, 1)))) is None


@pytest.mark.parametrize(
    ("change", "name"),
    [(lambda X: 5 + 2 * X, "elliptical"), (lambda X: np.where(X > 0, X, np.tanh(X)), "sequential")],
)
def test_knockoffs_mark_the_extreme_rows_as_well_as_the_originals_do(change, name):
    X = t_rows()[0]
    fitted = make_sampler("auto").fit(change(X))
    X_tilde = fitted.draw(seed=0)
    original, knockoff = np.split(np.abs(scores_of(np.vstack([change(X), X_tilde]))), 2, axis=1)
    size = (original + knockoff).mean(0)
    extreme = size > np.quantile(size, 0.95)
    assert fitted.name == name
    assert knockoff[:, extreme].mean() == pytest.approx(original[:, extreme].mean(), rel=0.04)
    assert not diagnose(change(X), X_tilde).failed


def test_adjustment_columns_are_copied_and_groups_keep_their_correlation():
    X, groups = t_rows(1000, 12)[0], [0, 0, -1, *range(1, 10)]
    for sampler in (make_sampler("auto"), SequentialSampler()):
        X_tilde = sampler.fit(X, None, groups).draw(seed=0)
        assert np.array_equal(X_tilde[:, 2], X[:, 2])
        within = [np.corrcoef(scores_of(table[:, :2]))[0, 1] for table in (X, X_tilde)]
        assert within[1] == pytest.approx(within[0], abs=0.07)


def test_the_diagnostic_sees_knockoffs_that_understate_the_scale():
    X, scale = t_rows()
    exact = GaussianSampler(0.5 ** np.abs(np.arange(40) - np.arange(40)[:, None]), np.zeros(40))
    unscaled = exact.fit(X / scale[:, None]).draw(seed=0)
    assert not diagnose(X, unscaled * scale[:, None]).failed
    tame = np.empty_like(X)  # with the very same margins
    np.put_along_axis(tame, (unscaled * scale[:, None] ** 0.7).argsort(0), np.sort(X, 0), 0)
    assert diagnose(X, tame).p_value < 1e-4


def test_tightly_related_real_columns_keep_their_relation():
    X = load_breast_cancer().data  # radius, perimeter and area, in rows of unequal noise
    X_tilde = SequentialSampler().fit(X).draw(seed=0)
    assert not diagnose(X, X_tilde).failed
