"""The parts of the method, each against a closed form or a literal computation."""

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from cpf_torch import Categorical, Continuous, Survival
from cpf_torch.credible import single_effects
from cpf_torch.credible.candidates import SIZES, Candidates
from cpf_torch.credible.sets import covering, credible_sets, least_correlation
from cpf_torch.credible.single_effects import fit_single_effects, null_model
from cpf_torch.credible.working_model import FittedTable, WorkingModel
from cpf_torch.significance.inputs import make_inputs


def table_of(X, outcome, given=0, levels=None, strata=None):
    """The first `given` columns are adjusted for."""
    groups = (torch.arange(X.shape[1]) - given).clamp(min=-1)
    return FittedTable(
        make_inputs(torch.tensor(X), None, levels or [0] * X.shape[1], groups), outcome, strata
    )


def test_a_set_is_the_fewest_columns_that_reach_the_coverage():
    assert covering(np.array([0.02, 0.6, 0.01, 0.37])).tolist() == [1, 3]
    assert covering(np.array([0.5, 0.44])).tolist() == []
    assert len(covering(np.full(40, 1 / 40))) == 40  # copies enter together, though 38 would do


def test_bayes_factors_are_ratios_of_normal_densities():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 4))
    table = table_of(X, Continuous(X[:, 1] + rng.normal(size=60)))
    candidates, model = Candidates(table.inputs), null_model(table)
    found = single_effects._whole_pass(candidates, model, model.fit[None][:0], int)
    (block,) = candidates.blocks(np.arange(4))
    y, sizes = (
        model.response[0].numpy(),
        np.array([size for _, size in SIZES]) / float(model.root.square().sum()),
    )
    for place, functions in enumerate(block.functions):
        columns, terms = model.whiten(functions).double().numpy(), []
        for share, spreads in block.shapes:
            shape = np.square(spreads) / (np.square(spreads) @ functions.square().mean(1).numpy())
            for (size_share, _), size in zip(SIZES, sizes, strict=True):
                covariance = np.eye(60) + size * (columns.T * shape) @ columns
                terms.append(np.log(share * size_share) + multivariate_normal(cov=covariance).logpdf(y))
        expected = logsumexp(terms) - multivariate_normal(cov=np.eye(60)).logpdf(y) - np.log(4)
        assert float(found.log_odds[0, place]) == pytest.approx(expected, abs=1e-3)


def test_the_null_model_is_the_regression_on_the_adjustment_covariates():
    rng = np.random.default_rng(0)
    X = (rng.random((2000, 3)) < 0.5).astype(float)
    y = rng.random(2000) < np.where(X[:, 0] == 1, 0.8, 0.3)
    table = table_of(X, Categorical(y), given=1)
    fitted = table.eta(null_model(table).fit)[:, 0].sigmoid().numpy()
    for level in (0, 1):
        np.testing.assert_allclose(fitted[X[:, 0] == level], y[X[:, 0] == level].mean(), atol=0.005)


@pytest.mark.parametrize("design", ["clusters", "weights", "pairs", "classes"])
def test_a_null_score_has_the_variance_that_the_working_model_gives_it(design):
    rng, strata = np.random.default_rng(0), None
    X, noise, units = rng.normal(size=(800, 600)), rng.normal(size=800), np.arange(800) // 8
    if design == "clusters":
        X[:, ::2] = X[units, ::2]
        outcome = Continuous(noise + rng.normal(size=100)[units]).with_design(cluster=units)
    elif design == "weights":
        outcome = Categorical(noise > 0).with_design(weights=rng.lognormal(0, 0.8, 800))
    elif design == "pairs":
        strata = torch.arange(800) // 2
        outcome = Survival(1.0 + np.arange(800) % 2, 1 - np.arange(800) % 2, strata=strata)
    else:
        outcome = Categorical(np.digitize(noise, [0, 1.5]))
    table = table_of(X, outcome, strata=strata)
    model = WorkingModel(table, table.no_fit())
    columns = model.whiten(table.inputs.z)
    z = (columns @ model.response.T) / columns.norm(dim=1, keepdim=True)
    for half in (z[::2], z[1::2]):
        assert float(half.square().mean()) == pytest.approx(1, abs=0.25)


def test_a_shortlist_gives_the_fit_to_the_whole_table(monkeypatch):
    rng = np.random.default_rng(0)
    X = 0.8 * rng.normal(size=(300, 8)).repeat(30, 1) + 0.6 * rng.normal(size=(300, 240))
    table = table_of(X, Continuous(X[:, [5, 70, 200]] @ [1.5, 0.7, -0.5] + rng.normal(size=300)))
    inclusions = []
    for size in (20, 240):
        monkeypatch.setattr(single_effects, "LEAST_SHORTLIST", size)
        inclusions.append(credible_sets(table).inclusion)
    np.testing.assert_allclose(*inclusions, atol=0.03)
    assert np.flatnonzero(inclusions[0] > 0.9).tolist() == [5, 70, 200]


def test_a_strong_effect_on_the_hazard_does_not_diverge():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 20))
    table = table_of(X, Survival(rng.exponential(np.exp(-2.5 * X[:, 3])), np.ones(500)))
    effects = fit_single_effects(table, Candidates(table.inputs))
    assert np.polyfit(X[:, 3], effects.values.sum(0)[0], 1)[0] == pytest.approx(2.5, abs=0.4)
    assert [each.places.tolist() for each in credible_sets(table).found] == [[3]]


def test_a_category_correlates_by_its_closest_level():
    rng = np.random.default_rng(0)
    codes = rng.integers(3, size=200)
    X = np.column_stack([codes, codes == 2, rng.integers(2, size=200)]).astype(float)
    candidates = Candidates(table_of(X, Continuous(rng.normal(size=200)), levels=[3, 2, 2]).inputs)
    assert least_correlation(candidates, np.array([0, 1])) == pytest.approx(1, abs=1e-5)
    expected = abs(np.corrcoef(X[:, 1:].T)[0, 1])
    assert least_correlation(candidates, np.array([2, 1])) == pytest.approx(expected, abs=1e-5)
