import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression, lars_path
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.util import Surv

from cpf_torch import Categorical, CompetingRisks, Continuous
from cpf_torch.simulation.simulate import draw_cox
from cpf_torch.statistics.lasso import FOLDS, RATIO, entry_penalties, fit_lasso
from cpf_torch.statistics.lasso_solver import LassoFit, _exact_lasso


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(300, 12)) + 0.5 * rng.normal(size=(300, 1))
    Z = (Z - Z.mean(0)) / Z.std(0)
    return Z, Z[:, :4] @ [1, -0.7, 0.4, 0.2], rng


def solved(Z, outcome, penalty):
    fit = LassoFit(torch.tensor(Z), outcome, None, None)
    fit.solve(penalty, tolerance=1e-9)
    return fit.coefficients.numpy()


def test_gaussian_equals_scikit_learn(data):
    Z, signal, rng = data
    outcome = Continuous(signal + rng.normal(size=300))
    y = outcome.eta_from(outcome.targets[0]).numpy()
    np.testing.assert_allclose(
        solved(Z, outcome, 0.03)[:, 0], Lasso(0.03, tol=1e-10).fit(Z, y).coef_, atol=1e-4
    )


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.filterwarnings("ignore:.*penalty")
def test_logistic_and_multinomial_equal_scikit_learn(data, classes):
    Z, signal, rng = data
    y = (np.outer(signal, np.arange(classes)) + rng.gumbel(size=(300, classes))).argmax(1)
    peer = LogisticRegression(l1_ratio=1, C=1 / (300 * 0.02), solver="saga", tol=1e-8, max_iter=5000)
    if peer.get_params().get("penalty") == "l2":  # before scikit-learn 1.8
        peer.set_params(penalty="elasticnet")
    np.testing.assert_allclose(solved(Z, Categorical(y), 0.02).T, peer.fit(Z, y).coef_, atol=2e-3)


def test_cox_equals_coxnet(data):
    Z, signal, rng = data
    outcome = draw_cox(signal, rng, 0.3)
    y = Surv.from_arrays(outcome.event.numpy() == 1, outcome.time.numpy())
    peer = CoxnetSurvivalAnalysis(alphas=[0.03], l1_ratio=1, tol=1e-12).fit(Z, y)
    np.testing.assert_allclose(solved(Z, outcome, 0.03), peer.coef_, atol=1e-3)


def test_fine_gray_equals_crr_as_the_penalty_vanishes(shared_data):
    mgus, pbc = pd.read_csv(shared_data / "mgus2.csv"), pd.read_csv(shared_data / "pbc.csv")
    tables = {
        "mgus2": mgus.assign(
            time=mgus.ptime.where(mgus.pstat == 1, mgus.futime),
            status=np.where(mgus.pstat == 1, 1, 2 * mgus.death),
            sexM=1.0 * (mgus.sex == "M"),
        ),
        "pbc": pbc.assign(log_bili=np.log(pbc.bili), log_protime=np.log(pbc.protime)),
    }
    reference = pd.read_csv(shared_data / "finegray_reference_crr.csv")
    for (name, _, cause), fit in reference.groupby(["dataset", "model", "cause"]):
        table = tables[name].dropna(subset=fit.term)
        X = table[fit.term]
        ours = solved(
            ((X - X.mean()) / X.std()).to_numpy(), CompetingRisks(table.time, table.status, cause), 1e-10
        )
        np.testing.assert_allclose(ours[:, 0] / X.std(), fit.coef, atol=1e-3)


def test_cross_validation_picks_scikit_learns_penalty(data):
    Z, signal, rng = data
    outcome = Continuous(signal + rng.normal(size=300))
    ours, y = fit_lasso(torch.tensor(Z), outcome, seed=3), outcome.eta_from(outcome.targets[0]).numpy()
    fold = outcome.folds(FOLDS, torch.Generator().manual_seed(3)).numpy()
    splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(FOLDS)]
    peer = LassoCV(alphas=ours.penalty * RATIO ** np.arange(-8.0, 4), cv=splits, tol=1e-8).fit(Z, y)
    assert ours.penalty == pytest.approx(peer.alpha_)
    np.testing.assert_allclose(ours(torch.tensor(Z))[:, 0], peer.predict(Z), atol=2e-3)


def test_entry_penalties_follow_the_exact_path(data):
    Z, signal, rng = data
    outcome = Continuous(signal + rng.normal(size=300))
    knots, _, path = lars_path(Z, outcome.eta_from(outcome.targets[0]).numpy(), method="lasso")
    exact = knots[(path != 0).argmax(1) - 1]
    ours, top = entry_penalties(torch.tensor(Z), outcome).numpy(), exact.argsort()[-8:]
    np.testing.assert_allclose(ours[top], exact[top], rtol=0.08)


def test_free_columns_are_not_shrunk(data):
    Z, _, rng = data
    outcome, free = Continuous(0.1 * Z[:, 0] + rng.normal(size=300)), torch.arange(12) == 0
    lasso = fit_lasso(torch.tensor(Z), outcome, free=free)
    assert abs(Z[:, 0] @ outcome.derivatives(lasso(torch.tensor(Z)))[0].numpy()) < 0.05
    assert lasso.coefficients[0] != 0


@pytest.mark.parametrize("penalty", [1e-3, 3.0, 1e3])
def test_the_exact_solver_agrees_with_coordinate_descent(penalty):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(30, 30)) + 4 * np.eye(30), 5 * rng.normal(size=30)
    expected = Lasso(penalty / 30, fit_intercept=False, tol=1e-12, max_iter=100_000).fit(X, y).coef_
    np.testing.assert_allclose(_exact_lasso(X, y, penalty), expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_the_exact_solver_meets_the_optimality_conditions_from_any_start(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(80, 10)).repeat(6, 1) + 0.01 * rng.normal(size=(80, 60))
    y = X[:, ::7].sum(1) + rng.normal(size=80)
    b = _exact_lasso(X, y, 0.5, rng.normal(size=60))
    slope = X.T @ (y - X @ b)
    np.testing.assert_allclose(slope[b != 0], 0.5 * np.sign(b[b != 0]), atol=1e-6)
    assert np.abs(slope).max() < 0.5 + 1e-6
