"""Missing codes, and numbers with text in them."""

import numpy as np
import pandas as pd
import pytest

from cpf_torch import AnalysisWarning, InputError, read_table
from cpf_torch.cells.missing_codes import suspect_codes
from cpf_torch.outcomes import as_outcome
from cpf_torch.tables.features import prepare_features

LEVELS = (0.5 + np.arange(60) * 7 % 60 / 4).round(2)  # all different, from 0.5 to 15.25


def read(cells, name="x", **options):
    features = prepare_features(
        pd.DataFrame({name: cells, "other": np.sin(np.arange(len(cells)))}), **options
    )
    return features.columns[0], features.values[:, 0], features


@pytest.mark.parametrize("declared", ["-999", "-999.0", "-999,00", "-9.99e2"])
@pytest.mark.parametrize("file", ["t.csv", "comma.csv", "t.xlsx", "t.parquet", "t.dta"])
def test_a_missing_code_matches_by_value(load, cohort, declared, file):
    table = cohort.assign(y=cohort.y.mask(cohort.index < 5, -999))
    writers = {"csv": table.to_csv, "xlsx": table.to_excel, "parquet": table.to_parquet}
    if file == "t.dta":
        table.to_stata(file, write_index=False)
    else:
        writers[file.split(".")[1]](
            file, index=False, **({"sep": ";", "decimal": ","} if "comma" in file else {})
        )
    loaded = load(f"{file} --outcome y --missing {declared}")
    assert (loaded.y, loaded.warnings) == (cohort.y[5:].tolist(), "")


def test_a_missing_word_that_matches_nothing_is_reported(load, cohort):
    assert "'-99' matched nothing" in load("t.csv --outcome y --missing -99 NA", t=cohort).warnings
    with pytest.warns(AnalysisWarning, match="missing=: '-99' matched nothing"):
        read_table("t.csv", missing=-99)
    outcomes = cohort[["y"]].replace(cohort.y[0], -99)
    assert (
        load("x.csv --outcomes o.csv --outcome y --missing -99", x=cohort[["a", "b"]], o=outcomes).warnings
        == ""
    )


AGES = np.arange(18, 91)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([*AGES, -9], [-9]),
        ([*AGES, 999, 998], [998, 999]),
        ([*AGES, -1, -1, -1], [-1]),
        ([*AGES, 99, 99, 99], []),
        ([1, 2] * 9 + [-9], [-9]),
        ([0, 1] * 9 + [9] * 3, [9]),
        ([1, 2, 3, 4, 5, 99], [99]),
        ([*np.linspace(-3, 3, 50), -99], [-99]),
        ([*np.linspace(20, 40, 50), 99.9, 99.9, 99.9], [99.9]),
        (range(-9, 10), []),
        (range(100), []),
        ([-1, 0, 1] * 9, []),
        ([0, 0, 1, 2, 3, 9], []),
    ],
)
def test_codes_far_outside_are_suspect(values, codes):
    assert suspect_codes(np.array(values, dtype=float)) == codes


def test_an_undeclared_code_warns_in_a_feature_an_outcome_and_a_time(load, cohort):
    coded = cohort.assign(
        a=cohort.a.mask(cohort.index < 4, 9999), y=[1, 2, -9] * 20, time=[9999, *LEVELS[1:]], e=[0, 1] * 30
    )
    warnings = load("t.csv --outcome y", t=coded).warnings
    assert "'a' has 9999 in 4 of its rows" in warnings
    assert "--missing -9." in warnings
    assert "--missing -9." in load("t.csv --outcome y --outcome-type categorical").warnings
    assert "The time 'time' has 9999" in load("t.csv --time time --event e").warnings
    assert load("t.csv --outcome y --missing -9 9999").warnings == ""


@pytest.mark.parametrize(
    ("low", "high"),
    [("<0.40", ">1000"), ("< 0.4", "≥ 1000"), ("BLQ", ">ULOQ"), ("<LOD", "1000+"), ("<=0.4", "over 99")],
)
@pytest.mark.parametrize("count", [1, 45])
def test_detection_limits_keep_their_rank(low, high, count):
    column, values, features = read([low] * count + [high] + LEVELS[count + 1 :].astype(str).tolist())
    assert column.kind == "continuous"
    assert values[:count].max() < values[count + 1 :].min()
    assert values[count] > values[count + 1 :].max()
    assert values[count + 1 :].tolist() == LEVELS[count + 1 :].tolist()
    assert repr(low) in " ".join(features.notices)


@pytest.mark.parametrize(
    "pattern", ["{} mg/dL", "{}kg", "{} µmol/L", "{} °C", "{} x10^9/L", "{} widgets", "${}", "{} (mm)"]
)
def test_a_shared_unit_is_stripped(pattern):
    assert read([pattern.format(level) for level in LEVELS])[1].tolist() == LEVELS.tolist()


@pytest.mark.parametrize(
    ("one", "other"), [("mg/dL", "mmol/L"), ("kg", "lb"), ("years", "months"), ("", "kg"), ("%", "")]
)
def test_mixed_units_are_an_error(one, other):
    with pytest.raises(InputError, match=r"'x' mixes units: row 1 .* row 51"):
        read([f"{level} {one if k < 50 else other}" for k, level in enumerate(LEVELS)])


@pytest.mark.parametrize("negative", ["({})", "{}-"])
def test_negative_numbers_as_accounts_write_them(negative):
    cells = [negative.format(level) if k % 3 else str(level) for k, level in enumerate(LEVELS)]
    assert read(cells)[1].tolist() == np.where(np.arange(60) % 3, -LEVELS, LEVELS).tolist()


def test_spellings_of_one_unit_are_not_mixed_units():
    units = ["µg/L", "ug/l", "mcg/L"] * 20
    assert (
        read([f"{level} {unit}" for level, unit in zip(LEVELS, units, strict=True)])[1].tolist()
        == LEVELS.tolist()
    )


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_number_with_a_few_labelled_codes_is_a_number(dtype):
    cells = pd.Series(["0 = none", "89 OR OLDER", "99: refused", "Don't know", *range(20, 76)], dtype=dtype)
    np.testing.assert_array_equal(read(cells)[1], [0, 89, np.nan, np.nan, *range(20, 76)])


def test_a_non_answer_is_no_class_of_a_numeric_outcome():
    outcome = as_outcome(["0", "1"] * 10 + ["Unknown"])
    assert (outcome.kind, len(outcome)) == ("binary", 20)


@pytest.mark.parametrize(
    "labels",
    [
        ["<50", "50-60", ">60"],
        ["10 mg", "20 mg", "placebo"],
        ["1a", "2b", "3a"],
        ["0", "1+", "2+", "3+"],
        ["1: low", "2: high", "3: top"],
    ],
)
def test_labels_with_digits_stay_labels(labels):
    assert sorted(read(labels * 20)[0].levels) == sorted(labels)


@pytest.mark.parametrize("pattern", ["{k}/{j}", "about {k}", "{k}-{j}", "{k}.5 @ {j} min"])
def test_a_measurement_that_cannot_be_read_is_set_aside_with_a_warning(pattern):
    column, _, features = read([pattern.format(k=100 + k, j=60 + k % 9) for k in range(60)])
    assert column.kind == "identifier"
    assert "'x' looks like a measurement" in features.warnings[0]
    assert features.identifiers == {}


def test_many_numbers_that_are_taken_as_labels_draw_a_warning():
    column, _, features = read(pd.Series(["never", *range(1, 20)] * 3, dtype="category"))
    assert column.kind == "categorical"
    assert "such as 'never'" in features.warnings[0]


@pytest.mark.parametrize("pattern", ["P{k}", "{k}A", "{k}-001", "TCGA-05-{k}", "seen on ward {k}"])
def test_identifiers_and_remarks_draw_no_warning(pattern):
    column, _, features = read([pattern.format(k=100 + k) for k in range(60)])
    assert (column.kind, features.warnings) == ("identifier", [])


def test_a_patient_with_many_rows_is_still_an_identifier():
    features = read(np.repeat(np.arange(7, 13), 10), "patient_id")[2]
    assert features.identifiers["patient_id"].tolist() == np.repeat(np.arange(6), 10).tolist()
    assert read(np.repeat(np.arange(6), 10), "site_id")[0].usable


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    "answers",
    [
        ["1", "2", "3", "1,2", "2,3"],
        ["1,2", "1,3", "2,3", "3,4", "1,2"],
        ["1", "2", "1,3", "1,2,4", "4"],
        ["1", "2", "1", "2", "1;2"],
    ],
)
def test_lists_of_answers_are_labels(load, cohort, separator, answers):
    (cohort * 1000).round().astype(int).assign(race=answers * 12).to_csv("t.csv", sep=separator, index=False)
    loaded = load("t.csv --outcome y")
    assert set(loaded.columns["race"].levels) == set(answers)
    assert "several answers" in loaded.notices + loaded.warnings


@pytest.mark.parametrize("numbers", [[1, 1.5, 2, 2.5, 5], [1, 1.1, 1.2, 2, 2.1], [1, 1.2, 1.3, 1.4, 1.8]])
def test_decimal_commas_are_not_lists_of_answers(load, cohort, numbers):
    table = (
        (cohort * 1000)
        .round()
        .astype(int)
        .assign(x=[f"{number:g}".replace(".", ",") for number in numbers] * 12)
    )
    table.to_csv("t.csv", sep=";", index=False)
    assert load("t.csv --outcome y").X.x.tolist() == numbers * 12


def test_limits_and_units_follow_the_files_decimal_mark(load, cohort):
    cells = ["<0,40 mg", "1.200 mg", *(f"{level:.3f} mg".replace(".", ",") for level in LEVELS[2:])]
    cohort.assign(x=cells).to_csv("t.csv", sep=";", decimal=",", index=False)
    assert load("t.csv --outcome y").X.x.tolist() == [0.2, 1200, *LEVELS[2:]]


@pytest.mark.parametrize("flags", ["--drop odd", "--drop 'o*'", "--categorical odd"])
@pytest.mark.parametrize(
    "cells", [["1,5", "2,5", "7"], ["1,234", "5", "6"], ["5 kg", "6 lb", "7"], ["1", "2", "pending"]]
)
def test_a_dropped_or_declared_column_cannot_make_the_file_fail(load, cohort, flags, cells):
    for table in (cohort, (cohort * 1000).round().astype(int)):
        table.assign(odd=cells * 20).to_csv("t.tsv", sep="\t", index=False)
        loaded = load(f"t.tsv --outcome y {flags}")
        assert loaded.y == table.y.tolist()
        assert "drop" in flags or set(loaded.columns["odd"].levels) == set(cells)


def test_bytes_that_are_no_text_matter_only_in_a_column_that_is_used(load, cohort, tmp_path):
    text = cohort.assign(note=["café", "thé", "x"] * 20).to_csv(index=False).encode()
    (tmp_path / "t.csv").write_bytes(text.replace(b"x", b"\xff", 1))
    assert load("t.csv --outcome y --drop note").y == cohort.y.tolist()
    with pytest.raises(InputError, match="not utf-8"):
        load("t.csv --outcome y --drop a")
