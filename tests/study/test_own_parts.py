"""Configs that name the user's own parts, and studies that outlive a release."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf
from simulated_cuda import SimulatedCuda

from cpf_torch import InputError, load
from cpf_torch.cli.console import analyse
from cpf_torch.experiment import Experiment
from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.study.identity import identity
from cpf_torch.study.job import arm_configs, run_job

ROOT = Path(__file__).parents[2]
EXAMPLE, STORED = ROOT / "examples" / "own_experiment", ROOT / "tests" / "stored"
OWN_CONFIGS = [f"file://{EXAMPLE / 'configs'}"]
SMALL = ["data.n_samples=200", "data.n_features=12", "training.max_epochs=3"]
STUDY = {
    "correlations": None,
    "replicates": 2,
    "workers": 1,
    "worker": 0,
    "memory_gb": 1,
    "retry_failed": False,
}


@pytest.fixture(autouse=True)
def own_parts(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE)


def experiment(*overrides):
    with initialize_config_module("cpf_torch.configs", version_base="1.3"):
        return Experiment(OmegaConf.to_container(compose("config", [*SMALL, *overrides]), resolve=True))


def run(*overrides):
    data, settings = experiment("p_values=false", "check_fit=false", *overrides).replicate(0)
    return analyse(data, settings, "", data.truth)


def study(folder, arms, *overrides, **options):
    run_job(STUDY | {"arms": arms, "output_dir": folder} | options, list(overrides), OWN_CONFIGS)
    return pd.read_csv(folder / "replicates.csv")


def in_the_example(*command):
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    arguments = [sys.executable, "-m", *command, "--config-dir", "configs"]
    subprocess.run(arguments, cwd=EXAMPLE, env=environment, check=True, capture_output=True)


@pytest.mark.slow
def test_the_example_runs_as_its_page_says(tmp_path):
    in_the_example("cpf_torch.train", "+experiment=waves", f"output_dir={tmp_path / 'run'}")
    result = load(tmp_path / "run")
    assert (result.settings["model"], result.settings["knockoffs"]) == ("GatedNet", "uniform")
    assert result.simulation["power"] == 1
    in_the_example("cpf_torch.study", "arms=[waves]", "replicates=1", f"output_dir={tmp_path / 'study'}")
    (path,) = (tmp_path / "study").glob("waves/replicate_*.json")
    assert json.loads(path.read_text())["methods"]["CPF+"]["selected"] == result.selected


def test_a_worker_without_hydra_finds_the_users_configs(tmp_path):
    table = study(tmp_path, ["waves"], *SMALL)
    assert table.model.tolist() == ["own_parts.GatedNet"] * 2 and table["CPF+ power"].notna().all()
    with pytest.raises(InputError, match=r"model\.width was 8 and is now 4"):
        study(tmp_path, ["waves"], *SMALL, "model.width=4")


@pytest.mark.parametrize(
    ("override", "name"),
    [
        ("model={_target_:sklearn.linear_model.Ridge,alpha:3}", "Ridge"),
        ("+model._target_=own_parts.GatedNet", "GatedNet"),
        ("model={_target_:own_parts.GatedNet,_partial_:true,n_outputs:1}", "GatedNet"),
        ("model={_target_:torch.nn.Linear}", "Linear"),
        ("model={_target_:torch.nn.Linear,in_features:24,out_features:1}", "Linear"),
        ("model={_target_:cpf_torch.models.MLP,hidden:[3]}", "mlp"),
        ("model={_target_:cpf_torch.models.SparseNet}", "sparse"),
    ],
)
def test_a_model_is_named_by_its_target(override, name):
    assert run(override).settings["model"] == name


def test_a_users_network_follows_the_training_keys():
    learner = experiment(
        "model={_target_:own_parts.GatedNet,width:3}", "network.learning_rate=0.5"
    ).settings.model
    model = learner.build(6, experiment().replicate(0)[0].y, 0)
    assert (learner.schedule.max_epochs, model.learning_rate, model.module.layers[0].out_features) == (
        3,
        0.5,
        6,
    )


def test_nested_modules_are_built_afresh_from_each_seed():
    layer = "{_target_:torch.nn.Linear,in_features:6,out_features:1}"
    own = experiment(f"model={{_target_:torch.nn.Sequential,_args_:[{layer}]}}")
    outcome = own.replicate(0)[0].y
    first, again, other = (own.settings.model.build(6, outcome, seed).module[0].weight for seed in (0, 0, 1))
    assert first is not again and torch.equal(first, again) and not torch.equal(first, other)


def test_a_simulator_may_be_merged_into_the_default_group():
    data, _ = experiment("+data._target_=own_parts.waves").replicate(0)
    assert data.X.shape == (200, 12) and np.abs(data.X).max() < 2 and data.truth == list(range(10))


def test_a_statistic_and_a_sampler_are_named_by_their_targets(monkeypatch):
    def covariance(Z, outcome, power):
        return (Z.T @ outcome.targets[0].float()).abs() ** power

    monkeypatch.setattr("own_parts.covariance", covariance, raising=False)
    sampler = "knockoffs={_target_:cpf_torch.knockoffs.GaussianSampler,method:equicorrelated}"
    result = run("statistic={_target_:own_parts.covariance,power:2}", sampler)
    assert result.settings["statistic"] == "covariance" and "equi" in result.settings["knockoffs_description"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["model={_target_:nowhere.Net}"], "nowhere.Net cannot be loaded"),
        (["model={_target_:own_parts.GatedNet,depth:3}"], "GatedNet.*depth"),
        (["model={width:3}"], "no _target_"),
        (["knockoffs={_target_:own_parts.UniformSampler,low:0}"], "UniformSampler.*high"),
        (["+data._target_=own_parts.waves", "data.strength=2"], "waves.*strength"),
        (["+data._target_=own_parts.wrong_truth"], "names columns that X lacks"),
        (["+data._target_=own_parts.nothing"], "must return"),
    ],
)
def test_a_mistaken_target_is_named(overrides, message, monkeypatch):
    monkeypatch.setattr(
        "own_parts.wrong_truth", lambda seed, **_: (np.eye(3), [1, 2, 3], ["x1"]), raising=False
    )
    monkeypatch.setattr("own_parts.nothing", lambda seed, **_: None, raising=False)
    with pytest.raises(InputError, match=message):
        run(*overrides)


@pytest.mark.parametrize(
    ("overrides", "single", "in_study"),
    [
        ([], True, False),
        (["+experiment=cox_linear"], False, False),
        (["+experiment=cox_linear", "method=crt"], True, True),
        (["+experiment=cox_linear", "method=combined"], True, True),
        (["p_values=true"], True, True),
    ],
)
def test_p_values_are_on_in_a_plain_run_alone(overrides, single, in_study):
    own = experiment(*overrides)
    assert own.settings.p_values == single and own.settings.curves
    settings = Experiment(own.config, in_study=True).settings
    assert settings.p_values == in_study and not settings.curves


def test_a_study_scores_the_tests(tmp_path):
    table = study(
        tmp_path, ["continuous_linear"], *SMALL, "method=crt", "model=sparse", "alpha=0.01", replicates=1
    )
    assert table["CRT power"].tolist() == [1]


def test_a_study_scores_the_combined_list_beside_its_parts(tmp_path, capsys):
    table = study(tmp_path, ["continuous_linear"], *SMALL, "method=combined", "model=sparse", replicates=1)
    assert table["Combined power"].tolist() == table["CRT power"].tolist() == [1]
    assert "CPF+ power" in table and "Combined fdp" in capsys.readouterr().out


@pytest.mark.slow
def test_a_study_that_mixes_devices_says_so(tmp_path, capsys):
    study(tmp_path, ["cox_linear"], *SMALL, replicates=1)
    assert "Warning" not in capsys.readouterr().err
    with SimulatedCuda():
        table = study(tmp_path, ["cox_linear"], *SMALL, "device=cuda")
    assert table.device.tolist() == ["cpu", "cuda:0"]
    assert "mix replicates from the devices cpu and cuda" in capsys.readouterr().err


def test_a_simulation_study_of_format_1_resumes(tmp_path):
    folder = Path(shutil.copytree(STORED / "study_v1", tmp_path / "study"))
    with pytest.raises(InputError, match="method was 'knockoffs' and is now 'crt'"):
        study(folder, ["cox_linear"], *SMALL, "method=crt")
    assert study(folder, ["cox_linear"], *SMALL).replicate.tolist() == [0, 1]


def test_a_table_study_of_format_1_resumes_on_the_same_table_alone(tmp_path):
    folder = Path(shutil.copytree(STORED / "table_study_v1", tmp_path / "study"))
    keys = ["data.outcome=null", "data.time=years", "data.event=died", "data.id=patient", "model=sparse"]
    changed = pd.read_csv(folder / "table.csv").iloc[1:]
    changed.to_csv(tmp_path / "changed.csv", index=False)
    with pytest.raises(InputError, match="sha256"):
        study(folder, ["residential"], *keys, f"data.path={tmp_path / 'changed.csv'}")
    assert study(folder, ["residential"], *keys, f"data.path={folder / 'table.csv'}").replicate.tolist() == [
        0,
        1,
    ]


def test_a_tables_design_reaches_the_analysis_and_the_studys_identity(tmp_path):
    table = pd.read_csv(STORED / "table_study_v1" / "table.csv").drop(columns="patient")
    table = table.assign(family=table.index // 2, w=1 + table.index % 3, start=table.years / 2)
    table.to_csv(tmp_path / "a.csv", index=False)
    roles = {
        "time": "years",
        "event": "died",
        "entry": "start",
        "strata": "smoker",
        "cluster": "family",
        "weights": "w",
    }
    keys = [f"data.path={tmp_path / 'a.csv'}", "data.outcome=null", "model=sparse"]
    keys += [f"data.{role}={column}" for role, column in roles.items()]
    (config,) = arm_configs(STUDY | {"arms": ["residential"]}, keys).values()
    first = Experiment(config)
    data, settings = first.replicate(0)
    assert set(Analysis(data.X, data.y, settings).outcome.design_parts) == {
        "entry",
        "strata",
        "cluster",
        "weights",
    }
    for changed in ({"start": table.years / 3}, {"w": 2 + table.index % 3}, {"family": table.index // 4}):
        table.assign(**changed).to_csv(tmp_path / "a.csv", index=False)
        assert identity(Experiment(config)) != identity(first)
