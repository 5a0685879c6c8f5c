"""cBioPortal, GEO, SPSS, Stata, SAS and AnnData files, sparse matrices, and formats that are only named."""

import bz2
import gzip
import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from cpf_torch import InputError, errors, read_table
from cpf_torch.tables.features import prepare_features
from cpf_torch.tables.matrices import Matrix, as_table

SAMPLES = [f"GSM{k}" for k in range(60)]


def tabbed(table, **options):
    return table.to_csv(sep="\t", lineterminator="\n", **options)


@pytest.mark.parametrize("numeric", [True, False])
def test_cbioportals_comment_rows_are_skipped(load, cohort, numeric):
    table = cohort if numeric else (cohort > 0).replace({True: "high", False: "low"})
    comments = "#A\tB\tC\tY\n#About a\tb, c\tc\ty\n#NUMBER\tNUMBER\tSTRING\tNUMBER\n#1\t1\t1\t1\n"
    Path("t.txt").write_text(comments + tabbed(table, index=False))
    assert read_table("t.txt").to_dict("list") == table.to_dict("list")


def test_names_that_start_with_a_hash_are_still_names(load, cohort):
    Path("t.txt").write_text("## made by a tool\n#" + tabbed(cohort, index=False))
    assert list(read_table("t.txt")) == ["#a", "b", "c", "y"]


@pytest.mark.parametrize(
    "notes",
    [{"Entrez_Gene_Id": [7, 8, 9, 10]}, {"Chr": list("12XY"), "Length": 900}, {"about": list("wxyz")}],
)
def test_notes_on_the_genes_are_no_samples(load, cohort, notes):
    genes = cohort.set_axis(SAMPLES).T
    Path("t.txt").write_text(
        tabbed(pd.concat([pd.DataFrame(notes, genes.index), genes], axis=1), index_label="gene")
    )
    assert read_table("t.txt", transpose=True).to_dict("list") == {"gene": SAMPLES, **cohort.to_dict("list")}


def test_a_geo_series_matrix_is_read_with_its_characteristics(load, cohort):
    series = '!Series_title\t"Words, more words"\n' * 90
    scores = "\t".join(f'"score: {value}"' for value in cohort.y)
    probes = tabbed(cohort[["a", "b", "c"]].set_axis(SAMPLES).T, index_label="ID_REF", quoting=2)
    text = f"{series}\n!Sample_characteristics_ch1\t{scores}\n!series_matrix_table_begin\n{probes}"
    Path("t.txt.gz").write_bytes(gzip.compress(f"{text}!series_matrix_table_end\n".encode()))
    loaded = load("t.txt.gz --transpose --outcome score")
    assert loaded.X.assign(y=loaded.y).equals(cohort)
    with pytest.raises(InputError, match="give --transpose"):
        load("t.txt.gz --outcome score")
    Path("cut.txt").write_text(text)
    with pytest.raises(InputError, match="stops before"):
        read_table("cut.txt")


LABELS = {
    "arm": {1: "placebo", 2: "low", 3: "high"},
    "pain": {0: "none", 9: "worst", 99: "Refused"},
    "died": {0: "Alive", 1: "Dead"},
}


@pytest.fixture
def survey(cohort):
    return cohort.assign(
        y=cohort.y.abs(), arm=[1, 2, 3] * 20, pain=[99, *np.arange(59) % 10], died=[0, 1] * 30
    )


@pytest.fixture(params=["dta", "sav", "zsav"])
def labelled(request, load, survey):
    if request.param == "dta":
        survey.to_stata("t.dta", write_index=False, value_labels=LABELS)
    else:
        writer = pytest.importorskip("pyreadstat").write_sav
        writer(survey, f"t.{request.param}", variable_value_labels=LABELS, compress=request.param == "zsav")
    return f"t.{request.param}"


def test_value_labels_make_categories_but_a_scale_stays_a_number(load, survey, labelled):
    loaded = load(f"{labelled} --outcome y")
    assert loaded.y == survey.y.tolist()
    assert loaded.columns["arm"].levels == ("high", "low", "placebo")
    np.testing.assert_array_equal(loaded.X.pain[1:], survey.pain[1:])
    assert loaded.columns["pain"].missing == 1
    assert "99 (Refused)" in loaded.warnings
    assert load(f"{labelled} --outcome y --continuous arm").X.arm.tolist() == survey.arm.tolist()


@pytest.mark.parametrize("flags", ["", "--censored 0", "--censored Alive"])
def test_flags_take_a_label_or_its_code(load, survey, labelled, flags):
    loaded = load(f"{labelled} --time y --event died --where arm!=2 {flags}")
    assert loaded.outcome.event.tolist() == survey.died[survey.arm != 2].tolist()


def test_missing_values_that_spss_declares_are_missing(load, survey):
    pytest.importorskip("pyreadstat").write_sav(
        survey, "t.sav", missing_ranges={"pain": [{"lo": 9, "hi": 99}]}
    )
    assert read_table("t.sav").pain.isna().tolist() == (survey.pain >= 9).tolist()


@pytest.mark.parametrize("version", [5, 8])
def test_a_sas_transport_file_keeps_its_zeros(load, survey, version):
    pytest.importorskip("pyreadstat").write_xport(survey, "t.xpt", file_format_version=version)
    np.testing.assert_allclose(read_table("t.xpt"), survey, rtol=1e-14)


@pytest.mark.parametrize(
    ("start", "extra"),
    [
        (b"$FL2@(#) IBM SPSS", "stats"),
        (bytes(12) + b"\xc2\xea\x81\x60", "stats"),
        (b"\x89HDF\r\n\x1a\n", "anndata"),
    ],
)
def test_a_reader_that_is_not_installed_names_its_install_command(tmp_path, monkeypatch, start, extra):
    monkeypatch.setattr(errors, "find_spec", lambda module: None)
    (tmp_path / "t").write_bytes(start + bytes(200))
    with pytest.raises(ImportError, match=rf"pip install '.\[{extra}\]'$"):
        read_table(tmp_path / "t")


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


def zipped(member):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(member, "a,b\n1,2\n")
    return file.getvalue()


SMALL = pd.DataFrame({"a": [1.5, 2]})
UNREAD = {
    "Feather": saved(SMALL.to_feather),
    "NumPy array": saved(lambda file: np.save(file, SMALL)),
    "NumPy archive": saved(lambda file: np.savez(file, SMALL)),
    "pickle": pickle.dumps(SMALL),
    "R object": gzip.compress(b"X\n\0\0\0\3\0\4\3\1"),
    "R workspace": gzip.compress(b"RDX3\nX\n\0\0\0\3"),
    "bzip2": bz2.compress(b"a,b\n1,2\n"),
    "zip archive": zipped("table.csv"),
    "OpenDocument": zipped("content.xml"),
    "PLINK": b"\x6c\x1b\x01\xff\xfe\xbb",
    "SQLite": b"SQLite format 3\0" + bytes(90),
    "damaged Stata": saved(SMALL.to_stata)[:150],
    "not text": np.random.default_rng(0).bytes(4000),
}


@pytest.mark.parametrize("name", UNREAD)
def test_a_binary_format_is_named_and_not_blamed_on_its_encoding(tmp_path, name):
    (tmp_path / "t.csv").write_bytes(UNREAD[name])
    with pytest.raises(InputError, match=name) as error:
        read_table(tmp_path / "t.csv")
    assert "encoding" not in str(error.value).replace(str(tmp_path), "")


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    values = rng.poisson(rng.uniform(0, 1, 400), size=(60, 400)).astype(float)
    values[0, :20] = 500  # in a row that has no outcome
    return values


@pytest.fixture
def dense_widths(monkeypatch):
    widths, frame = [], Matrix.frame
    monkeypatch.setattr(
        Matrix, "frame", lambda self, k, rows=None: widths.append(len(k)) or frame(self, k, rows)
    )
    return widths


def test_a_sparse_matrix_is_cut_as_the_dense_one_would_be(counts, cohort, dense_widths):
    y = cohort.y.mask(cohort.index == 0)
    frame, _ = as_table(sparse.csr_array(counts), y, top_variance=8)
    expected = np.sort(np.argsort(-counts[1:].var(axis=0))[:8]).tolist()
    assert (list(frame), dense_widths) == (expected, [8])
    dense = prepare_features(counts, rows=y.notna().to_numpy(), top_variance=8)
    assert [column.name for column in dense.columns if column.usable] == expected


def test_anndata_gives_its_outcome_and_covariates_from_obs(anndata, load, counts, cohort, dense_widths):
    obs = cohort.assign(y=cohort.y.mask(cohort.index == 0)).set_axis(pd.Index(SAMPLES, dtype=object))
    genes = pd.DataFrame(index=pd.Index([f"g{k}" for k in range(400)], dtype=object))
    data = anndata.AnnData(sparse.csr_matrix(counts), obs=obs, var=genes)
    expected = [f"g{k}" for k in np.sort(np.argsort(-counts[1:].var(axis=0))[:8])] + ["a"]
    frame, y = as_table(data, "y", named=["a"], top_variance=8)
    assert list(frame) == expected
    assert y.equals(obs.y)
    data.write_h5ad("t.h5ad")
    loaded = load("t.h5ad --outcome y --adjust a --top-variance 8")
    assert loaded.X.equals(frame[1:].reset_index(drop=True).set_axis(loaded.X.columns, axis=1))
    assert (list(loaded.X), loaded.y) == (expected, cohort.y[1:].tolist())
    outcomes = pd.DataFrame({"sample": SAMPLES, "z": obs.y})[::-1]
    assert load("t.h5ad --outcomes o.csv --outcome z --top-variance 8", o=outcomes).y == loaded.y
    assert max(dense_widths) == 8
    assert list(read_table("t.h5ad"))[:6] == ["obs_names", "a", "b", "c", "y", "g0"]


@pytest.mark.parametrize("dtype", ["float64", "Int64"])
def test_cutting_most_columns_leaves_the_input_alone(counts, dtype):
    frame = pd.DataFrame(counts).astype(dtype).mask(counts == 3)
    before = frame.copy()
    features = prepare_features(frame, top_variance=30)
    np.testing.assert_array_equal(
        features.values, before[before.var().nlargest(30).index.sort_values()].astype(float)
    )
    features.values[:] = 0
    assert frame.equals(before)
