"""What the package relies on in every outcome type, with and without a design."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from gamma_outcome import Gamma

from cpf_torch import Categorical, CompetingRisks, Continuous, Counts, Ordinal, Survival
from cpf_torch.outcomes.base import REGISTRY

N = 80
RNG = np.random.default_rng(0)
TIME, CAUSE = np.ceil(RNG.exponential(5, N)), RNG.integers(0, 3, N)
RISK_DESIGN = {"entry": TIME * RNG.uniform(0, 0.5, N), "strata": np.arange(N) % 2}
EXAMPLES = {
    "continuous": Continuous(RNG.normal(3, 2, N)),
    "binary": Categorical(CAUSE > 0),
    "multiclass": Categorical(CAUSE),
    "survival": Survival(TIME, CAUSE > 0),
    "survival by design": Survival(TIME, CAUSE > 0, **RISK_DESIGN),
    "competing risks": CompetingRisks(TIME, CAUSE, 2),
    "competing risks by design": CompetingRisks(TIME, CAUSE, 2, **RISK_DESIGN),
    "a type of one's own": Gamma(RNG.gamma(2, size=N), RNG.normal(size=N)),
    "counts": Counts(RNG.binomial(5, 0.4, N)),
    "overdispersed counts": Counts(RNG.negative_binomial(1, 0.3, N), TIME),
    "ordinal": Ordinal(RNG.integers(0, 4, N)),
    "matched sets": Categorical(np.arange(N) % 3 == 0, strata=np.arange(N) // 4),
    "large matched sets": Categorical(CAUSE > 0, strata=np.arange(N) // 40),
    "recurrent events": Survival(TIME, CAUSE > 0, **RISK_DESIGN, recurrent=True),
}
DESIGN = {"cluster": np.arange(N) // 2, "weights": RNG.uniform(1, 3, N)}
BASIS = torch.tensor(RNG.normal(size=(N, 3)))


@pytest.fixture(params=[(name, weighted) for name in EXAMPLES for weighted in (False, True)], ids=str)
def outcome(request):
    name, weighted = request.param
    example, weights = EXAMPLES[name], DESIGN["weights"]
    if example.design.matched:  # a set has one weight
        weights = weights[example.design.strata]
    return example.with_design(cluster=DESIGN["cluster"], weights=weights) if weighted else example


@pytest.fixture
def eta(outcome):
    return torch.tensor(np.random.default_rng(1).normal(0, 0.5, (N, outcome.n_outputs)))


def test_every_registered_type_is_held_to_the_contract():
    assert set(REGISTRY.values()) <= set(map(type, EXAMPLES.values()))


def test_the_gradient_and_the_whole_hessian_equal_autograd(outcome, eta):
    torch.testing.assert_close(outcome.derivatives(eta)[0], torch.func.grad(outcome.loss)(eta))
    pattern = torch.eye(outcome.n_outputs, dtype=torch.float64)[torch.arange(3) % outcome.n_outputs]

    def loss(coefficients):
        return outcome.loss(eta + BASIS @ (coefficients[:, None] * pattern))

    origin = torch.zeros(3, dtype=torch.float64)
    expected = torch.autograd.functional.hessian(loss, origin)
    torch.testing.assert_close(outcome.hessian(eta, BASIS, pattern), expected)
    torch.testing.assert_close(outcome.row_scores(eta, BASIS, pattern).sum(0), -torch.func.grad(loss)(origin))


def test_no_constant_fits_better_than_the_null(outcome):
    gradient = outcome.derivatives(outcome.null_eta().expand(N, -1))[0]
    assert gradient.sum(0).abs().max() < 1e-8


def test_its_own_parameters_only_improve_the_fit(outcome, eta):
    assert outcome.fitted_around(eta).loss(eta) <= outcome.loss(eta)


def test_rows_in_another_order_give_the_same_loss(outcome, eta):
    order = torch.randperm(N, generator=torch.Generator().manual_seed(0))
    shuffled = outcome.subset(order)
    assert shuffled.design_parts == outcome.design_parts
    torch.testing.assert_close(shuffled.loss(eta[order]), outcome.loss(eta))
    assert shuffled.metrics(eta[order]) == pytest.approx(outcome.metrics(eta))


def test_a_better_fit_scores_higher(outcome):
    null = outcome.null_eta().expand(N, -1)
    assert outcome.score(null - 0.2 * outcome.derivatives(null)[0].sign()) > outcome.score(null)


def test_its_saved_state_gives_the_same_likelihood_and_prediction(outcome, eta):
    outcome = outcome.fitted_around(eta)
    restored = type(outcome).from_state(outcome.state(), getattr(outcome, "cause_code", 1))
    assert restored.kind == outcome.kind
    torch.testing.assert_close(restored.loss(eta), outcome.loss(eta))
    torch.testing.assert_close(restored.head(eta)(eta), outcome.head(eta)(eta))
    assert outcome.head(eta)(eta).shape == (N, len(outcome.head_labels()))


def test_an_estimator_gets_a_finite_target_for_each_row(outcome):
    target, _ = outcome.estimator_target()
    assert len(target) == N and np.isfinite(target).all()


def test_its_link_predicts_each_new_row_by_itself(outcome, eta):
    proportional = outcome.with_cuts([])
    link = proportional.fitted_link(eta)
    assert outcome.can_predict(link, outcome.n_outputs)
    assert {len(weights) for weights in proportional.comparisons().values()} == {outcome.n_outputs}

    def predicted(count):
        rows = SimpleNamespace(
            index=pd.RangeIndex(count),
            cautions=[],
            times=lambda default: np.array([2.0, 4.0]),
            strata=lambda labels, column: np.zeros(count, dtype=int),
            numbers=lambda column: np.ones(count),
        )
        return outcome.predict(link, eta[:count].numpy(), rows).to_numpy()

    assert np.isfinite(predicted(N)).all()
    np.testing.assert_allclose(predicted(1), predicted(N)[:1])
