"""Durations, labels, encodings and damage, in the formats of other programs."""

import datetime
import re
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest

from cpf_torch import read_table, select
from cpf_torch.cells import parse_labels, parse_numbers
from cpf_torch.cli import main
from cpf_torch.errors import AnalysisWarning, InputError
from cpf_torch.readers.value_labels import merged_again
from cpf_torch.tables.matrices import as_table

MINUTES = np.arange(60) * 97 + 11  # up to four days
DAYS = MINUTES / 1440


@pytest.fixture
def pyreadstat(load):
    return pytest.importorskip("pyreadstat")


@pytest.mark.parametrize(
    "spell",
    [
        lambda m: f"{m // 60}:{m % 60:02}",
        lambda m: f"{m // 60:02}:{m % 60:02}:00",
        lambda m: f"{m // 60}:{m % 60:02}" + ":00" * (m >= 1440),
        lambda m: f"{m}:00.0",
        lambda m: str(datetime.timedelta(minutes=m)),
        lambda m: str(pd.Timedelta(minutes=m)),
    ],
)
def test_written_durations_are_days(load, cohort, spell):
    written = [spell(m) for m in MINUTES.tolist()]
    loaded = load("t.csv --time t --event e", t=cohort.assign(t=written, e=[0, 1] * 30, lap=written[::-1]))
    assert loaded.y == pytest.approx(DAYS)
    assert loaded.X.lap.to_numpy() == pytest.approx(DAYS[::-1])
    assert "in days" in loaded.notices
    assert parse_numbers(pd.Series(written[-1:]), "t") == pytest.approx(DAYS[-1:])


def test_titres_stay_labels_and_unclear_durations_stop(load, cohort):
    loaded = load("t.csv --outcome y", t=cohort.assign(titre=["1:10", "1:20", "1:40"] * 20))
    assert loaded.columns["titre"].kind == "categorical"
    with pytest.raises(InputError, match="hours or minutes"):
        parse_numbers(pd.Series(["59:10", "1:02:03"]), "t")


def _workbook(path, rows, formats=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for letter, shown in dict(formats).items():
        for cell in book.active[letter][1:]:
            cell.number_format = shown
    book.save(path)


def _rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: change(name, archive.read(name)) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)


@pytest.mark.parametrize("shown", ["[h]:mm", "h:mm", "hh:mm:ss", "mm:ss"])
def test_excel_durations(tmp_path, shown):
    _workbook(tmp_path / "t.xlsx", [["x", "t"], *enumerate(DAYS.tolist())], {"B": shown})
    assert read_table(tmp_path / "t.xlsx").t.to_numpy() == pytest.approx(DAYS)


def _strict(name, part):
    for usual, strict in (
        (b"spreadsheetml/2006", b"spreadsheetml"),
        (b"officeDocument/2006", b"officeDocument"),
    ):
        part = part.replace(b"schemas.openxmlformats.org/" + usual, b"purl.oclc.org/ooxml/" + strict)
    return part


def _odd_style(name, part):
    return re.sub(rb'<family val="2"', b'<family val="99"', part) if "styles" in name else part


def _empty_fill(name, part):
    return re.sub(rb"<fill>.*?</fill>", b"<fill/>", part) if "styles" in name else part


@pytest.mark.parametrize("change", [_strict, _odd_style, _empty_fill])
def test_workbooks_that_openpyxl_refuses(tmp_path, change):
    rows = [["x", "day"], *([x, datetime.date(2020, 1, 5)] for x in (1.5, "#REF!", "#NAME?", 4))]
    _workbook(path := tmp_path / "t.xlsx", rows)
    _rewrite(path, change)
    frame = read_table(path)
    np.testing.assert_array_equal(frame.x, [1.5, np.nan, np.nan, 4])
    assert frame.day[0].startswith("2020-01-05")


def test_long_parquet_identifiers_keep_their_digits(tmp_path):
    import pyarrow.parquet

    ids = [10**17 + k for k in range(59)]
    pyarrow.parquet.write_table(pyarrow.table({"id": [*ids, None]}), tmp_path / "t.parquet")
    column = read_table(tmp_path / "t.parquet").id
    assert column.dropna().tolist() == ids
    assert len(parse_labels(column)[1]) == 59


def test_spss_durations(pyreadstat):
    pyreadstat.write_sav(pd.DataFrame({"t": MINUTES * 60.0}), "t.sav", variable_format={"t": "TIME8"})
    assert read_table("t.sav").t.to_numpy() == pytest.approx(DAYS)


def test_stata_years_and_a_variable_named_self(load, cohort):
    years = np.arange(60) % 20 + 1990
    dates = pd.to_datetime(years.astype(str))
    table = cohort.assign(year=dates, day=dates)
    table["self"] = cohort.a.mask(cohort.a > 1).astype("float32") ** 2
    table.to_stata("t.dta", convert_dates={"year": "ty", "day": "td"}, write_index=False)
    loaded = load("t.dta --outcome y")
    assert loaded.X.year.tolist() == years.tolist()
    assert (loaded.columns["day"].kind, loaded.columns["self"].kind) == ("date", "continuous")


def test_stata_takes_an_encoding(tmp_path):
    stored = "Łódź".encode("cp1250").decode("latin-1")
    table = pd.DataFrame({"town": [stored, "Bern"], "site": [1, 2]})
    table.to_stata(tmp_path / "t.dta", write_index=False, value_labels={"site": {1: stored, 2: "Bern"}})
    assert read_table(tmp_path / "t.dta", encoding="cp1250").iloc[0].tolist() == ["Łódź", "Łódź"]


def test_codes_with_one_label_stay_apart(load, cohort):
    labels = {"site": {1: "North", 2: "Other", 3: "other"}, "e": {1: "Dead", 2: "Lost", 3: "Lost"}}
    table = cohort.assign(site=[1, 2, 3] * 20, e=np.repeat([1, 2, 3], 20), y=cohort.y.abs())
    table.to_stata("t.dta", write_index=False, value_labels=labels)
    assert load("t.dta --outcome y").columns["site"].levels == ("North", "Other (2)", "other (3)")
    assert merged_again(read_table("t.dta").site, ["North", "Other"])[:3].tolist() == [
        "North",
        "Other",
        "other",
    ]
    assert len(load("t.dta --outcome y --where site=Other").y) == 40
    assert load("t.dta --time y --event e --censored Lost").outcome.event.sum() == 20


@pytest.mark.parametrize("version", [5, 8])
def test_transport_file_with_a_latin_byte_or_cut_short(pyreadstat, cohort, version):
    table = cohort.assign(site="abc")[:59]
    pyreadstat.write_xport(table, "t.xpt", column_labels={"a": "Xmol"}, file_format_version=version)
    data = Path("t.xpt").read_bytes().replace(b"Xmol", b"\xb5mol")
    Path("t.xpt").write_bytes(data)
    assert read_table("t.xpt").a.tolist() == pytest.approx(table.a.tolist())
    for lost in (160, 333):
        Path("t.xpt").write_bytes(data[:-lost])
        with pytest.raises(InputError, match="cut short"):
            read_table("t.xpt")


def test_sas_catalogs(pyreadstat, monkeypatch):
    pyreadstat.write_xport(pd.DataFrame({"sex": ["1", "2"]}), "t.xpt", variable_format={"sex": "$A6."})
    Path("formats.sas7bcat").write_bytes(b"no catalog")
    with pytest.warns(AnalysisWarning, match="formats.sas7bcat cannot be read"):
        assert read_table("t.xpt").sex.tolist() == ["1", "2"]
    catalog = SimpleNamespace(value_labels={"$A": {"1": "Male", "2": "Female"}})  # only SAS writes catalogs
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, catalog))
    assert read_table("t.xpt").sex.tolist() == ["Male", "Female"]


def _series_matrix(cohort, order):
    def line(field, cells):
        return "\t".join([field, *(f'"{cell}"' for cell in cells)])

    names = np.array([f"GSM{k}" for k in range(60)])
    lines = [line("!Sample_geo_accession", names)]
    for channel, values in (("ch1", cohort.y), ("ch1", cohort.b), ("ch2", cohort.c)):
        lines.append(line(f"!Sample_characteristics_{channel}", [f"bmi: {value}" for value in values]))
    lines += ["!series_matrix_table_begin", line("ID_REF", names[order])]
    lines += [line(gene, cohort[gene][order]) for gene in "abc"]
    Path("geo.txt").write_text("\n".join([*lines, "!series_matrix_table_end"]))


@pytest.mark.parametrize("order", [np.arange(60), np.arange(50)[::-1]])
def test_geo_characteristics_follow_their_sample(load, cohort, order):
    _series_matrix(cohort, order)
    loaded = load(f"geo.txt --transpose --outcome bmi --drop GSM{order[0]}")
    assert loaded.y == pytest.approx(cohort.y[order[1:]].tolist())
    described = read_table("geo.txt", transpose=True).attrs["characteristics"]
    expected = {"bmi": cohort.y, "bmi.1": cohort.b, "bmi_ch2": cohort.c}
    assert described == {name: values[order].tolist() for name, values in expected.items()}


def test_anndata_views_shared_names_and_missing_zeros(anndata, load, cohort):
    sparse = pytest.importorskip("scipy.sparse")
    values = cohort.clip(lower=0).to_numpy()
    obs = pd.DataFrame(
        {"a": cohort.b.to_numpy(), "y": cohort.y.to_numpy()}, index=[f"s{k}" for k in range(60)]
    )
    data = anndata.AnnData(values, obs=obs, var=pd.DataFrame(index=list(cohort)))
    frame, _ = as_table(data[np.arange(60) < 40], "y", named=["a"])
    data.write_h5ad("t.h5ad")
    loaded = load("t.h5ad --outcome y --adjust a")
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), loaded.X[:40], check_column_type=False)
    assert frame.a.tolist() == cohort.b[:40].tolist()
    assert "Both obs and var" in loaded.notices
    filtered = load("t.h5ad --outcome y --where 'a>0'")
    assert len(filtered.X) == (cohort.b > 0).sum() and list(filtered.X) == ["b", "c"]

    data.X = sparse.csr_matrix(values)
    data.write_h5ad("t.h5ad")
    np.testing.assert_array_equal(read_table("t.h5ad", missing=0).c.isna(), values[:, 2] == 0)


def test_any_sample_of_a_transposed_file_can_be_dropped(load, cohort):
    _series_matrix(cohort, np.arange(60))
    loaded = load("geo.txt --transpose --outcome bmi --drop GSM0 GSM7 'GSM5?' c")
    kept = cohort.drop(index=[0, 7, *range(50, 60)])
    assert loaded.y == pytest.approx(kept.y.tolist())
    assert loaded.X.to_dict("list") == kept[["a", "b"]].to_dict("list")


def test_new_anndata_rows_take_each_column_from_where_the_fit_did(anndata, load, cohort):
    y = cohort.a + cohort.b + cohort.y / 10
    obs = pd.DataFrame({"a": cohort.c, "b": cohort.b, "y": y}).set_axis([f"s{k}" for k in range(60)])
    data = anndata.AnnData(cohort[["a", "c"]].to_numpy(), obs=obs, var=pd.DataFrame(index=["a", "b"]))
    result = select(data, "y", adjust="b", method="crt")
    expected = result.predict(cohort[["a", "b"]]).tolist()
    assert expected == pytest.approx(y.tolist(), abs=0.4)
    assert result.predict(data).tolist() == pytest.approx(expected)
    data.write_h5ad("t.h5ad")
    main(["predict", str(result.save("saved")), "t.h5ad", "--out", "p.csv"])
    assert pd.read_csv("p.csv").prediction.tolist() == pytest.approx(expected)


@pytest.mark.parametrize("shown", ["[h]:mm", "h:mm"])
def test_excel_durations_pass_the_leap_day_of_1900(tmp_path, shown):
    days, date = [58.5, 59.5, 60, 60.5, 61.5], datetime.datetime(2020, 1, 2)
    _workbook(tmp_path / "t.xlsx", [["x", "t", "seen"], *([1, each, date] for each in days)], {"B": shown})
    table = read_table(tmp_path / "t.xlsx")
    assert table.t.tolist() == pytest.approx(days) and set(table.seen) == {str(date)}
