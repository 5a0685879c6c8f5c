import numpy as np
import pytest
import torch
from scipy.stats import norm

from cpf_torch.knockoffs.auto import make_sampler
from cpf_torch.knockoffs.grouped_rows import GroupedRows
from cpf_torch.knockoffs.latent import Unit, latent_variables
from cpf_torch.knockoffs.missing import blank, complete
from cpf_torch.knockoffs.two_level import FittedTwoLevel


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def clusters(rng):
    """600 clusters of 1 to 7 rows, in no order."""
    return rng.permutation(np.repeat(np.arange(600), rng.integers(1, 8, 600)))


def normal(clusters, within, rng):
    """Standard normal columns with these shares of their variance within clusters."""
    within = np.array(within)
    effects = rng.normal(size=(clusters.max() + 1, len(within)))[clusters]
    return np.sqrt(1 - within) * effects + np.sqrt(within) * rng.normal(size=effects.shape)


def knockoffs(X, clusters, levels=None, **options):
    generator, width = torch.Generator().manual_seed(1), X.shape[1]
    layout = levels or [0] * width, torch.arange(width)
    sampler = make_sampler("auto")
    fitted = FittedTwoLevel(sampler, torch.tensor(X), *layout, torch.tensor(clusters), generator, **options)
    return fitted.draw(generator).numpy()


def test_the_rotation_is_orthonormal_and_can_be_undone(clusters, rng):
    rows, values = GroupedRows(clusters), rng.normal(size=(len(clusters), 2))
    means, contrasts = rows.split(values)
    np.testing.assert_allclose(means[5], values[clusters == 5].mean(0))
    np.testing.assert_allclose(contrasts.T @ contrasts, rows.deviations(values).T @ rows.deviations(values))
    np.testing.assert_allclose(rows.join(means, contrasts), values, atol=1e-12)


def test_columns_of_every_type_keep_their_values_and_their_dependence(clusters, rng):
    Z = normal(clusters, [0.2, 1, 0, 0.2, 0.01, 0.2, 0.3, 0], rng)
    X = Z.copy()
    X[:, 1] = np.exp(Z[:, 1])
    X[:, 3:5] = Z[:, 3:5] > 0.5
    X[:, 5] = np.maximum(Z[:, 5], 0)
    X[:, 6:] = np.digitize(Z[:, 6:], [-0.5, 0.7])
    X_tilde, rows = knockoffs(X, clusters, [0, 0, 0, 0, 0, 0, 3, 3]), GroupedRows(clusters)
    varying = [0, 1, 3, 4, 5, 6]
    np.testing.assert_array_equal(np.sort(X_tilde[:, varying], 0), np.sort(X[:, varying], 0))
    assert rows.are_constant(X_tilde).tolist() == rows.are_constant(X).tolist()
    np.testing.assert_allclose(rows.within_variance(X_tilde), rows.within_variance(X), rtol=0.25, atol=1e-12)
    assert np.abs(np.corrcoef(X.T, X_tilde.T).diagonal(8)).max() < 0.2


def test_a_binary_column_keeps_its_correlation_with_another_at_both_levels(clusters, rng):
    Z, rows = normal(clusters, [0.4, 0.4], rng), GroupedRows(clusters)
    X = np.column_stack([Z[:, 0], 0.7 * Z[:, 0] + 0.7 * Z[:, 1] > 0])
    X_tilde = knockoffs(X, clusters)
    for level in (rows.means, rows.deviations):
        correlation = np.corrcoef(level(np.hstack([X, X_tilde])).T)
        np.testing.assert_allclose(correlation[[0, 2, 2], [3, 1, 3]], correlation[0, 1], atol=0.07)


def test_latent_variables_have_the_correlation_that_made_the_column(clusters, rng):
    Z, rows = normal(clusters, [0.3, 0.3], rng), GroupedRows(clusters)
    X = (0.6 * Z[:, :1] + 0.8 * Z[:, 1:] > 1) * 1.0
    (latent,) = latent_variables([Unit.of(X, [0], is_ordered=True)], Z[:, :1], rows, rng).T
    np.testing.assert_array_equal(latent > norm.isf(X.mean()), X[:, 0])
    assert np.corrcoef(latent, Z[:, 0])[0, 1] == pytest.approx(0.6, abs=0.06)
    assert rows.within_variance(latent) == pytest.approx(0.3, abs=0.06)


def test_successive_rows_stay_as_alike(rng):
    walks = rng.normal(size=(200, 8, 3)).cumsum(1)
    X_tilde = knockoffs(walks.reshape(-1, 3), np.repeat(np.arange(200), 8)).reshape(walks.shape)
    assert np.diff(X_tilde, axis=1).var() == pytest.approx(1, abs=0.1)  # shuffled rows would give 3


def test_a_one_hot_block_stays_one_hot(clusters, rng):
    X = np.eye(4)[normal(clusters, [0.3] * 4, rng).argmax(1)]
    X_tilde = knockoffs(X, clusters)
    assert (X_tilde.sum(1) == 1).all()
    assert (X_tilde != X).any(1).mean() > 0.5


def test_copies_of_rows_get_the_knockoffs_of_the_table_without_copies(rng):
    X, rows = rng.normal(size=(50, 4)), np.tile(np.arange(50), 2)
    generator = torch.Generator().manual_seed(1)
    fitted = FittedTwoLevel(
        make_sampler("auto"), torch.tensor(X[rows]), [0] * 4, torch.arange(4), torch.tensor(rows), generator
    )
    once = make_sampler("auto").fit(torch.tensor(X)).draw(torch.Generator().manual_seed(2))
    torch.testing.assert_close(fitted.draw(torch.Generator().manual_seed(2)), once[rows])


def test_few_clusters_keep_their_means(rng):
    clusters = np.repeat(np.arange(6), 80)
    X, rows = normal(clusters, [0.5, 0.5, 0], rng), GroupedRows(clusters)
    X_tilde = knockoffs(X, clusters)
    np.testing.assert_array_equal(X_tilde[:, 2], X[:, 2])
    np.testing.assert_allclose(rows.means(X_tilde), rows.means(X), atol=0.08)
    assert abs(np.corrcoef(rows.deviations(X)[:, 0], rows.deviations(X_tilde)[:, 0])[0, 1]) < 0.2


def test_knockoffs_of_start_stop_rows_do_not_learn_who_lives_long(rng):
    frailty = rng.normal(size=800)
    sizes = np.clip(4 - 2 * frailty + rng.normal(size=800), 1, 8).astype(int)
    clusters, start = np.repeat(np.arange(800), sizes), np.concatenate([np.arange(n * 1.0) for n in sizes])
    drifting = 0.5 * start + normal(clusters, [0.3], rng)[:, 0]
    X, rows = np.column_stack([frailty[clusters], drifting]), GroupedRows(clusters)
    X_tilde = knockoffs(X, clusters, starts=torch.tensor(start))
    assert abs(np.corrcoef(X_tilde[rows.first, 0], sizes)[0, 1]) < 0.12
    assert np.polyfit(start, X_tilde[:, 1], 1)[0] == pytest.approx(0.5, abs=0.06)


def test_gaps_are_filled_within_their_clusters(clusters, rng):
    X, rows = normal(clusters, [0, 0.1, 1], rng), GroupedRows(clusters)
    gaps = (rng.random(X.shape) < 0.3) & [True, True, False]
    with_gaps = torch.tensor(np.where(gaps, np.nan, X))
    filled = complete(with_gaps, [0] * 3, torch.Generator().manual_seed(0), torch.tensor(clusters)).numpy()
    np.testing.assert_array_equal(filled[~gaps], X[~gaps])
    assert rows.are_constant(filled)[0]
    assert rows.within_variance(filled)[1] < 0.25  # 0.55 if the clusters are ignored


def test_a_stand_in_and_its_knockoff_are_treated_alike_in_the_gaps(clusters, rng):
    Z = normal(clusters, [0.3] * 3, rng)
    X, X_tilde = (torch.tensor(np.column_stack([Z[:, 0], Z[:, 0] + 0.5 * Z[:, k]])) for k in (1, 2))
    missing = torch.tensor((rng.random(X.shape) < 0.3) & [True, False])
    layout = missing, [0, 0], torch.arange(2), torch.tensor(clusters)
    first, second = blank(X, X_tilde, *layout)
    assert torch.equal(first[missing[:, 0]], second[missing[:, 0]])
    assert torch.equal(first, blank(X_tilde, X, *layout)[1])
