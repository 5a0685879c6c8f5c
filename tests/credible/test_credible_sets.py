"""Credible sets through `select`: what they find, and how a result shows and keeps them."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from simulated_cuda import SimulatedCuda

import cpf_torch
from cpf_torch import Categorical, CompetingRisks, Continuous, Counts, InputError, Ordinal, Survival, select
from cpf_torch.credible.global_test import predicts_plainly
from cpf_torch.credible.sets import credible_sets
from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.problem import prepare
from cpf_torch.pipeline.settings import Settings
from cpf_torch.pipeline.tested import tested_table as table_of
from cpf_torch.report.inclusion_figure import inclusion_chart
from cpf_torch.report.page import page
from cpf_torch.results.inclusion import CredibleSet, Inclusion

N3 = Path(__file__).parents[3] / "shared" / "data" / "susie_n3.npz"
QUICK = {"method": "crt", "progress": False, "check_fit": False}
N = 500


def table(seed=0):
    """Noise, in which x0 has a near copy."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(N, 12))).add_prefix("x")
    return X.assign(twin=X.x0 + 0.02 * rng.normal(size=N)), rng


def prepared(X, y, **options):
    problem = prepare(X, y, Settings(**options), log_skewed=False)
    return table_of(problem), [column.name for column in problem.covariates.columns]


def sets_of(X, y, **options):
    fitted, names = prepared(X, y, **options)
    sets = credible_sets(fitted)
    return sorted(sorted(names[j] for j in sets.columns[each.places]) for each in sets.found)


def times(signal, rng):
    return rng.exponential(np.exp(-signal))


def matched(utility):
    by_set = utility.reshape(-1, 2)
    return Categorical((by_set == by_set.max(1, keepdims=True)).ravel(), strata=np.arange(N) // 2)


OUTCOMES = {
    "continuous": lambda signal, rng: signal + rng.standard_t(3, N),
    "binary": lambda signal, rng: 1.5 * signal + rng.logistic(size=N) > 0,
    "multiclass": lambda signal, rng: Categorical(
        (np.outer(signal, [-1, 0, 1]) + rng.gumbel(size=(N, 3))).argmax(1)
    ),
    "survival": lambda signal, rng: Survival(times(signal, rng), rng.random(N) < 0.8),
    "strata": lambda signal, rng: Survival(times(signal, rng), np.ones(N), strata=np.arange(N) // 4),
    "competing risks": lambda signal, rng: CompetingRisks(times(signal, rng), 1 + (rng.random(N) < 0.05)),
    "counts": lambda signal, rng: Counts(rng.poisson(np.exp(signal) * rng.gamma(2, size=N))),
    "grades": lambda signal, rng: Ordinal(np.digitize(1.5 * signal + rng.logistic(size=N), [-1, 0, 2])),
    "matched sets": lambda signal, rng: matched(signal + rng.gumbel(size=N)),
    "weights": lambda signal, rng: Continuous(signal + rng.normal(size=N)).with_design(
        weights=rng.uniform(1, 4, N)
    ),
}


@pytest.mark.parametrize("kind", OUTCOMES)
def test_a_line_a_curve_and_a_category_are_found_for_every_outcome(kind):
    X, rng = table()
    X["site"] = rng.choice(list("abcde"), N)
    signal = (0.7 * X.x0 + 0.5 * X.x1**2 + 1.4 * X.site.isin(["b", "d"])).to_numpy()
    assert sets_of(X, OUTCOMES[kind](signal - signal.mean(), rng)) == [["site"], ["twin", "x0"], ["x1"]]


def test_an_adjustment_covariate_is_in_no_set_and_takes_its_neighbours_evidence():
    X, rng = table()
    age = X.x2 + 0.5 * rng.normal(size=N)
    y = age**2 + X.x3 + rng.normal(size=N)
    assert sets_of(X, y) == [["x2"], ["x3"]]
    assert sets_of(X.assign(age=age), y, adjust="age") == [["x3"]]


def test_a_neighbour_does_not_stand_in_for_the_gaps_of_a_true_column():
    X, rng = table()
    y = 2 * X.x3 + rng.normal(size=N)
    X = X.assign(near=X.x3 + 0.7 * rng.normal(size=N), x3=X.x3.mask(rng.random(N) < 0.3))
    assert sets_of(X, y) == [["x3"]]


def test_a_set_can_point_inside_a_group():
    X, rng = table()
    assert sets_of(X, X.x3 + rng.normal(size=N), groups=[["x3", "x4", "x5"]]) == [["x3"]]


def test_the_effects_of_clusters_give_no_set():
    X, rng = table()
    sites = np.arange(N) // 20
    X, y = X + 3 * rng.normal(size=(25, 13))[sites], 2 * rng.normal(size=25)[sites] + rng.normal(size=N)
    assert sets_of(X, y, cluster=False)
    assert sets_of(X, y, cluster=sites) == []


def test_a_stand_in_for_a_joint_effect_is_explained_away(monkeypatch):
    X, rng = table()
    both = 1.0 * ((X.x3 > 0) == (X.x4 > 0))
    X["mimic"], y = both + 0.5 * rng.normal(size=N), X.x3 + X.x4 + 2 * both + rng.normal(size=N)
    assert sets_of(X, y) == [["x3"], ["x4"]]
    monkeypatch.setattr("cpf_torch.credible.sets.survives", lambda *_: True)
    assert ["mimic"] in sets_of(X, y)


def test_ten_clear_effects_in_few_rows_survive_the_trees():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 30))
    y = Survival(times(0.7 * X[:, :10].sum(1), rng), np.ones(300))
    assert sets_of(X, y) == [[j] for j in range(10)]


def test_noise_gives_neither_a_set_nor_a_global_signal():
    for seed in range(10):
        X, rng = table(seed)
        fitted, _ = prepared(X, X.x5 + rng.normal(size=N), adjust="x5")
        assert credible_sets(fitted).found == []
        assert not predicts_plainly(fitted, Settings().generator("signs"))


@pytest.mark.skipif(not N3.exists(), reason="needs susieR's N3 genotypes")
@pytest.mark.parametrize(("trait", "covered"), [(0, 3), (1, 2)])
def test_the_effects_of_susies_own_example_are_covered(trait, covered):
    n3 = np.load(N3)
    truth = set(np.flatnonzero(n3["true_coef"][:, trait]))
    sets = sets_of(n3["X"].astype(float), n3["Y"][:, trait])
    assert [len(truth.intersection(members)) for members in sets] == [1] * covered


@pytest.mark.parametrize("kind", ["multiclass", "strata"])
def test_a_device_gives_the_sets_of_the_cpu(kind):
    X, rng = table()
    X["site"], X["x5"] = rng.choice(list("abc"), N), X.x5.mask(rng.random(N) < 0.1)
    y = OUTCOMES[kind]((X.x0 + X.x1 + X.x0 * X.x1).to_numpy(), rng)
    options = {"cluster": np.arange(N) // 2, "adjust": "x7"}
    with SimulatedCuda(deterministic=True) as gpu:
        fitted, _ = prepared(X, y, device="cuda", **options)
        before = gpu.syncs.total()
        found = credible_sets(fitted)
        assert gpu.syncs.total() - before < 250
        assert predicts_plainly(fitted, Settings().generator("signs"))
    assert len(found.found) == 2
    np.testing.assert_allclose(
        found.inclusion, credible_sets(prepared(X, y, **options)[0]).inclusion, atol=0.01
    )


@pytest.fixture(scope="module")
def twins():
    X, rng = table()
    y = X.x0 + X.x1 + rng.normal(size=N)
    X = X.assign(constant=1.0)
    return X, y, select(X, y, **QUICK)


def without_tests(result):
    """As a wide table leaves it: with no p-value that says anything."""
    return replace(
        result,
        tests=replace(
            result.tests, p_values=[0.9] * len(result.groups), significant=[], sets=[], set_p_values=[]
        ),
    )


def test_the_table_has_inclusion_probabilities(twins):
    inclusion = twins[2].table.set_index("feature").inclusion_probability
    assert inclusion.x1 > 0.99 and inclusion.x0 + inclusion.twin == pytest.approx(1, abs=0.05)
    assert np.isnan(inclusion.constant) and inclusion.drop(["x0", "x1", "twin"]).max() < 0.3


def test_the_final_model_takes_the_leading_column(twins):
    X, y, result = twins
    (found,) = result.further_sets
    assert result.selected == ["x1"] and set(found.members) == {"x0", "twin"}
    assert set(result.effect_sizes.feature) == {"x1", found.lead}
    assert np.var(y - result.predict(X)) == pytest.approx(1, abs=0.15)


def test_a_set_is_shown_only_where_it_adds_to_the_table(twins):
    result = twins[2]
    assert "redible" not in result.summary()  # x1 is in the table, and the twins are a significant set
    bare = without_tests(result)
    assert bare.summary().startswith("Found: 2 credible sets, led by")
    assert "if few features act" in bare.summary() and "2 credible sets" in repr(bare)
    assert "Credible set, led by" in page(bare) and "Wang G" in page(bare)


def test_a_loose_module_is_reported_as_such():
    rng = np.random.default_rng(1)
    module = rng.normal(size=200)
    X = pd.DataFrame(0.6 * module[:, None] + 0.8 * rng.normal(size=(200, 150)))
    result = select(X, 0.6 * module + rng.normal(size=200), **QUICK)
    assert result.inclusion.sets[0].is_loose
    assert "a clear signal in 1 loose module" in result.summary()


def test_many_faint_effects_do_not_read_as_nothing():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 400)))
    result = select(X, X @ rng.choice([-0.1, 0.1], 400) + 0.5 * rng.normal(size=300), **QUICK)
    assert result.credible_sets == []
    assert without_tests(result).summary().startswith("Together the features predict the outcome")


def test_the_figure_keeps_the_peaks_of_a_wide_table(twins):
    result = twins[2]
    features = [replace(result.features[0], name=j) for j in range(30_000)]
    probabilities = np.zeros(30_000)
    probabilities[[7, 9, 20_000]] = 0.6, 0.4, 0.5
    inclusion = Inclusion(probabilities.tolist(), [CredibleSet([7, 9], 10.0, 0.9)], is_diffuse=False)
    rest, found = inclusion_chart(replace(result, features=features), inclusion).series
    assert len(rest.x) == 1000 and rest.x[rest.y.argmax()] == 20_001
    assert (found.x.tolist(), found.y.tolist()) == ([8, 10], [0.6, 0.4])


def test_sets_are_saved_and_checked(twins, tmp_path):
    result = twins[2]
    path = result.save(tmp_path / "result") / "result.json"
    loaded = cpf_torch.load(path.parent)
    assert loaded.inclusion.sets == result.inclusion.sets
    pd.testing.assert_frame_equal(loaded.table, result.table)
    record = json.loads(path.read_text())
    record["inclusion"]["sets"][0]["members"] = ["unknown"]
    path.write_text(json.dumps(record))
    with pytest.raises(InputError, match="a credible set is empty, or names"):
        cpf_torch.load(path.parent)
    del record["inclusion"], record["credible_sets"]  # as an earlier release saved it
    path.write_text(json.dumps(record))
    assert cpf_torch.load(path.parent).credible_sets == []


def test_a_failure_gives_a_notice_and_loses_nothing(twins, monkeypatch):
    X, y, expected = twins
    monkeypatch.setattr("cpf_torch.pipeline.credible_sets.credible_sets", lambda *_: 1 / 0)
    result = select(X, y, **QUICK)
    assert "The credible sets could not be computed (ZeroDivisionError" in result.notices[-1]
    assert (result.selected, result.significant_sets) == (expected.selected, expected.significant_sets)
    assert result.credible_sets == [] and result.table.inclusion_probability.isna().all()
    assert "Wang" not in result.methods()
    with pytest.raises(InputError, match="no inclusion probabilities"):
        result.plot_inclusion()


def test_they_go_with_the_p_values(twins):
    X, y, _ = twins
    assert select(X, y, p_values=False, progress=False, check_fit=False).inclusion is None
    assert Analysis(X, y, Settings(selection_only=True, **QUICK)).run().inclusion is None


@pytest.mark.parametrize("adjust", [[], ["strong"]])
def test_nulls_that_tell_about_a_missing_value_make_no_set(adjust):
    rng = np.random.default_rng(0)
    strong, true = rng.normal(size=(2, 2000))
    X = pd.DataFrame(rng.normal(size=(2000, 25)) + 0.2 * strong[:, None]).add_prefix("x")
    X = X.assign(true=true + 0.2 * strong, strong=np.where(rng.random(2000) < 0.4, np.nan, strong))
    result = select(X, 2 * strong + 0.3 * X.true + rng.normal(size=2000), method="crt", adjust=adjust)
    assert result.credible_sets == [[name] for name in ("strong", "true") if name not in adjust]
    assert result.table.inclusion_probability[:25].max() < 0.5
