import gzip
import io

import numpy as np
import pandas as pd
import pytest

from cpf_torch import AnalysisWarning, InputError, read_table
from cpf_torch.tables import limits
from cpf_torch.tables.features import prepare_features

CLEAN = pd.DataFrame(
    {
        "Größe": [171.5, 168.25, np.nan, 180.0, 175.5, 169.0],
        "cost": [1200.0, 403, 25000, 77, 1838, 5],
        "site": ["Zürich", "Bern", "Bern", None, "St. Gallen", "Bern"],
        "y": [0.5, -1.25, 2, 0.125, 3, -4],
    }
)
TEXT = CLEAN.to_csv(index=False)
HEADER, *ROWS = TEXT.splitlines()


def lines(*rows):
    return "\n".join(rows).encode()


def written(method, **options):
    getattr(CLEAN, method)(file := io.BytesIO(), index=False, **options)
    return file.getvalue()


def grouped(mark):
    return CLEAN.assign(cost=[f"{cost:,.0f}".replace(",", mark) for cost in CLEAN.cost])


VARIANTS = {
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 with no mark": TEXT.encode("utf-16-be"),
    "code page": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "old mac": TEXT.replace("\n", "\r").encode(),
    "gzipped tabs": gzip.compress(written("to_csv", sep="\t")),
    "decimal commas": grouped(".").to_csv(sep=";", decimal=",", index=False).encode(),
    "thousands": grouped(",").to_csv(index=False).encode(),
    "excel's hint": b"sep=|\n" + written("to_csv", sep="|"),
    "spaces": TEXT.replace(",", " , ").encode(),
    "blank rows": lines("", HEADER, *ROWS[:2], ",,,", "", *ROWS[2:], ",,,"),
    "trailing delimiter": TEXT.replace("\n", ",\n").encode(),
    "title": lines("Cohort of 2020,,,", "", HEADER, *ROWS),
    "group titles": lines("Body,,Study,", HEADER, *ROWS),
    "units": lines(HEADER, "(cm),(CHF),,(sd)", *ROWS),
    "note and total": lines(HEADER, *ROWS, "Total,28523,,0.375", "Source: the registry"),
    "repeated header": lines(HEADER, *ROWS[:3], HEADER, *ROWS[3:]),
    **{f"missing as {word}": written("to_csv", na_rep=word) for word in ("NA", ".", "'--", "#N/A")},
    "xlsx": written("to_excel", startrow=2, startcol=1),
    "parquet": written("to_parquet"),
}


@pytest.fixture
def read(tmp_path):
    def read(contents, **options):
        (tmp_path / "table").write_bytes(contents)
        return read_table(tmp_path / "table", **options)

    return read


def assert_clean(frame):
    assert frame.astype(object).where(frame.notna(), None).to_dict("list") == CLEAN.astype(object).where(
        CLEAN.notna(), None
    ).to_dict("list")


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_saved_another_way_gives_the_clean_table(read, name):
    assert_clean(read(VARIANTS[name]))


def test_options_settle_what_is_ambiguous(read):
    assert_clean(read(CLEAN.T.to_csv(index_label="feature").encode(), transpose=True).drop(columns="feature"))
    assert_clean(read(written("to_csv", na_rep="-99"), missing=["-99"]))
    assert_clean(read(lines("a,b,c,d", HEADER, *ROWS), header=2))
    assert list(read(lines(*ROWS), header=0)) == ["V1", "V2", "V3", "V4"]
    assert read(b"a;b\n1.234;5\n7;8", decimal=",").a.tolist() == [1234, 7]
    assert list(read("доза,b\n1,2\n3,4".encode("cp1251"), encoding="cp1251")) == ["доза", "b"]
    with pd.ExcelWriter(file := io.BytesIO()) as book:
        CLEAN[["y"]].to_excel(book, sheet_name="Notes")
        CLEAN.to_excel(book, sheet_name="Data", index=False)
    assert_clean(read(file.getvalue(), sheet="Data"))
    assert "not 'Data'" in read(file.getvalue()).attrs["notices"][0]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (b"a;b\n1.234;5\n7;8", "--decimal"),
        (b"a\tb\n1,234\t5\n7\t8", "--decimal"),
        ("доза,b\n1,2\n3,4".encode("cp1251"), "--encoding"),
        (TEXT.encode().replace(b"Bern", b"B\xffrn", 1), "line 3 is not utf-8"),
        (lines(*ROWS[1:2], *ROWS), "looks like data.*--header"),
        (lines("a,b,c,d", HEADER, *ROWS), "row 1 or in row 2"),
        (lines(HEADER, *ROWS[:2], "1,2,a,b,3", *ROWS[2:]), "row 4 has 5 cells"),
        (lines(HEADER, '1,2,"Bern,3', *ROWS), "quote"),
        (lines(HEADER), "no rows"),
        (VARIANTS["gzipped tabs"][:40], "Cannot read"),
        (VARIANTS["xlsx"][:900], "damaged workbook"),
        (VARIANTS["parquet"][:900], "damaged Parquet"),
    ],
)
def test_a_doubt_or_a_fault_is_named(read, contents, message):
    with pytest.raises(InputError, match=message):
        read(contents)


def test_repeated_names_and_short_rows_are_reported(read):
    assert list(read(b"a,a,b\n1,2,3\n4,5,6")) == ["a", "a.1", "b"]
    with pytest.warns(AnalysisWarning, match="row 8 has fewer cells"):
        read(lines(HEADER, *ROWS, "170,12"))


def test_a_stray_word_does_not_make_categories(read):
    with pytest.raises(InputError, match="'cost' should hold numbers, but row 1 has 'pending'"):
        prepare_features(read(TEXT.replace("1200.0", "pending").encode()))


def test_an_underscore_far_down_a_column_is_not_read_as_a_digit_separator(read):
    assert read(lines("dose,y", *["3,1"] * 80, "1_2,0"))["dose"].iloc[-1] == "1_2"


def test_limits_are_refused_with_the_way_out(read, monkeypatch):
    with pytest.raises(InputError, match="50 levels"):
        prepare_features(pd.DataFrame({"town": [f"t{k % 60}" for k in range(600)]}))
    with pytest.raises(InputError, match="--top-variance"):
        prepare_features(np.random.default_rng(0).random((3, 120_001)))
    monkeypatch.setattr(limits, "memory_bytes", lambda: 500)
    with pytest.raises(InputError, match=r"memory.*Parquet"):
        read(TEXT.encode())
