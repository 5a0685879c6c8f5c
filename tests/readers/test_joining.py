"""The rows of two files, matched."""

import numpy as np
import pandas as pd
import pytest

from cpf_torch import InputError
from cpf_torch.outcomes import Continuous
from cpf_torch.tables.outcome_checks import outcome_remarks

ORDER = np.random.default_rng(2).permutation(60)
SAMPLES = [f"S{k:03d}" for k in range(60)]


def files(cohort, own, ids, theirs, their_ids=None):
    features = cohort.drop(columns="y")
    features.insert(0, own, ids)
    return {"x": features, "o": pd.DataFrame({theirs: their_ids or ids, "y": cohort.y}).iloc[ORDER]}


@pytest.mark.parametrize(
    ("own", "ids", "theirs", "their_ids"),
    [
        ("sample", SAMPLES, "sample", None),
        ("chip", SAMPLES, "specimen", None),
        ("", SAMPLES, "who", [name.lower() for name in SAMPLES]),
        ("chip", [f"TCGA.05.{k}" for k in range(60)], "who", [f"TCGA-05-{k}" for k in range(60)]),
        ("chip", [*range(5000, 5600, 10)], "who", None),
        ("subj", [*range(1, 61)], "participant", [f"{k:03d}" for k in range(1, 61)]),
    ],
)
def test_the_same_identifiers_in_another_order_are_joined(load, cohort, own, ids, theirs, their_ids):
    loaded = load("x.csv --outcomes o.csv --outcome y", **files(cohort, own, ids, theirs, their_ids))
    assert loaded.y == cohort.y.tolist()
    assert list(loaded.columns) == ["a", "b", "c"]
    assert "same identifiers in another order" in loaded.notices


def test_row_numbers_in_both_files_do_not_hide_the_identifiers(load, cohort):
    for name, table in files(cohort, "chip", SAMPLES, "who").items():
        table.reset_index(drop=True).to_csv(f"{name}.csv")
    assert load("x.csv --outcomes o.csv --outcome y").y == cohort.y.tolist()


def test_files_that_share_only_some_identifiers_are_joined(load, cohort):
    tables = files(cohort, "chip", SAMPLES, "who")
    loaded = load("x.csv --outcomes o.csv --outcome y", x=tables["x"][5:], o=tables["o"].drop(index=59))
    assert loaded.y == cohort.y[5:59].tolist()


def test_a_rank_that_may_be_an_identifier_gets_a_warning_and_no_join(load, cohort):
    outcomes = cohort[["y"]].assign(rank=ORDER + 1)
    loaded = load(
        "x.csv --outcomes o.csv --outcome y", x=cohort[["a", "b"]].assign(id=range(1, 61)), o=outcomes
    )
    assert loaded.y == cohort.y.tolist()
    assert "--id id rank" in loaded.warnings


def test_two_ways_to_join_are_asked_about(load, cohort):
    tables = files(cohort, "chip", SAMPLES, "who")
    with pytest.raises(InputError, match="more than one way"):
        load("x.csv --outcomes o.csv --outcome y", x=tables["x"], o=tables["o"].assign(twin=SAMPLES))


@pytest.mark.parametrize("named", ["--id patient", ""])
def test_samples_are_matched_to_patients_by_prefix_and_form_clusters(load, cohort, named):
    patients = pd.DataFrame({"patient": [f"TCGA-A1-{k}" for k in range(1, 31)], "y": cohort.y[:30]})
    genes = cohort[["a", "b", "c"]].set_axis([f"TCGA.A1.{k // 2 + 1}.{1 + k % 2}1A" for k in range(60)])
    genes.T.to_csv("x.tsv", sep="\t", index_label="gene")
    flags = f"x.tsv --transpose --outcomes o.csv --outcome y {named}"
    with pytest.raises(InputError, match="--id-prefix"):
        load(flags, o=patients[::-1])
    loaded = load(f"{flags} --id-prefix")
    assert loaded.y == np.repeat(cohort.y[:30], 2).tolist()
    assert pd.factorize(loaded.outcome.clusters.numpy())[0].tolist() == np.repeat(range(30), 2).tolist()
    assert load(f"{flags} --id-prefix --no-cluster").outcome.clusters is None


def test_the_outcomes_file_has_a_format_of_its_own(load, cohort):
    tables = files(cohort, "id", SAMPLES, "id")
    tables["x"].to_csv("x.csv", sep=";", decimal=",", index=False, encoding="cp1250")
    with pd.ExcelWriter("o.xlsx") as book:
        pd.DataFrame({"read me": ["first", "please"]}).to_excel(book, sheet_name="Notes")
        tables["o"].to_excel(book, sheet_name="Data", index=False)
    flags = "x.csv --decimal , --encoding cp1250 --outcome y --id id --outcomes"
    assert "'Data' was read, and not 'Notes' (--outcomes-sheet)" in load(f"{flags} o.xlsx").notices
    assert load(f"{flags} o.xlsx --outcomes-sheet Data").y == cohort.y.tolist()
    assert load(f"{flags} o.csv --drop race", o=tables["o"].assign(race="1,5")).y == cohort.y.tolist()
    tables["o"].set_index("id").assign(z=1).T.to_csv("wide.csv", index_label="trait")
    assert load(f"{flags} wide.csv --outcomes-transpose").y == cohort.y.tolist()


@pytest.mark.parametrize("home", ["x", "o"])
def test_the_designs_columns_may_be_in_either_file_and_are_no_features(load, cohort, home):
    design = {
        "start": np.arange(60) % 7,
        "site": ["u", "v"] * 30,
        "w": [1, 3] * 30,
        "family": np.arange(60) // 2,
    }
    tables = {"x": cohort[["a", "b"]], "o": pd.DataFrame({"time": 10 + ORDER, "died": [0, 1, 1] * 20})}
    tables[home] = tables[home].assign(**design)
    flags = "--entry start --strata site --weights w --cluster family --categorical site"
    loaded = load(f"x.csv --outcomes o.csv --time time --event died {flags}", **tables)
    assert list(loaded.columns) == ["a", "b"]
    assert loaded.outcome.entry.tolist() == design["start"].tolist()
    assert loaded.outcome.stratum.tolist() == [0, 1] * 30
    assert loaded.outcome.clusters.tolist() == design["family"].tolist()
    assert float(loaded.outcome.weights[1] / loaded.outcome.weights[0]) == pytest.approx(3)


@pytest.mark.parametrize("flags", ["--id patient_id", "--drop patient_id"])
def test_an_identifier_that_was_taken_out_still_clusters_its_rows(load, cohort, flags):
    loaded = load(f"t.csv --outcome y {flags}", t=cohort.assign(patient_id=np.arange(60) // 3))
    assert loaded.outcome.n_clusters == 20
    assert "--no-cluster" in loaded.warnings


def test_a_match_by_position_between_other_labels_gets_a_notice(cohort):
    X, y = cohort[["a", "b"]].set_axis(SAMPLES), cohort.y
    assert "matched by position" in outcome_remarks(X, Continuous(y)).notices[0]
    assert outcome_remarks(X, Continuous(y.set_axis(SAMPLES))).notices == []
    assert outcome_remarks(X, Continuous(y.to_numpy())).notices == []
