"""Inputs that once gave a wrong answer and no message."""

import numpy as np
import pandas as pd
import pytest
import torch
from p_values_alone import crt
from scipy import special, stats
from sklearn.linear_model import LogisticRegression

from cpf_torch import CompetingRisks, Continuous, select
from cpf_torch.tables.outcome_checks import wild_value_warnings


def test_fine_and_grays_censoring_curve_takes_weights_that_follow_the_outcome():
    """A row of weight 5 stands for five, so the incidence is that of the repeated rows."""
    rng = np.random.default_rng(0)
    time, cause = rng.exponential(size=300), rng.choice(3, 300)
    counts = np.where(cause == 1, 1, 5)
    weighted = CompetingRisks(time, cause).with_design(weights=counts)
    repeated = CompetingRisks(time.repeat(counts), cause.repeat(counts))
    ours, theirs = (
        each.log_baseline(torch.zeros(len(each)), torch.tensor([1.0, 2.0])) for each in (weighted, repeated)
    )
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("wild", [5000, -5000, 1e7])
def test_one_wild_outcome_is_named_and_hides_no_effect(wild):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(400, 12))).add_prefix("x")
    y = X.iloc[:, :6].sum(axis=1) / 2 + rng.normal(size=400)
    y[[3, 17]] = np.nan, wild
    result = select(X, y)
    assert result.significant == list(X.columns[:6])
    assert set(result.significant) <= set(result.selected)
    assert any(f"is {wild:g} in row 18" in warning for warning in result.warnings)


def test_a_skewed_outcome_has_no_wild_value():
    rng = np.random.default_rng(0)
    draws = [*rng.lognormal(size=(200, 300)), np.r_[np.zeros(299), 1.5]]
    assert not any(wild_value_warnings(Continuous(y), np.ones(300, dtype=bool)) for y in draws)


def noise(rows, rng):
    return pd.DataFrame(rng.normal(size=(rows, 20))).add_prefix("x")


@pytest.mark.slow
def test_a_few_heavy_cases_make_no_noise_significant():
    is_case, seeds = np.arange(600) < 30, 20
    tables = (noise(600, np.random.default_rng(seed)) for seed in range(seeds))
    errors = sum(bool(crt(X, is_case, weights=np.where(is_case, 19, 1)).significant) for X in tables)
    assert errors <= stats.binom(seeds, 0.05).ppf(0.995)


def test_heavy_controls_leave_most_of_the_weighted_regressions_evidence():
    is_case, X = np.arange(600) < 300, noise(600, np.random.default_rng(0))
    X["x0"] += is_case
    weights, basis = np.where(is_case, 1, 20), np.c_[X, np.ones(600)]
    chance = LogisticRegression(C=1e9).fit(X, is_case, weights).predict_proba(X)[:, 1]
    bread = np.linalg.inv(basis.T * (weights * chance * (1 - chance)) @ basis)
    influence = (basis.T * (weights * (is_case - chance))).T @ bread
    slope = np.linalg.lstsq(basis, special.logit(chance))[0][0]
    z = stats.norm.isf(crt(X, is_case, weights=weights).p_values[0] / 2)
    assert z > 0.8 * slope / np.linalg.norm(influence[:, 0])


def test_sites_as_both_cluster_and_adjustment_hide_no_effect():
    rng = np.random.default_rng(0)
    X, site = noise(900, rng), np.arange(900) % 45
    y = 0.5 * X.x0 + rng.normal(size=45)[site] + rng.normal(size=900)
    result = crt(X.assign(site=[f"site {k}" for k in site]), y, cluster="site", adjust="site")
    assert result.significant == ["x0"]
    assert result.p_values[0] < 1e-12
