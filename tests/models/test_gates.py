import numpy as np
import pytest
import torch
from scipy.stats import norm
from sklearn.ensemble import HistGradientBoostingRegressor

from cpf_torch import Categorical, CompetingRisks, Continuous, Counts, InputError, cpf, select
from cpf_torch.models import MLP, DeepHit
from cpf_torch.models.choice import as_learner
from cpf_torch.models.learners import Task
from cpf_torch.models.neural.gates import SPEED, InputGates
from cpf_torch.models.training import Schedule, train
from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.settings import Settings
from cpf_torch.statistics.paths import GatedPath, choose_path
from cpf_torch.statistics.predictor import as_predictor

pytestmark = pytest.mark.filterwarnings("ignore::cpf_torch.errors.AnalysisWarning")
X = np.random.default_rng(0).normal(size=(600, 20))
NOISE = np.random.default_rng(1).normal(size=600)


def scrambled(model):
    weight = next(model.parameters())
    weight.data = torch.randn(weight.shape, generator=torch.Generator().manual_seed(0), dtype=weight.dtype)
    return model


def test_a_gate_is_the_documented_curve():
    gates = scrambled(InputGates(20).double())
    a = SPEED * gates.weight.detach().numpy()
    waves = sum(a[k] * (2 / k) ** 0.5 * np.cos((k + 1) * np.pi * norm.cdf(X)) for k in range(1, 5))
    np.testing.assert_allclose(gates(torch.tensor(X)).detach(), a[0] * X + waves, atol=1e-12)
    assert gates.penalty().item() == pytest.approx(np.linalg.norm(a, axis=0).sum())


def test_the_fast_path_passes_changed_values_through_their_gates():
    model = scrambled(MLP(20, [7, 4], n_classes=3, gate_penalty=0.1, batch_norm=True, seed=0).double())
    table = np.column_stack([np.eye(3)[np.arange(600) % 3], X[:, 3] > 0, X[:, 4:]])
    with as_predictor(model, None, None) as predictor:
        path = choose_path(predictor, *predictor.try_on(table, torch.device("cpu")), fast=True)
    assert isinstance(path, GatedPath)
    fast, full = (cpf(model, table, blocks=[[0, 1, 2]], fast=fast) for fast in (True, False))
    torch.testing.assert_close(fast, full)


def test_a_name_has_gates_and_a_class_does_not():
    task = Task(torch.tensor(X).float(), Continuous(NOISE), 0)
    named, of_class = (as_learner(model).build(20, task.outcome, 0) for model in ("mlp", MLP))
    assert isinstance(named.layers[0], InputGates)
    assert isinstance(of_class.layers[0], torch.nn.Linear) and "gate_penalty" not in of_class.hparams
    with pytest.raises(InputError, match="gate_penalty"):
        MLP(3, gate_penalty=-1)


def test_a_gated_network_is_rebuilt_from_its_settings():
    model = DeepHit(20, [5], cuts=3, gate_penalty=0.1, seed=0)
    train(model, X, CompetingRisks(np.exp(NOISE), np.arange(600) % 3), Schedule(200, 1, 0.2, 1), seed=0)
    twin = DeepHit(**model.hparams)
    twin.load_state_dict(model.state_dict())
    assert torch.equal(twin.predict(X), model.predict(X))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["continuous", "binary", "counts"])
def test_the_default_network_finds_u_shapes(kind):
    signal = np.abs(X[:, :3]).sum(1)
    y = {
        "continuous": lambda: signal + NOISE,
        "binary": lambda: Categorical(2 * signal + NOISE > 4.5),
        "counts": lambda: Counts(np.random.default_rng(2).poisson(np.exp(signal / 2))),
    }[kind]()
    W = np.array(Analysis(X, y, Settings(model="mlp", selection_only=True)).run().W)
    assert W[:3].min() > 3 * np.abs(W[3:]).max()


def test_the_default_grid_sees_a_step_that_five_percentiles_miss():
    y, trees = (
        4 * (X[:, 0] > 1.7) + NOISE / 10,
        HistGradientBoostingRegressor(max_iter=20, min_samples_leaf=5),
    )
    default, five = (
        select(X[:, :3], y, model=trees, p_values=False, check_fit=False, J=J) for J in (None, 5)
    )
    assert (default.settings["J"], five.settings["J"]) == (20, 5)
    assert default.W[0] > max(20, 100 * abs(five.W[0]))
