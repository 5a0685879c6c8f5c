"""New rows are read as the rows of the fit were, each on its own."""

import io
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cpf_torch
from cpf_torch import AnalysisWarning, InputError
from cpf_torch.cli import main

STORED = Path(__file__).parents[1] / "stored" / "reading_v5"


def cpf(command):
    main(shlex.split(command))


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"glucose": rng.uniform(80, 140, 150).round(1), "a": rng.normal(size=150).round(2)})
    table.loc[0, "glucose"] = 80
    table.loc[1:6, "glucose"] = 40  # half of the least
    return table.assign(y=(table.glucose / 10 + table.a + rng.normal(size=150) / 3).round(2))


@pytest.fixture(scope="module")
def saved(table, tmp_path_factory):
    """Fitted to a file with a unit, BLQ, a missing code and decimal commas."""
    folder = tmp_path_factory.mktemp("fit")
    text = [f"{value} mg/dL".replace(".", ",") if value > 40 else "BLQ" for value in table.glucose]
    written = table.assign(glucose=text, a=table.a.mask(table.index > 146, -9))
    written.to_csv(folder / "t.csv", sep=";", decimal=",", index=False)
    cpf(f"select {folder}/t.csv --outcome y --missing -9 --method crt --out {folder}/saved")
    return folder / "saved"


@pytest.fixture
def predicted(saved, tmp_path, capsys):
    def run(text, folder=saved):
        (tmp_path / "new.csv").write_text(text)
        capsys.readouterr()
        cpf(f"predict {folder} {tmp_path}/new.csv")
        printed = capsys.readouterr()
        assert "matched nothing" not in printed.err
        return pd.read_csv(io.StringIO(printed.out), dtype={"id": str})

    return run


def expected(saved, glucose, a):
    return cpf_torch.load(saved).predict(pd.DataFrame({"glucose": glucose, "a": a}, dtype=float)).tolist()


CELLS = {"BLQ": 40, "<100": 50, "-9": None, "-9,0": None, "101,5 MG/DL": 101.5, "101,500": 101.5, "95": 95}
CELLS |= {"(9)": None, "9-": None, "(2,5)": -2.5}


@pytest.mark.filterwarnings("ignore::cpf_torch.AnalysisWarning")
def test_a_cell_is_read_as_in_the_fit_alone_or_among_others(saved, predicted):
    result, right = cpf_torch.load(saved), expected(saved, list(CELLS.values()), 0)
    assert result.predict({"glucose": list(CELLS), "a": 0}).tolist() == pytest.approx(right)
    lines = [f"{cell};0\n" for cell in CELLS]
    assert predicted("glucose;a\n" + "".join(lines)).iloc[:, 1].tolist() == pytest.approx(right)
    for cell, line, value in zip(CELLS, lines, right, strict=True):
        assert result.predict({"glucose": cell, "a": 0}).item() == pytest.approx(value), cell
        assert predicted("glucose;a\n" + line).iloc[0, 1] == pytest.approx(value), cell


def test_a_numeric_missing_code_is_a_gap_but_not_in_an_identifier(saved, predicted):
    assert expected(saved, [-9, 90], 0) == expected(saved, [None, 90], 0)
    assert predicted("id,glucose,a\n-9,90,0\n").id.item().endswith("-9")


def test_a_file_cut_at_commas_keeps_its_decimal_points(saved, predicted):
    assert predicted("glucose,a\n100,1.234\n").iloc[0, 1] == pytest.approx(expected(saved, [100], 1.234)[0])


@pytest.mark.parametrize(
    ("cell", "message"), [("5.6 mmol/L", r"'mmol/L' in row 2.*'mg/dL'"), ("high", "row 2 has 'high'")]
)
def test_another_unit_or_a_word_is_refused(saved, cell, message):
    with pytest.raises(InputError, match=message):
        cpf_torch.load(saved).predict({"glucose": ["100", cell], "a": 0})


def test_every_row_keeps_its_number(saved, predicted):
    found = predicted("glucose,a\nBLQ,\n90,0\n\n100,1\n,\n110,0\n120,1\n,\n\n")
    right = expected(saved, [40, 90, None, 100, None, 110, 120, None], [None, 0, None, 1, None, 0, 1, None])
    assert found.row.tolist() == list(range(1, 9)) and found.iloc[:, 1].tolist() == pytest.approx(right)


def test_a_last_patient_with_gaps_is_no_note(predicted):
    assert predicted("id,glucose,a\nP1,90,0\nP2,95,1\nP3,,\n\nSource: the clinic\n").id.tolist() == [
        "P1",
        "P2",
        "P3",
    ]


def test_validation_applies_the_codes_to_features_and_outcome(saved, table, tmp_path):
    new = table.assign(a=table.a.mask(table.index < 9), y=table.y.mask(table.index > 140))
    result = cpf_torch.load(saved)
    right = result.validate(new, new.y).metrics
    assert result.validate(new.fillna(-9), new.y.fillna(-9)).metrics == pytest.approx(right)
    new.fillna(-9).to_csv(tmp_path / "new.csv", index=False)
    cpf(f"validate {saved} {tmp_path}/new.csv --out {tmp_path}/v")
    assert pd.read_csv(tmp_path / "v/validation.csv").estimate.tolist() == pytest.approx([*right.values()])


def test_a_clean_fit_keeps_its_format_and_reads_one_column_of_decimal_commas(table, predicted, tmp_path):
    result = cpf_torch.select(table[["glucose"]], table.y, method="crt")
    folder = result.save(tmp_path / "one")
    assert json.loads((folder / "result.json").read_text())["format_version"] == 2
    right = result.predict({"glucose": [95.5, 101.5, 20]}).tolist()
    assert predicted("glucose\n95,5\n101,5\n", folder).iloc[:, 1].tolist() == pytest.approx(right[:2])
    assert result.predict({"glucose": "BLQ"}).item() == pytest.approx(right[2])
    with pytest.warns(AnalysisWarning, match="named no unit"):
        result.predict({"glucose": "95 mg/dL"})


def test_codes_stand_for_their_labels_and_one_stratum_needs_no_name(tmp_path):
    rng = np.random.default_rng(0)
    arm = rng.integers(1, 3, 150)
    written = pd.DataFrame({"arm": arm, "time": rng.exponential(np.exp(-2.0 * arm))})
    written.to_stata(tmp_path / "t.dta", write_index=False, value_labels={"arm": {1: "Placebo", 2: "Drug"}})
    table = cpf_torch.read_table(tmp_path / "t.dta")
    y = cpf_torch.Survival(table.time, np.ones(150), strata=["Bern"] * 150)
    result = cpf_torch.load(cpf_torch.select(table[["arm"]], y, method="crt").save(tmp_path / "saved"))
    by_label = result.predict({"arm": ["Drug", "Placebo"]})
    pd.testing.assert_frame_equal(result.predict({"arm": [2.0, 1.0]}), by_label)
    assert by_label.iloc[0, 0] < by_label.iloc[1, 0]
    with pytest.raises(InputError, match="never saw"):
        result.predict({"arm": [3]})


def test_format_5_is_written_and_its_stored_example_predicts_as_it_did(saved):
    """Never regenerate the example."""
    assert json.loads((saved / "result.json").read_text())["format_version"] == 5
    stored = json.loads((STORED / "predictions.json").read_text())
    assert cpf_torch.load(STORED).predict(stored["rows"]).tolist() == pytest.approx(stored["predictions"])


def test_a_large_file_keeps_its_empty_rows_too(predicted, monkeypatch):
    monkeypatch.setattr("cpf_torch.readers.reader.LARGE_TEXT", 0)
    rows = "90,0\n100,1\n" * 10
    for text in (f"\n{rows}", f"{rows},\n", f"BLQ,\n{rows}", f"{rows}BLQ,\n", f"{rows}95,1\n"):
        assert len(predicted(f"glucose,a\n{text}")) == 21


def test_an_empty_row_has_no_stratum_and_gets_no_prediction(table, predicted, tmp_path):
    site = pd.Series(["Bern", "Chur"] * 75, name="site")
    y = cpf_torch.Survival(np.exp(-table.y / 5), np.ones(150), strata=site)
    folder = cpf_torch.select(table[["glucose"]], y, method="crt").save(tmp_path / "sites")
    found = predicted("glucose,site\n90,Bern\n\n95,Chur\n", folder)
    assert found.row.tolist() == [1, 2, 3] and found.iloc[:, 1].isna().tolist() == [False, True, False]


def test_codes_that_the_fits_file_marks_as_missing_are_gaps(table, tmp_path):
    written = table.assign(a=table.a.mask(table.index > 146, 8))
    pytest.importorskip("pyreadstat").write_sav(
        written,
        str(tmp_path / "t.sav"),
        missing_ranges={"glucose": [{"lo": 990, "hi": 999}, -1]},
        variable_value_labels={"a": {8: "Refused", 9: "Not done"}},
    )
    with pytest.warns(AnalysisWarning, match="Refused"):
        read = cpf_torch.read_table(tmp_path / "t.sav")
    folder = cpf_torch.select(read.drop(columns="y"), read.y, method="crt").save(tmp_path / "saved")
    right = expected(folder, [None, None, 90, 90], [0, 1, None, None])
    assert expected(folder, [995, -1, 90, 90], [0, 1, 8, 9]) == pytest.approx(right)
    assert expected(folder, [90], -1) != expected(folder, [90, 90], [None, 0])[:1]  # another column's code


@pytest.mark.parametrize(
    ("spelled", "same", "value", "other"),
    [
        ("${}".format, "$95", 95, "€95"),
        ("{}%".format, "95 %", 95, "95 mg"),
        (lambda value: f"{int(24 * value)}:00", "2280:00", 95, "95 h"),
        ("{} h".format, "95 hours", 95, "95:00"),
    ],
)
def test_symbols_and_durations_are_units_too(table, tmp_path, spelled, same, value, other):
    table.assign(glucose=table.glucose.map(spelled)).to_csv(tmp_path / "t.csv", index=False)
    read = cpf_torch.read_table(tmp_path / "t.csv")
    result = cpf_torch.select(read[["glucose"]], read.y, method="crt")
    assert result.predict({"glucose": same}).item() == result.predict({"glucose": value}).item()
    (tmp_path / "new.csv").write_text(f"id,glucose\n1,{other}\n2,{other}\n")
    for new in ({"glucose": other}, cpf_torch.read_table(tmp_path / "new.csv")):
        with pytest.raises(InputError, match="but the model was fitted in"):
            result.predict(new)


def test_a_row_with_no_value_gets_a_notice(saved, tmp_path, capsys):
    (tmp_path / "new.csv").write_text("id,glucose,a\n,-,-\nP1,90,0\n,,\nP2,95,\n")
    cpf(f"predict {saved} {tmp_path}/new.csv")
    assert "no value in row 1 (2 rows in all)" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("first", "last", "rest"), [("#9", "#10", ","), ("Site 1: P3", "Site 2: P7", ","), ("AB", "SD", "95,1")]
)
def test_a_last_identifier_like_those_above_is_no_note_or_total(predicted, first, last, rest):
    assert predicted(f"id,glucose,a\n{first},90,0\n{last},{rest}\nTotal,185,1\n").id.tolist() == [first, last]
