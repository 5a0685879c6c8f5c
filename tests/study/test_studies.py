import json
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

from cpf_torch import InputError, TrainingError, __version__, load
from cpf_torch.cli.console import analyse
from cpf_torch.experiment import Experiment
from cpf_torch.simulation.simulate import ARMS, simulate
from cpf_torch.study import drawing, figures
from cpf_torch.study.job import arm_configs, run_job
from cpf_torch.study.store import Cell

SMALL = ["data.n_samples=120", "data.n_features=12", "training.max_epochs=2"]
STUDY = {
    "correlations": None,
    "replicates": 3,
    "workers": 1,
    "worker": 0,
    "memory_gb": 1,
    "retry_failed": False,
}


def study(folder, arms, *overrides, **options):
    run_job(STUDY | {"arms": arms, "output_dir": folder} | options, [*SMALL, *overrides])
    return pd.read_csv(folder / "replicates.csv")


def experiment(name, *overrides):
    (config,) = arm_configs(STUDY | {"arms": [name]}, list(overrides)).values()
    return Experiment(config)


@pytest.mark.slow
def test_the_eight_arms_run_and_are_drawn(tmp_path):
    table = study(tmp_path / "study", "paper", replicates=1)
    assert set(table.experiment) == set(ARMS) and table[["LCD+ power", "CPF fdp"]].notna().all(axis=None)
    figures.main(["2", str(tmp_path / "study" / "replicates.csv"), str(tmp_path / "boxes")])
    assert (tmp_path / "boxes.pdf").read_bytes().startswith(b"%PDF")


def test_figure_1_shows_the_slopes_of_a_parabola():
    result = analyse(*experiment("figure1", "model=sparse").replicate(0), "")
    slopes = [float(text.get_text()) for text in drawing.slopes_figure(result).axes[0].texts]
    assert slopes == pytest.approx([-1.93, -0.86, 0, 0.86, 1.93], abs=0.25)


@pytest.mark.slow
def test_results_do_not_depend_on_the_stack_or_the_workers(tmp_path):
    whole = study(tmp_path / "whole", ["cox_linear"], correlations=[0, 0.2])
    for worker in (1, 0):
        shared = study(
            tmp_path / "shared", ["cox_linear"], correlations=[0, 0.2], workers=2, worker=worker, memory_gb=0
        )
    pd.testing.assert_frame_equal(whole, shared)
    assert len(whole) == 6 and whole["model concordance"].nunique() > 3


def test_changed_settings_are_refused_and_more_replicates_are_not(tmp_path):
    study(tmp_path, ["continuous_linear"], replicates=1)
    with pytest.raises(InputError, match=r"fdr was 0\.2 and is now 0\.1"):
        study(tmp_path, ["continuous_linear"], "fdr=0.1")
    assert study(tmp_path, ["continuous_linear"]).replicate.tolist() == [0, 1, 2]


def test_a_study_that_mixes_releases_says_so(tmp_path, capsys):
    study(tmp_path, ["continuous_linear"], replicates=1)
    assert "Warning" not in capsys.readouterr().err
    (path,) = tmp_path.glob("*/replicate_00000.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"versions": {"cpf_torch": "0.1.0"}}))
    assert study(tmp_path, ["continuous_linear"], replicates=2).version.tolist() == ["0.1.0", __version__]
    assert "mix replicates from cpf_torch 0.1.0 and" in capsys.readouterr().err


def test_a_failed_replicate_is_reported(tmp_path):
    with pytest.raises(TrainingError, match="3 replicates failed"):
        study(tmp_path, ["continuous_nonlinear"], "network.learning_rate=1e12")
    assert pd.read_csv(tmp_path / "replicates.csv").error.str.contains("diverged").all()
    assert pd.read_csv(tmp_path / "summary.csv").failed.tolist() == [3]


@pytest.mark.slow
def test_a_killed_study_resumes_losing_and_repeating_nothing(tmp_path):
    command = [
        sys.executable,
        "-m",
        "cpf_torch.study",
        "arms=[cox_linear]",
        "replicates=12",
        "memory_gb=0",
        *SMALL,
    ]
    process = subprocess.Popen([*command, f"output_dir={tmp_path}"], stderr=subprocess.DEVNULL)
    while process.poll() is None and not list(tmp_path.glob("*/replicate_00001.json")):
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/replicate_*.json")}
    assert 2 <= len(finished) < 12
    assert study(tmp_path, ["cox_linear"], replicates=12).replicate.tolist() == list(range(12))
    assert {path: path.stat().st_mtime_ns for path in finished} == finished


def test_a_study_of_a_newer_format_is_refused(tmp_path):
    (tmp_path / "settings.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="Upgrade"):
        Cell(tmp_path).settings()


@pytest.mark.slow
def test_train_writes_its_result_and_nothing_else(tmp_path):
    command = [sys.executable, "-m", "cpf_torch.train", "+experiment=cox_nonlinear", "model=sparse"]
    subprocess.run(
        [*command, "data.n_samples=600", "data.n_features=30", "output_dir=out"], cwd=tmp_path, check=True
    )
    record = json.loads((tmp_path / "out" / "result.json").read_text())
    assert record["power"] == 1 and list(record["methods"]) == ["LCD", "LCD+", "CPF", "CPF+"]
    assert record["fdp"] == pytest.approx(1 - 10 / len(load(tmp_path / "out").selected))
    assert len(list(tmp_path.rglob("*"))) == 4


@pytest.mark.parametrize(
    ("name", "place"), [("residential", "archive.ics.uci.edu"), ("tcga_luad", "portal.gdc")]
)
def test_an_application_says_where_to_get_its_data(name, place):
    with pytest.raises(InputError, match=place):
        experiment(name)


def test_an_application_splits_its_rows_and_reports_both_thresholds(shared_data):
    luad = experiment("tcga_luad", f"data.path={shared_data}/luad_fpkm.csv.gz", "training.max_epochs=2")
    result = analyse(*luad.replicate(0), "")
    assert result.fit["rows"] == round(0.3 * 552) and len(result.W) == 100
    assert list(result.simulation["methods"]) == ["LCD", "LCD+", "CPF", "CPF+"]


@pytest.mark.slow
def test_a_study_takes_a_table_and_counts_its_selections(tmp_path):
    data = simulate("continuous_linear", 200, 12, 6)
    pd.DataFrame(data.X).add_prefix("=x").assign(**{"V-9": data.signal}).to_csv(
        tmp_path / "a.csv", index=False
    )
    keys = ["arms=residential", "data.path=a.csv", "model=sparse", "replicates=2", "output_dir=out"]
    subprocess.run([sys.executable, "-m", "cpf_torch.study", *keys], cwd=tmp_path, check=True)
    counts = pd.read_csv(tmp_path / "out" / "selections.csv").query("method == 'CPF+' and selected == 2")
    assert set(counts.feature) >= {f"'=x{j}" for j in data.truth}
