import math

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score
from sksurv.linear_model.coxph import BreslowEstimator
from sksurv.metrics import concordance_index_censored

from cpf_torch import CompetingRisks, InputError, Survival
from cpf_torch.outcomes import as_outcome
from cpf_torch.outcomes.metrics import auc, concordance


def test_derivatives_and_information_equal_autograd(make_outcome):
    rng = np.random.default_rng(0)
    outcome, basis = make_outcome(rng.normal(size=60)), torch.tensor(rng.normal(size=(60, 2)))
    eta = torch.tensor(rng.normal(size=(60, outcome.n_outputs)), requires_grad=True)
    (gradient,) = torch.autograd.grad(outcome.loss(eta), eta)
    eta = eta.detach()
    torch.testing.assert_close(outcome.derivatives(eta)[0], gradient)

    design = torch.cat([basis, basis.new_ones(60, 1)], 1)
    first = torch.eye(outcome.n_outputs)[0]
    hessian = torch.func.hessian(lambda b: outcome.loss(eta + (design @ b)[:, None] * first))(
        design.new_zeros(3)
    )
    profiled = hessian[:2, :2] - (
        hessian[:2, 2:] @ hessian[2:, :2] / hessian[2, 2] if outcome.has_intercept else 0
    )
    torch.testing.assert_close(outcome.information(eta, basis)[0], profiled)


def test_rank_metrics_equal_their_peers_with_ties():
    rng = np.random.default_rng(0)
    risk, time, event = rng.integers(6, size=200) * 1.0, rng.integers(1, 20, 200) * 1.0, rng.random(200) < 0.6
    tensors = [torch.tensor(values) for values in (risk, time, event)]
    assert concordance(*tensors) == pytest.approx(concordance_index_censored(event, time, risk)[0])
    assert auc(tensors[0], tensors[2]) == pytest.approx(roc_auc_score(event, risk))
    competing = ~event & (rng.random(200) < 0.5)
    never = np.where(competing, 99, time)
    assert concordance(*tensors, torch.tensor(competing)) == pytest.approx(
        concordance_index_censored(event, never, risk)[0]
    )


def test_survival_curve_equals_breslows():
    rng = np.random.default_rng(0)
    eta, time, event = rng.normal(size=80), rng.exponential(size=80), rng.random(80) < 0.7
    ours = Survival(time, event).head(torch.tensor(eta), [0.5, 1.0])(torch.tensor(eta[:3, None]))
    curves = BreslowEstimator().fit(eta, event, time).get_survival_function(eta[:3])
    np.testing.assert_allclose(ours, [curve([0.5, 1.0]) for curve in curves])


@pytest.mark.parametrize(
    ("event", "censored"),
    [
        ([1, 0, 1, 0], None),
        ([True, False, True, False], None),
        ([1.0, 0.0, 1.0, 0.0], None),
        (["Yes", "no ", "YES", "No"], None),
        (["Dead", "Alive", "dead", "alive "], "Alive"),
        ([2, 1, 2, 1], 1),
    ],
)
def test_event_codings_agree(event, censored):
    assert Survival([1, 2, 3, 4], event, censored=censored).event.tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Survival([1, -2, 3], [1, 0, 1]), "time is negative in row 2"),
        (lambda: Survival([1, 2, 3], [0, 0, 0]), "event has no events"),
        (lambda: Survival([1, 2, 3], [1, 0]), "lengths differ"),
        (lambda: Survival([1, 2, 3], [1, 2, 1]), "coded 1 and 2"),
        (lambda: Survival([1, 2, 3], [0, 1, 2]), "--cause"),
        (lambda: Survival([1, 2, 3], ["Dead", "Alive", "Dead"]), "--censored"),
        (lambda: Survival([1, math.inf, 3], [1, 0, 1]), "infinite"),
        (lambda: CompetingRisks([1, 2, 3], [0, 1, 2], cause=3), "no events of cause 3"),
        (lambda: as_outcome([2.5, 2.5, 2.5]), "constant"),
        (lambda: as_outcome(pd.Series(["1.5", "2.5", "high", "4"], name="dose")), "dose.*row 3 has 'high'"),
    ],
)
def test_bad_outcomes_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        ([0, 1] * 9, "binary"),
        (list("abc") * 6, "multiclass"),
        ([0, 1, 2] * 6, "multiclass"),
        (range(18), "continuous"),
    ],
)
def test_the_kind_is_inferred(values, kind):
    assert as_outcome(list(values)).kind == kind
