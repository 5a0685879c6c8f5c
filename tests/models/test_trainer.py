"""The models under what a researcher's Trainer may have: samplers, hooks, callbacks and precisions."""

import copy
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch import callbacks
from torch.utils import data

from cpf_torch import Continuous, InputError, Survival, cpf
from cpf_torch.models import MLP, DeepHit, DeepSurv, SparseNet

pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
MODELS = {
    "MLP": lambda: MLP(8, [8], batch_norm=True, learning_rate=0.03, seed=0),
    "DeepSurv": lambda: DeepSurv(8, [8], batch_norm=True, learning_rate=0.03, seed=0),
    "DeepHit": lambda: DeepHit(8, [8], n_causes=1, cuts=4, learning_rate=0.03, seed=0),
    "SparseNet": lambda: SparseNet(8),
}
generator = torch.Generator().manual_seed(0)
X = torch.randn(300, 8, generator=generator)
Y = 50 + 2 * X[:, 7] + X[:, 3] + 0.3 * torch.randn(300, generator=generator)
TIME = torch.empty(300, dtype=torch.float64).exponential_(generator=generator) * (-X[:, 7]).exp()
EVENT = torch.rand(300, generator=generator) < 0.8


def rows_for(model):
    return data.TensorDataset(X, *((TIME, EVENT) if "time" in model.target_names else (Y,)))


def fitted(model, *loaders, ckpt_path=None, **options):
    trainer = lightning.Trainer(**QUIET | {"max_epochs": 2, "enable_checkpointing": False} | options)
    trainer.fit(model, *loaders, ckpt_path=ckpt_path)
    return trainer


def assert_baseline_fits(model, x=X, rows=slice(None)):
    again = DeepSurv(8, model.hparams["hidden"], batch_norm=model.hparams["batch_norm"])
    again.load_state_dict(model.state_dict())
    again.fit_baseline(x[rows], TIME[rows], EVENT[rows])
    torch.testing.assert_close(model.predict(x), again.predict(x))


class FirstHalf(data.Sampler):
    def __iter__(self):
        return iter(np.random.permutation(150).tolist())

    def __len__(self):
        return 150


class Endless:
    def __iter__(self):
        while True:
            yield int(torch.randint(150, ()))


FIRST_HALF = {
    "list": lambda: {"sampler": list(range(150)), "batch_size": 50},
    "array": lambda: {"sampler": np.arange(150), "batch_size": 50},
    "subset": lambda: {"sampler": data.SubsetRandomSampler(range(150)), "batch_size": 50},
    "random": lambda: {"sampler": data.RandomSampler(range(150)), "batch_size": 40, "drop_last": True},
    "zero weights": lambda: {
        "sampler": data.WeightedRandomSampler([1] * 150 + [0] * 150, 300),
        "batch_size": 50,
    },
    "own sampler": lambda: {"sampler": FirstHalf(), "batch_size": 50},
    "batch sampler": lambda: {"batch_sampler": data.BatchSampler(FirstHalf(), 40, drop_last=True)},
    "own batches": lambda: {"batch_sampler": [list(range(100)), list(range(50, 150))]},
    "whole batches": lambda: {"sampler": data.BatchSampler(FirstHalf(), 50, False), "batch_size": None},
    "limited": lambda: {"batch_size": 50},
}


@pytest.mark.parametrize("loader", FIRST_HALF)
def test_rows_that_the_loader_leaves_out_are_never_read(loader):
    limit = {"limit_train_batches": 3} if loader == "limited" else {}
    model = DeepSurv(8, [4], seed=0)
    fitted(model, data.DataLoader(rows_for(model), **FIRST_HALF[loader]()), max_epochs=1, **limit)
    assert torch.equal(model.fitted["observed_times"], TIME[:150].unique())
    assert_baseline_fits(model, rows=slice(150))


def test_an_endless_sampler_is_read_for_a_while():
    model = DeepHit(8, [4], n_causes=1)
    fitted(model, data.DataLoader(rows_for(model), 50, sampler=Endless()), max_steps=2)
    assert torch.equal(model.fitted["observed_times"], TIME[:150].unique())


def test_sparsenet_finds_nothing_in_rows_that_are_held_out():
    y = Y + 10 * X[:, 0] * (torch.arange(300) >= 150)
    model = SparseNet(8)
    fitted(model, data.DataLoader(data.TensorDataset(X, y), **FIRST_HALF["zero weights"]()))
    torch.testing.assert_close(model.predict(X), SparseNet(8).fit(X[:150], Continuous(y[:150])).predict(X))


def test_reading_ahead_leaves_the_order_of_training_alone():
    def weights(model):
        lightning.seed_everything(0, verbose=False)
        fitted(model, data.DataLoader(rows_for(model), 50, sampler=FirstHalf()))
        return model.layers[0].weight

    prepared = MODELS["MLP"]()
    prepared.prepare(Y[:150])
    assert torch.equal(weights(MODELS["MLP"]()), weights(prepared))


def test_the_batch_hooks_of_a_module_are_applied():
    class Scaled(DeepSurv):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [batch[0] / 10, *batch[1:]]

    model = Scaled(8, [8], learning_rate=0.03, seed=0)
    fitted(model, data.DataLoader(data.TensorDataset(10 * X, TIME, EVENT), 50))
    assert_baseline_fits(model)


def test_the_batch_hooks_of_a_data_module_are_applied():
    class Named(lightning.LightningDataModule):
        def train_dataloader(self):
            return data.DataLoader(data.StackDataset(x=X, log_y=Y.log()), 50)

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch["x"], batch["log_y"].exp()

    model = SparseNet(8)
    fitted(model, Named())
    assert (model.predict(X)[:, 0] - Y).std() < 0.35


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("precision", ["bf16-true", "bf16-mixed", "64-true"])
def test_a_model_trains_in_any_precision(name, precision):
    model = MODELS[name]()
    loader = data.DataLoader(rows_for(model), 50)
    trainer = fitted(model, loader, loader, precision=precision, max_epochs=4)
    assert torch.cat(trainer.predict(model, loader)).isfinite().all()
    assert cpf(model, X, delta=0.5).argmax() == 7


def test_sparsenet_loses_nothing_to_half_precision():
    model = SparseNet(8)
    fitted(model, data.DataLoader(rows_for(model), 50), precision="bf16-true")
    torch.testing.assert_close(model.predict(X), SparseNet(8).fit(X, Continuous(Y)).predict(X))


def test_times_in_half_precision_get_a_warning():
    model = MODELS["DeepSurv"]()
    with pytest.warns(UserWarning, match="false ties"):
        fitted(model, data.DataLoader(rows_for(model), 50), precision="bf16-true", max_epochs=1)


AVERAGING = {
    "mean": lambda: callbacks.WeightAveraging(),
    "exponential": lambda: callbacks.EMAWeightAveraging(decay=0.9),
    "stochastic": lambda: callbacks.StochasticWeightAveraging(0.01, swa_epoch_start=1),
}


@pytest.mark.skipif(not hasattr(callbacks, "EMAWeightAveraging"), reason="needs a later Lightning")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("averaging", AVERAGING)
def test_averaged_weights_are_saved_with_what_was_fitted(name, averaging, tmp_path):
    model = MODELS[name]()
    loader = data.DataLoader(rows_for(model), 50)
    options = {"enable_checkpointing": True, "default_root_dir": tmp_path, "max_epochs": 3}
    trainer = fitted(model, loader, loader, callbacks=[AVERAGING[averaging]()], **options)
    trainer.save_checkpoint(tmp_path / "after.ckpt")
    paths = trainer.checkpoint_callback.best_model_path, tmp_path / "after.ckpt"
    during, after = (type(model).load_from_checkpoint(path, weights_only=False) for path in paths)
    torch.testing.assert_close(after.predict(X), model.predict(X))
    if averaging != "stochastic":  # which takes its average only after the last checkpoint
        torch.testing.assert_close(during.predict(X), model.predict(X))
    if name == "DeepSurv":
        assert_baseline_fits(during)
        assert_baseline_fits(model)
    if name == "SparseNet":
        torch.testing.assert_close(model.predict(X), SparseNet(8).fit(X, Continuous(Y)).predict(X))


@pytest.mark.skipif(not hasattr(callbacks, "WeightAveraging"), reason="needs a later Lightning")
@pytest.mark.parametrize("name", MODELS)
def test_training_resumes_under_weight_averaging(name, tmp_path):
    loader, whole, resumed = data.DataLoader(rows_for(MODELS[name]()), 50), MODELS[name](), MODELS[name]()
    options = {"enable_checkpointing": True, "default_root_dir": tmp_path, "max_epochs": 1}
    first = fitted(MODELS[name](), loader, callbacks=[callbacks.WeightAveraging()], **options)
    path = first.checkpoint_callback.best_model_path
    fitted(resumed, loader, loader, callbacks=[callbacks.WeightAveraging()], ckpt_path=path)
    fitted(whole, loader, callbacks=[callbacks.WeightAveraging()])
    torch.testing.assert_close(resumed.predict(X), whole.predict(X))


class Wide(MLP):
    """It fixes one setting, changes another, and passes the rest on."""

    def __init__(self, n_inputs, width=4, gain=1.0, **options):
        super().__init__(2 * n_inputs, [width], **options)
        self.gain = gain

    def forward(self, x):
        return self.gain * super().forward(x)


class PassedOn(DeepSurv):
    def __init__(self, *args, gain=1.0, **options):
        super().__init__(*args, **options)
        self.gain = gain


class Named(SparseNet):
    def __init__(self, gain=1.0, transform=None):
        super().__init__(8)
        self.gain = gain


@pytest.mark.parametrize(
    "make",
    [
        lambda: Wide(4, np.int64(6), gain=np.float32(3), activation="tanh"),
        lambda: PassedOn(8, [5], gain=3.0, ties="breslow"),
        lambda: Named(3.0),
    ],
)
def test_a_subclass_reloads_with_its_own_arguments(make, tmp_path):
    model = copy.deepcopy(make())
    fitted(model, data.DataLoader(rows_for(model), 50), max_epochs=1).save_checkpoint(tmp_path / "a.ckpt")
    torch.load(tmp_path / "a.ckpt", weights_only=True)
    loaded = type(model).load_from_checkpoint(tmp_path / "a.ckpt")
    assert loaded.gain == loaded.hparams["gain"] == 3
    assert torch.equal(loaded.predict(X), model.predict(X))


def test_an_argument_that_cannot_be_saved_is_asked_for(tmp_path):
    model = Named(transform=lambda x: x)
    trainer = fitted(model, data.DataLoader(rows_for(model), 50))
    model.fit(X, Survival(TIME, EVENT))
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    with pytest.warns(UserWarning, match="transform="):
        loaded = Named.load_from_checkpoint(tmp_path / "a.ckpt")
    assert torch.equal(loaded.predict(X), model.predict(X))


def test_the_settings_reach_a_logger(tmp_path):
    model, logger = Wide(4, gain=3.0), lightning.pytorch.loggers.CSVLogger(tmp_path)
    fitted(model, data.DataLoader(rows_for(model), 50), logger=logger, max_epochs=1)
    lines = Path(logger.log_dir, "hparams.yaml").read_text().splitlines()
    assert {"gain: 3.0", "activation: relu"} <= set(lines)


def test_a_loader_with_its_own_loop_is_read_through_it():
    class Scaling(data.DataLoader):
        def __iter__(self):
            return ([x / 10, *targets] for x, *targets in super().__iter__())

    model = MODELS["DeepSurv"]()
    fitted(model, Scaling(data.TensorDataset(10 * X, TIME, EVENT), 50))
    assert_baseline_fits(model)


def test_a_forgotten_kind_is_named():
    with pytest.raises(InputError, match="Set kind"):
        fitted(SparseNet(8), data.DataLoader(data.TensorDataset(X, TIME, EVENT), 50))


@pytest.mark.slow
def test_two_processes_fit_all_rows(tmp_path):
    script = Path(__file__).parents[1] / "support" / "two_processes.py"
    torch.save((X, Y, TIME, EVENT), tmp_path / "rows.pt")
    subprocess.run([sys.executable, script], cwd=tmp_path, check=True, timeout=300, capture_output=True)
    for case, rows in (("all", slice(None)), ("listed", slice(151)), ("own shares", slice(None))):
        sparse = SparseNet.load_from_checkpoint(tmp_path / f"SparseNet {case}.ckpt")
        alone = SparseNet(8).fit(X[rows], Continuous(Y[rows]))
        torch.testing.assert_close(sparse.predict(X), alone.predict(X), atol=1e-3, rtol=0)
        assert_baseline_fits(DeepSurv.load_from_checkpoint(tmp_path / f"DeepSurv {case}.ckpt"), rows=rows)
