"""The main table, with its references and units, and the treatment."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from cpf_torch import Categorical, Counts, InputError, KnockoffSelector, Ordinal, Survival, load, select
from cpf_torch.cli import main
from cpf_torch.report.page import page

ARMS = ["Placebo", "Low", "High"]


def trial(rows=400):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"age": rng.normal(60, 10, rows), "bmi": rng.normal(size=rows), "noise": rng.normal(size=rows)}
    )
    X["arm"], X["smoker"] = pd.Categorical(rng.choice(ARMS, rows), ARMS), rng.integers(0, 2, rows)
    eta = 0.05 * (X.age - 60) + X.bmi**2 - 1 - 0.4 * X.arm.cat.codes + 0.5 * X.smoker
    return X, eta + rng.normal(size=rows)


def least_squares(columns, y):
    """Each slope, and its standard error."""
    basis = np.column_stack([columns, np.ones(len(y))])
    slopes, (squares,), *_ = np.linalg.lstsq(basis, y)
    return slopes, np.sqrt(np.linalg.inv(basis.T @ basis).diagonal() * squares / (len(y) - len(slopes)))


def test_a_number_has_one_row_and_a_category_one_for_each_level_but_the_first_declared(fitted, tmp_path):
    result = fitted(*trial())
    table = result.main_effects
    assert table.feature.tolist() == ["age", "bmi", "noise", "arm", "arm", "smoker"]
    assert table.contrast.tolist()[3:] == ["Low vs Placebo", "High vs Placebo", "1 vs 0"]
    assert len(table.merge(result.effect_sizes)) == len(table) < len(result.effect_sizes)
    assert pd.read_csv(result.save(tmp_path) / "main_effects.csv").contrast.equals(table.contrast)
    for size in table.itertuples():
        assert f"({size.lower:z.2f} to {size.upper:z.2f})" in result.summary()


def test_a_reference_and_a_unit_restate_one_fit(fitted):
    X, y = trial()
    X, y = X.assign(bmi=(X.bmi > 0).astype(int)).drop(columns="noise"), y - X.bmi**2
    result = fitted(X, y, reference={"arm": "high", "smoker": True, "age": 50}, per={"age": 10})
    slopes, errors = least_squares(
        np.column_stack([X.age / 10, X.bmi, X.arm == "Placebo", X.arm == "Low", 1 - X.smoker]), y
    )
    table = result.main_effects
    assert table.contrast.tolist() == ["per 10", "1 vs 0", "Placebo vs High", "Low vs High", "0 vs 1"]
    assert (table.value[0], table.reference[0]) == (60, 50)
    np.testing.assert_allclose(table.estimate, slopes[:-1], rtol=1e-4)
    np.testing.assert_allclose(table.standard_error, errors[:-1], rtol=1e-4)


def test_a_step_along_a_curve_says_where_it_is(fitted):
    size = fitted(*trial(), reference={"bmi": 0}, per={"bmi": 1}).main_effects.iloc[1]
    assert (size.contrast, size["shape"]) == ("per 1 (1 vs 0)", "U-shaped")
    assert size.lower < 1 < size.upper


@pytest.mark.slow
def test_the_evidence_depends_on_no_reference_or_order():
    X, y = trial(200)
    first = select(X, y, check_fit=False, progress=False)
    second = select(
        X.astype({"arm": str}), y, reference={"arm": "Low"}, per={"age": 5}, check_fit=False, progress=False
    )
    pd.testing.assert_frame_equal(first.table, second.table, check_exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": {"arm": "Sham"}}, "no level 'Sham'. Its levels are 'Placebo', 'Low', 'High'"),
        ({"reference": {"age": 500}}, "is a number from"),
        ({"reference": {"smoker": 0.5}}, "has the values 0 and 1"),
        ({"reference": "Placebo"}, "a value for each column"),
        ({"per": {"arm": 2}}, "has levels"),
        ({"per": {"age": 0}}, "above 0"),
        ({"per": {"aeg": 10}}, "Did you mean 'age'"),
        ({"treatment": "drug"}, "no column 'drug'"),
        ({"treatment": "site"}, r"set aside \(constant\)"),
    ],
)
def test_a_wrong_choice_is_refused(fitted, options, message):
    X, y = trial(50)
    with pytest.raises(InputError, match=message):
        fitted(X.assign(site=1), y, **options)


OUTCOMES = {
    "binary": lambda y, rng: Categorical(np.where(y > 0, "case", "control"), positive="case"),
    "survival": lambda y, rng: Survival(rng.exponential(np.exp(-y / 2)), np.ones(len(y))),
    "counts": lambda y, rng: Counts(rng.poisson(np.exp(y.clip(-3, 3) / 2))),
    "ordinal": lambda y, rng: Ordinal(np.digitize(y, [-1, 0, 1])),
    "matched": lambda y, rng: Categorical(y > 0, strata=np.arange(len(y)) // 4),
    "multiclass": lambda y, rng: Categorical(np.digitize(y, [-1, 1])),
}


@pytest.mark.parametrize("kind", OUTCOMES)
def test_a_treatment_comes_first_and_stands_outside_the_selection(fitted, tmp_path, kind):
    X, y = trial()
    result = load(
        fitted(X, OUTCOMES[kind](y, np.random.default_rng(1)), ["bmi"], treatment="arm").save(tmp_path)
    )
    table = result.main_effects
    own = table[table.feature == "arm"]
    assert own.index[0] == 0 and not own.borderline.any() and own.estimate.iloc[-1] < 1
    assert "arm" not in result.table.feature.tolist() and "age" in result.final_model.adjusted_for
    assert (
        result.summary().startswith("Treatment arm")
        and "High vs Placebo" in result.plot_forest("arm").axes[0].get_yticklabels()[1].get_text()
    )


def test_every_file_says_which_class_is_modelled(fitted, tmp_path):
    X, y = trial()
    folder = fitted(X, OUTCOMES["binary"](y, None), ["age"]).save(tmp_path)
    for name in ("main_effects.csv", "effects.csv", "report.html", "result.json"):
        assert "case against control" in (folder / name).read_text("utf-8")


def test_with_nothing_found_the_treatment_is_still_shown(fitted):
    X, y = trial()
    result = fitted(X, y, [], treatment="noise")
    (size,) = result.main_effects.itertuples()
    assert (size.feature, size.shape, size.borderline) == ("noise", "unclear", False)
    assert 'id="effects"' in page(result) and "bmi" in result.final_model.adjusted_for


@pytest.mark.parametrize("rows", [250, 600])
def test_weak_confounders_are_allowed_for_as_in_the_regression_on_all_columns(fitted, rows):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(rows, 100)))
    confounding = X.iloc[:, :30].sum(axis=1)
    X["treated"] = (rng.random(rows) < expit(0.3 * confounding)).astype(float)
    y = 0.4 * X.treated + 0.06 * confounding + rng.normal(size=rows)
    result = fitted(X, y, [], treatment="treated")
    slopes, errors = least_squares(X, y)
    assert result.main_effects.estimate.item() == pytest.approx(slopes[100], abs=errors[100] / 2)
    assert len(result.final_model.adjusted_for + result.final_model.scored) == 100
    assert bool(result.final_model.scored) == (rows == 250)


def test_a_size_does_not_stand_in_for_a_candidate_that_was_not_found(fitted):
    rng = np.random.default_rng(0)
    cause, own, noise = rng.normal(size=(3, 500))
    X = pd.DataFrame({"marker": cause + own, "cause": cause, "twin": cause + own + 0.01 * noise})
    result = fitted(X, cause + rng.normal(size=500), ["marker"])
    assert abs(result.main_effects.estimate.item()) < 3 * result.main_effects.standard_error.item() < 0.3
    assert "1 unselected candidate (cause)" in result.summary()
    assert "not adjusted for twin" in result.final_model.notes[-1]
    assert result.predict({"marker": 2.0}).item() == pytest.approx(1, abs=0.2)


def test_a_second_coding_of_the_treatment_does_not_take_its_estimate_away(fitted):
    X, y = trial()
    result = fitted(X.assign(dose=10 * X.arm.cat.codes), y, [], treatment="arm")
    assert result.main_effects.upper[1] < 0
    assert "not adjusted for dose" in result.final_model.notes[-1]


def test_the_flags_and_the_selector_take_the_same_options(tmp_path, capsys):
    X, y = trial(200)
    X.assign(y=y).to_csv(path := tmp_path / "trial.csv", index=False)
    flags = "--outcome y --method crt --treatment arm --reference arm=Low --per age=10 --per bmi=2"
    main(["select", str(path), *flags.split(), "--out", str(tmp_path / "out")])
    options = {"treatment": "arm", "reference": {"arm": "Low"}, "per": {"age": 10, "bmi": 2}}
    selector = KnockoffSelector(method="crt", **options).fit(X.astype({"arm": str}), y)
    pd.testing.assert_frame_equal(load(tmp_path / "out").main_effects, selector.result_.main_effects)
    assert "Placebo vs Low" in capsys.readouterr().out and "arm" in selector.get_feature_names_out()


def test_a_stored_result_with_a_treatment_opens():
    result = load(Path(__file__).parents[1] / "report" / "result_v4.json")
    assert result.main_effects.contrast.tolist()[:2] == ["Low vs Placebo", "High vs Placebo"]
    difference = result.predict({"arm": ["Placebo", "High"], "bmi": [0, 0]}).diff().iloc[1]
    assert difference == pytest.approx(-0.8, abs=0.4)


def test_a_treatment_is_also_shown_unadjusted(fitted):
    X, y = trial()
    result = fitted(X, y, ["bmi"], treatment="smoker")
    (size,) = result.final_model.unadjusted
    assert size.estimate == pytest.approx(y[X.smoker == 1].mean() - y[X.smoker == 0].mean(), rel=1e-4)
    assert all(f"{size.estimate:.2f} ({size.lower:.2f}" in text for text in (result.summary(), page(result)))


def test_thousands_of_idle_columns_cost_a_treatment_little_precision(fitted):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 2000))).assign(treated=rng.integers(0, 2, 200))
    result = fitted(X, X.treated + rng.normal(size=200), [], treatment="treated")
    assert result.main_effects.standard_error.item() < 1.25 * np.sqrt(4 / 200)


def test_two_long_arms_keep_the_word_between_them(fitted):
    X, y = trial()
    X["arm"] = X.arm.astype(str) + ", twice a day for twelve weeks with the usual care"
    result = fitted(X, y, [], treatment="arm")
    labels = [label.get_text() for label in result.plot_forest("arm").axes[0].get_yticklabels()]
    lines = [line for line in result.summary().splitlines() if "usual care" in line]
    assert len(labels) == len(lines) == 2 and all("usual care vs " in text for text in [*labels, *lines])
