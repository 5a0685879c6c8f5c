"""Blanks that mean no, numbers that are codes, and fields that stand on one row of a patient."""

import json

import numpy as np
import pandas as pd
import pytest

import cpf_torch
from cpf_torch.cells.missing_codes import suspect_codes
from cpf_torch.errors import InputError
from cpf_torch.tables.features import prepare_features
from cpf_torch.tables.repeating_forms import carry_baseline

TICKED = np.arange(60) % 3 == 0


def flag(mark):
    return pd.Series([mark] * 60).where(TICKED)


@pytest.mark.parametrize("mark", ["Y", "X", 1, 3, True, "Diabetes"])
def test_a_flag_is_a_binary_feature_or_outcome(load, cohort, mark):
    loaded = load("t.csv --outcome y", t=cohort.assign(f=flag(mark)))
    assert loaded.X.f.tolist() == TICKED.tolist()
    assert "blank was read as no" in loaded.notices
    loaded = load("t.csv --outcome f")
    assert loaded.y == TICKED.tolist()
    assert "blank was read as no" in loaded.notices


def test_constants_with_gaps_are_no_flags(load, cohort):
    table = cohort.assign(zero=flag(0), level=flag(2.5), site=["Bern"] * 59 + [None], asked=flag("Y"))
    table.loc[1, ["y", "asked"]] = np.nan, "N"
    columns = load("t.csv --outcome y", t=table).columns
    assert {columns[name].kind for name in ("zero", "level", "site", "asked")} == {"constant"}


def test_a_blank_event_is_censored(load, cohort):
    table = cohort.assign(y=cohort.y.abs(), e=flag("Y"), dead=flag("Dead"))
    loaded = load("t.csv --time y --event e", t=table)
    assert loaded.outcome.event.tolist() == TICKED.tolist()
    assert "read as censored" in loaded.notices
    assert load("t.csv --time y --event e --censored Y").outcome.event.tolist() == (~TICKED).tolist()
    with pytest.raises(InputError, match="Name the label of a censored row"):
        load("t.csv --time y --event dead")


@pytest.mark.slow
def test_a_blank_flag_predicts_as_no(cohort, tmp_path):
    X = cohort[["a", "b", "c"]].assign(f=flag("Y"))
    result = cpf_torch.select(X, cohort.y + 8 * TICKED, method="crt", seed=0)
    new = X.iloc[[0] * 4].assign(f=["Y", None, "N", "yes"])
    yes, blank, no, other_yes = np.ravel(result.predict(new))
    assert (blank, other_yes) == (no, yes)
    assert yes - blank == pytest.approx(8, abs=1)
    assert np.ravel(result.predict(new.iloc[[1]])) == pytest.approx([blank])
    result.save(tmp_path / "fit")
    assert json.loads((tmp_path / "fit" / "result.json").read_text())["format_version"] == 5


@pytest.mark.slow
def test_a_lone_duration_predicts_as_in_the_fit(cohort):
    X = cohort[["a", "b", "c"]].assign(stay=[f"{hours}:30" for hours in range(60)])
    result = cpf_torch.select(X, cohort.y + np.arange(60), method="crt", seed=0)
    assert np.ravel(result.predict(X.iloc[[41]])) == pytest.approx([41], abs=2)
    assert result.predict(X.iloc[[41]].assign(stay="1 day, 17:30:00")).equals(result.predict(X.iloc[[41]]))


@pytest.mark.parametrize("mark", ["Y", 3.0])
def test_a_flag_and_its_knockoff_are_written_alike(cohort, mark):
    X = cohort[["a", "b", "c"]].assign(f=flag(mark))
    knockoffs = cpf_torch.make_knockoffs(X, seed=0)
    assert set(knockoffs.f.dropna()) == {mark}
    assert 0 < (knockoffs.f.isna() != X.f.isna()).sum() < 60
    result = cpf_torch.select(X, cohort.y, knockoffs=knockoffs, seed=0)
    assert result.features[-1].kind == "binary"


def test_small_negative_codes_get_a_warning(load, cohort):
    hours = np.r_[[-1] * 5, [-3] * 3, np.arange(52) % 8]
    assert "--missing -1 -3" in load("t.csv --outcome y", t=cohort.assign(hours=hours)).warnings
    rng = np.random.default_rng(0)
    for values in (rng.poisson(1.5, 300), rng.integers(4, 11, 300), rng.gamma(2, size=300)):
        assert suspect_codes(np.r_[values, [-1.0] * 20]) == [-1]
        assert suspect_codes(np.r_[values, [-1.0] * 20, [-3.0] * 9]) == [-3, -1]


def test_scales_that_pass_zero_are_no_codes():
    rng = np.random.default_rng(0)
    scales = [rng.integers(low, high + 1, 300) for low, high in [(-1, 1), (-2, 2), (-3, 3), (-1, 2), (-2, 4)]]
    scales += [rng.choice([-3, -1, 1, 3], 300), rng.normal(2, 1, 300).round(1)]
    scales += [rng.normal(mean, 1.5, 300).round() for mean in (0, 1, 2, 3, 4)]
    assert [suspect_codes(values.astype(float)) for values in scales] == [[]] * len(scales)


def test_a_sas_zero_is_zero(load, cohort):
    table = cohort.assign(y=cohort.y.abs(), e=np.where(TICKED, 1, 16.0**-65), n=np.tile([5.4e-79, 0, 2], 20))
    loaded = load("t.csv --time y --event e", t=table)
    assert loaded.outcome.event.tolist() == TICKED.tolist()
    assert cpf_torch.Survival(table.y, table.e).event.tolist() == TICKED.tolist()
    assert prepare_features(table[["n"]]).values[:3, 0].tolist() == [0, 0, 2]


@pytest.mark.parametrize("dtype", ["int64", "Int64", str])
def test_long_identifiers_do_not_run_together(cohort, dtype):
    features = prepare_features(cohort.assign(patient_id=pd.Series(10**17 + np.arange(60)).astype(dtype)))
    assert len(set(features.identifiers["patient_id"])) == 60


@pytest.fixture
def redcap(cohort):
    is_base, patient = np.arange(60) % 3 == 0, np.arange(60) // 3
    own = {"record_id": patient + 1, "redcap_repeat_instrument": np.where(is_base, None, "visit")}
    own["redcap_repeat_instance"] = np.where(is_base, np.nan, np.arange(60) % 3)
    baseline = {
        "age": np.where(is_base, 40 + patient, np.nan),
        "died": np.where(is_base, patient % 2, np.nan),
    }
    return pd.DataFrame(own | baseline | {name: cohort[name].mask(is_base) for name in "ay"})


def test_baseline_fields_reach_the_repeats(load, redcap):
    ages = np.repeat(np.arange(40, 60), 2).tolist()
    loaded = load("t.csv --outcome y --id record_id", t=redcap)
    assert loaded.X.age.tolist() == ages
    assert "Carried" in loaded.notices
    assert len(load("t.csv --outcome died").y) == 20
    features = prepare_features(redcap, rows=redcap.y.notna().to_numpy())
    assert (
        features.values[:, [each.name for each in features.columns if each.usable].index("age")].tolist()
        == ages
    )
    assert redcap.age.count() == 20


def test_a_field_of_each_event_stays_within_it():
    columns = ["record_id", "redcap_event_name", "redcap_repeat_instance", "sex", "weight"]
    rows = [
        [1, "a", None, "F", 60],
        [1, "a", 1, None, None],
        [1, "b", None, None, 70],
        [1, "b", 1, None, None],
    ]
    carried = carry_baseline(pd.DataFrame(rows, columns=columns))[0].iloc[[1, 3]]
    assert (carried.sex.tolist(), carried.weight.tolist()) == (["F", "F"], [60, 70])


@pytest.mark.parametrize("mark", ["Y", 1])
@pytest.mark.parametrize("file", ["t.csv", "t.parquet"])
def test_a_missing_code_in_a_flag_does_not_become_no_in_silence(load, cohort, mark, file):
    table = cohort.assign(flag=[mark, type(mark)(-9), None] * 20, a=cohort.a.mask(cohort.index < 5, -9))
    table.to_parquet("t.parquet")
    assert "'flag' has only one value" in load(f"{file} --outcome y --missing -9", t=table).warnings
    assert not load("t.csv --outcome y --missing -9 --drop flag").warnings


def test_a_tick_in_another_language_needs_few_blanks(load, cohort):
    loaded = load("t.csv --outcome y", t=cohort.assign(flag=["Oui"] * 57 + [""] * 3))
    assert loaded.X.flag.tolist() == [1] * 57 + [0] * 3


def test_a_record_with_an_unusual_name_gets_advice_to_cluster(load, redcap):
    assert "--cluster" not in load("t.csv --outcome y", t=redcap).notices
    renamed = redcap.rename(columns={"record_id": "study_no"})
    assert "--cluster study_no" in load("t.csv --outcome y", t=renamed).notices
