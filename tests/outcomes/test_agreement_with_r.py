"""Counts, grades, matched sets and start/stop rows against R. reference/types.R wrote the values."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

from cpf_torch import Categorical, CompetingRisks, Counts, Ordinal, Survival
from cpf_torch.regression.fit import RegressionFit
from cpf_torch.regression.likelihood import Likelihood
from cpf_torch.regression.parameters import Parameter

FOLDER = Path(__file__).with_name("reference")
R = json.loads((FOLDER / "types.json").read_text())
ROWS, VISITS = pd.read_csv(FOLDER / "types.csv"), pd.read_csv(FOLDER / "visits.csv")
OUTCOMES = {
    "poisson": Counts(ROWS.even, ROWS.years),
    "negative_binomial": Counts(ROWS.spread, ROWS.years),
    "ordinal": Ordinal(ROWS.grade),
    "small_sets": Categorical(ROWS.case, strata=ROWS.small),
    "large_sets": Categorical(ROWS.case, strata=ROWS.large),
    "recurrent": Survival(VISITS.stop, VISITS.event, VISITS.start, recurrent=True).with_design(
        cluster=VISITS.id
    ),
    "competing": CompetingRisks(VISITS.stop, VISITS.cause, 1, VISITS.start).with_design(cluster=VISITS.id),
}


def fitted(outcome):
    """The regression on a, b and x, with any intercept after them."""
    table = ROWS if len(outcome.observed) == len(ROWS) else VISITS
    columns = table.assign(one=1.0)[["a", "b", "x", *["one"] * outcome.has_intercept]][outcome.observed]
    parameters = [Parameter(((j, 0),)) for j in range(columns.shape[1])]
    matrix = columns.to_numpy(float, copy=True)
    return RegressionFit(Likelihood(outcome.with_cuts([])), parameters, matrix, np.zeros(len(parameters)))


@pytest.mark.parametrize("name", OUTCOMES)
def test_likelihoods_estimates_and_errors(name):
    fit, expected = fitted(OUTCOMES[name]), R[name]
    assert -fit.likelihood.loss(fit.eta) == pytest.approx(expected["log_likelihood"], abs=1e-5)
    np.testing.assert_allclose(fit.coefficients[:3], expected["coefficients"], atol=3e-4)
    np.testing.assert_allclose(fit.inverse.diagonal()[:3] ** 0.5, expected["errors"], rtol=1e-4)


@pytest.mark.parametrize("name", ["ordinal", "recurrent", "competing"])
def test_the_sandwich_before_its_small_sample_correction(name):
    fit = fitted(OUTCOMES[name])
    influence = fit.likelihood.cluster_scores(fit.eta, fit.matrix, fit.pattern) @ fit.inverse
    np.testing.assert_allclose(np.linalg.norm(influence, axis=0), R[name]["robust"], rtol=2e-4)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "ordinal", "recurrent"])
def test_predictions(name):
    fit, count = fitted(OUTCOMES[name]), 1 if name == "recurrent" else 5
    outcome = fit.likelihood.outcome
    rows = SimpleNamespace(
        index=pd.RangeIndex(count),
        numbers=lambda column: ROWS[column].to_numpy()[:count],
        times=lambda default: np.array([3.0, 6.0]),
        strata=lambda labels, column: np.zeros(count, dtype=int),
    )
    predicted = outcome.predict(outcome.fitted_link(torch.from_numpy(fit.eta)), fit.eta[:count], rows)
    np.testing.assert_allclose(predicted.get("count", predicted).squeeze(), R[name]["predictions"], rtol=5e-4)


def test_the_outcomes_own_parameters():
    counts, even, grades = (fitted(OUTCOMES[name]) for name in ("negative_binomial", "poisson", "ordinal"))
    assert 1 / counts.likelihood.outcome.dispersion == pytest.approx(
        R["negative_binomial"]["theta"], rel=1e-5
    )
    assert even.likelihood.outcome.family == "Poisson" and not even.is_robust
    np.testing.assert_allclose(grades.likelihood.outcome.cut_points, R["ordinal"]["cut_points"], atol=5e-4)


def test_weighted_grades():
    fit = fitted(OUTCOMES["ordinal"].with_design(weights=ROWS.weight))
    np.testing.assert_allclose(fit.coefficients, R["weighted_ordinal"]["coefficients"], atol=5e-4)
