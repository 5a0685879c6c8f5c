import numpy as np
import pytest
import torch
from torch.nn import functional as F

from cpf_torch.errors import InputError
from cpf_torch.outcomes.losses import (
    cox_loss,
    cross_entropy,
    deephit_likelihood,
    deephit_ranking,
    squared_error,
)


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def integers(high, *shape, seed=1):
    return torch.randint(high, shape, generator=torch.Generator().manual_seed(seed))


def assert_same_value_and_gradient(ours, theirs, argument, tolerance=1e-5):
    torch.testing.assert_close(ours, theirs.to(ours.dtype), atol=tolerance, rtol=tolerance)
    gradients = [torch.autograd.grad(loss, argument)[0] for loss in (ours, theirs)]
    torch.testing.assert_close(*gradients, atol=tolerance, rtol=tolerance)


def literal_cox(eta, time, event, ties):
    total = 0
    for t in time[event == 1].unique():
        dead = (time == t) & (event == 1)
        for rank in range(dead.sum()):
            removed = rank / dead.sum().double() * eta[dead].exp().sum() if ties == "efron" else 0
            total = total + (eta[time >= t].exp().sum() - removed).log()
    return (total - eta[event == 1].sum()) / event.sum()


def test_squared_error_and_cross_entropy_equal_torch():
    output, y, classes = normal(30, 4), normal(30, seed=1), integers(4, 30)
    first, binary = output[:, :1], classes % 2
    torch.testing.assert_close(squared_error(first, y), F.mse_loss(first[:, 0], y))
    torch.testing.assert_close(cross_entropy(output, classes), F.cross_entropy(output, classes))
    expected = F.binary_cross_entropy_with_logits(first[:, 0], binary.double())
    torch.testing.assert_close(cross_entropy(first, binary), expected)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_loss_equals_pycox_without_ties(ties):
    peer = pytest.importorskip("pycox.models.loss")
    eta, event = normal(40, 1).requires_grad_(), integers(2, 40)
    time = 1 + 1e-12 * normal(40, seed=2)  # tied in float32
    assert_same_value_and_gradient(cox_loss(eta, time, event, ties), peer.cox_ph_loss(eta, time, event), eta)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_loss_with_ties_equals_the_formula_in_any_row_order(ties):
    eta, time, event = normal(40).requires_grad_(), 1e-16 * integers(6, 40, seed=2).double(), integers(2, 40)
    for order in (torch.arange(40), normal(40, seed=3).argsort()):
        ours = cox_loss(eta[order], time[order], event[order], ties)
        assert_same_value_and_gradient(ours, literal_cox(eta, time, event, ties), eta, 1e-12)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_loss_is_least_at_the_fit_of_scikit_survival(ties):
    peer = pytest.importorskip("sksurv.linear_model")
    x, time, event = normal(80, 3), 1 + integers(5, 80, seed=2), integers(2, 80)
    y = np.rec.fromarrays([event.bool().numpy(), time.numpy()])
    beta = torch.tensor(peer.CoxPHSurvivalAnalysis(ties=ties).fit(x.numpy(), y).coef_, requires_grad=True)
    cox_loss(x @ beta, time, event, ties).backward()
    assert beta.grad.abs().max() < 1e-6


def test_cox_loss_survives_risks_that_overflow():
    eta = torch.tensor([500.0, 500.0, -500.0, -500.0], requires_grad=True)
    loss = cox_loss(eta, torch.tensor([1, 1, 2, 2]), torch.ones(4))
    loss.backward()
    assert loss.item() == pytest.approx(np.log(2) / 2, abs=1e-4)
    assert eta.grad.isfinite().all()


def test_cox_loss_without_events_is_zero():
    eta = normal(5).requires_grad_()
    loss = cox_loss(eta, torch.arange(5), torch.zeros(5))
    loss.backward()
    assert loss == 0 and not eta.grad.any()


@pytest.mark.parametrize("causes", [1, 3])
def test_deephit_losses_equal_pycox(causes):
    peer, data = pytest.importorskip("pycox.models.loss"), pytest.importorskip("pycox.models.data")
    logits = normal(40, causes, 6).float().requires_grad_()
    interval, event = integers(6, 40), integers(causes + 1, 40, seed=2)
    ours = deephit_likelihood(logits, interval, event)
    assert_same_value_and_gradient(ours, peer.nll_pmf_cr(logits, interval, event), logits, 1e-4)
    pairs = torch.from_numpy(data.pair_rank_mat(interval.numpy(), event.numpy()))
    theirs = peer.rank_loss_deephit_cr(logits, interval, event, pairs, 0.2)
    assert_same_value_and_gradient(deephit_ranking(logits, interval, event, 0.2), theirs, logits)


def test_a_row_censored_before_the_first_cut_says_nothing():
    assert deephit_likelihood(normal(1, 2, 4), torch.tensor([-1]), torch.tensor([0])) == 0


CASES = [
    (squared_error, normal(3, 20, 1), [normal(3, 20, seed=1)]),
    (cross_entropy, normal(3, 20, 1), [integers(2, 3, 20)]),
    (cross_entropy, normal(3, 20, 4), [integers(4, 3, 20)]),
    (cox_loss, normal(3, 20, 1), [integers(5, 3, 20), integers(2, 3, 20, seed=2)]),
    (deephit_likelihood, normal(3, 20, 2, 5), [integers(5, 3, 20), integers(2, 3, 20, seed=2)]),
    (deephit_ranking, normal(3, 20, 2, 5), [integers(5, 3, 20), integers(2, 3, 20, seed=2)]),
]


@pytest.mark.parametrize(("loss", "output", "targets"), CASES)
def test_a_stack_gives_the_loss_of_each_member(loss, output, targets):
    alone = [loss(*member) for member in zip(output, *targets, strict=True)]
    torch.testing.assert_close(loss(output, *targets), torch.stack(alone))
    # A meta tensor has no values, so reading one back would raise.
    assert loss(output.to("meta"), *(target.to("meta") for target in targets)).shape == (3,)


@pytest.mark.parametrize(("loss", "output", "targets"), CASES[3:])
def test_boolean_integer_and_float_events_agree(loss, output, targets):
    time, event = targets
    assert torch.equal(loss(output, time, event), loss(output, time, event.bool()))
    assert torch.equal(loss(output, time, event), loss(output, time, event.float()))


@pytest.mark.parametrize(("loss", "output", "targets"), CASES)
def test_shapes_that_would_broadcast_are_refused(loss, output, targets):
    with pytest.raises(InputError, match="shape"):
        loss(output, *(target[:, :1] for target in targets))
