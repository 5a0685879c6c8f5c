"""Inputs that once gave a wrong answer and no message."""

import numpy as np
import pandas as pd
import pytest
import torch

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
