"""Entry times, strata, weights and clusters: a model honours each, or refuses it by name."""

import copy

import lightning
import numpy as np
import pytest
import torch
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn
from torch.utils.data import DataLoader, StackDataset, TensorDataset

from cpf_torch import Categorical, CompetingRisks, Continuous, InputError, Survival
from cpf_torch.models import MLP, DeepHit, DeepSurv, SparseNet
from cpf_torch.models.choice import as_learner
from cpf_torch.models.learners import Task
from cpf_torch.models.neural.replicate import Replicate
from cpf_torch.models.neural.wrapped import Wrapped
from cpf_torch.models.training import Schedule, train, train_stack

pytestmark = pytest.mark.filterwarnings("ignore")
N = 600
rng = np.random.default_rng(0)
X = torch.from_numpy(rng.normal(size=(N, 3)))
# Column 0 acts on the hazard. Column 1 does not, but decides the stratum, and column 2 the entry time.
STRATA = (X[:, 1] > 0).long()
ENTRY = 0.5 * (X[:, 2] > 0).double()
TIME = ENTRY + torch.from_numpy(rng.exponential(size=N)) * (-X[:, 0] - 2 * STRATA).exp()
EVENT = torch.from_numpy(rng.random(N) < 0.85)
WEIGHTS = torch.from_numpy(rng.uniform(0.5, 2, N))
DESIGN = {"entry": ENTRY, "strata": STRATA, "weights": WEIGHTS}
OUTCOME = Survival(TIME, EVENT, ENTRY, STRATA).with_design(weights=WEIGHTS)
SCHEDULE = Schedule(batch_size=60, patience=10, validation_fraction=0.2, max_epochs=20)


def in_a_trainer(model, rows, epochs=15):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(max_epochs=epochs, enable_checkpointing=False, accelerator="cpu", **quiet)
    trainer.fit(model, DataLoader(rows, 100), DataLoader(rows, N))
    return model


def linear_deepsurv():
    return DeepSurv(3, [], learning_rate=0.05, seed=0)


def slopes(model):
    return (model.raw_outputs(torch.eye(3)) - model.raw_outputs(torch.zeros(1, 3)))[:, 0].tolist()


def linear_module(outcome):
    module = nn.Linear(3, 1)
    nn.init.zeros_(module.weight)
    return Wrapped(module, outcome, learning_rate=0.05)


def test_a_network_that_is_not_told_the_design_is_misled():
    model = linear_deepsurv()
    train(model, X, Survival(TIME, EVENT), SCHEDULE, seed=0)
    assert slopes(model)[1] > 0.3 and slopes(model)[2] < -0.25


@pytest.mark.parametrize("make", [lambda outcome: linear_deepsurv(), linear_module])
def test_our_trainer_honours_entry_times_and_strata(make):
    model = make(OUTCOME)
    train(model, X, OUTCOME, SCHEDULE, seed=0)
    true, *null = slopes(model)
    assert true > 0.6  # early stopping shrinks it from 1
    assert null == pytest.approx([0, 0], abs=0.2)


@pytest.mark.parametrize(
    "rows",
    [TensorDataset(X, TIME, EVENT, *DESIGN.values()), StackDataset(X, TIME, EVENT, StackDataset(**DESIGN))],
    ids=["tensors", "dict"],
)
def test_deepsurv_takes_a_design_in_a_trainer(rows):
    model = in_a_trainer(linear_deepsurv(), rows)
    assert slopes(model) == pytest.approx([1, 0, 0], abs=0.2)
    eta, times = model.raw_outputs(X).double(), torch.tensor([0.05, 0.6, 1.0], dtype=torch.float64)
    pooled = OUTCOME.head(eta, times)(eta)
    torch.testing.assert_close(model.predict(X, times), pooled.float(), atol=1e-5, rtol=0)
    own = (-(eta + OUTCOME.log_baselines(eta, times)[STRATA]).exp()).exp()
    torch.testing.assert_close(model.predict(X, times, strata=STRATA), own.float(), atol=1e-5, rtol=0)


def test_sparsenet_takes_a_design_in_a_trainer():
    cluster = torch.arange(N) // 2
    rows = StackDataset(X, TIME, EVENT, StackDataset(**DESIGN, cluster=cluster))
    model = in_a_trainer(SparseNet(3, "survival"), rows)
    alone = SparseNet(3).fit(X, OUTCOME.with_design(cluster=cluster))
    torch.testing.assert_close(model.predict(X), alone.predict(X))


def test_the_stack_takes_the_steps_of_the_plain_loop():
    class Unstacked(DeepSurv):
        pass

    stacked, plain = (kind(3, [4], seed=0).double() for kind in (DeepSurv, Unstacked))
    schedule = Schedule(60, 2, 0.2, 2)
    models = [stacked, copy.deepcopy(stacked), copy.deepcopy(stacked)]
    first, _, _ = train_stack(
        models, [X] * 3, [OUTCOME, OUTCOME, Survival(TIME, EVENT)], schedule, seeds=[0, 1, 2]
    )
    assert first.history == pytest.approx(train(plain, X, OUTCOME, schedule, seed=0).history)


def test_matched_pairs_stay_together_in_batches_and_in_the_split():
    pairs = torch.arange(N) // 2
    replicate = Replicate(linear_deepsurv(), X, Survival(TIME, EVENT, strata=pairs), SCHEDULE, seed=0)
    assert (pairs[replicate.validation_rows].unique(return_counts=True)[1] == 2).all()
    order = pairs[replicate.training_rows[replicate.shuffle()]]
    assert torch.equal(order[::2], order[1::2]) and not (order.diff() >= 0).all()


def test_validation_rows_are_whole_clusters():
    cluster = torch.from_numpy(rng.integers(40, size=N))
    outcome = Continuous(X[:, 0]).with_design(cluster=cluster)
    held_out = train(MLP(3, [2]), X, outcome, Schedule(60, 1, 0.2, 1), seed=0).validation_rows
    assert int(torch.isin(cluster, cluster[held_out]).sum()) == len(held_out)


# Heavy rows follow column 0, and light ones its negative.
HEAVY = torch.arange(N) % 2 == 0
SIGNAL = torch.where(HEAVY, X[:, 0], -X[:, 0])
UNEQUAL = torch.where(HEAVY, 20.0, 1.0)
EVENT_TIME = torch.from_numpy(rng.exponential(size=N)) * (-2 * SIGNAL).exp()
WEIGHTED = {
    "MLP": (Continuous(SIGNAL), lambda outcome: MLP(3, [], learning_rate=0.05, seed=0)),
    "binary MLP": (
        Categorical(SIGNAL > 0),
        lambda outcome: MLP(3, [], n_classes=2, learning_rate=0.05, seed=0),
    ),
    "DeepHit": (
        Survival(EVENT_TIME, EVENT),
        lambda outcome: DeepHit(3, [], n_causes=1, cuts=3, learning_rate=0.05, seed=0),
    ),
    "module": (Continuous(SIGNAL), linear_module),
    "Fine-Gray module": (CompetingRisks(EVENT_TIME, 2 - EVENT.long()), linear_module),
}


@pytest.mark.parametrize("case", WEIGHTED)
def test_a_network_follows_the_heavy_rows(case):
    outcome, make = WEIGHTED[case]
    outcome = outcome.with_design(weights=UNEQUAL)
    model = make(outcome)
    train(model, X, outcome, SCHEDULE, seed=0)
    assert np.corrcoef(model.eta(X, outcome)[:, 0], X[:, 0])[0, 1] > 0.9


@pytest.mark.parametrize(
    "estimator", [Ridge(), GridSearchCV(make_pipeline(StandardScaler(), Ridge()), {"ridge__alpha": [1, 2]})]
)
def test_an_estimator_is_given_the_weights(estimator):
    fit = as_learner(estimator).fit(Task(X, Continuous(SIGNAL).with_design(weights=UNEQUAL), 0), False)
    expected = LinearRegression().fit(X, SIGNAL, UNEQUAL).predict(X)
    np.testing.assert_allclose(fit.predictor(X)[:, 0], expected, atol=0.02)


def test_a_search_folds_by_cluster():
    cluster = np.arange(N) % 30
    task = Task(X, Continuous(SIGNAL).with_design(cluster=cluster), 0)
    search = as_learner(GridSearchCV(Ridge(), {"alpha": [1]}, cv=3)).fit(task, False).model()
    assert [set(cluster[fitted]) & set(cluster[held]) for fitted, held in search.cv] == [set()] * 3


def test_martingale_residuals_allow_for_entry_and_strata():
    fit = as_learner(LinearRegression()).fit(Task(X, OUTCOME, 0), False)
    first, *others = fit.model().coef_
    assert first > 4 * np.abs(others).max()


class OwnLoss(DeepSurv):
    def criterion(self, output, *encoded):
        return super().criterion(output, *encoded)


@pytest.mark.parametrize(
    ("model", "outcome", "message"),
    [
        ("deephit", Survival(TIME, EVENT, ENTRY), "DeepHit cannot take entry"),
        ("deephit", Survival(TIME, EVENT, strata=STRATA), "DeepHit cannot take strata"),
        (
            DeepHit(3, ranking_weight=1),
            Survival(TIME, EVENT).with_design(weights=WEIGHTS),
            "ranking.*weights",
        ),
        (OwnLoss(3), OUTCOME, "OwnLoss cannot take weights"),
        (make_pipeline(KNeighborsRegressor()), OUTCOME, "KNeighborsRegressor.*weights"),
    ],
)
def test_a_design_that_cannot_be_honoured_is_refused_before_any_fit(model, outcome, message):
    with pytest.raises(InputError, match=message):
        as_learner(model).check_design(outcome)
    with pytest.raises(InputError, match=message):
        as_learner(model).fit(Task(X.float(), outcome, 0), False)


@pytest.mark.parametrize(
    ("model", "design", "message"),
    [
        (DeepHit(3), {"entry": ENTRY}, "DeepHit cannot take entry"),
        (DeepSurv(3), {"entry": TIME}, r"entry is not before time in row 1 \(600 rows"),
        (DeepSurv(3), {"weights": -WEIGHTS}, "weights is negative in row 1"),
        (DeepSurv(3), {"strata": WEIGHTS}, "strata is not a whole number"),
        (DeepSurv(3), {"weight": WEIGHTS}, "not 'weight'"),
    ],
)
def test_a_faulty_design_in_a_trainer_is_named(model, design, message):
    with pytest.raises(InputError, match=message):
        in_a_trainer(model, StackDataset(X, TIME, EVENT, StackDataset(**design)))
