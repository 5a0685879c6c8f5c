import json
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import cpf_torch
from cpf_torch.cli import main

TRUE = ["g0", "g1", "g2", "g3", "g4", "g5"]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(200, 10)).round(3)).add_prefix("g")
    table.insert(0, "sample", [f"S{k}" for k in range(200)])
    table["y"] = (table[TRUE].sum(axis=1) + rng.normal(size=200)).round(3)
    table.to_csv("table.csv", index=False)
    return table


def cpf(command):
    main(shlex.split(command))


def test_select_equals_the_python_call_and_its_command_repeats_it(table, capsys):
    cpf("select table.csv --outcome y")
    printed, saved = capsys.readouterr(), cpf_torch.load("cpf_results")
    assert set(saved.selected) >= set(TRUE) and "g3" in printed.out and "'sample'" in printed.err
    np.testing.assert_array_equal(saved.W, cpf_torch.select(table.drop(columns="y"), table.y).W)
    cpf(saved.command.removeprefix("cpf "))
    assert cpf_torch.load("cpf_results_2").draws == saved.draws
    cpf("refilter cpf_results --fdr 0.05 --out strict")
    assert "Nothing was selected" in capsys.readouterr().out and cpf_torch.load("strict").draws == saved.draws


def test_outcomes_are_joined_by_identifier_and_strays_are_reported(table, capsys):
    table.drop(columns="y").set_index("sample").T.to_csv("genes.tsv.gz", sep="\t", index_label="gene")
    extra = pd.DataFrame({"sample": ["S7", "X1"], "y": [table.y[7], 0]})
    pd.concat([table[["sample", "y"]][:4:-1], extra]).to_csv("clinic.csv", index=False)
    cpf(
        "select genes.tsv.gz --transpose --outcomes clinic.csv --id sample --outcome y --top-variance 9 --out a"
    )
    expected = cpf_torch.select(table.iloc[5:, 1:-1], table.y[5:], top_variance=9)
    np.testing.assert_array_equal(cpf_torch.load("a").W, expected.W)
    said = capsys.readouterr().err
    assert (
        "no match in the outcomes file: 5 ('S0'" in said and "1 ('X1')" in said and "once: 1 ('S7')" in said
    )


def test_calibrate(table, capsys):
    cpf("calibrate table.csv --outcome y --replicates 3 --out checked")
    assert "standard error" in capsys.readouterr().out and len(pd.read_csv("checked/calibration.csv")) == 3


@pytest.mark.parametrize(
    ("flags", "words"),
    [("--outcome y", "like the real one"), ("--outcome y --planted", "Planted"), ("--drop y", "Planted")],
)
def test_calibrate_imitates_the_outcome_that_it_is_given(table, capsys, flags, words):
    cpf(f"calibrate table.csv {flags} --replicates 2")
    assert words in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--outcome Y", "Did you mean 'y'"),
        ("--outcome y --drop smaple", "Did you mean 'sample'"),
        ("--time y", "both --time COL and --event COL"),
        ("--time y --event g0", "too many for an event column"),
        ("--outcome y --fdr 20", "between 0 and 1"),
        ("--outcome y --sede 3", "Did you mean --seed"),
        ("--outcome y --out table.csv/below", "Cannot write"),
        ("--outcome y --out earlier", "already holds"),
        ("--outcome y --outcomes absent.csv", "Cannot read absent.csv"),
        ("--outcome y --outcomes conflict.csv --id sample", "repeats identifiers with different values"),
        ("--outcome y --outcomes shuffled.csv", "give --id sample"),
        ("--outcome y --where sample=T1", "no row has"),
    ],
)
def test_bad_input_exits_2_with_one_message(table, tmp_path, capsys, flags, message):
    (tmp_path / "earlier").mkdir()
    (tmp_path / "earlier" / "result.json").write_text("kept")
    pd.concat([table, table[:1].assign(y=9)]).to_csv("conflict.csv", index=False)
    table[::-1].to_csv("shuffled.csv", index=False)
    with pytest.raises(SystemExit, match="2"):
        cpf(f"select table.csv {flags}")
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and (tmp_path / "earlier" / "result.json").read_text() == "kept"


@pytest.mark.parametrize("words", [["--help"], ["select", "a.csv", "--otcome", "y"]])
def test_help_and_mistakes_import_nothing_heavy(words):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cpf_torch", *words], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "cpf_torch.cli" in imported and not imported & {"torch", "numpy", "pandas"}


def test_gbsg_ranks_nodes_among_its_top_three(shared_data, tmp_path):
    cpf(f"select {shared_data}/gbsg.csv --time rfstime --event status --drop pid --out {tmp_path}")
    assert "nodes" in pd.read_csv(tmp_path / "features.csv").nlargest(3, "W").feature.tolist()
    assert json.loads((tmp_path / "result.json").read_text())["format_version"] == 1


@pytest.mark.parametrize(
    ("file", "flags", "rows"),
    [
        ("Residential-Building-Data-Set.xlsx", "--outcome V-9 --top-variance 8", 372),
        (
            "luad_fpkm.csv.gz",
            "--outcomes luad_samples.csv --id sample --outcome stage_II_IV --top-variance 8",
            552,
        ),
        ("xena_TCGA-LUAD.clinical.tsv", "--outcome vital_status.demographic --drop *tissue_source_site", 658),
        ("pbc.csv", "--time time --event status --cause 2", 418),
        (
            "metabric_deephit_cleaned_features_final.csv",
            "--outcomes metabric_deephit_label.csv --time event_time --event label --top-variance 8",
            1981,
        ),
    ],
)
@pytest.mark.slow
def test_public_tables_go_through_with_flags_alone(shared_data, tmp_path, monkeypatch, file, flags, rows):
    monkeypatch.chdir(shared_data)
    cpf(f"select {file} {flags} --out {tmp_path}")
    assert cpf_torch.load(tmp_path).outcome["rows"] == rows
