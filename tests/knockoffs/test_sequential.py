import numpy as np
import pytest
import torch

from cpf_torch.knockoffs import GaussianSampler, SequentialSampler, diagnose
from cpf_torch.knockoffs.auto import make_sampler
from cpf_torch.knockoffs.missing import blank, complete
from cpf_torch.knockoffs.near_duplicates import cluster_features
from cpf_torch.knockoffs.partners import unit_rows
from cpf_torch.knockoffs.ridge import GrowingRidge
from cpf_torch.regression.columns import normal_scores
from cpf_torch.simulation.simulate import ar_features

LEVELS = [0, 0, 0, 0, 0, 3, 0]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def mixed(N, seed=0):
    """Normal, skewed, zero-inflated, count, binary and three-level columns in a chain."""
    z = ar_features(N, 7, 0.6, np.random.default_rng(seed)).T
    columns = [
        z[0],
        np.exp(z[1]),
        z[2].clip(0.3),
        np.exp(z[3]).round(),
        z[4] > 0.5,
        np.digitize(z[5], [-1, 0.3]),
        z[6],
    ]
    return torch.tensor(np.stack(columns, 1).astype(float))


def cross_error(X, X_tilde, groups=None):
    """How far the knockoffs' correlations with other groups are from the originals'."""
    groups = torch.arange(X.shape[1]) if groups is None else groups
    A, B = unit_rows(normal_scores(X).T), unit_rows(normal_scores(X_tilde).T)
    return max(
        ((A @ B.T - A @ A.T) * (groups != groups[:, None])).abs().max(), (B @ B.T - A @ A.T).abs().max()
    )


@pytest.mark.parametrize("groups", [None, [0, 0, 1, 1, 1, 1, -1]])
def test_mixed_columns_keep_their_values_and_their_dependence(groups):
    X, groups = mixed(6000), groups and torch.tensor(groups)
    X_tilde = SequentialSampler().fit(X, LEVELS, groups).draw(seeded())
    assert torch.equal(X_tilde.sort(0).values, X.sort(0).values)
    assert cross_error(X, X_tilde, groups) < 0.06
    assert diagnose(X, X_tilde, LEVELS, groups).correlation[:6].max() < 0.75
    assert torch.equal(X_tilde[:, 6], X[:, 6]) == (groups is not None)


@pytest.mark.parametrize("N", [12, 200])
def test_the_growing_ridge_equals_a_fresh_solve(N):
    columns = unit_rows(torch.randn(14, N, generator=seeded(), dtype=torch.float64))
    model = GrowingRidge(columns[:10], 20, 0.3)
    for column in columns[10:]:
        model.append(column)
    others, penalty = columns[2:], torch.full((12,), 0.3).double()
    penalty[[1, 9]] = 0
    fitted = torch.linalg.solve(others @ others.T + penalty.diag(), others @ columns[:2].T).T @ others
    torch.testing.assert_close(
        model.residuals(torch.tensor([0, 1]), torch.tensor([3, 11])), columns[:2] - fitted
    )


def test_strong_neighbours_survive_more_columns_than_rows():
    X = torch.tensor(ar_features(200, 260, 0.7, np.random.default_rng(0)))
    X_tilde = SequentialSampler().fit(X.exp()).draw(seeded()).log()
    assert (X[:, 1:] * X_tilde[:, :-1]).mean() == pytest.approx(0.7, abs=0.04)
    assert (X * X_tilde).mean() < 0.85


def test_curved_dependence_is_kept():
    x, noise = torch.randn(2, 3000, generator=seeded(), dtype=torch.float64)
    X = torch.stack([x, x.square() + 0.5 * noise], 1)
    X_tilde = SequentialSampler().fit(X).draw(seeded(1))
    assert np.corrcoef(X_tilde[:, 1], x.square())[0, 1] > 0.8
    assert np.corrcoef(X_tilde[:, 0].square(), X[:, 1])[0, 1] > 0.6


def test_duplicates_get_copies_and_one_hot_blocks_stay_one_hot():
    X = mixed(800)
    X = torch.cat([X[:, :2], -2 * X[:, :1], torch.nn.functional.one_hot(X[:, 5].long()), X[:, 6:]], 1)
    X_tilde = SequentialSampler().fit(X).draw(seeded())
    assert torch.equal(X_tilde[:, [0, 2]], X[:, [0, 2]])
    assert (X_tilde[:, 3:6].sum(1) == 1).all() and (X_tilde[:, 3] != X[:, 3]).any()

    groups = cluster_features(X, [0] * 7, torch.zeros(7, dtype=torch.bool))
    assert groups[0] == groups[2] and groups[3] == groups[4] == groups[5] and len(groups.unique()) == 4
    X_tilde = SequentialSampler().fit(X, None, groups).draw(seeded())
    assert (
        np.corrcoef(X_tilde[:, 0], X_tilde[:, 2])[0, 1] < -0.999
        and np.corrcoef(X_tilde[:, 0], X[:, 0])[0, 1] < 0.7
    )
    assert (X_tilde[:, 3:6].sum(1) == 1).all()


def test_a_total_is_grouped_with_its_parts():
    X = torch.randn(500, 7, generator=seeded(), dtype=torch.float64)
    X[:, 4] = X[:, :4].sum(1)
    groups = cluster_features(X, [0] * 7, torch.zeros(7, dtype=torch.bool))
    assert len(groups[:5].unique()) == 1 and len(groups.unique()) == 3


def test_auto_goes_by_the_columns():
    rng = np.random.default_rng(0)
    X = torch.tensor(ar_features(1000, 20, 0.5, rng))
    tied = X.clone()
    tied[:, 1::2] = X[:, ::2].abs() * torch.tensor(
        rng.choice([-1, 1], (1000, 10))
    )  # only the margins are normal
    names = [make_sampler("auto").fit(table).name for table in (X, X.exp(), X.round(), tied)]
    assert names == ["gaussian", "sequential", "sequential", "sequential"]


def test_the_diagnostic_passes_exact_knockoffs_and_flags_wrong_ones():
    exact = GaussianSampler(0.5 ** np.abs(np.arange(10) - np.arange(10)[:, None]), np.zeros(10))
    p_values = []
    for seed in range(60):
        X = torch.tensor(ar_features(300, 10, 0.5, np.random.default_rng(seed)))
        p_values.append(diagnose(X, exact.fit(X).draw(seeded(seed))).p_value)
    assert np.mean(np.array(p_values) < 0.1) <= 0.15
    assert diagnose(X, X[torch.randperm(300, generator=seeded())]).failed  # right margins, wrong pairing
    assert diagnose(X.exp(), GaussianSampler().fit(X.exp()).draw(seeded())).failed


def test_the_diagnostic_flags_gaussian_knockoffs_on_raw_expression(shared_data):
    X = np.loadtxt(shared_data / "luad_fpkm.csv.gz", delimiter=",", skiprows=1, usecols=range(1, 101))
    X = torch.tensor(X)
    assert diagnose(X, GaussianSampler().fit(X).draw(seeded())).p_value < 1e-6


def test_gaps_are_filled_alike_and_a_stand_in_gains_nothing():
    whole = mixed(3000)
    missing = torch.zeros_like(whole, dtype=torch.bool)
    missing[:, [0, 5]] = torch.rand(3000, 2, generator=seeded()) < 0.3
    X = complete(whole.masked_fill(missing, torch.nan), LEVELS, seeded())
    assert torch.equal(X[~missing], whole[~missing]) and cross_error(whole, X) < 0.06
    X, X_tilde = blank(X, SequentialSampler().fit(X, LEVELS).draw(seeded()), missing, LEVELS, torch.arange(7))
    gaps = missing[:, 0]
    assert torch.equal(X[gaps, :2], X_tilde[gaps, :2]) and (X[gaps, 0] == whole[~gaps, 0].median()).all()
    assert (X[~gaps, 1] != X_tilde[~gaps, 1]).double().mean() > 0.9
