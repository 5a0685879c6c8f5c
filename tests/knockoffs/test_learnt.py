import inspect
import json
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate
from lightning import Trainer
from scipy.spatial.distance import cdist
from simulated_cuda import SimulatedCuda
from torch.utils.data import DataLoader, TensorDataset

from cpf_torch import AnalysisWarning, InputError, TrainingError, select
from cpf_torch.knockoffs import DeepSampler, GANSampler, VAESampler, diagnose, solve_s
from cpf_torch.knockoffs.learnt.deep import KERNELS, swap_mmd
from cpf_torch.simulation.simulate import ar_features

STORED = Path(__file__).parents[1] / "stored"
QUIET = {
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "enable_checkpointing": False,
}
X = ar_features(300, 4, 0.5, np.random.default_rng(0))


@pytest.fixture(params=[DeepSampler, GANSampler, VAESampler])
def kind(request):
    return request.param


@pytest.mark.slow
def test_importing_the_samplers_does_not_import_lightning():
    code = "import sys, cpf_torch.knockoffs; sys.exit('lightning' in sys.modules or 'scipy.stats' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_start_is_the_gaussian_construction(kind):
    rows = ar_features(20_000, 4, 0.5, np.random.default_rng(0))
    C = np.corrcoef(rows.T)
    cross = C - solve_s(torch.tensor(C)).numpy()
    X_tilde = kind(steps=1, learning_rate=1e-9).fit(rows).draw(seed=0)
    np.testing.assert_allclose(np.corrcoef(rows.T, X_tilde.T), np.block([[C, cross], [cross, C]]), atol=0.035)


def test_fitting_keeps_values_and_changes_no_state(kind):
    frame = pd.DataFrame(
        {"a": np.exp(X[:, 0]), "b": X[:, 1].clip(0), "c": np.where(X[:, 2] > 0, "y", "n"), "d": X[:, 3]}
    )
    sampler, state = kind(steps=5, hidden=8), torch.get_rng_state()
    with torch.inference_mode():
        drawn = sampler.fit(frame, None, [0, 1, 2, -1]).draw(seed=1)
    assert torch.equal(state, torch.get_rng_state()) and not sampler.is_prepared
    assert all(sorted(drawn[name]) == sorted(frame[name]) for name in frame)
    assert [name for name in frame if drawn[name].equals(frame[name])] == ["d"]
    pd.testing.assert_frame_equal(drawn, sampler.fit(frame, None, [0, 1, 2, -1]).draw(seed=1))


@pytest.mark.slow
def test_training_learns_what_the_gaussian_start_misses(kind):
    rng = np.random.default_rng(0)
    rows = ar_features(1000, 20, 0.5, rng) * np.exp(0.25 * rng.normal(size=(1000, 1)))

    def scale_gap(sampler):
        sizes = [np.log(np.abs(table).mean(1)).std() for table in (rows, sampler.fit(rows).draw(seed=0))]
        return abs(sizes[0] - sizes[1])

    assert scale_gap(
        kind(steps=200, hidden=32, learning_rate=1e-3 if kind is GANSampler else 2e-3)
    ) < 0.5 * scale_gap(kind(steps=1))


def test_the_swap_mmd_equals_a_literal_sum():
    Z, Z_tilde, swap = X[:9], 1 + X[9:18], np.array([True, False, True, False])
    pairs, swapped = (
        np.hstack([Z, Z_tilde]),
        np.hstack([np.where(swap, Z_tilde, Z), np.where(swap, Z, Z_tilde)]),
    )

    def mean_kernel(A, B):
        kernel = sum(np.exp(-cdist(A, B, "sqeuclidean") * 2**k / 32) for k in range(KERNELS))
        return kernel[~np.eye(9, dtype=bool)].mean()

    expected = mean_kernel(pairs, pairs) + mean_kernel(swapped, swapped) - 2 * mean_kernel(pairs, swapped)
    assert float(swap_mmd(*map(torch.tensor, (Z, Z_tilde, swap[None])))) == pytest.approx(expected)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_a_trainer_trains_it_and_a_checkpoint_restores_it(kind, precision, tmp_path):
    sampler = kind(hidden=np.int64(8), steps=6).prepare(X)
    untrained = {name: value.clone() for name, value in sampler.named_parameters()}
    loader = DataLoader(
        TensorDataset(torch.tensor(X), torch.zeros(300)), batch_size=149
    )  # leaves two rows over
    trainer = Trainer(accelerator="cpu", max_epochs=50, precision=precision, **QUIET)
    trainer.fit(sampler, loader, loader)
    assert trainer.global_step == 6 and trainer.callback_metrics["val_loss"].isfinite()
    assert any(not torch.equal(untrained[name], value) for name, value in sampler.named_parameters())
    trainer.save_checkpoint(tmp_path / "sampler.ckpt")
    loaded = kind.load_from_checkpoint(tmp_path / "sampler.ckpt", weights_only=True)
    fitted = loaded.fit(X)
    assert fitted.sampler.steps_taken == 6  # it was not trained again
    assert np.array_equal(fitted.draw(seed=0), sampler.fit(X).draw(seed=0))
    with pytest.raises(InputError, match="trained on 4 columns"):
        loaded.fit(X[:, :3])


def test_a_trainer_needs_prepare_and_then_no_loader():
    with pytest.raises(InputError, match=r"prepare\(X\)"):
        Trainer(accelerator="cpu", max_steps=2, **QUIET).fit(VAESampler(), DataLoader(torch.tensor(X)))
    sampler = VAESampler().prepare(X)
    Trainer(accelerator="cpu", max_steps=2, **QUIET).fit(sampler)
    assert sampler.steps_taken == 2


def test_stored_checkpoints_draw_what_they_drew(kind, tmp_path):
    path = STORED / f"{kind.__name__}_v1.ckpt"
    expected = json.loads((STORED / "knockoffs_v1.json").read_text())[kind.__name__]
    np.testing.assert_allclose(kind.load_from_checkpoint(path).fit(X[:40]).draw(seed=0)[:5], expected)
    torch.save(torch.load(path) | {"cpf_torch_sampler_format": 2}, tmp_path / "later.ckpt")
    with pytest.raises(InputError, match="format version 2"):
        kind.load_from_checkpoint(tmp_path / "later.ckpt")


def test_the_hydra_config_holds_the_defaults(kind):
    with initialize_config_dir(str(Path(__file__).parents[2] / "configs"), version_base=None):
        sampler = instantiate(compose("config", [f"+sampler={kind.name}"]).knockoffs)
    defaults = {name: each.default for name, each in inspect.signature(kind).parameters.items()}
    assert type(sampler) is kind and dict(sampler.hparams) == defaults


def test_divergence_is_an_error(kind):
    with pytest.raises(TrainingError, match="diverged"):
        kind(steps=20, hidden=8, learning_rate=1e20).fit(X)


def test_a_rate_that_is_merely_too_high_is_not_silent(kind):
    with (
        pytest.raises((TrainingError, AnalysisWarning), match=kind.title),
        warnings.catch_warnings(action="error"),
    ):
        kind(steps=20, hidden=8, learning_rate=30).fit(ar_features(1000, 4, 0.5, np.random.default_rng(0)))


def test_collapse_to_copies_is_a_warning_in_the_result():
    class Copier(DeepSampler):
        def loss(self, intervals):
            Z = self.margins.scores(intervals)
            return (self.generator(Z, self.random(torch.randn, *Z.shape)) - Z).square().mean()

    options = {"statistic": "lcd", "p_values": False, "check_fit": False}
    with pytest.warns(AnalysisWarning, match="collapsed to near copies"):
        result = select(
            X, X[:, 0] + X[::-1, 1], knockoffs=Copier(steps=60, hidden=8, learning_rate=0.05), **options
        )
    assert any("collapsed" in message for message in result.warnings)


def test_what_it_cannot_take_is_refused_by_name(kind):
    with pytest.raises(InputError, match=f"{kind.title} cannot take categories"):
        kind().fit(pd.DataFrame(X).assign(stage=list("abc") * 100))
    with pytest.raises(InputError, match=f"{kind.title} cannot take clusters"):
        select(X, X[::-1, 0], knockoffs=kind.name, cluster=np.arange(300) // 3)


def test_groups_are_swapped_whole_or_refused():
    rows, groups = np.c_[X, X[:, 0] + 0.05 * X[::-1, 1]], [0, 1, 2, 3, 0]
    for kind in (DeepSampler, GANSampler):
        checks = diagnose(rows, kind(steps=20, hidden=8).fit(rows, None, groups).draw(), None, groups)
        assert checks.correlation.max() < 0.8 and not checks.failed
    with pytest.raises(InputError, match="VAESampler cannot take groups"):
        VAESampler().fit(rows, None, groups)


@pytest.mark.parametrize("default", [False, True])
def test_it_trains_on_cuda_without_a_sync_for_each_step(kind, default):
    syncs = []
    for steps in (2, 12):
        with SimulatedCuda(deterministic=True, default=default) as gpu:
            drawn = kind(steps=steps, hidden=8).fit(torch.tensor(X, device="cuda")).draw(seed=0)
            assert drawn.is_cuda
        syncs.append(gpu.syncs.total())
    assert syncs[1] == syncs[0]


@pytest.mark.slow
def test_the_examples_of_the_samplers_page_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (Path(__file__).parents[2] / "docs" / "samplers.md").read_text("utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    assert names["trainer"].global_step == 50 and names["knockoffs"].shape == names["rows"].shape
