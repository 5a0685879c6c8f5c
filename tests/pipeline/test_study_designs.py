import numpy as np
import pandas as pd
import pytest
import torch

from cpf_torch import CompetingRisks, Continuous, InputError, Survival
from cpf_torch.knockoffs import GaussianSampler
from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.problem import prepare
from cpf_torch.pipeline.repeats import copied_rows, repeated_identifier
from cpf_torch.pipeline.sampling import fit_sampler
from cpf_torch.pipeline.settings import Settings
from cpf_torch.statistics.lasso import fit_lasso

PATIENT = np.repeat(np.arange(50), 3)
START = np.tile([0.0, 1.0, 2.0], 50)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def X(rng):
    return pd.DataFrame(rng.normal(size=(150, 6)), columns=list("abcdef"))


@pytest.fixture
def y(X, rng):
    return X.a.to_numpy() + rng.normal(size=150)


def prepared(X, y, **options):
    return prepare(X, y, Settings(progress=False, **options), log_skewed=False)


def analysed(X, y, **options):
    return Analysis(X, y, Settings(progress=False, selection_only=True, **options)).run()


def knockoffs_of(X, y, **options):
    problem, settings = prepared(X, y, **options), Settings(progress=False, **options)
    sampler = fit_sampler(problem.covariates, problem.rows, settings)
    return sampler.draw(torch.Generator().manual_seed(5)).numpy()


def intervals(rng, start=START, event=START == 2, make=Survival):
    return make(START + np.where(START == 2, rng.uniform(0.1, 1, 150), 1), event, entry=start)


def test_a_column_and_its_values_name_the_same_design(X, y, rng):
    w = rng.uniform(1, 3, 150)
    by_name = analysed(X.assign(site=[f"s{k}" for k in PATIENT], w=w), y, cluster="site", weights="w")
    assert by_name.draws == analysed(X, y, cluster=PATIENT, weights=1000 * w).draws
    assert [feature.kind for feature in by_name.features[-2:]] == ["design", "design"]


def test_an_array_keeps_its_column_numbers(X, y):
    problem = prepared(np.column_stack([PATIENT, X]), y, cluster=0)
    assert [column.name for column in problem.covariates.columns] == [1, 2, 3, 4, 5, 6]
    assert problem.outcome.clusters.tolist() == PATIENT.tolist()


def test_long_identifiers_stay_apart(X, y):
    assert prepared(X, y, cluster=2**62 + PATIENT).outcome.n_clusters == 50


def test_rows_of_weight_zero_might_as_well_be_absent(X, y, rng):
    w = rng.uniform(1, 3, 150) * (np.arange(150) % 5 > 0)
    y[0] = 1e6
    assert analysed(X, y, weights=w).draws == analysed(X[w > 0], y[w > 0], weights=w[w > 0]).draws


def test_a_repeated_identifier_clusters_with_a_warning_unless_that_is_forbidden(X, y):
    problem = prepared(X.assign(patient_id=PATIENT), y)
    assert problem.outcome.n_clusters == 50
    assert "'patient_id' repeats" in problem.warnings[0]
    assert problem.covariates.design.describe()["cluster"]["found_by"] == "identifier"
    plain = prepared(X.assign(patient_id=PATIENT), y, cluster=False)
    assert (plain.outcome.clusters, plain.warnings) == (None, [])


@pytest.mark.parametrize(
    ("name", "groups", "clusters"), [("family_id", 60, 60), ("case.id", 100, 100), ("site_id", 12, 600)]
)
def test_an_identifier_of_many_large_groups_is_no_number(rng, name, groups, clusters):
    X = pd.DataFrame({"age": rng.normal(size=600), name: np.arange(600) % groups})
    assert prepared(X, rng.normal(size=600)).outcome.n_clusters == clusters


def test_a_known_covariance_still_runs_beside_a_repeated_identifier_but_warns(X, y):
    result = analysed(X.assign(patient_id=PATIENT), y, knockoffs=GaussianSampler(np.eye(6)))
    assert "ignore the clusters" in result.warnings[-1]


def test_the_coarsest_identifier_with_enough_clusters_is_chosen():
    identifiers = {
        "sample": np.arange(150),
        "patient": PATIENT,
        "family": PATIENT // 2,
        "site": PATIENT // 10,
    }
    assert repeated_identifier(identifiers)[0] == "family"
    assert repeated_identifier({"id": np.array([0, -1, 0, -1])})[1].tolist() == [0, 1, 0, 2]


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(size=(200, 5)),
        lambda rng: rng.integers(2, size=(200, 30)),
        lambda rng: np.column_stack([rng.normal(size=200), rng.integers(2, size=(200, 4))]),
        lambda rng: rng.integers(2, size=(200, 10)),  # here only the outcome gives the copies away
    ],
)
def test_copies_of_rows_are_found(draw, rng):
    rows = np.tile(np.arange(200), 2)
    clusters = copied_rows(1.0 * draw(rng)[rows], rng.normal(size=(200, 1))[rows])
    assert clusters.tolist() == rows.tolist()


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.integers(2, size=(600, 12)),
        lambda rng: rng.random((600, 40)) < 0.03,
        lambda rng: rng.normal(size=(600, 1)) + 0.3 * rng.normal(size=(600, 25)) > 0,
        lambda rng: np.column_stack([rng.integers(40, 90, 600), rng.integers(2, size=(600, 2))]),
        lambda rng: np.hstack([np.eye(6)[rng.integers(6, size=600)] for _ in range(4)]),
        lambda rng: rng.normal(size=(600, 5)) * (np.arange(600) > 60)[:, None],  # a default in many rows
    ],
)
def test_chance_repeats_are_not_copies(draw, rng):
    assert copied_rows(1.0 * draw(rng), 1.0 * rng.integers(2, size=(600, 1))) is None


@pytest.mark.parametrize(("count", "message"), [(5, "keep each cluster's means"), (30, "only 30 clusters")])
def test_few_clusters_get_a_warning(count, message, X, y):
    (warning,) = prepared(X, y, cluster=np.arange(150) % count).warnings
    assert message in warning


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": np.where(np.arange(150) % 50 == 7, np.nan, PATIENT)}, r"missing in row 8 \(3 rows"),
        ({"weights": np.where(PATIENT == 1, -1, 1)}, r"negative in row 4 \(3 rows"),
        ({"cluster": np.zeros(150)}, "same value in every row"),
        ({"cluster": "patient"}, "no column 'patient'"),
        ({"cluster": True}, "a column of X or one value for each row"),
        ({"weights": np.ones(10)}, "lengths differ"),
        ({"cluster": pd.Series(PATIENT)[::-1]}, "row labels"),
        ({"cluster": PATIENT, "knockoffs": "fixed"}, "cannot take clusters"),
        ({"weights": 1 + PATIENT, "knockoffs": "fixed"}, "cannot take weights"),
        (
            {"weights": 1 + PATIENT, "knockoffs": GaussianSampler(np.eye(6))},
            "GaussianSampler.*cannot take weights",
        ),
    ],
)
def test_a_design_that_cannot_be_used_is_named(options, message, X, y):
    with pytest.raises(InputError, match=message):
        knockoffs_of(X, y, **options)


def test_start_stop_rows_are_recognised_in_any_order(X, rng):
    outcome = intervals(rng).subset(torch.tensor(rows := rng.permutation(150)))
    assert prepared(X, outcome, cluster=PATIENT[rows]).covariates.design.start_stop


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": START - 0.5 * np.isin(np.arange(150), [4, 7])}, r"overlap.*row 5 \(2 rows"),
        ({"event": np.isin(np.arange(150), [2, 9])}, r"before the patient's last interval in row 10 \(1 row"),
    ],
)
def test_faulty_intervals_are_named(change, message, X, rng):
    with pytest.raises(InputError, match=message):
        prepared(X, intervals(rng, **change), cluster=PATIENT)


def test_start_stop_rows_with_competing_risks_say_what_is_assumed(X, rng):
    outcome = intervals(rng, event=(START == 2) * (1 + PATIENT % 2), make=CompetingRisks)
    problem = prepared(X, outcome, cluster=PATIENT)
    assert problem.covariates.design.start_stop
    assert "keep the values of their last row" in problem.warnings[0]


def test_families_with_delayed_entry_are_not_start_stop_rows(X, rng):
    outcome = Survival(rng.uniform(1, 5, 150), np.ones(150), entry=rng.random(150))
    problem = prepared(X, outcome, cluster=PATIENT)
    assert not problem.covariates.design.start_stop
    assert "different people" in problem.warnings[0]


def test_a_column_of_starts_is_pointed_out_and_then_set_aside(X, rng):
    table, outcome = X.assign(id=PATIENT, begin=START), intervals(rng)
    warnings = prepared(table, Survival(outcome.time, outcome.event)).warnings
    assert any("entry=X['begin']" in warning for warning in warnings)
    covariates = prepared(table, Survival(outcome.time, outcome.event, entry=table.begin)).covariates
    assert [column.name for column in covariates.columns] == list(X)


@pytest.mark.parametrize("part", ["entry", "strata", "matched sets", "weights"])
def test_knockoffs_keep_a_features_link_to_the_design(part, rng):
    X = rng.normal(size=(900, 4))
    link = X[:, 0] + rng.normal(size=900)
    rank = link.argsort().argsort()
    design = {
        "entry": {"entry": link},
        "strata": {"strata": rank // 180},
        "matched sets": {"strata": rank // 3},
    }
    outcome = Survival(rng.uniform(9, 10, 900), rng.random(900) < 0.7, **design.get(part, {}))
    X_tilde = knockoffs_of(X, outcome, weights=np.exp(link / 2) if part == "weights" else None)
    assert np.corrcoef(X_tilde[:, 0], link)[0, 1] == pytest.approx(0.7, abs=0.1)
    assert np.corrcoef(X_tilde[:, 0], X[:, 0])[0, 1] < 0.8


def test_knockoffs_do_not_see_case_control_weights(rng):
    X = rng.normal(size=(600, 4))
    is_case = X[:, 0] + rng.normal(size=600) > 0
    X_tilde = knockoffs_of(X, is_case, weights=np.where(is_case, 1, 5))
    assert abs(np.corrcoef(X_tilde[:, 0], is_case)[0, 1]) < 0.15


@pytest.mark.parametrize("statistic", ["cpf", "lcd"])
def test_weights_decide_whose_effects_count(statistic, rng):
    X, counts_more = rng.normal(size=(400, 6)), np.arange(400) % 2 == 0
    y = np.where(counts_more, X[:, 0], X[:, 1]) + 0.5 * rng.normal(size=400)
    (W,) = analysed(X, y, weights=np.where(counts_more, 50, 1), statistic=statistic).draws
    assert W[0] > 8 * abs(W[1])


@pytest.mark.parametrize("count", [1, 2])
def test_the_lasso_can_cross_validate_fewer_clusters_than_folds(count, X, y):
    outcome = Continuous(y).with_design(cluster=np.arange(150) % count)
    assert fit_lasso(torch.tensor(X.to_numpy()), outcome).importance.argmax() == 0


@pytest.mark.parametrize("keeps_clusters", [True, False])
def test_given_knockoffs_that_ignore_the_clusters_get_a_warning(keeps_clusters, y, rng):
    X, X_tilde = rng.normal(size=(2, 50, 6))[:, PATIENT] + 0.5 * rng.normal(size=(2, 150, 6))
    result = analysed(
        X, y, cluster=PATIENT, knockoffs=X_tilde if keeps_clusters else rng.permutation(X_tilde)
    )
    assert any("vary more within clusters" in warning for warning in result.warnings) != keeps_clusters
