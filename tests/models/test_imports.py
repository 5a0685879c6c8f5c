import subprocess
import sys

import numpy as np
import pytest
import torch

from cpf_torch import Survival
from cpf_torch.models import SparseNet, learners, network_learners
from cpf_torch.models.learners import Task
from cpf_torch.models.sparse.learner import SparseLearner


@pytest.mark.slow
def test_the_default_analysis_does_not_import_lightning():
    code = """
import sys, numpy, cpf_torch, cpf_torch.cli.commands, cpf_torch.experiment
X = numpy.random.default_rng(0).normal(size=(100, 4))
cpf_torch.select(X, X[:, 0] + X[:, 1] ** 2).predict(X)
assert "lightning" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_default_fit_becomes_a_sparsenet():
    rng = np.random.default_rng(0)
    X = torch.from_numpy(rng.normal(size=(400, 3))).float()
    # The effect reverses at time 0.6, so the model has an output for each window of time.
    early = rng.exponential(size=400) * np.exp(-X[:, 0].numpy())
    time = np.where(early < 0.6, early, 0.6 + rng.exponential(size=400) * np.exp(X[:, 0].numpy()))
    outcome = Survival(time, np.ones(400))
    fit = SparseLearner().fit(Task(X, outcome, 0), False)
    model = fit.model()
    assert isinstance(model, SparseNet) and model.hparams["kind"] == "survival"
    assert torch.equal(model.predict(X), fit.predictor.prediction_head()(fit.eta(X)))
    assert model(X).shape[1] > 1 and model.batch_loss([X, *outcome.targets]).isfinite()


def test_the_networks_learners_are_importable_from_both_modules():
    assert learners.named_network is network_learners.named_network
