"""A study over a grid of keys: its folder, its tables and its figure."""

import json
import shutil
import time
from pathlib import Path

import pandas as pd
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from cpf_torch import InputError
from cpf_torch.study import drawing, summary
from cpf_torch.study.grid import as_typed, folder_suffix
from cpf_torch.study.job import arm_configs, run_job
from cpf_torch.study.naming import study_title, what_ran
from cpf_torch.study.sweep_figure import sweep_figure

ROOT = Path(__file__).parents[2]
STUDY = {
    "correlations": None,
    "replicates": 2,
    "workers": 1,
    "worker": 0,
    "memory_gb": 1,
    "retry_failed": False,
}
SMALL = ["data.n_features=12", "training.max_epochs=2", "check_fit=false"]
GRID = {"data": {"n_samples": [60, 120]}, "network.dropout": [0, 0.5]}


def study(folder, *overrides, arms="continuous_linear", **options):
    run_job(STUDY | {"arms": arms, "output_dir": folder} | options, [*SMALL, *overrides])
    return pd.read_csv(folder / "long.csv")


def cells(*overrides, **options):
    return arm_configs(STUDY | {"arms": "cox_linear"} | options, list(overrides))


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder, start = tmp_path_factory.mktemp("swept"), time.perf_counter()
    study(folder, grid=GRID)
    return folder, time.perf_counter() - start


def test_a_value_may_refer_to_the_worker():
    (config,) = cells("workers=4", "worker=3", "device=cuda:${worker}", workers=4, worker=3).values()
    assert config["device"] == "cuda:3" and "worker" not in config


def test_a_point_of_the_grid_is_the_study_with_those_keys(swept, tmp_path):
    whole = pd.read_csv(swept[0] / "replicates.csv")
    study(tmp_path, "data.n_samples=120", "+network.dropout=0.5")
    alone = pd.read_csv(tmp_path / "replicates.csv")
    point = whole[(whole["data.n_samples"] == 120) & (whole["network.dropout"] == 0.5)]
    pd.testing.assert_frame_equal(point[alone.columns].reset_index(drop=True), alone, check_dtype=False)


def test_the_long_table_has_each_key_and_the_time(swept):
    folder, elapsed = swept
    table = pd.read_csv(folder / "long.csv")
    counts = table.groupby(["data.n_samples", "network.dropout", "method"]).size()
    assert counts.tolist() == [2] * 16
    seconds = table.seconds[table.method == "CPF+"]
    assert (seconds > 0).all() and seconds.sum() < elapsed
    assert set(zip(table.method, table.model, strict=True)) >= {("LCD+", "none"), ("CPF+", "mlp")}


def test_the_summary_has_numbers_beside_its_text(swept):
    keys = ["data.n_samples", "network.dropout"]
    means = pd.read_csv(swept[0] / "summary.csv").set_index(keys)
    for point, rows in pd.read_csv(swept[0] / "long.csv").query("method == 'LCD'").groupby(keys):
        first, second = rows.fdp
        row = means.loc[point]
        expected = (first + second) / 2, abs(first - second) / 2
        assert (row["LCD fdp mean"], row["LCD fdp se"]) == pytest.approx(expected, abs=1e-5)
        assert row["LCD fdp"].startswith(f"{expected[0]:.4g} (")


def test_a_grid_resumes_and_grows_without_repeating_a_cell(swept, tmp_path):
    folder = Path(shutil.copytree(swept[0], tmp_path / "study"))
    before = {path: path.stat().st_mtime_ns for path in folder.glob("*/replicate_*.json")}
    table = study(folder, grid={"network.dropout": [0], "data.n_samples": [60], "fdr": [0.2, 0.3]})
    assert {path: path.stat().st_mtime_ns for path in before} == before
    assert table.query("method == 'CPF+'").groupby("fdr").size().to_dict() == {0.2: 8, 0.3: 2}
    with pytest.raises(InputError, match="offset was 1 and is now 0"):
        study(folder, "offset=0", grid=GRID)


def test_the_tables_have_a_replicate_that_another_worker_finishes_meanwhile(swept, tmp_path, monkeypatch):
    folder = Path(shutil.copytree(swept[0], tmp_path / "study"))
    late = next(folder.glob("*/replicate_00001.json"))
    text, write = late.read_text(), summary.write_atomically
    late.unlink()
    monkeypatch.setattr(summary, "write_atomically", lambda *given: late.write_text(text) and write(*given))
    summary.write_tables(folder)
    assert pd.read_csv(folder / "summary.csv").replicates.tolist() == [2] * 4
    assert pd.read_csv(folder / "summary.csv")["data.n_samples"].tolist() == [60, 60, 120, 120]


def test_a_fixed_key_that_differs_between_commands_gets_a_column(tmp_path):
    study(tmp_path, "data.strength=1", grid={"data.n_samples": [60]}, replicates=1)
    table = study(tmp_path, "data.strength=2", grid={"data.n_samples": [80]}, replicates=1)
    assert set(zip(table["data.n_samples"], table["data.strength"], strict=True)) == {(60, 1), (80, 2)}


def test_a_grid_takes_lists_targets_and_groups():
    ridge = {"_target_": "sklearn.linear_model.Ridge", "alpha": 3}
    found = cells(
        grid={"network.hidden": [[4], [4, 2]], "model": ["mlp", ridge], "sampler": ["gan"]}
    ).values()
    assert [(each["model"], each["network"]["hidden"]) for each in found] == [
        (model, hidden) for model in ("mlp", ridge) for hidden in ([4], [4, 2])
    ]
    assert all("GAN" in each["knockoffs"]["_target_"] for each in found)


VALUES = [
    None,
    True,
    1e-5,
    -3,
    "null",
    "1",
    "a b,c",
    "it's",
    "a\\",
    "a\\'b",
    "../é",
    "A",
    "a",
    [1, ["x"]],
    {"a": 1},
]


def test_any_value_survives_the_command_line_and_names_a_folder_of_its_own():
    for value in VALUES:
        assert OverridesParser.create().parse_override(f"key={as_typed(value)}").value() == value
    names = {folder_suffix({"key": value}).lower() for value in [*VALUES, "x" * 500, "x" * 501]}
    assert len(names) == len(VALUES) + 2 and not any("/" in name or len(name) > 200 for name in names)


@pytest.mark.parametrize(
    ("grid", "overrides", "message"),
    [
        ({"data.n_sample": [1]}, [], r"Did you mean data\.n_samples"),
        ({"zzz": [1]}, [], "zzz is not a key"),
        ({"fdr": 0.1}, [], "fdr needs a list"),
        ([1], [], "a list of values for each key"),
        ({"fdr": [0.1]}, ["fdr=0.3"], "both in the grid and by itself"),
        ({"device": ["cpu"]}, [], "outside the grid"),
        (None, ["+fdrr=0.1"], "Did you mean fdr"),
        (None, ["+max_epochs=3"], r"Did you mean train\w+\.max_epochs"),
        (None, ["+training.zzz=3"], r"training\.zzz is not a key"),
        (None, ["+cpf.j=3"], r"cpf\.j is not a key"),
        (None, ["seed=${zzz}"], "zzz"),
    ],
)
def test_a_mistaken_key_is_named(grid, overrides, message):
    with pytest.raises(InputError, match=message):
        cells(*overrides, grid=grid)


def test_a_users_own_key_may_be_referred_to_and_is_otherwise_warned_of(capsys):
    (config,) = cells("+hidden=7", "network.hidden=[${hidden}]").values()
    assert config["network"]["hidden"] == [7] and not capsys.readouterr().err
    cells("+colleague=x")
    assert "colleague is not a key of the configuration, and has no effect" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["", "long.csv"])
def test_the_figure_shows_the_means_and_counts_the_lasso_once(swept, name):
    figure = sweep_figure(swept[0] / name, "data.n_samples")
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == ["LCD+ (the lasso)", "CPF+, MLP, network.dropout=0", "CPF+, MLP, network.dropout=0.5"]
    lasso = pd.read_csv(swept[0] / "long.csv").query("method == 'LCD+'").groupby("data.n_samples")
    for ax, measure in zip(figure.axes, ("power", "fdp"), strict=True):
        x, y = ax.containers[0].lines[0].get_data()
        assert list(x) == [60, 120] and list(y) == pytest.approx(lasso[measure].mean().tolist(), abs=1e-5)
    assert "(2 replicates a point)" in figure.axes[0].get_title()


def test_a_figure_that_the_study_cannot_give_is_refused(swept):
    assert sweep_figure(swept[0], "model").axes[1].get_xticklabels()[0].get_text() == "mlp"
    with pytest.raises(InputError, match=r"has no key data\.noise.*data\.n_samples"):
        sweep_figure(swept[0], "data.noise")
    with pytest.raises(InputError, match=r"also varies data\.n_samples"):
        drawing.box_figures(swept[0])


@pytest.mark.parametrize(
    ("overrides", "model", "title"),
    [
        (["data.n_samples=50"], "deepsurv", "The paper's networks"),
        (["network.hidden=[3]"], "deepsurv", "DeepSurv"),
        (["model=deephit"], "deephit", "DeepHit"),
        (["model=sparse"], "sparse", "SparseNet"),
        (["model={_target_:sklearn.linear_model.Ridge}"], "sklearn.linear_model.Ridge", "Ridge"),
        (["model=sparse", "statistic=lsm"], "none", "The statistic lsm"),
    ],
)
def test_what_ran_is_named(overrides, model, title):
    (config,) = cells(*overrides).values()
    assert what_ran(config)["model"] == model and study_title(pd.DataFrame([what_ran(config)])) == title


def test_an_earlier_releases_table_keeps_its_title():
    assert study_title(pd.read_csv(ROOT / "experiments/figure2/paper.csv")) == "The paper's networks"


def test_a_study_that_0_3_0_began_resumes(tmp_path):
    folder = Path(shutil.copytree(ROOT / "tests/stored/study_0.3.0", tmp_path / "study"))
    options = STUDY | {"arms": ["cox_linear", "binary_linear"], "output_dir": folder}
    run_job(options, ["data.n_samples=200", "data.n_features=12", "training.max_epochs=3"])
    table = pd.read_csv(folder / "long.csv").query("method == 'CPF+'")
    assert table.seconds.isna().tolist() == [True, False] * 2
    assert (
        json.loads(next(folder.glob("*/replicate_00000.json")).read_text())["versions"]["cpf_torch"]
        == "0.3.0"
    )
