"""Each private name of another library that we rely on still does what we need of it."""

import argparse
import ast
import re
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
import torch
from lightning import LightningModule, Trainer
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from lightning.pytorch.callbacks import StochasticWeightAveraging
from torch import nn

import cpf_torch
from cpf_torch._utils import foreign

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


class Doubling(LightningModule):
    def on_before_batch_transfer(self, batch, dataloader_idx):
        return 2 * batch

    def forward(self, x):
        return x


def test_lightning_takes_up_announced_hyperparameters():
    module = Doubling()
    module.hparams.update(width=3)
    foreign.announce_hyperparameters(module)
    assert module.hparams_initial == foreign.pickled_hyperparameters(module.__getstate__()) == {"width": 3}


def test_a_module_shows_its_trainer_and_runs_its_hook():
    module = Doubling()
    assert not foreign.has_trainer(module)
    Trainer(**QUIET).predict(module, [torch.ones(1)])
    assert foreign.has_trainer(module)
    assert foreign.before_batch_transfer(module, 4) == 8


def test_weight_averaging_shows_its_copy():
    callback, module = StochasticWeightAveraging(0.1), Doubling()
    trainer = SimpleNamespace(callbacks=[callback], strategy=None)
    assert foreign.averaged_models(trainer) == []
    callback.setup(trainer, module, "fit")
    (average,) = foreign.averaged_models(trainer)
    assert isinstance(average, Doubling) and average is not module


def test_a_wrapped_sampler_is_found():
    own = torch.utils.data.SequentialSampler(range(4))
    assert foreign.wrapped_sampler(DistributedSamplerWrapper(own, num_replicas=2, rank=0)) is own


@pytest.mark.parametrize("register", ["register_forward_hook", "register_forward_pre_hook"])
def test_hooks_are_seen_on_a_module_and_on_all(register):
    layer = nn.Linear(1, 1)
    for hook in (getattr(layer, register), getattr(nn.modules.module, register.replace("_", "_module_", 1))):
        assert not foreign.has_forward_hooks(layer)
        with hook(lambda *_: None):
            assert foreign.has_forward_hooks(layer)


def test_scikit_survival_says_which_way_its_predictions_point():
    models = pytest.importorskip("sksurv.linear_model")
    assert foreign.predicts_risk(models.CoxPHSurvivalAnalysis())
    assert not foreign.predicts_risk(models.IPCRidge())


def test_pandas_names_the_label_set_of_each_stata_column(tmp_path):
    pd.DataFrame({"x": [1.0], "arm": pd.Categorical(["a"])}).to_stata(tmp_path / "t.dta", write_index=False)
    with pd.read_stata(tmp_path / "t.dta", iterator=True) as reader:
        reader.read()
        assert foreign.stata_label_sets(reader) == ["", "arm"]


def test_argparse_takes_an_odd_negative_number_for_a_value():
    parser = argparse.ArgumentParser()
    parser.add_argument("--missing")
    foreign.take_as_numbers(parser, re.compile(r"-\d"))
    assert parser.parse_args(["--missing", "-9,0"]).missing == "-9,0"


def test_no_other_module_uses_those_names():
    def private_names(path):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            name = node.attr if isinstance(node, ast.Attribute) else getattr(node, "value", None)
            if isinstance(name, str) and name.startswith("_") and not name.startswith("__"):
                yield name

    home = Path(foreign.__file__)
    names = set(private_names(home))
    others = [path for path in Path(cpf_torch.__file__).parent.rglob("*.py") if path != home]
    assert len(names) > 5
    assert [(path.name, name) for path in others for name in private_names(path) if name in names] == []


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN")
def test_onednn_applies_a_layer_and_its_relu():
    layer, x = nn.Linear(5, 3).requires_grad_(False), torch.linspace(-9, 9, 20).view(4, 5)
    torch.testing.assert_close(foreign.onednn_linear(x, layer.weight, layer.bias, False), layer(x))
    torch.testing.assert_close(foreign.onednn_linear(x, layer.weight, layer.bias, True), layer(x).relu())
