"""Counts, grades, matched sets and recurrent events, through every part of an analysis."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression, Ridge

import cpf_torch
from cpf_torch import Categorical, Counts, InputError, KnockoffSelector, Ordinal, Survival, select
from cpf_torch.models.network_learners import named_network
from cpf_torch.models.training import Schedule
from cpf_torch.outcomes.infer import outcome_notices

pytestmark = pytest.mark.filterwarnings("ignore::cpf_torch.AnalysisWarning")
STORED = Path(__file__).parents[1] / "stored"
N, TRUE = 400, ["x0", "x1", "x2"]
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(N, 7))).add_prefix("x")
ETA = 0.6 * (X.x0 + X.x1 - X.x2).to_numpy()
YEARS = pd.Series(np.exp(X.x6 / 2 + RNG.normal(0, 0.2, N)), name="years")
EVENTS = RNG.negative_binomial(3, 3 / (3 + YEARS * np.exp(ETA)))
SETS = pd.Series(np.arange(N) // 4, name="set")
NOISY = (2 * ETA + RNG.gumbel(size=N)).reshape(-1, 4)
IS_CASE = (NOISY.max(1, keepdims=True) == NOISY).ravel()
GAPS = RNG.exponential(np.exp(-ETA)).reshape(-1, 4)
STOP, START = GAPS.cumsum(1).ravel(), np.pad(GAPS.cumsum(1)[:, :-1], ((0, 0), (1, 0))).ravel()
TYPES = {
    "counts": (Counts(EVENTS, YEARS), {}),
    "ordinal": (Ordinal(np.digitize(2 * ETA + RNG.logistic(size=N), [-1.5, 0, 2])), {}),
    "matched": (Categorical(IS_CASE, strata=SETS), {}),
    "recurrent": (Survival(STOP, np.ones(N), entry=START, recurrent=True), {"cluster": SETS}),
}


@pytest.mark.parametrize("kind", TYPES)
def test_each_is_selected_tested_sized_saved_and_predicted(kind, tmp_path):
    y, options = TYPES[kind]
    result = select(X, y, method="combined", **options)
    assert result.outcome.kind == kind and result.significant == TRUE and set(TRUE) <= set(result.selected)
    assert sorted(result.credible_sets) == [[name] for name in TRUE]
    assert result.fit["model"] != result.fit["constant"]
    first = result.effect_sizes.drop_duplicates("feature").set_index("feature")
    assert first.lower["x0"] > 1 > first.upper["x2"]
    folder, new = result.save(tmp_path), X.assign(years=YEARS)
    assert result.final_model.family in (folder / "report.html").read_text("utf-8")
    assert json.loads((folder / "result.json").read_text())["format_version"] == 3
    assert cpf_torch.load(folder).predict(new).equals(result.predict(new))


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("model", [pytest.param("mlp", marks=pytest.mark.slow), "estimator", "lasso"])
def test_other_models_rank_the_true_features_first(kind, model):
    y, options = TYPES[kind]
    network = named_network(
        "deepsurv" if y.is_time_to_event else "mlp",
        {"hidden": [8], "learning_rate": 0.02},
        Schedule(64, 5, 0.2, 25),
    )
    chosen = {
        "mlp": {"model": network},
        "estimator": {"model": LogisticRegression() if y.classes else Ridge()},
        "lasso": {"statistic": "lcd"},
    }
    selector = KnockoffSelector(p_values=False, **chosen[model], **options).fit(X, y)
    assert sorted(selector.W_.argsort()[-3:]) == [0, 1, 2]


@pytest.mark.parametrize("kind", TYPES)
def test_a_stored_result_predicts_as_it_did(kind):
    """Never regenerate these files."""
    folder = STORED / "outcome_types_v3"
    expected = json.loads((folder / "predictions.json").read_text())[kind]
    new = pd.DataFrame({"x0": [-1, 1], "x1": 0.5, "x2": 0.0, "years": [0.5, 2]})
    np.testing.assert_allclose(cpf_torch.load(folder / kind).predict(new), expected)


def test_counts_predict_counts_and_rates():
    result = select(X.assign(years=YEARS), TYPES["counts"][0], 0.01, method="crt")
    assert result.selected == TRUE  # x6 predicts only the time at risk
    assert result.features[-1].kind == "design"
    predicted = result.predict(X.assign(years=YEARS))
    np.testing.assert_allclose(predicted["count"], predicted["rate"] * YEARS)
    assert np.abs(np.log(predicted["rate"]) - ETA).mean() < 0.25
    with pytest.warns(cpf_torch.AnalysisWarning, match="no column 'years'"):
        assert list(result.predict(X)) == ["rate"]
    with pytest.raises(InputError, match="'years' is negative in row 1"):
        result.predict(X.assign(years=-1))
    assert not any("in proportion" in note for note in result.final_model.notes)


def test_counts_out_of_proportion_to_the_time_at_risk_are_noted():
    years = np.random.default_rng(1).lognormal(0, 0.5, N)
    notes = select(X, Counts(EVENTS, YEARS * years), method="crt").final_model.notes
    assert any("the rate is lower where more was" in note for note in notes)


def test_counts_that_vary_otherwise_than_the_model_says_get_robust_intervals():
    narrow = np.random.default_rng(1).binomial(8, 0.7 + 0.1 * np.tanh(ETA))
    assert select(X, Counts(narrow), method="crt").final_model.variance == "robust"


def test_an_effect_that_is_not_proportional_is_found_and_noted():
    latent = ETA + np.exp(0.6 * X.x4) * np.random.default_rng(1).logistic(size=N)
    result = select(X, Ordinal(np.digitize(latent, [-2, -0.6, 0.6, 2])), 0.3, method="combined")
    assert "x4" in result.significant
    assert "x4" in result.refilter(0.3, method="knockoffs").selected
    assert any("not proportional in x4:" in note for note in result.final_model.notes)
    plain = select(X, TYPES["ordinal"][0], method="crt")
    assert not any("not proportional" in note for note in plain.final_model.notes)


@pytest.mark.parametrize(
    ("values", "levels", "order"),
    [
        ([10, 9, 2.5], None, ["2.5", "9", "10"]),
        (
            ["Stage IV", "Stage IB", "Stage IIA", "Stage IA"],
            None,
            ["Stage IA", "Stage IB", "Stage IIA", "Stage IV"],
        ),
        (["High", "Low", "Medium"], None, ["Low", "Medium", "High"]),
        (pd.Categorical(list("abc"), list("cxab"), ordered=True), None, list("cab")),
        ([1.0, 2.0, 3.0, None], ["3", 2, 1], ["3", "2", "1"]),
    ],
)
def test_the_order_of_grades(values, levels, order):
    outcome = Ordinal(values, levels)
    assert outcome.classes == order
    assert order[outcome.targets[0][0]] == str(values[0]).removesuffix(".0")


@pytest.mark.parametrize("spread", [1, 40])
def test_the_conditional_likelihood_is_a_sum_over_every_choice_of_cases(spread):
    rng = np.random.default_rng(1)
    sets, eta = np.repeat([0, 1, 2], [2, 7, 14]), spread * rng.normal(size=23)
    y = np.isin(np.arange(23), [0, 2, 3, 4, 5, 6, 9, 12, 20])
    expected = 0
    for own, is_case in ((eta[sets == k], y[sets == k]) for k in range(3)):
        totals = [sum(cases) for cases in itertools.combinations(own, is_case.sum())]
        expected += np.logaddexp.reduce(totals) - own[is_case].sum()
    assert float(Categorical(y, strata=sets).loss(torch.tensor(eta)[:, None])) == pytest.approx(
        expected, 1e-10
    )


def test_a_column_that_was_matched_on_is_named_and_not_tested():
    table = X.assign(set=SETS, parity=SETS % 5, town=(SETS % 3).map("t{}".format).mask(X.x5 > 1))
    result = select(table, TYPES["matched"][0], method="crt", adjust="parity")
    assert result.significant == TRUE and result.table.p_value.notna().sum() == 7
    assert any(
        "Constant within each matched set" in each and "'parity', 'town'" in each for each in result.notices
    )


def test_clogits_coding_is_the_same_outcome():
    coded, plain = Survival(np.ones(N), IS_CASE, strata=SETS), TYPES["matched"][0]
    eta = torch.tensor(ETA)[:, None]
    assert coded.kind == "matched" and coded.loss(eta) == plain.loss(eta)


def test_splits_keep_matched_sets_whole():
    held_out = TYPES["matched"][0].hold_out(0.2, torch.Generator().manual_seed(0))
    assert held_out.sum() == 80 and set(held_out.view(-1, 4).sum(1).tolist()) == {0, 4}


def test_knockoffs_do_not_learn_that_the_case_is_listed_first():
    order = np.lexsort((~IS_CASE, SETS))
    table, is_case = X.iloc[order].reset_index(drop=True), IS_CASE[order]
    drawn = select(table, Categorical(is_case, strata=SETS), keep=True, p_values=False).knockoffs
    lead, own = (each.x0[is_case].mean() - each.x0[~is_case].mean() for each in (drawn, table))
    assert abs(lead) < own / 2


def test_rows_that_say_nothing_are_dropped_and_named():
    y = np.where(SETS == 2, False, np.where(SETS > 97, True, IS_CASE))
    result = select(X.to_numpy(), Categorical(y, strata=SETS), method="crt")
    assert result.outcome.rows == N - 12 and not any("no outcome" in each for each in result.notices)
    assert "no case in 1 set of strata (column 'set'): row 9 (4 rows" in result.warnings[0]
    assert "no control in 2 sets of strata (column 'set'): row 393 (8 rows" in result.warnings[1]
    counts = Counts([0, 2, 0, 1], [1, 1, 0, 2])
    assert len(counts) == 3 and "zero in row 3 (1 row" in counts.remarks.notices[0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Counts([1, -2, -1]), r"negative in row 2 \(2 rows"),
        (lambda: Counts([1, None, 0.5]), r"fractional in row 3 \(1 row"),
        (lambda: Counts([1, 2, 0], [1, 0, 0]), r"zero beside a count in row 2 \(1 row"),
        (lambda: Counts([1, 2, 0], [1, -0.7, 1]), r"negative in row 2.*not its log"),
        (lambda: Counts([0, 0], [1, 2]), "constant"),
        (lambda: Ordinal(list("abzz"), list("abc")), r"unknown grade 'z' in row 3 \(2 rows"),
        (lambda: Ordinal(["red", "green", "blue"]), "not evident.*levels="),
        (lambda: Ordinal(list("ab"), list("abA")), "listed twice"),
        (lambda: Categorical([0, 0, 1, 1], strata=[1, 1, 2, 2]), "No set.*both"),
        (lambda: Categorical([0, 1, 2], strata=[1, 1, 1]), "has 3 values.*adjust"),
        (lambda: Categorical(list("ab"), positive="c"), "no class 'c'"),
        (lambda: Categorical(list("abc"), positive="c"), "one of two classes"),
        (lambda: TYPES["matched"][0].with_design(weights=YEARS), "differ within a matched set"),
        (lambda: Survival(STOP, np.ones(N), recurrent=True), "entry=start"),
        (lambda: select(X, TYPES["recurrent"][0]), "Name the patient with cluster="),
        (lambda: select(X, Survival(STOP, np.ones(N), START), cluster=SETS), "recurrent=True"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_the_positive_class_is_the_one_modelled():
    y = np.where(IS_CASE, "case", "control")
    default, named = (select(X, outcome, 0.01, method="crt") for outcome in (y, Categorical(y, "Case")))
    np.testing.assert_allclose(default.effect_sizes.estimate, 1 / named.effect_sizes.estimate, rtol=1e-6)
    assert any("positive='case'" in each for each in default.notices)
    assert not any("positive=" in each for each in named.notices)
    assert not Categorical(["no", "yes"]).remarks.notices


@pytest.mark.parametrize(
    ("y", "named"),
    [
        (EVENTS, ["Counts(y)"]),
        (pd.Series(pd.Categorical(list("abcab"), ordered=True)), ["Ordinal(y)"]),
        (["mild", "severe", "none"], ["Ordinal(y)"]),
        (["red", "green", "blue"], []),
        ((120 + 15 * X.x0).round(), []),
        (ETA, []),
    ],
)
def test_a_type_that_was_not_asked_for_is_only_suggested(y, named):
    said = " ".join(outcome_notices(y))
    assert [name for name in ("Counts(y)", "Ordinal(y)") if name in said] == named
