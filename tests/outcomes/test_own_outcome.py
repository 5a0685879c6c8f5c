"""A new outcome type, in one file of its own, works everywhere with no change to the package."""

import numpy as np
import pandas as pd
import pytest
import torch
from gamma_outcome import Gamma
from lightning import Trainer
from scipy import optimize, stats
from sklearn.linear_model import Ridge
from torch.utils.data import DataLoader, TensorDataset

import cpf_torch
from cpf_torch import InputError, Outcome, select
from cpf_torch.models import SparseNet
from cpf_torch.outcomes.base import REGISTRY

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(500, 12)), columns=[f"x{j}" for j in range(12)])
TRUE = list(X.columns[:6])
OFFSET = RNG.uniform(0, 1, 500)
MEAN = np.exp(0.3 * X[TRUE].sum(axis=1).to_numpy())
Y = RNG.gamma(3, MEAN * np.exp(OFFSET) / 3)


@pytest.fixture(scope="module")
def result():
    return select(X, Gamma(Y, OFFSET), keep=True)


@pytest.fixture
def registered():
    yield Outcome.register(Gamma)
    del REGISTRY["gamma"]


@pytest.mark.parametrize(
    "options",
    [pytest.param({"model": "mlp"}, marks=pytest.mark.slow), {"model": Ridge()}, {"statistic": "lcd"}],
)
def test_every_kind_of_model_finds_the_features(options):
    found = select(X, Gamma(Y, OFFSET), p_values=False, **options)
    assert set(TRUE) <= set(found.selected)
    fit = found.fit.get("model", found.fit["lasso"])
    assert fit["deviance"] < 0.7 * found.fit["constant"]["deviance"]


def test_the_default_analysis_selects_tests_and_keeps_its_model(result):
    assert set(TRUE) <= set(result.selected) and result.significant == TRUE
    predicted = result.model.predict(result.design.Z)[:, 0]
    assert np.corrcoef(predicted.log(), np.log(MEAN))[0, 1] > 0.97


def test_effect_sizes_and_predictions_are_those_of_maximum_likelihood():
    """A column with two values gets no curve, so the final model is a plain regression."""
    coins = pd.DataFrame(np.random.default_rng(1).integers(0, 2, (500, 3)), columns=["a", "b", "c"])
    y = np.random.default_rng(2).gamma(3, np.exp(0.5 * coins.sum(axis=1) + OFFSET) / 3)
    columns = np.column_stack([np.ones(500), coins])

    def loss(point):
        return -stats.gamma.logpdf(y, point[0], scale=np.exp(columns @ point[1:] + OFFSET) / point[0]).sum()

    shape, *slopes = optimize.minimize(loss, [3, 0, 0, 0, 0], bounds=[(1, 9)] + [(-2, 2)] * 4, tol=1e-13).x
    mean = np.exp(columns @ slopes)
    information = columns.T * shape * y / (mean * np.exp(OFFSET)) @ columns

    found = select(coins, Gamma(y, OFFSET), method="crt")
    sizes = found.effect_sizes
    assert set(sizes.measure) == {"ratio of means"}
    np.testing.assert_allclose(sizes.estimate, np.exp(slopes[1:]), rtol=1e-3)
    np.testing.assert_allclose(
        sizes.standard_error, np.linalg.inv(information).diagonal()[1:] ** 0.5, rtol=1e-2
    )
    np.testing.assert_allclose(found.predict(coins), np.column_stack([mean, mean / shape**0.5]), rtol=1e-3)


def test_its_report_speaks_its_own_words(result, tmp_path):
    page = (result.save(tmp_path) / "report.html").read_text("utf-8")
    assert "ratio of means" in page and "gamma regression" in page and "positive amounts" in page
    assert "deviance (lower is better)" in page


def test_a_saved_result_asks_for_the_type_before_it_predicts(result, tmp_path):
    loaded = cpf_torch.load(result.save(tmp_path))
    assert loaded.selected == result.selected
    with pytest.raises(InputError, match=r"Outcome\.register"):
        loaded.predict(X)


def test_once_registered_its_result_loads_and_predicts(result, registered, tmp_path):
    pd.testing.assert_frame_equal(cpf_torch.load(result.save(tmp_path)).predict(X), result.predict(X))
    assert select(X, Y, outcome_type="gamma", method="crt").outcome["kind"] == "gamma"


def test_once_registered_its_model_trains_saves_and_loads(registered, tmp_path):
    x, y, offset = (torch.tensor(values) for values in (X.to_numpy(np.float32), Y, OFFSET))
    loader = DataLoader(TensorDataset(x), 500, collate_fn=lambda _: (x, y, {"offset": offset}))
    trainer = Trainer(logger=False, enable_checkpointing=False, enable_progress_bar=False, max_epochs=1)
    trainer.fit(model := SparseNet(12, "gamma"), loader)
    trainer.save_checkpoint(tmp_path / "gamma.ckpt")
    loaded = SparseNet.load_from_checkpoint(tmp_path / "gamma.ckpt")
    assert torch.equal(loaded.predict(x), model.predict(x))
    assert torch.equal(loaded.outcome.design.offset, offset)
    assert np.abs(loaded.predict(x)[:, 0].log().numpy() - np.log(MEAN)).mean() < 0.15


def test_a_kind_cannot_be_taken_twice():
    with pytest.raises(InputError, match="Survival's"):
        Outcome.register(type("Rival", (Gamma,), {"kind": "survival"}))


def test_a_subclass_of_an_earlier_release_still_steers_the_splits():
    class Halves(cpf_torch.Continuous):
        def strata(self):
            return super().strata() + (self.targets[0] > 0)

    y = np.arange(-10, 90)
    held_out = Halves(y).hold_out(0.5, torch.Generator().manual_seed(0))
    assert Halves(y).split_labels().sum() == 89 and held_out[y > 0].sum() in (44, 45)
