"""The models alone, in a user's own Trainer."""

import lightning
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from cpf_torch import InputError, cpf
from cpf_torch.models import MLP, DeepHit, DeepSurv, SparseNet
from cpf_torch.simulation.simulate import draw_cox

pytestmark = pytest.mark.filterwarnings("ignore")
OPTIONS = {"batch_norm": True, "learning_rate": 0.02, "seed": 0}
NETWORKS = {
    "continuous": lambda: MLP(4, [8], **OPTIONS),
    "binary": lambda: MLP(4, [8], n_classes=2, **OPTIONS),
    "multiclass": lambda: MLP(4, [8], n_classes=3, **OPTIONS),
    "survival": lambda: DeepSurv(4, [8], **OPTIONS),
    "competing_risks": lambda: DeepHit(4, [8], cuts=5, ranking_weight=0.1, **OPTIONS),
}


def fit(model, X, targets, folder):
    loader = DataLoader(TensorDataset(X, *targets), batch_size=50)  # the last batch has one row
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(max_epochs=6, default_root_dir=folder, accelerator="cpu", **quiet)
    trainer.fit(model, loader, loader)
    return trainer.checkpoint_callback.best_model_path


@pytest.mark.parametrize("sparse", [False, True])
def test_a_model_learns_and_reloads_from_its_checkpoint(make_outcome, sparse, tmp_path):
    X = torch.randn(301, 4, generator=torch.Generator().manual_seed(0))
    outcome = make_outcome(2 * X[:, 2].numpy())
    model = SparseNet(4, outcome.kind) if sparse else NETWORKS[outcome.kind]()
    path = fit(model, X, outcome.targets, tmp_path)
    U = cpf(model, X)
    assert U[2] > 5 * U[[0, 1, 3]].max()
    torch.load(path, weights_only=True)
    torch.testing.assert_close(type(model).load_from_checkpoint(path).predict(X), model.predict(X))


@pytest.mark.parametrize("kind", [DeepSurv, DeepHit])
def test_a_batch_with_no_events_gives_finite_gradients(kind):
    model, time = kind(4, [8], batch_norm=True), torch.arange(1.0, 7)
    model.prepare(time, torch.ones(6))
    model.batch_loss([torch.eye(6, 4), time, torch.zeros(6)]).backward()
    assert all(weights.grad.isfinite().all() for weights in model.parameters())


def test_deepsurv_predicts_the_true_survival_function():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 1))
    model = DeepSurv(1, [])
    model.layers[0].weight.data.fill_(1)
    model.fit_baseline(x, *draw_cox(x[:, 0], rng, 0.3).targets)
    np.testing.assert_allclose(model.predict(x[:5], [0.3, 1]), np.exp(-np.exp(x[:5]) * [0.3, 1]), atol=0.01)


def test_an_unfitted_model_says_what_to_call():
    for model, call in ((DeepSurv(4), "fit_baseline"), (SparseNet(4), "fit")):
        with pytest.raises(InputError, match=call):
            model.predict(torch.zeros(2, 4))
