import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LinearRegression
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from cpf_torch.errors import InputError
from cpf_torch.outcomes.heads import ClassProbabilities, HazardCurve, Rescale
from cpf_torch.statistics import cpf, mean_response
from cpf_torch.statistics.contrasts import plan_contrasts
from cpf_torch.statistics.kernel import importance
from cpf_torch.statistics.paths import FirstLayerPath, GeneralPath, choose_path
from cpf_torch.statistics.predictor import evaluating

BLOCKS = [[4, 5, 6], [8, 7]]  # the second has a reference level
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def X():
    rng = np.random.default_rng(0)
    binary = np.c_[np.arange(9) % 2, np.where(np.arange(9) < 2, -1.5, 2.0)]
    full, dummies = np.eye(3)[[0, 0, 0, 0, 1, 1, 1, 2, 2]], np.eye(3)[[0, 1, 2, 0, 0, 0, 2, 0, 0], 1:]
    return torch.tensor(np.c_[rng.normal(size=(9, 2)), binary, full, dummies])


def literal_loop(M, X, J=5, delta=0.1, blocks=BLOCKS, by_frequency=False):
    def at(row, columns, values):
        row = row.clone()
        row[columns] = torch.as_tensor(values, dtype=row.dtype)
        return M(row[None]).detach()

    U = torch.zeros(X.shape[1], dtype=torch.float64)
    for i in range(X.shape[1]):
        columns = next((block for block in blocks if i in block), [i])
        levels, counts = X[:, columns].unique(dim=0, return_counts=True)
        pairs = list(itertools.combinations(range(len(levels)), 2))
        for row in X:
            if len(columns) == 1 and len(levels) > 2:
                for j in range(1, J + 1):
                    q = np.percentile(X[:, i], 100 * j / (J + 1))
                    change = at(row, [i], [q + delta / 2]) - at(row, [i], [q - delta / 2])
                    U[i] += change.square().sum() / (delta**2 * J)
                continue
            for a, b in pairs:
                weight = int(counts[a] * counts[b]) / len(X) ** 2 if by_frequency else 1 / len(pairs)
                U[i] += weight * (at(row, columns, levels[a]) - at(row, columns, levels[b])).square().sum()
    return U


def norm(size, **options):
    layer = nn.BatchNorm1d(size, **options)
    for tensor in (layer.running_mean, layer.running_var, *layer.parameters()):
        tensor.data.uniform_(0.5, 1.5)
    return layer


def network(outputs=1):
    layers = [nn.Linear(9, 12), nn.ReLU(), norm(12), nn.Dropout(), nn.Linear(12, 6), norm(6), nn.Tanh()]
    return nn.Sequential(*layers, nn.Linear(6, outputs)).double()


class Headed(nn.Module):
    def __init__(self, outputs, head):
        super().__init__()
        self.layers, self.head = network(outputs), head

    def forward(self, x):
        return self.layers(x)

    def prediction_head(self, times=None, cause=None):
        return self.head


def path_for(model, X):
    with evaluating(model, None, None) as predictor:
        return choose_path(predictor, *predictor.try_on(X.numpy(), X.device), fast=True)


LOG_BASELINE = torch.tensor([-torch.inf, -1.0, 0.5], dtype=torch.float64)
HEADS = {
    "continuous": (1, Rescale(100.0, 3.0)),
    "binary": (1, ClassProbabilities()),
    "multiclass": (3, ClassProbabilities()),
    "survival": (1, HazardCurve(LOG_BASELINE)),
    "competing": (1, HazardCurve(LOG_BASELINE, incidence=True)),
}


@pytest.mark.parametrize("kind", HEADS)
def test_equals_the_literal_loop_at_any_chunk_size(X, kind):
    model = Headed(*HEADS[kind]).eval()
    expected = literal_loop(lambda x: model.head(model(x)), X, J=3, delta=0.3)
    assert type(path_for(model, X)) is FirstLayerPath
    for fast, memory in itertools.product([True, False], [1, 12_000, 100_000, 2**28]):
        U = cpf(model, X, J=3, delta=0.3, blocks=BLOCKS, fast=fast, memory=memory)
        torch.testing.assert_close(U, expected, rtol=1e-9, atol=0)


def test_frequency_weights(X):
    model = network(2).eval()
    U = cpf(model, X, blocks=BLOCKS, by_frequency=True)
    torch.testing.assert_close(U, literal_loop(model, X, by_frequency=True))


def test_known_answers():
    X, b = torch.randn(300, 3, dtype=torch.float64), torch.tensor([2.0, 0.0, -0.5], dtype=torch.float64)
    torch.testing.assert_close(cpf(lambda x: x @ b + 7, X), 100 * b**2)
    torch.testing.assert_close(cpf(lambda x: x @ b, X[:40]), 40 * b**2)
    q = np.percentile(X[:, 0], 100 * np.arange(1, 6) / 6)
    assert cpf(lambda x: x[:, 0] ** 2, X).tolist() == pytest.approx([4 * 100 / 5 * (q**2).sum(), 0, 0])


def test_every_column_uses_the_same_seeded_rows():
    X = torch.randn(300, 1).repeat(1, 2)
    state = torch.get_rng_state()
    first, again, other = (cpf(lambda x: x.prod(1), X, seed=seed) for seed in (1, 1, 2))
    assert first[0] == first[1] == again[0] != other[0]
    assert torch.equal(state, torch.get_rng_state())


def test_discrete_overrides_detection():
    X = np.c_[[0, 2] * 3, [0, 1, 3] * 2, [5] * 6]
    assert cpf(lambda x: x.sum(1), X).tolist() == pytest.approx([6 * 4, 6, 0])
    U = cpf(lambda x: x.sum(1), X, discrete=[False, True, False])
    assert U.tolist() == pytest.approx([6, 6 * (1 + 9 + 4) / 3, 6])


@pytest.mark.parametrize("by_frequency", [False, True])
def test_absent_levels_are_left_out(X, by_frequency):
    X, model = X[3:7], network().eval()  # column 3 is constant, and nothing is hot in column 6
    U = cpf(model, X, blocks=BLOCKS, by_frequency=by_frequency)
    torch.testing.assert_close(U, literal_loop(model, X, by_frequency=by_frequency))
    assert U[3] == 0 < U[6]


class Residual(nn.Sequential):
    def forward(self, x):
        return super().forward(x) + x[:, :1]


class Squared(nn.Linear):
    def forward(self, x):
        return super().forward(x**2)


class Shifted(Headed):
    def forward(self, x):
        return self.layers(x + 1)


def hooked(pick):
    model = network()
    pick(model).register_forward_pre_hook(lambda _, inputs: inputs[0].sin())
    return model


UNUSUAL = {
    "one layer": (True, lambda: nn.Linear(9, 2, bias=False)),
    "nested": (True, lambda: nn.Sequential(network(4), nn.Sequential(nn.ELU(inplace=True), norm(4)))),
    "in place": (True, lambda: nn.Sequential(nn.Linear(9, 4), nn.SiLU(inplace=True), norm(4, affine=False))),
    "layer norm": (True, lambda: nn.Sequential(network(4), nn.LayerNorm(4), nn.Linear(4, 1))),
    "channels": (True, lambda: nn.Sequential(network(9), nn.Unflatten(1, (3, 3)), norm(3), nn.Linear(3, 1))),
    "inner hook": (True, lambda: hooked(lambda model: model[4])),
    "first hook": (False, lambda: hooked(lambda model: model[0])),
    "outer hook": (False, lambda: hooked(lambda model: model)),
    "own forward": (False, lambda: Residual(nn.Linear(9, 1))),
    "own linear": (False, lambda: nn.Sequential(Squared(9, 1))),
    "own model": (False, lambda: Shifted(1, nn.Identity())),
    "changes its input": (False, lambda: nn.Sequential(nn.ELU(inplace=True), nn.Linear(9, 1))),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_fast_path_is_taken_only_where_it_is_right(X, name):
    is_fast, build = UNUSUAL[name]
    model, before = build().double().eval(), X.clone()
    assert (type(path_for(model, X)) is FirstLayerPath) == is_fast
    torch.testing.assert_close(cpf(model, X, J=2, blocks=BLOCKS), literal_loop(model, X, J=2))
    assert torch.equal(X, before)


def test_columns_with_zero_weights_get_zero(X):
    model = network().eval()
    model[0].weight.data[:, [0, 2, 4, 7, 8]] = 0
    U = cpf(model, X, blocks=BLOCKS)
    torch.testing.assert_close(U, literal_loop(model, X))
    assert (U == 0).nonzero().flatten().tolist() == [0, 2, 7, 8]


def test_model_keeps_its_modes_and_state(X):
    model = network().train()
    model[3].eval()
    modes, state = (
        [m.training for m in model.modules()],
        {k: v.clone() for k, v in model.state_dict().items()},
    )
    U = cpf(model, X)
    torch.testing.assert_close(cpf(model.forward, X), U)
    with pytest.raises(InputError, match="failed on rows of 8 columns"):
        cpf(model, X[:, :8])
    assert [m.training for m in model.modules()] == modes
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert torch.equal(U, cpf(model.eval(), X))


def test_float32_keeps_small_differences():
    X, model = torch.randn(100, 9), Headed(1, HazardCurve(torch.tensor([-14.0])))  # S(t) is within 1e-6 of 1
    exact = cpf(model, X)
    torch.testing.assert_close(cpf(model.float(), X), exact, rtol=1e-3, atol=0)
    assert cpf(lambda x: x[:, 0], X + 30_000)[0] == pytest.approx(100)
    with pytest.raises(InputError, match=r"column 0 of X\. Standardise"):
        cpf(lambda x: x[:, 0], X + 3e6)


def test_functions_get_few_calls_in_a_dtype_that_they_take():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 40)))
    estimator, calls = LinearRegression().fit(X.to_numpy(), 3 * X[1]), []
    U = cpf(lambda x: calls.append(len(x)) or estimator.predict(x.numpy()), X)
    assert len(calls) == 3
    assert U[1] == pytest.approx(900)
    single = nn.Linear(40, 1)
    torch.testing.assert_close(cpf(lambda x: single(x), X), cpf(single, X), rtol=0.01, atol=1e-4)


def test_chunks_keep_to_the_budget():
    sizes = []
    U = cpf(lambda x: sizes.append(x.nbytes) or x.sum(1), torch.randn(50, 400), J=1, memory=100_000)
    assert max(sizes[2:]) <= 50_000
    assert U.tolist() == pytest.approx([50] * 400, rel=1e-3)


def test_out_of_memory_halves_the_chunk(X):
    model, sizes = network().eval(), []

    def small_device(x, limit=40):
        sizes.append(len(x))
        if len(x) > limit:
            raise torch.OutOfMemoryError
        return model(x)

    torch.testing.assert_close(
        cpf(small_device, X[:, :9], discrete=[False] * 9), cpf(model, X, discrete=[False] * 9)
    )
    assert sizes[2:8] == [810, 360, 180, 90, 50, 20]
    with pytest.raises(torch.OutOfMemoryError):
        cpf(lambda x: small_device(x, limit=9), X)


def test_mean_response(X):
    model = Headed(3, ClassProbabilities()).eval()
    for columns, values in (([1], torch.linspace(-1, 1, 4)[:, None]), ([6, 4, 5], torch.eye(3))):
        changed = X.repeat(len(values), 1, 1)
        changed[..., columns] = values.double()[:, None]
        expected = torch.stack([model(rows).softmax(1).mean(0) for rows in changed])
        for predict in (model, lambda x: model(x).softmax(1)):
            torch.testing.assert_close(mean_response(predict, X, columns, values), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must"),
        ({"J": 2.5}, "J must"),
        ({"delta": float("nan")}, "delta must"),
        ({"blocks": [4, 5]}, "blocks must"),
        ({"blocks": [[8, 9]]}, "blocks must"),
        ({"blocks": [[4, 5], [5, 6]]}, "Column 5 is in blocks"),
        ({"blocks": [[0, 1]]}, "not one-hot"),
        ({"blocks": [[2, 3]]}, "not one-hot"),
        ({"discrete": [2, 3]}, "discrete must"),
        ({"times": [1.0]}, "times and cause apply"),
        ({"X": np.zeros(3)}, "rows and columns"),
        ({"X": pd.DataFrame({"age": [1, None]})}, "'age' of X is missing or infinite in row 2"),
        ({"X": pd.DataFrame({"sex": ["f", "m"]})}, "'sex' of X is not numeric"),
        ({"predict": LinearRegression()}, "scikit-learn"),
        ({"predict": lambda x: x.sum()}, "one prediction a row"),
        ({"predict": lambda x: x[:, 0].log()}, "NaN"),
        ({"predict": lambda x: x[:, 2].sqrt(), "discrete": [False] * 9}, "NaN"),
        ({"predict": lambda x: nn.functional.dropout(x)}, "two different predictions"),
        ({"predict": nn.BatchNorm1d(9, track_running_stats=False)}, "two different predictions"),
    ],
)
def test_bad_input(X, options, message):
    with pytest.raises(InputError, match=message):
        cpf(**{"predict": lambda x: x.sum(1), "X": X, **options})


class DeviceLog(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.devices = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.devices |= {leaf.device.type for leaf in tree_leaves((args, result)) if torch.is_tensor(leaf)}
        return result


@pytest.mark.parametrize("fast", [True, False])
def test_chunk_loop_stays_on_the_device(X, fast):
    """Meta tensors hold no values, so reading one back would raise."""
    model = Headed(1, HazardCurve(LOG_BASELINE)).eval()
    path = path_for(model, X)
    plan = plan_contrasts(
        X.numpy(), path.in_use, BLOCKS, None, J=2, delta=0.1, by_frequency=False, dtype=X.dtype
    )
    model.to("meta")
    path.rows, path.hidden, path.weight = (t.to("meta") for t in (path.rows, path.hidden, path.weight))
    path.rest = [type(x)(*(t.to("meta") for t in x)) if isinstance(x, tuple) else x for x in path.rest]
    if not fast:
        path = GeneralPath(path.predictor, path.rows, model(path.rows))
    for contrasts in [contrasts.to("meta") for contrasts in plan]:
        with torch.no_grad(), DeviceLog() as log:
            U = importance(path, contrasts, 20_000, lambda _: None)
        assert log.devices == {"meta"}
        assert U.shape == (len(contrasts.columns),)


@needs_cuda
@pytest.mark.parametrize("fast", [True, False])
def test_cuda_equals_cpu(X, fast):
    model = Headed(1, HazardCurve(LOG_BASELINE))
    expected = cpf(model, X, blocks=BLOCKS)
    torch.testing.assert_close(cpf(model.cuda(), X, blocks=BLOCKS, fast=fast), expected)
    assert cpf(model, X.cuda(), fast=fast).is_cuda
