import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import cpf_torch
from cpf_torch import AnalysisWarning, Categorical, CompetingRisks, Counts, InputError, Ordinal, Survival
from cpf_torch.cli import main
from cpf_torch.validation import measures

pytestmark = pytest.mark.filterwarnings("ignore::cpf_torch.AnalysisWarning")
HERE = Path(__file__).parent
R = json.loads((HERE / "reference.json").read_text())
TABLE = pd.read_csv(HERE / "table.csv")
OLD, NEW = TABLE[TABLE.part == "old"], TABLE[TABLE.part == "new"]
QUICK = {"method": "crt", "check_fit": False, "progress": False}


@pytest.fixture(autouse=True)
def fewer_resamples(monkeypatch):
    monkeypatch.setattr(measures, "RESAMPLES", 100)


def with_interval(validation, name):
    return [validation.metrics[name], *validation.intervals[name]]


def test_survival_agrees_with_r(fitted):
    result = fitted(OLD[["age", "sex"]], Survival(OLD.time, OLD.cause > 0))
    found = result.validate(NEW, Survival(NEW.time, NEW.cause > 0), [4, 9])
    assert found.metrics["concordance"] == pytest.approx(R["concordance"], abs=1e-6)
    assert np.ptp(found.intervals["concordance"]) / 3.92 == pytest.approx(R["concordance_se"], rel=0.25)
    assert with_interval(found, "calibration_slope") == pytest.approx(R["slope"], abs=1e-3)
    for name in ("brier", "observed_to_expected"):
        assert [found.metrics[f"{name}({time})"] for time in (4, 9)] == pytest.approx(R[name], abs=1e-4)


def test_a_binary_outcome_agrees_with_r_whichever_class_comes_first(fitted):
    result = fitted(OLD[["age", "sex"]], OLD.ill)
    for y in (NEW.ill, NEW.ill > 0, Categorical(NEW.ill, positive=0)):
        found = result.validate(NEW, y)
        assert found.metrics["auc"] == found.metrics["concordance"] == pytest.approx(R["auc"], abs=1e-6)
        assert with_interval(found, "calibration_slope") == pytest.approx(R["binary_slope"], abs=1e-3)
        assert found.metrics["brier"] == pytest.approx(R["binary_brier"], abs=1e-5)


def test_observed_risks_allow_for_other_causes_delayed_entry_and_weights():
    delayed = Survival(NEW.time, NEW.cause > 0, NEW.entry).with_design(weights=NEW.weight)
    for outcome, name in ((CompetingRisks(NEW.time, NEW.cause), "incidence"), (delayed, "delayed_risk")):
        risks = [np.average(values, weights=weights) for values, weights in map(outcome.observation, (4, 9))]
        assert risks == pytest.approx(R[name], abs=1e-7)


def simulated(kind, rows, seed, strength=1.0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=rows), "years": rng.uniform(0.5, 3, rows)})
    eta, noise = strength * X.x.to_numpy(), rng.normal(size=rows)
    time, end = rng.exponential(np.exp(-eta)), rng.uniform(0, 4, rows)
    odds = eta[:, None] * [0, 1, -1]
    if kind == "changing":  # the effect is reversed after time 0.5
        time = np.where(time < 0.5, time, 0.5 + rng.exponential(np.exp(eta)))
    outcomes = {
        "continuous": lambda: 50 + 10 * (eta + noise),
        "logged": lambda: np.exp(eta + noise / 2),
        "multiclass": lambda: (softmax(odds, 1).cumsum(1) < rng.random((rows, 1))).sum(1),
        "ordinal": lambda: Ordinal(np.digitize(eta + rng.logistic(size=rows), [-1, 0, 1])),
        "counts": lambda: Counts(rng.poisson(X.years * np.exp(eta)), X.years),
        "matched": lambda: Categorical((rng.random(rows) < expit(eta)) * 1, strata=np.arange(rows) // 4),
        "strata": lambda: Survival(time * (1 + 3 * (noise > 0)), end > 1, strata=noise > 0),
    }
    return X, outcomes.get(kind, lambda: Survival(np.minimum(time, end), time < end))()


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["continuous", "logged", "multiclass", "ordinal", "counts", "matched", "strata", "changing"]
)
def test_the_slope_is_the_share_of_the_effect_that_holds_in_the_new_rows(fitted, kind):
    X, y = simulated(kind, 3000, 0)
    result = fitted(X[["x"]], y)
    assert bool(result.final_model.time_varying) == (kind == "changing")
    for strength in (1, 0.5):
        found = result.validate(
            *simulated(kind, 2000, 1, strength), *[[1.0]] * (kind in ("strata", "changing"))
        )
        assert found.metrics["calibration_slope"] == pytest.approx(strength, abs=0.15)
        assert ("too extreme" in found.summary()) or strength == 1
        assert ("no absolute risk" in found.summary()) == (kind == "matched") == (not found.calibration)
        for curve in found.calibration * (strength == 1):
            assert curve.observed == pytest.approx(curve.predicted, rel=0.3, abs=0.11)
        assert "<h1>" in found._page()


def test_r_squared_counts_a_shift_against_the_model(fitted):
    result = fitted(*simulated("continuous", 500, 0), ["x"])
    X, y = simulated("continuous", 500, 1)
    found = result.validate(X, y + 8)
    assert found.metrics["r2"] == pytest.approx(1 - np.mean((y + 8 - result.predict(X)) ** 2) / y.var())
    assert "prediction is too low" in found.summary()


def test_copies_of_a_row_narrow_the_intervals_only_as_frequencies(fitted):
    result, copies = fitted(OLD[["age", "sex"]], OLD.ill), NEW.loc[NEW.index.repeat(9)].reset_index()
    plain = result.validate(NEW, NEW.ill)
    clustered = result.validate(copies, copies.ill, cluster="index")
    counted = result.validate(NEW, NEW.ill, frequency=np.full(len(NEW), 9))
    for name in ("auc", "calibration_slope", "brier"):
        widths = np.array([np.ptp(each.intervals[name]) for each in (plain, clustered, counted)])
        assert widths / widths[0] == pytest.approx([1, 1, 1 / 3], rel=0.3)


def test_a_sample_of_a_large_table_gives_the_whole_tables_interval(fitted, monkeypatch):
    result, new = fitted(*simulated("continuous", 500, 0), ["x"]), simulated("continuous", 4000, 1)
    whole = result.validate(*new).intervals["r2"]
    monkeypatch.setattr(measures, "RESAMPLED_ROWS", 500)
    assert result.validate(*new).intervals["r2"] == pytest.approx(whole, abs=0.012)


def test_the_default_times_are_those_that_the_analysis_was_given(fitted):
    result = fitted(OLD[["age", "sex"]], Survival(OLD.time, OLD.cause > 0), times=[4])
    assert result.validate(NEW, Survival(NEW.time, NEW.cause > 0)).metrics["brier"] == pytest.approx(
        R["brier"][0], abs=1e-4
    )


def test_a_time_past_either_follow_up_is_not_checked(fitted):
    result = fitted(OLD[["age", "sex"]], Survival(OLD.time, OLD.cause > 0))
    short = Survival(NEW.time.clip(upper=6), (NEW.cause > 0) & (NEW.time <= 6))
    found = result.validate(NEW, short, [4, 9, 99])
    assert [curve.label for curve in found.calibration] == ["risk by time 4"]
    assert sum("cannot be checked" in each for each in found.warnings) == 2


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (NEW.ill + 1, "has '2', but the model's classes are"),
        (Survival(NEW.time, NEW.ill), "binary outcome, but the new one is survival"),
        (NEW.ill[:50].to_numpy(), "lengths differ"),
        (NEW.ill[::-1], "different row labels"),
    ],
)
def test_an_outcome_that_does_not_fit_is_refused(fitted, y, message):
    with pytest.raises(InputError, match=message):
        fitted(OLD[["age", "sex"]], OLD.ill).validate(NEW, y)


def test_a_number_with_two_values_predicts_at_a_third(fitted):
    grade = np.resize([2, 3], 100)
    result = fitted(pd.DataFrame({"grade": grade}), 5.0 * grade + np.resize([1, 1, -1, -1], 100))
    with pytest.warns(AnalysisWarning, match="saw only 2 and 3"):
        assert result.predict({"grade": [1, 2.5]}).tolist() == pytest.approx([5, 12.5], abs=1e-3)


@pytest.mark.slow
def test_cross_validation_finds_no_skill_in_a_fit_to_noise(tmp_path):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(150, 30)), rng.normal(size=150)
    result = cpf_torch.select(X, y, fdr=0.95, adjust=[*range(20)], cross_validate=3, **QUICK)
    assert result.validation.metrics["r2"] < 0 < 0.1 < result.validate(X, y).metrics["r2"]
    assert cpf_torch.load(result.save(tmp_path)).summary() == result.summary()
    assert "Cross-validated in 3 folds" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_cross_validation_keeps_clusters_whole_and_survives_a_rare_level():
    X, y = simulated("survival", 600, 0)
    X = X.assign(pair=np.arange(600) // 2, site=["rare"] * 2 + ["a", "b"] * 299)
    result = cpf_torch.select(X, y, cluster="pair", adjust="site", cross_validate=3, **QUICK)
    X_new, y_new = simulated("survival", 2000, 1)
    external = result.validate(X_new.assign(site="a"), y_new)
    for name in ("concordance", "brier"):
        assert result.validation.metrics[name] == pytest.approx(external.metrics[name], abs=0.03)


@pytest.mark.slow
def test_the_command_finds_the_outcome_as_the_analysis_did(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, rows in (("old", OLD), ("new", NEW)):
        rows.assign(state=np.where(rows.cause > 0, "<dead>", "well"))[["age", "sex", "time", "state"]].to_csv(
            f"{name}.csv", index=False
        )
    main(
        [
            "select",
            "old.csv",
            "--time",
            "time",
            "--event",
            "state",
            "--censored",
            "well",
            "--method",
            "crt",
            "--out",
            "fit",
        ]
    )
    main(["validate", "fit", "new.csv", "--times", "4", "--where", "age!=forties", "--out", "checked"])
    kept = NEW[NEW.age != "forties"]
    expected = cpf_torch.load("fit").validate(kept, Survival(kept.time, kept.cause > 0), 4)
    assert expected.summary().splitlines()[2] in capsys.readouterr().out
    assert pd.read_csv("checked/validation.csv").estimate.tolist() == pytest.approx(
        expected.table.estimate.tolist()
    )
