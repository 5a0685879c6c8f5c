import numpy as np
import pytest
import torch
from simulated_cuda import SimulatedCuda

from cpf_torch import Continuous, Survival, cpf
from cpf_torch.models.sparse.clustered import (
    ClusterSums,
    RandomInterceptFit,
    RandomIntercepts,
    TemperedFit,
    design_effect,
    fit_sparse,
)
from cpf_torch.models.sparse.fitting import SparseFit
from cpf_torch.models.sparse.model import SparseModel
from cpf_torch.models.sparse.search import MANY_INPUTS, ProductSearch, RowSample, as_factors, as_product
from cpf_torch.outcomes.time_to_event import summed_information
from cpf_torch.regression.bases import N_BASIS, expand, multiply

PATIENT = np.repeat(np.arange(80), 4)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def all_curved(z):
    return torch.ones(z.shape[1], dtype=torch.bool)


def reversing(rng, rows=900, **design):
    """Input 0 has a log hazard ratio of 0.7 up to time 0.6 and -0.7 after it. Input 1 has 0.5 throughout."""
    X, exposure = rng.normal(size=(rows, 8)), rng.exponential(size=rows)
    early, late = (np.exp(effect * X[:, 0] + 0.5 * X[:, 1]) for effect in (0.7, -0.7))
    time = np.where(exposure < 0.6 * early, exposure / early, 0.6 + (exposure - 0.6 * early) / late)
    return X, Survival(time, np.ones(rows), **design)


def test_random_intercepts_give_generalised_least_squares(rng):
    cluster, weights = rng.integers(6, size=30), rng.uniform(1, 2, 30)
    outcome = Continuous(rng.normal(size=30)).with_design(cluster=cluster, weights=weights)
    eta, basis = torch.tensor(rng.normal(size=(30, 1))), torch.tensor(rng.normal(size=(30, 2)))
    likelihood = RandomIntercepts(outcome, ClusterSums(outcome), torch.tensor(0.75), eta.new_zeros(6, 1))
    precision = torch.linalg.inv(
        (1 / outcome.weights).diag() + 0.75 * torch.tensor(cluster[:, None] == cluster)
    )
    residual = eta - outcome.eta_from(outcome.targets[0][:, None])
    gradient, curvature = likelihood.derivatives(eta)
    torch.testing.assert_close(likelihood.loss(eta), (residual.T @ precision @ residual / 2).squeeze())
    torch.testing.assert_close(gradient, precision @ residual)
    torch.testing.assert_close(curvature[:, 0], precision.diagonal())
    centred = basis - precision.sum(0) @ basis / precision.sum()
    torch.testing.assert_close(likelihood.working_information(eta, basis)[0], centred.T @ precision @ centred)


def test_copies_of_rows_add_no_evidence(make_outcome, rng):
    z, rows = torch.tensor(rng.normal(size=(150, 6))), torch.arange(150).repeat(3)
    copied = make_outcome(z[:, 0].numpy()).subset(rows).with_design(cluster=rows)
    assert design_effect(z[rows], copied) == pytest.approx(3)


def test_every_row_twice_gives_the_fit_of_the_table_without_copies(rng):
    X, rows = rng.normal(size=(200, 20)), np.tile(np.arange(200), 2)
    y = 0.3 * X[:, :3].sum(1) + rng.normal(size=200)
    once = SparseModel(20).fit(X, Continuous(y), progress=False)
    twice = SparseModel(20).fit(X[rows], Continuous(y[rows]).with_design(cluster=rows), progress=False)
    torch.testing.assert_close(twice.raw_outputs(X), once.raw_outputs(X), atol=0.02, rtol=0)


@pytest.mark.parametrize(("acts_on", "expected"), [("row", RandomInterceptFit), ("patient", TemperedFit)])
def test_random_intercepts_are_kept_only_where_effects_act_within_clusters(acts_on, expected, rng):
    own = rng.normal(size=(80, 10))[PATIENT]
    z = 0.9 * own + 0.44 * rng.normal(size=own.shape)
    cause = z if acts_on == "row" else own
    y = cause[:, 0] + rng.normal(size=80)[PATIENT] + 0.3 * rng.normal(size=len(z))
    outcome = Continuous(y).with_design(cluster=PATIENT)
    fit = fit_sparse(torch.tensor(z), outcome, all_curved(z), progress=False)
    assert type(fit) is expected
    assert float(fit.effects.sum(0)[0, 0]) * outcome.scale == pytest.approx(1, abs=0.25)


def test_an_effect_that_reverses_is_found_and_estimated(rng):
    X, outcome = reversing(rng)
    model = SparseModel(8).double().fit(X, outcome, progress=False, time_varying=True)
    assert model.changing_inputs == [0]
    steps = (model.raw_outputs(np.eye(8)[:2]) - model.raw_outputs(-np.eye(8)[:2])) / 2
    np.testing.assert_allclose(steps[:, [0, -1]], [[0.7, -0.7], [0.5, 0.5]], atol=0.15)
    U = cpf(model, X, n=20)
    assert set(U.topk(2).indices.tolist()) == {0, 1}
    torch.testing.assert_close(U, cpf(model, X, n=20, fast=False), rtol=1e-6, atol=1e-12)

    fresh_X, fresh = reversing(rng, 100)  # it has three windows, where the model has six
    assert fresh.score(model.eta(fresh_X, fresh)) > 0.64


def test_survival_with_changing_effects_is_breslows_in_each_window(rng):
    _, outcome = reversing(rng, 120)
    eta = torch.tensor(rng.normal(size=(120, len(outcome.cuts) + 1)))
    hazard = 0
    for time in outcome.time[outcome.time <= 1].tolist():
        risk = eta[:, np.searchsorted(outcome.cuts, time)].exp()
        hazard += risk / risk[outcome.time >= time].sum()
    torch.testing.assert_close(outcome.head(eta, [1.0])(eta)[:, 0], torch.exp(-hazard))


def test_proportional_hazards_keep_one_output(rng):
    X = rng.normal(size=(600, 8))
    outcome = Survival(rng.exponential(size=600) / np.exp(X[:, 0]), np.ones(600))
    assert SparseModel(8).fit(X, outcome, progress=False, time_varying=True).raw_outputs(X).shape == (600, 1)


def test_a_state_dict_holds_the_design_and_the_windows(rng):
    X, outcome = reversing(rng, strata=np.arange(900) % 2, entry=np.full(900, -1.0))
    outcome = outcome.with_design(weights=rng.uniform(1, 3, 900))
    model, copy = (
        SparseModel(8).fit(X, outcome, progress=False, time_varying=True),
        SparseModel(8, "survival"),
    )
    copy.load_state_dict(model.state_dict())
    assert copy.changing_inputs == [0]
    torch.testing.assert_close(copy.prediction_head().log_baseline, model.prediction_head().log_baseline)


def test_indicators_get_their_whole_information_from_one_column(rng):
    x = np.column_stack([rng.normal(size=200), rng.random((200, 2)) < [0.2, 0.6]])
    z, outcome = torch.tensor((x - x.mean(0)) / x.std(0)), Continuous(x.sum(1) + rng.normal(size=200))
    fit = SparseFit(z, outcome, torch.tensor([True, False, False]))
    fit.run(progress=False)
    assert fit.distinct_basis.shape[1] == N_BASIS + 2 + len(fit.products)
    torch.testing.assert_close(
        fit.distinct_basis[:, fit.sources].diff(dim=0) * fit.gains, fit.basis.diff(dim=0)
    )


def test_the_basis_that_is_carried_over_equals_one_made_afresh(rng):
    z = torch.tensor(rng.normal(size=(1100, 50)))
    fit = SparseFit(
        z, Continuous(z[:, 40] * z[:, 7] + z[:, 3] + torch.tensor(rng.normal(size=1100))), all_curved(z)
    )
    fit.run(progress=False)
    assert fit.products
    afresh = [expand(z[:, fit.inputs]).flatten(1), multiply(z, as_factors(list(fit.products), z))]
    torch.testing.assert_close(fit.basis, torch.cat(afresh, 1))


def test_the_summed_information_of_windows_is_the_hessian_of_their_losses(rng):
    basis, etas = torch.tensor(rng.normal(size=(60, 3))), torch.tensor(rng.normal(size=(2, 60, 1)))
    outcome = Survival(rng.integers(1, 20, 60), rng.random(60) < 0.8)
    parts = list(zip(outcome.windows([8.5]), etas, [0.5, 3.0], strict=True))

    def loss(b):
        return sum(weight * window.loss(eta + basis @ b[:, None]) for window, eta, weight in parts)

    hessian = torch.autograd.functional.hessian(loss, basis.new_zeros(3))
    torch.testing.assert_close(summed_information(parts, basis)[0], hessian)


def test_the_working_information_is_just_above_the_exact_one(rng):
    basis = torch.tensor(rng.normal(size=(1500, 70)))
    outcome = Survival(rng.exponential(size=1500) / basis[:, 0].exp().numpy(), rng.random(1500) < 0.8)
    exact, working = (
        each(basis[:, :1], basis)[0] for each in (outcome.information, outcome.working_information)
    )
    excess = torch.linalg.eigvals(torch.linalg.solve(exact, working)).real - 1
    assert 0 < excess.max() < 0.1
    assert excess.mean() < 0.005
    assert excess.min() > -1e-9


def test_a_wide_table_still_shows_a_pair(rng):
    z = torch.tensor(rng.normal(size=(200, MANY_INPUTS + 1))).float()
    residual = (z[:, 700] * z[:, 3] + 0.3 * z[:, 3] ** 2)[:, None]
    assert (
        as_product(6, 1400) in ProductSearch(RowSample(z, all_curved(z)), residual, torch.ones(200)).pairs()
    )


@pytest.mark.slow
def test_a_fit_with_every_part_of_a_design_runs_on_cuda_in_deterministic_mode(rng):
    X, outcome = reversing(rng, 400, strata=np.arange(400) % 2, entry=np.full(400, -1.0))
    outcome = outcome.with_design(cluster=np.arange(400) // 4, weights=rng.uniform(1, 2, 400))
    expected = SparseModel(8).fit(X, outcome, progress=False, time_varying=True).raw_outputs(X)
    with SimulatedCuda(deterministic=True, default=True):
        model = SparseModel(8).to("cuda").fit(X, outcome, progress=False, time_varying=True)
        torch.testing.assert_close(model.raw_outputs(X).cpu(), expected, atol=1e-3, rtol=0)


def test_random_intercepts_predict_new_clusters_at_full_strength(rng):
    own, noise = rng.normal(size=(80, 5))[PATIENT], rng.normal(size=(len(PATIENT), 5))
    X = own + 0.5 * noise
    y = 2 * own[:, 0] + 0.5 * noise[:, 0] + 0.1 * rng.normal(size=len(X))  # the slope within patients is 1
    model = SparseModel(5).fit(X, Continuous(y).with_design(cluster=PATIENT), progress=False)
    prediction = model.prediction_head()(model.raw_outputs(X))[:, 0]
    assert np.polyfit(prediction, y, 1) == pytest.approx([1, 0], abs=0.2)


def test_an_input_that_is_wrongly_marked_as_two_valued_keeps_its_columns(rng):
    x = np.where(rng.random((200, 2)) < 0.2, rng.random((200, 2)), rng.random((200, 2)) < 0.5)
    z, outcome = torch.tensor((x - x.mean(0)) / x.std(0)), Continuous(x[:, 0] + rng.normal(size=200))
    fit = SparseFit(z, outcome, ~all_curved(z))
    fit.run(progress=False)
    assert fit.distinct_basis.shape == fit.basis.shape
