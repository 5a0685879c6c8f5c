"""The trainer, logger and callbacks groups, and what a run keeps of its training."""

from pathlib import Path
from unittest import mock

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from cpf_torch import InputError, load
from cpf_torch.cli.console import analyse
from cpf_torch.cli.single_run import run_once
from cpf_torch.experiment import Experiment
from cpf_torch.models import MLP, DeepHit, DeepSurv
from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.study.job import run_job

SMALL = [
    "data.n_samples=150",
    "data.n_features=12",
    "training.max_epochs=4",
    "check_fit=false",
    "baseline=false",
]


def config(*overrides, arm="continuous_linear"):
    with initialize_config_module("cpf_torch.configs", version_base="1.3"):
        return OmegaConf.to_container(
            compose("config", [f"+experiment={arm}", *SMALL, *overrides]), resolve=True
        )


@pytest.mark.parametrize(
    ("arm", "network"), [("continuous_linear", MLP), ("cox_linear", DeepSurv), ("competing_linear", DeepHit)]
)
def test_a_run_keeps_its_best_weights_and_its_curves_without_a_trainer(arm, network, tmp_path):
    with mock.patch.object(lightning.Trainer, "fit", side_effect=AssertionError):
        loss = run_once(config(arm=arm), tmp_path, "")
    curves = pd.read_csv(tmp_path / "losses.csv", index_col="epoch")
    assert list(curves) == ["training_loss", "validation_loss"] and curves.index.tolist() == [1, 2, 3, 4]
    assert loss == pytest.approx(curves.validation_loss.min()) == load(tmp_path).fit.validation_loss
    assert "Loss after each epoch" in (tmp_path / "report.html").read_text("utf-8")

    data, settings = Experiment(config(arm=arm)).replicate(0)
    analysis = Analysis(data.X, data.y, settings)
    Z, fit = analysis.blinded.Z, analysis.learner.fit(analysis.task(), False)
    saved = network.load_from_checkpoint(tmp_path / "best.ckpt", weights_only=True)
    assert torch.equal(saved.predict(Z), fit.predictor.predict(Z))
    for column in pd.read_csv(tmp_path / "inputs.csv").itertuples():
        is_original = np.corrcoef(Z[:, column.input], np.asarray(data.X)[:, column.feature])[0, 1] > 0.999
        assert is_original != column.knockoff


def test_inputs_are_named_past_skipped_and_adjusted_columns(tmp_path):
    table = pd.DataFrame(
        np.random.default_rng(0).normal(size=(80, 4)), columns=["age", "a", "b", "V-9"]
    ).abs()
    table.insert(1, "constant", 1)
    table.to_csv(tmp_path / "a.csv", index=False)
    keys = ["+experiment=residential", f"data.path={tmp_path / 'a.csv'}", "adjust=[age]", *SMALL[2:]]
    with initialize_config_module("cpf_torch.configs", version_base="1.3"):
        run_once(OmegaConf.to_container(compose("config", keys), resolve=True), tmp_path / "run", "")
    assert pd.read_csv(tmp_path / "run" / "inputs.csv").feature.tolist() == ["a", "b", "a", "b", "age"]


def test_a_logger_and_callbacks_write_in_the_runs_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loss = run_once(config("logger=csv", "callbacks=default", "trainer.max_epochs=3"), Path("run"), "")
    logged = pd.read_csv("run/csv/version_0/metrics.csv")
    assert logged.val_loss.dropna().tolist() == pytest.approx(
        pd.read_csv("run/losses.csv").validation_loss.tolist()
    )
    assert logged.val_loss.count() == 3 and logged.val_loss.min() == pytest.approx(loss)
    assert {"train_loss", "lr-Adam"} <= set(logged) and [path.name for path in tmp_path.iterdir()] == ["run"]
    ours, its = (torch.load(next(Path("run").glob(name))) for name in ("best.ckpt", "checkpoints/epoch*"))
    torch.testing.assert_close(ours["state_dict"], its["state_dict"])


@pytest.mark.slow
def test_tensorboard_reads_the_curve(tmp_path):
    reader = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    loss = run_once(config("logger=[csv,tensorboard]", arm="cox_linear"), tmp_path, "")
    events = reader.EventAccumulator(str(tmp_path / "tensorboard" / "version_0")).Reload()
    assert min(event.value for event in events.Scalars("val_loss")) == pytest.approx(loss)


def test_the_trainers_keys_take_effect():
    def curve(*overrides):
        return analyse(*Experiment(config(*overrides)).replicate(0), "").fit.losses["validation"]

    plain = curve("trainer=lightning")
    assert plain == pytest.approx(curve(), rel=1e-3) and plain[-1] < plain[0]
    assert curve("trainer.gradient_clip_val=1e-20") == pytest.approx(
        [curve("network.learning_rate=1e-20")[0]] * 4
    )
    stopping = "callbacks=early_stopping", "callbacks.early_stopping.min_delta=1e9", "training.patience=1"
    assert len(curve(*stopping)) == 2


def test_each_replicate_of_a_study_has_its_logs_and_a_logger_may_change(tmp_path):
    study = {"arms": "binary_linear", "correlations": None, "workers": 1, "worker": 0, "memory_gb": 1}
    study |= {"retry_failed": False, "output_dir": tmp_path}
    run_job(study | {"replicates": 1}, SMALL)
    run_job(study | {"replicates": 3}, [*SMALL, "logger=csv"])
    # The warm start is version 0.
    logs = sorted(tmp_path.glob("*/replicate_*/csv/version_1/metrics.csv"))
    losses = pd.read_csv(tmp_path / "replicates.csv").validation_loss[1:].tolist()
    assert [pd.read_csv(path).val_loss.min() for path in logs] == pytest.approx(losses, rel=1e-4)


def test_a_run_without_a_network_leaves_no_older_weights(tmp_path, capsys):
    run_once(config(), tmp_path, "")
    assert run_once(config("model=sparse", "logger=csv", "overwrite=true"), tmp_path, "") is None
    assert not (tmp_path / "best.ckpt").exists() and "have no effect" in capsys.readouterr().err
    with pytest.raises(InputError, match="trains no network"):
        run_once(config("model=sparse"), tmp_path / "tuned", "", is_tuned=True)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+trainer.max_epoch=3", r"Did you mean trainer\.max_epochs"),
        ("+trainer.devices=2", "device=cuda:0"),
        ("trainer.precision=7", "do not suit Lightning"),
        ("+callbacks.mine.patience=3", r"callbacks\.mine has settings but no _target_"),
        ("+callbacks.mine._target_=nowhere.Callback", "cannot be loaded"),
    ],
)
def test_a_mistake_is_named_before_any_work(override, message):
    with pytest.raises(InputError, match=message):
        Experiment(config(override))
