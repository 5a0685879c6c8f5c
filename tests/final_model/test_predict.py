import json

import numpy as np
import pandas as pd
import pytest

from cpf_torch import AnalysisWarning, CompetingRisks, InputError, Survival, load


def patients(rows=400, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.normal(60, 10, rows), "bmi": rng.normal(27, 4, rows)})
    X["stage"], X["smoker"] = rng.choice(["I", "II", "III"], rows), rng.integers(0, 2, rows)
    eta = 0.05 * (X.age - 60) * (1 + 2 * X.smoker) + 0.04 * (X.bmi - 27) ** 2 + (X.stage == "III") - 1
    X["unused"] = rng.normal(size=rows)
    return X, eta.to_numpy(), rng


def outcome(kind, eta, rng):
    wait, other = rng.exponential(np.exp(-eta)), rng.exponential(2, len(eta))
    return {
        "continuous": lambda: eta + rng.normal(size=len(eta)),
        "binary": lambda: np.where(eta + rng.logistic(size=len(eta)) > 0, "yes", "no"),
        "multiclass": lambda: np.array(["a", "b", "c"])[
            np.digitize(eta + rng.normal(size=len(eta)), [-1, 1])
        ],
        "survival": lambda: Survival(np.minimum(wait, other), wait < other),
        "competing_risks": lambda: CompetingRisks(np.minimum(wait, other), 1 + (wait > other)),
    }[kind]()


USED = ["age", "bmi", "stage", "smoker"]


@pytest.fixture
def linear(fitted):
    X, eta, rng = patients()
    return fitted(X, outcome("continuous", eta, rng), USED)


@pytest.mark.parametrize("kind", ["continuous", "binary", "multiclass", "survival", "competing_risks"])
def test_a_saved_result_has_the_same_sizes_and_predictions(fitted, tmp_path, kind):
    X, eta, rng = patients()
    X.loc[::7, ["bmi", "stage"]] = None
    result = fitted(X, outcome(kind, eta, rng), USED)
    again = load(result.save(tmp_path))
    pd.testing.assert_frame_equal(again.effect_sizes, result.effect_sizes, check_exact=True)
    pd.testing.assert_frame_equal(again.interactions, result.interactions, check_exact=True)
    assert again.predict(X).equals(result.predict(X))
    assert np.isfinite(result.predict(X).to_numpy()).all()
    saved = pd.read_csv(tmp_path / "effects.csv")
    pd.testing.assert_frame_equal(saved.iloc[:, :8], result.effect_sizes.iloc[:, :8])


def test_predictions_are_close_to_the_truth_in_new_rows(linear):
    X, eta, _ = patients(seed=1)
    assert np.sqrt(np.mean((linear.predict(X) - eta) ** 2)) < 0.3


def test_a_size_is_the_difference_of_two_predictions(linear):
    X = patients()[0]
    for size in linear.effect_sizes.query("given == ''").itertuples():
        at_value, at_reference = (X.assign(**{size.feature: each}) for each in (size.value, size.reference))
        assert (linear.predict(at_value) - linear.predict(at_reference)).mean() == pytest.approx(
            size.estimate
        )


def test_the_order_and_spelling_of_a_table_change_nothing(linear):
    X = patients()[0].head(20).set_axis(list("abcdefghijklmnopqrst"))
    other = X[USED[::-1]].assign(stage=X.stage.str.lower() + " ", smoker=X.smoker.astype(bool).astype(str))
    pd.testing.assert_series_equal(linear.predict(other.assign(age=X.age.astype(str))), linear.predict(X))
    assert linear.predict(X.loc["c"])["c"] == pytest.approx(linear.predict(X)["c"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.rename(columns={"bmi": "BMI"}), "no column 'bmi'.*Did you mean 'BMI'"),
        (lambda X: X.assign(stage=["I", "IV", "IV"]), r"'IV', which the model never saw, in row 2 \(2 rows"),
        (lambda X: X.assign(smoker=[1, 2, 1]), "has 2, which the model never saw"),
        (lambda X: X.assign(age=[60, "old", 70]), "'age'.*'old'"),
        (lambda X: X.assign(age=[60, np.inf, 70]), "infinite in row 2"),
        (lambda X: X.to_numpy(), "give a DataFrame"),
        (lambda X: X.head(0), "no rows"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(linear, change, message):
    with pytest.raises(InputError, match=message):
        linear.predict(change(patients()[0].head(3)))


def test_a_column_in_other_units_gets_a_warning(linear):
    X = patients()[0]
    with pytest.warns(AnalysisWarning, match="'age' .* far outside"):
        linear.predict(X.assign(age=365 * X.age))


def test_an_array_needs_all_its_columns(fitted):
    X = np.random.default_rng(0).normal(size=(100, 4))
    result = fitted(X, X[:, 1], [1])
    np.testing.assert_allclose(result.predict(X), X[:, 1], atol=1e-4)
    with pytest.raises(InputError, match="had 4"):
        result.predict(X[:, :2])


def test_a_logged_outcome_is_predicted_as_a_mean_in_its_own_units(fitted):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=5000)})
    result = fitted(X, np.exp(3 + 0.5 * X.x + rng.normal(size=5000)))
    assert result.predict({"x": 1.0}).item() == pytest.approx(np.exp(3 + 0.5 + 1 / 2), rel=0.05)


def test_with_nothing_found_survival_is_nelson_and_aalens(fitted):
    time = np.arange(1.0, 41)
    result = fitted(patients(40)[0], Survival(time, time % 2 == 1), [])
    with (
        pytest.warns(AnalysisWarning, match="no column bears"),
        pytest.warns(AnalysisWarning, match="ended at 40"),
    ):
        (curve,) = result.predict(patients(1)[0], [0.5, 3, 4.5, 41]).to_numpy()
    np.testing.assert_allclose(curve, [1, *[np.exp(-1 / 40 - 1 / 38)] * 2, np.nan])


def test_strata_are_needed_by_name_or_by_value(fitted):
    X, eta, rng = patients()
    site = pd.Series(rng.choice(["north", "south"], 400), name="site")
    result = fitted(X, Survival(rng.exponential(np.exp(-eta)), np.ones(400), strata=site), USED)
    pd.testing.assert_frame_equal(result.predict(X.assign(site=site)), result.predict(X, strata=site))
    with pytest.raises(InputError, match="no column 'site'"):
        result.predict(X)
    with pytest.raises(InputError, match="'east', which the model never saw"):
        result.predict(X.assign(site="east"))


def test_the_stored_model_does_not_grow_with_the_rows(fitted, tmp_path):
    sizes = []
    for rows in (1000, 4000):
        X, _, rng = patients(rows)
        result = fitted(X, outcome("survival", 0.05 * X.age.to_numpy() - 3, rng), ["age"])
        sizes.append((result.save(tmp_path / str(rows)) / "result.json").stat().st_size)
    assert sizes[1] < 1.1 * sizes[0]


@pytest.mark.parametrize(
    "damage",
    [
        lambda model: model["predictor"]["coefficients"][1].update(value=None),
        lambda model: model["predictor"]["coefficients"][1].update(factors=[[9, 0]]),
        lambda model: model["predictor"]["variables"][1]["rotation"].pop(),
        lambda model: model["predictor"].update(link="logit"),
        lambda model: model["curves"][0]["bands"][0]["lower"].pop(),
    ],
)
def test_a_damaged_model_is_refused(linear, tmp_path, damage):
    path = linear.save(tmp_path) / "result.json"
    record = json.loads(path.read_text())
    damage(record["final_model"])
    path.write_text(json.dumps(record))
    with pytest.raises(InputError, match="damaged"):
        load(path)
