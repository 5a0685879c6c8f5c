"""Outcomes with entry times, strata, weights and clusters. reference/make.R made the values from R."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from cpf_torch import Categorical, CompetingRisks, Continuous, InputError, Survival
from cpf_torch.outcomes.losses import cox_loss
from cpf_torch.outcomes.risk_sets import RiskSets

REFERENCE = Path(__file__).with_name("reference")
TABLE = pd.read_csv(REFERENCE / "table.csv")
VALUES = json.loads((REFERENCE / "values.json").read_text())
CASES = [case for case in VALUES if case != "crr"]
X = torch.tensor(TABLE[["x1", "x2"]].to_numpy())
ETA = X @ torch.tensor([[0.5], [-0.313]], dtype=torch.float64)
TIMES = torch.tensor([2, 4.5, 9])


def outcome_of(case):
    kind, *parts = case.split()
    design = {"entry": TABLE.entry, "strata": TABLE.stratum}
    design = {part: values for part, values in design.items() if part in parts}
    if kind == "survival":
        outcome = Survival(TABLE.time, TABLE.cause > 0, **design)
    else:
        outcome = CompetingRisks(TABLE.time, TABLE.cause, **design)
    return outcome.with_design(weights=TABLE.weight) if "weights" in parts else outcome


def assert_equals_r(ours, theirs):
    np.testing.assert_allclose(np.ravel(ours), theirs, rtol=2e-6, atol=1e-6)


def fitted(outcome):
    coefficients = X.new_zeros(2, 1)
    for _ in range(8):
        eta = X @ coefficients
        coefficients -= torch.linalg.solve(outcome.information(eta, X)[0], X.T @ outcome.derivatives(eta)[0])
    return coefficients


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("name", "compute"),
    [
        ("log_likelihood", lambda outcome: -outcome.loss(ETA)),
        ("martingale", lambda outcome: -outcome.derivatives(ETA)[0]),
        ("score_residuals", lambda outcome: outcome.score_residuals(ETA, X)),
        ("information", lambda outcome: outcome.information(ETA, X)),
        ("baseline", lambda outcome: outcome.log_baselines(ETA, TIMES).exp()),
        ("coefficients", fitted),
    ],
)
def test_it_equals_r_survival(case, name, compute):
    assert_equals_r(compute(outcome_of(case)), VALUES[case][name])


@pytest.mark.parametrize("case", [case for case in CASES if case.startswith("survival")])
def test_concordance_equals_r_survival(case):
    assert_equals_r(outcome_of(case).score(ETA), VALUES[case]["concordance"])


def test_fine_gray_equals_cmprsk():
    outcome, crr = outcome_of("competing_risks"), VALUES["crr"]
    coefficients = fitted(outcome)
    assert_equals_r(coefficients, crr["coefficients"])
    assert_equals_r(-outcome.loss(X @ coefficients), crr["log_likelihood"])
    assert_equals_r(outcome.information(X @ coefficients, X), crr["information"])
    assert_equals_r(outcome.log_baseline(X @ coefficients, TIMES).exp(), crr["baseline"])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_batch_loss_equals_the_likelihood_in_every_member_of_a_stack(ties):
    outcome = outcome_of("survival entry strata weights")
    rows = torch.stack([torch.arange(40), torch.arange(20, 60)])
    design = {"entry": outcome.entry, "strata": outcome.stratum, "weights": outcome.weights}
    eta = ETA[rows].requires_grad_()
    batch = {name: values[rows] for name, values in design.items()}
    losses = cox_loss(eta, outcome.time[rows], outcome.event[rows], ties, **batch)
    (gradients,) = torch.autograd.grad(losses.sum(), eta)
    for own, loss, gradient in zip(rows, losses, gradients, strict=True):
        part = {name: values[own] for name, values in design.items()}
        risk_sets = RiskSets(outcome.time[own], outcome.event[own], efron=ties == "efron", **part)
        events = (outcome.weights * outcome.event)[own].sum()
        torch.testing.assert_close(loss * events, risk_sets.loss(ETA[own]))
        torch.testing.assert_close(gradient * events, risk_sets.derivatives(ETA[own])[0])


def test_a_small_risk_set_survives_beside_risks_of_1e20():
    outcome = Survival([1, 2, 11, 12], [1, 1, 1, 1], entry=[0, 0, 10, 10])
    eta = torch.tensor([[0.0], [0.0], [46.0], [46.0]], dtype=torch.float64)
    for signed in (eta, -eta):
        assert float(outcome.loss(signed)) == pytest.approx(2 * math.log(2))
        assert outcome.derivatives(signed)[0].flatten().tolist() == pytest.approx([-0.5, 0.5, -0.5, 0.5])


@pytest.mark.parametrize("case", ["survival entry strata weights", "competing_risks entry strata weights"])
def test_windows_add_up_to_the_whole(case):
    outcome = outcome_of(case)
    windows = outcome.windows(outcome.window_cuts(3))
    assert len(windows) == 3
    for method in ("information", "score_residuals"):
        parts = [getattr(window, method)(ETA, X) for window in windows]
        torch.testing.assert_close(sum(parts), getattr(outcome, method)(ETA, X))
    pairs = np.sum([window.concordant_pairs(ETA) for window in windows], axis=0)
    np.testing.assert_allclose(pairs, outcome.concordant_pairs(ETA))


@pytest.mark.parametrize("make", [Continuous, Categorical, lambda y: Categorical(y > 0)])
def test_whole_weights_act_as_copies_of_rows(make):
    counts = torch.arange(len(TABLE)) % 3
    rows = torch.repeat_interleave(counts)
    plain = make(TABLE.cause)
    weighted, copied = plain.with_design(weights=counts), plain.subset(rows)
    scale = weighted.weights.sum() / len(rows)
    eta = ETA * torch.arange(1, plain.n_outputs + 1)
    torch.testing.assert_close(weighted.loss(eta), scale * copied.loss(eta[rows]))
    torch.testing.assert_close(weighted.information(eta, X), scale * copied.information(eta[rows], X[rows]))
    torch.testing.assert_close(
        weighted.score_residuals(eta, X).sum(1), scale * copied.score_residuals(eta[rows], X[rows]).sum(1)
    )
    torch.testing.assert_close(weighted.null_eta(), copied.null_eta())
    assert weighted.metrics(eta) == pytest.approx(copied.metrics(eta[rows]))


@pytest.mark.parametrize("factor", [1e-9, 1 / 3, 7e12])
def test_a_constant_factor_leaves_the_weights_bit_for_bit(factor):
    plain = Continuous(TABLE.x1)
    scaled = plain.with_design(weights=factor * TABLE.weight)
    assert torch.equal(scaled.weights, plain.with_design(weights=TABLE.weight).weights)


def test_splits_and_resamples_keep_clusters_whole(make_outcome):
    rng = np.random.default_rng(0)
    cluster, generator = rng.integers(40, size=200), torch.Generator().manual_seed(0)
    outcome = make_outcome(rng.normal(size=200)).with_design(cluster=cluster)
    copies = outcome.resample(generator).bincount(minlength=200)
    for by_row in (outcome.folds(5, generator), outcome.hold_out(0.2, generator), copies):
        assert pd.Series(by_row.numpy()).groupby(cluster).nunique().eq(1).all()
        assert len(by_row.unique()) > 1
    assert outcome.subset(outcome.hold_out(0.2, generator).nonzero()[:, 0]).n_clusters == 8


def test_a_subclass_with_its_own_loss_refuses_weights():
    class Absolute(Continuous):
        def loss(self, eta):
            return self._residual(eta).abs().sum()

    with pytest.raises(InputError, match="Absolute cannot take weights"):
        Absolute([1, 2, 3]).with_design(weights=[1, 2, 3])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Survival([1, 2, 3], [1, 0, 1], entry=[0, 2, 4]), r"not before time in row 2 \(2 rows"),
        (lambda: Survival([1, 2, 3], [1, 0, 1], strata=["a", "b", None]), r"missing in row 3 \(1 row"),
        (lambda: Survival([1, 2, 3], [1, 0, 1], entry=[0, 1]), "lengths differ"),
        (lambda: Survival([1, 2, 3], [1, 0, 1], strata="site"), "not a name"),
        (lambda: Survival(TABLE.time, TABLE.cause > 0, strata=TABLE.stratum[::-1]), "row labels"),
        (lambda: Continuous([1, 2, 3]).with_design(weights=[1, -1, -2]), r"negative in row 2 \(2 rows"),
        (lambda: Continuous([1, 2, 3]).with_design(weights=[0, 0, 0]), "zero in every row"),
        (lambda: Continuous([1, 2, 3]).with_design(cluster=[1, math.nan, 1]), r"missing in row 2 \(1 row"),
    ],
)
def test_a_bad_design_is_named_with_its_row_and_count(make, message):
    with pytest.raises(InputError, match=message):
        make()
