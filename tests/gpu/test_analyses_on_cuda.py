"""Every model, sampler, outcome and design on the simulated device, where it must give the CPU's answer."""

import numpy as np
import pandas as pd
import pytest
import torch
from simulated_cuda import SimulatedCuda
from sklearn.linear_model import Ridge
from torch import nn

import cpf_torch
from cpf_torch import Categorical, CompetingRisks, Continuous, Counts, Ordinal, Survival, select
from cpf_torch.knockoffs import MetropolisSampler
from cpf_torch.models import MLP, DeepHit, DeepSurv, SparseNet
from cpf_torch.models.network_learners import named_network, own_network
from cpf_torch.models.training import Schedule, train
from cpf_torch.simulation.simulate import simulate

N = 160
rng = np.random.default_rng(0)
GAUSSIAN = pd.DataFrame(rng.normal(size=(N, 6))).add_prefix("x")
MIXED = GAUSSIAN.assign(
    x3=np.exp(GAUSSIAN.x3).mask(rng.random(N) < 0.1),
    x4=rng.choice(list("abc"), N),
    x5=rng.integers(2, size=N),
)
SIGNAL = (2 * GAUSSIAN.x0 + GAUSSIAN.x1 * GAUSSIAN.x2).to_numpy()
Y = SIGNAL + rng.normal(size=N)
TIME, CAUSE = 1 + (50 * rng.exponential(size=N) * np.exp(-SIGNAL)).round(), rng.choice([0, 1, 1, 1, 2], N)
ENTRY, STRATA = TIME * rng.uniform(0, 0.5, N), rng.integers(2, size=N)
CLUSTER, WEIGHTS = np.arange(N) // 3, rng.uniform(0.5, 2, N)
SHORT = Schedule(batch_size=32, patience=1, validation_fraction=0.25, max_epochs=2)
SAMPLERS = ("sequential", "gaussian", "sdp", "equicorrelated", "mvr")


def network(name, **options):
    return named_network(name, {"hidden": [6], "batch_norm": True, **options}, SHORT)


def case(y=lambda: Y, X=GAUSSIAN, **options):
    """The outcome is made late, so that it too meets the default device."""
    return X, y, options


def survival(**design):
    return lambda: Survival(TIME, CAUSE > 0, **design)


def competing(**design):
    return lambda: CompetingRisks(TIME, CAUSE, **design)


def recurrent():
    stop = TIME.reshape(-1, 4).cumsum(1).ravel()
    return Survival(stop, CAUSE > 0, entry=stop - TIME, recurrent=True)


CASES = {
    "continuous": case(),
    "binary": case(lambda: Y > 0, MIXED),
    "multiclass": case(lambda: np.array(list("lmh"))[np.digitize(Y, [-1, 1])]),
    "survival": case(survival(), MIXED),
    "competing risks": case(competing()),
    "counts": case(lambda: Counts(np.floor(np.exp(Y / 2) * WEIGHTS), WEIGHTS), MIXED),
    "grades": case(lambda: Ordinal(np.digitize(Y, [-2, 0, 1])), weights=WEIGHTS),
    "grades that spread": case(lambda: Ordinal(np.digitize(Y * np.exp(2 * GAUSSIAN.x3), [-3, -0.5, 0.5, 3]))),
    "matched sets": case(lambda: Categorical(Y > 0, strata=np.arange(N) // 10), MIXED),
    "recurrent events": case(recurrent, cluster=np.arange(N) // 4),
    "frequencies": case(frequency=1 + STRATA),
    "mlp for counts": case(lambda: Counts(np.floor(np.exp(Y / 2)), WEIGHTS), model=network("mlp")),
    "mlp for grades": case(lambda: Ordinal(np.digitize(Y, [-2, 0, 1])), model=network("mlp")),
    "mlp for matched sets": case(lambda: Categorical(Y > 0, strata=CLUSTER), model=network("mlp")),
    "clusters": case(X=MIXED, cluster=CLUSTER),
    "weights": case(lambda: Y > 0, weights=WEIGHTS),
    "entry and strata": case(survival(entry=ENTRY, strata=STRATA), weights=WEIGHTS),
    "Fine-Gray by design": case(competing(entry=ENTRY, strata=STRATA), weights=WEIGHTS, cluster=CLUSTER),
    "groups and adjustment": case(X=MIXED, groups=[["x0", "x1"]], adjust="x5"),
    "automatic groups": case(groups="auto", draws=2),
    "more columns than rows": case(
        lambda: Y[:40], pd.DataFrame(rng.normal(size=(40, 50))).assign(x=SIGNAL[:40])
    ),
    "crt": case(survival(), MIXED, method="crt"),
    "lcd": case(survival(), statistic="lcd"),
    "lsm": case(lambda: Y > 0, statistic="lsm"),
    "own statistic": case(statistic=lambda Z, outcome: (Z.T @ outcome.targets[0].float()).abs()),
    "mlp": case(X=MIXED, model=network("mlp", dropout=0.2), weights=WEIGHTS),
    "mlp for classes": case(lambda: Y > 0, model=network("mlp"), cluster=CLUSTER),
    "deepsurv with gates": case(survival(), model=network("deepsurv", gate_penalty=0.1)),
    "deepsurv": case(survival(), model=network("deepsurv")),
    "deepsurv by design": case(
        survival(entry=ENTRY, strata=STRATA), model=network("deepsurv"), weights=WEIGHTS
    ),
    "deephit": case(competing(), model=network("deephit", ranking_weight=0.1)),
    "own module": case(competing(entry=ENTRY), model=own_network(nn.Linear, SHORT)),
    "estimator": case(survival(), model=Ridge()),
    "given knockoffs": case(knockoffs=rng.normal(size=(N, 6))),
    **{name: case(knockoffs=name) for name in SAMPLERS},
    "Metropolis": case(knockoffs=MetropolisSampler(lambda x: -0.5 * x.square(), [(0, 1)])),
    "fixed-X": case(knockoffs="fixed", statistic="lsm"),
}


def analysed(name, **device):
    """The result, and its predictions for a few rows."""
    X, y, options = CASES[name]
    outcome = y()
    has_tests = not options.keys() & {"model", "knockoffs", "statistic"}  # which change no p-value
    result = select(X, outcome, progress=False, p_values=has_tests, **options, **device)
    has_baselines = "strata" in getattr(outcome, "design_parts", ()) and outcome.is_time_to_event
    strata = {"strata": STRATA[:3]} if has_baselines else {}
    return result, pd.DataFrame(result.predict(X[:3], **strata))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_an_analysis_gives_the_answer_of_the_cpu(name):
    with SimulatedCuda(deterministic=True, default=True) as gpu:
        result, predicted = analysed(name)
    assert result.settings["device"] == "cuda:0"
    assert gpu.calls.total() > 10
    expected, predicted_on_cpu = analysed(name)
    np.testing.assert_allclose(
        result.draws, expected.draws, atol=1e-3 * np.abs(expected.draws).max(initial=0)
    )
    if expected.p_values is not None:
        np.testing.assert_allclose(result.p_values, expected.p_values, rtol=0.01, atol=1e-6, equal_nan=False)
    pd.testing.assert_frame_equal(predicted, predicted_on_cpu, atol=1e-3)


@pytest.mark.slow
def test_a_named_device_is_used():
    with SimulatedCuda(deterministic=True):
        result, _ = analysed("survival", device="cuda")
    assert result.settings["device"] == "cuda:0"
    assert "x0" in result.significant


def test_a_small_table_stays_on_the_cpu():
    with SimulatedCuda() as gpu:
        result = select(GAUSSIAN, Y, p_values=False)
    assert result.settings["device"] == "cpu" and gpu.calls.total() == 0


@pytest.mark.parametrize("kind", [MLP, DeepSurv, DeepHit, SparseNet])
def test_a_model_alone_follows_the_default_device(kind):
    def importances():
        X, outcome = torch.tensor(GAUSSIAN.to_numpy()), Continuous(Y) if kind is MLP else survival()()
        if kind is SparseNet:
            model = SparseNet(6).fit(X, outcome)
        else:
            model = kind(6, [4], batch_norm=True, seed=0)
            train(model, X, outcome, SHORT, seed=0)
        assert model.predict(X).device == torch.get_default_device()
        return cpf_torch.cpf(model, X).cpu()

    with SimulatedCuda(deterministic=True, default=True):
        U = importances()
    torch.testing.assert_close(U, importances(), rtol=1e-3, atol=1e-6)


def test_a_users_code_keeps_their_default_device():
    class Offset(nn.Linear):
        def forward(self, x):
            return super().forward(x + torch.ones(x.shape[-1]))

    with SimulatedCuda(default=True):
        result = select(GAUSSIAN, Y, model=own_network(Offset, SHORT), p_values=False)
    assert result.settings["device"] == "cuda:0"


@pytest.mark.slow
@pytest.mark.parametrize("columns", ["Gaussian", "skewed"])
def test_an_analysis_makes_few_host_syncs(columns):
    table = simulate("continuous_nonlinear", n_samples=2000, n_features=250, noise=1.0)
    with SimulatedCuda() as gpu:
        select(table.X if columns == "Gaussian" else np.exp(table.X), table.y, device="cuda", progress=False)
    print(gpu.report())
    assert gpu.syncs.total() < 1500


@pytest.mark.slow
def test_a_wide_table_keeps_within_cusolvers_batch_limit():
    X = torch.randn(60, 7000, generator=torch.Generator().manual_seed(0))
    with SimulatedCuda():
        model = SparseNet(7000).cuda().fit(X, Continuous(3 * X[:, 5]), progress=False)
    assert model.inputs_in_use()[5]
