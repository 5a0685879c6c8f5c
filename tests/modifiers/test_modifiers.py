import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from cpf_torch import Categorical, CompetingRisks, Counts, InputError, Ordinal, Survival, select_modifiers
from cpf_torch.cli import main
from cpf_torch.results.modification import adjusted

NAMES = ["marker", "twin", "age", "noise"]


def trial(rows=1000, seed=0, chance=lambda X: 0.5):
    """`twin` goes with `marker`, and `age` has a strong curved effect of its own."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(rows, 4)), columns=NAMES)
    X["twin"] = 0.7 * (X.marker + X.twin)
    X["rx"] = (rng.random(rows) < chance(X)).astype(int)
    return X, 1.5 * np.cos(2 * X.age), rng


def draw(kind, eta, rng):
    time, latent = rng.exponential(np.exp(-eta)), eta + rng.logistic(size=len(eta))
    years = rng.uniform(0.5, 2, len(eta))
    return {
        "continuous": lambda: eta + rng.normal(size=len(eta)),
        "binary": lambda: latent > 0,
        "counts": lambda: Counts(rng.poisson(years * np.exp(eta) * rng.gamma(3, 1 / 3, len(eta))), years),
        "ordinal": lambda: Ordinal(np.digitize(latent, [-1, 0, 1])),
        "matched": lambda: Categorical(latent > 0, strata=np.arange(len(eta)) // 5),
        "survival": lambda: Survival(np.minimum(time, years), time < years, strata=years > 1),
        "competing": lambda: CompetingRisks(
            np.minimum(time, years), np.where(time < years, 1, 2 * (years > 1.8))
        ),
    }[kind]()


@pytest.mark.parametrize(
    ("kind", "scale"),
    [
        ("continuous", "difference"),
        ("binary", "odds ratio"),
        ("counts", "rate ratio"),
        ("ordinal", "odds ratio"),
        ("matched", "odds ratio"),
        ("survival", "hazard ratio"),
        ("competing", "subdistribution hazard ratio"),
    ],
)
def test_a_u_shaped_modifier_is_told_from_its_twin_and_from_a_prognostic_feature(kind, scale):
    X, prognosis, rng = trial(2000)
    found = select_modifiers(X, draw(kind, prognosis + X.rx * (1 - 1.5 * X.marker.abs()), rng), "rx", 0.01)
    assert (found.selected, found.scale, list(found.p_values.index)) == (["marker"], scale, NAMES)
    assert found.global_p_value < 1e-4 and scale in found.summary()
    low, middle, high = found.subgroups.query("feature == 'marker'").itertuples()
    assert middle.lower > max(low.upper, high.upper)


def test_subgroups_agree_with_the_two_by_two_tables():
    cells = [("f", "drug", 30, 70), ("f", "placebo", 60, 40), ("m", "drug", 45, 35), ("m", "placebo", 40, 50)]
    rows = [(sex, rx, ill, n) for sex, rx, *counts in cells for ill, n in zip((1, 0), counts, strict=True)]
    table = pd.DataFrame(rows, columns=["sex", "rx", "ill", "n"])
    found = select_modifiers(table.drop(columns="ill"), table.ill, "rx", reference="placebo", frequency="n")
    women, men = found.subgroups.query("feature == 'sex'").itertuples()
    error = np.sqrt(1 / 30 + 1 / 70 + 1 / 60 + 1 / 40)
    woolf = 30 * 40 / (70 * 60) * np.exp(1.96 * error * np.array([0, -1, 1]))
    assert [women.estimate, women.lower, women.upper] == pytest.approx(woolf, rel=1e-3)
    assert (men.arm, men.events_arm, men.rows_arm, men.events_reference, men.rows_reference) == (
        "drug",
        45,
        80,
        40,
        90,
    )
    # Woolf's test of one odds ratio, which a score test is close to.
    z = np.log(men.estimate / women.estimate) / np.sqrt(error**2 + 1 / 45 + 1 / 35 + 1 / 40 + 1 / 50)
    assert stats.norm.isf(found.p_values["sex"] / 2) == pytest.approx(z, rel=0.03)


def test_a_treatment_that_depends_on_the_features_is_allowed_for():
    X, prognosis, rng = trial(3000, chance=lambda X: expit(X.age + X.marker**2 - 1))
    found = select_modifiers(X, 2 * prognosis + np.exp(X.marker) + X.rx + rng.normal(size=3000), "rx", 0.01)
    assert found.selected == [] and {"age", "marker"} <= set(found.confounders)
    assert found.subgroups.estimate[0] == pytest.approx(1, abs=0.12)


def test_an_effect_that_fades_with_time_makes_no_modifier_of_the_prognosis():
    X, _, rng = trial(3000)
    time = rng.exponential(np.exp(-1.5 * X.age))
    time = np.where(X.rx, np.where(time < 0.1, 10 * time, time + 0.9), time)
    assert select_modifiers(X, Survival(time, np.ones(3000)), "rx").p_values["age"] > 0.01


def test_copies_in_a_cluster_add_no_evidence():
    X, prognosis, rng = trial(400)
    y, rows = prognosis + 0.4 * X.rx * X.marker + rng.normal(size=400), np.arange(400).repeat(5)
    plain = select_modifiers(X, y, "rx")
    clustered = select_modifiers(X.iloc[rows], y.iloc[rows], "rx", cluster=rows)
    z = [stats.norm.isf(each.global_p_value / 2) for each in (plain, clustered)]
    assert z[1] == pytest.approx(z[0], abs=0.5) and z[0] > 2


def test_weights_decide_whose_effect_is_estimated():
    X, _, rng = trial(3000)
    y, weights = X.rx * (X.marker > 0) + rng.normal(size=3000) / 4, np.where(X.marker > 0, 4, 1)
    assert select_modifiers(X, y, "rx", weights=weights).subgroups.estimate[0] == pytest.approx(0.8, abs=0.05)


def test_several_arms_a_dose_and_gaps():
    X, prognosis, rng = trial()
    X["rx"] = rng.integers(0, 3, 1000)
    y = prognosis + 2 * X.rx * (X.marker > 0) + rng.normal(size=1000)
    dose = select_modifiers(X, y, "rx", 0.01)
    assert dose.selected == ["marker"] and dose.subgroups.estimate[0] == pytest.approx(1, abs=0.2)
    X = X.assign(
        rx=X.rx.map({0: "none", 1: "half", 2: "full"}).mask(X.index < 7), age=X.age.mask(X.index > 949)
    )
    arms = select_modifiers(X, y, "rx", 0.01, reference={"rx": "none"}, adjust="noise")
    overall = arms.subgroups.query("feature == ''").set_index("arm").estimate
    assert overall.to_dict() == pytest.approx({"half": 1, "full": 2}, abs=0.35)
    assert (arms.selected, arms.rows, arms.features) == (["marker"], 993, NAMES[:3])
    assert "(missing)" in set(arms.subgroups.query("feature == 'age'").subgroup)


def test_a_feature_is_tested_where_it_was_measured():
    X, _, rng = trial()
    X, y = X[["marker", "rx"]], 0.4 * X.rx * X.marker + rng.normal(size=1000)
    with_gaps = select_modifiers(X.assign(marker=X.marker[:400]), y, "rx").p_values["marker"]
    complete = select_modifiers(X[:400], y[:400], "rx").p_values["marker"]
    assert stats.norm.isf(with_gaps) == pytest.approx(stats.norm.isf(complete), rel=0.1) and complete < 0.01


def test_near_copies_that_hide_each_other_are_named():
    X, prognosis, rng = trial()
    X["twin"] = X.marker + rng.normal(size=1000) / 50
    found = select_modifiers(X, prognosis + X.rx * X.marker + rng.normal(size=1000), "rx", 0.01)
    assert found.selected == [] and "It varies with marker and twin" in found.summary()


def test_the_weighted_rule_is_the_literal_one():
    rng = np.random.default_rng(0)
    p_values, is_prognostic = rng.random(40) ** 3, rng.random(40) < 0.2
    shares = np.where(is_prognostic, 6, 1) / np.where(is_prognostic, 6, 1).sum()
    count = max(k for k in range(41) if (p_values <= 0.2 * k * shares).sum() >= k)
    assert (
        (adjusted(p_values, is_prognostic) <= 0.2) == (p_values <= 0.2 * np.minimum(count * shares, 1))
    ).all() and count


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda X, y: (X.rename(columns={"rx": "Rx1"}), y), {}, "treatment.*'rx'"),
        (lambda X, y: (X.assign(rx=1), y), {}, "constant"),
        (lambda X, y: (X.assign(rx=X.index < 4), y), {}, "has 4 rows"),
        (lambda X, y: (X.assign(mg=X.rx * (5 + X.noise.abs())), y), {}, "follows from mg"),
        (lambda X, y: (X, pd.qcut(y, 3, ["a", "c", "b"]).astype(str)), {}, "no single effect"),
        (lambda X, y: (X, y > y.quantile(0.95)), {}, "at least 30"),
        (lambda X, y: (X, y), {"reference": "sham"}, "and not 'sham'"),
        (lambda X, y: (X[["rx"]].assign(k=["u"] * 197 + ["v"] * 3), y), {}, "No feature"),
        (lambda X, y: (X, y), {"fdr": 20}, "fdr"),
    ],
)
def test_what_cannot_be_analysed_is_refused(change, options, message):
    X, prognosis, rng = trial(200)
    with pytest.raises(InputError, match=message):
        select_modifiers(*change(X, prognosis + rng.normal(size=200)), "rx", **options)


def test_the_command_saves_what_the_function_finds(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X, prognosis, rng = trial(400)
    y = prognosis + X.rx * X.marker + rng.normal(size=400)
    X = X.assign(rx=X.rx.map({0: "usual", 1: "<new>"})).rename(columns={"marker": "=<b>"})
    X.assign(y=y).to_csv("trial.csv", index=False)
    main(
        [
            "modifiers",
            "trial.csv",
            "--outcome",
            "y",
            "--treatment",
            "rx",
            "--reference",
            "rx=usual",
            "--fdr",
            "0.01",
        ]
    )
    found, folder = select_modifiers(X, y, "rx", 0.01, reference="usual"), tmp_path / "cpf_modifiers"
    assert found.selected == ["=<b>"] and capsys.readouterr().out == found.summary() + "\n"
    assert json.loads((folder / "modifiers.json").read_text())["selected"] == found.selected
    assert pd.read_csv(folder / "subgroups.csv").feature[1] == "'=<b>"
    page = (folder / "modifiers.html").read_text("utf-8")
    assert "&lt;new&gt; against usual" in page and "=<b>" not in page


def test_the_forest_plot_has_a_row_for_each_subgroup():
    pytest.importorskip("matplotlib")
    X, prognosis, rng = trial(200)
    found = select_modifiers(X.to_numpy(), prognosis + rng.normal(size=200), 4)
    assert len(found.plot_forest().axes[0].get_yticklabels()) == len(found.subgroups) == 13
