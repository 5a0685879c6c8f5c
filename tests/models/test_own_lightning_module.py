"""A user's LightningModule as `model=` is trained by its own logic."""

import logging
import signal

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch import callbacks
from torch import nn
from torch.nn import functional

from cpf_torch import Categorical, Continuous, Survival, TrainingError, select
from cpf_torch.models import MLP, DeepHit, DeepSurv
from cpf_torch.models.learners import Task
from cpf_torch.models.network_learners import own_network
from cpf_torch.models.neural.lightning_run import TrainerSetup
from cpf_torch.models.training import Schedule

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 4))
Y = 100 + 5 * X[:, 0] + RNG.normal(size=200)
TIMES = Survival(RNG.exponential(np.exp(-X[:, 0])), RNG.random(200) < 0.8)


class Lasso(lightning.LightningModule):
    def __init__(self, n_inputs=4, n_outputs=1, l1=0.0, rate=0.1):
        super().__init__()
        self.layer, self.l1, self.rate = nn.Linear(n_inputs, n_outputs), l1, rate

    def forward(self, x):
        return self.layer(x)

    def error(self, batch):
        x, y = batch
        return functional.mse_loss(self(x)[:, 0], y)

    def training_step(self, batch):
        return self.error(batch) + self.l1 * self.layer.weight.abs().sum()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=self.rate)


def fit(source, outcome=None, epochs=5, trainer=None, **schedule):
    learner = own_network(source, Schedule(40, 5, 0.2, epochs, **schedule))
    learner.trainer = trainer
    return learner.fit(Task(torch.tensor(X).float(), outcome or Continuous(Y), 0), False)


def slopes(fitted):
    return fitted.predictor.module.layer.weight[0].tolist()


def test_its_steps_are_those_of_a_literal_loop():
    module, outcome = Lasso(l1=0.05), Continuous(Y)
    learner = own_network(module, Schedule(160, 5, 0.2, 3))
    fitted = learner.fit(Task(torch.tensor(X).float(), outcome, 0), False)
    rows = np.setdiff1d(np.arange(200), fitted.validation_rows)
    batch = torch.tensor(X[rows]).float(), torch.tensor((Y[rows] - outcome.mean) / outcome.scale).float()
    optimiser = module.configure_optimizers()
    for _ in range(3):
        optimiser.zero_grad()
        module.training_step(batch).backward()
        optimiser.step()
    assert slopes(fitted) == pytest.approx(module.layer.weight[0].tolist(), abs=1e-5)


def test_its_penalty_reaches_w_and_the_process_is_left_alone(tmp_path, monkeypatch, capfd):
    class Brief(Lasso):
        def configure_callbacks(self):
            return callbacks.EarlyStopping("val_loss", min_delta=1e9, patience=3)

    monkeypatch.chdir(tmp_path)
    log = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    before = torch.get_rng_state().tolist(), log.level, signal.getsignal(signal.SIGINT)
    free, held = (
        select(X, Y, model=lambda n, m, l1=l1: Brief(n, m, l1, 0.05), p_values=False, check_fit=False)
        for l1 in (0, 3)
    )
    assert free.W[0] > 10 * abs(held.W[0]) and free.fit.epochs == 4
    assert before == (torch.get_rng_state().tolist(), log.level, signal.getsignal(signal.SIGINT))
    assert not list(tmp_path.iterdir()) and "GPU" not in capfd.readouterr().err


def test_y_comes_as_a_column_to_a_step_that_needs_one():
    class Column(Lasso):
        def error(self, batch):
            return (self(batch[0]) - batch[1]).square().mean()  # a vector would broadcast in silence

    assert slopes(fit(Column)) == pytest.approx(slopes(fit(Lasso)), abs=1e-5)


def test_classes_come_in_the_dtype_of_torchs_losses():
    class Classifier(Lasso):
        def error(self, batch):
            logits = self(batch[0])
            loss = (
                functional.cross_entropy
                if logits.shape[1] > 1
                else functional.binary_cross_entropy_with_logits
            )
            return loss(logits, batch[1])

    for cuts in ([0], [-0.5, 0.5]):
        fitted = fit(lambda n, m: Classifier(n, m, rate=1), Categorical(np.digitize(X[:, 0], cuts)))
        assert "warnings" not in fitted.details and fitted.predictor.module.layer.weight[-1, 0] > 1


def test_its_own_validation_loss_picks_the_epoch():
    class Counting(Lasso):
        def validation_step(self, batch):
            self.log("val_loss", 1e6 * (1.0 + abs(self.current_epoch - 1)))

    fitted = fit(Counting, epochs=20)
    assert (fitted.details["best_epoch"], fitted.details["epochs"]) == (2, 7)
    assert slopes(fitted) == slopes(fit(Lasso, epochs=2))


def test_manual_optimisation_and_a_scheduler():
    class Manual(Lasso):
        automatic_optimization = False

        def training_step(self, batch):
            self.optimizers().zero_grad()
            self.manual_backward(self.error(batch))
            self.optimizers().step()

    class Frozen(Lasso):
        def configure_optimizers(self):
            optimiser = super().configure_optimizers()
            return [optimiser], [torch.optim.lr_scheduler.StepLR(optimiser, 1, gamma=0)]

    assert slopes(fit(Manual)) == slopes(fit(Lasso))
    assert slopes(fit(Frozen)) == slopes(fit(Lasso, epochs=1))


def test_a_module_without_a_step_lends_its_optimiser():
    class Still(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(4, 1)

        def forward(self, x):
            return self.layer(x)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0)

    module = Still()
    assert slopes(fit(module)) == module.layer.weight[0].tolist()


def test_a_subclass_of_ours_keeps_its_step():
    class Idle(MLP):
        def training_step(self, batch, batch_idx=0):
            return 0 * super().training_step(batch)

    module = Idle(4, [3], seed=0)
    assert torch.equal(fit(module).predictor.layers[0].weight, module.layers[0].weight)


def test_a_step_that_takes_other_batches_gets_a_warning():
    class ByName(Lasso):
        def error(self, batch):
            return self(batch["features"]).sum()

    result = select(X, Y, model=own_network(ByName, Schedule(40, 5, 0.2, 2)), p_values=False, check_fit=False)
    assert any(
        "not trained by its own training_step" in text and "TypeError" in text for text in result.warnings
    )


def test_a_step_may_not_ignore_the_weights_in_silence():
    class Ignoring(Lasso):
        def error(self, batch):
            return super().error(batch[:2])

    class Weighted(Lasso):
        def error(self, batch):
            x, y, design = batch
            return (design["weights"] * (self(x)[:, 0] - y).square()).mean()

    outcome = Continuous(Y).with_design(weights=1 + np.arange(200) % 3)
    assert "ignores the weights" in fit(Ignoring, outcome).details["warnings"][0]
    assert "warnings" not in fit(Weighted, outcome).details


def test_divergence_and_ctrl_c_come_out_as_such():
    class Interrupted(Lasso):
        def on_train_epoch_end(self):
            if self.current_epoch:
                raise KeyboardInterrupt

    with pytest.raises(TrainingError, match="diverged"):
        fit(Lasso(rate=1e6))
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        fit(Interrupted)
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize(("network", "outcome"), [(MLP, Continuous(Y)), (DeepSurv, TIMES), (DeepHit, TIMES)])
def test_a_trainer_repeats_the_fast_loop(network, outcome):
    module = network(4, hidden=[8], learning_rate=0.01, l1=0.01, seed=0)
    plain = fit(module, outcome)
    fast, slow = (fit(module, outcome, trainer=each, training_curve=True) for each in (None, TrainerSetup()))
    assert plain.details["losses"] == {"validation": fast.details["losses"]["validation"]}
    for curve in ("training", "validation"):
        assert slow.details["losses"][curve] == pytest.approx(fast.details["losses"][curve], rel=1e-4)
    torch.testing.assert_close(slow.predictor.predict(X), fast.predictor.predict(X), rtol=1e-3, atol=1e-4)


def test_averaged_weights_are_the_ones_kept():
    def first_weights_only(folder):
        return [callbacks.WeightAveraging(avg_fn=lambda average, present, count: average)]

    losses = fit(MLP(4, [8], seed=0), trainer=TrainerSetup(callbacks=first_weights_only)).details["losses"]
    assert len(set(losses["validation"])) == 1
