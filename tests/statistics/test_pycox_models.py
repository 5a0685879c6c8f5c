import numpy as np
import pytest
import torch

from cpf_torch.errors import InputError
from cpf_torch.statistics import cpf, mean_response
from cpf_torch.statistics.folding import fold

tt = pytest.importorskip("torchtuples")
pycox = pytest.importorskip("pycox.models")

CUTS = np.array([0.0, 0.5, 1.0, 1.5, 2.5, 4.0])
RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 3)).astype(np.float32)
TIME = (RNG.exponential(size=60).round(1) + 0.1).astype(np.float32)
EVENT = RNG.integers(0, 3, size=60)
INTERVAL = np.searchsorted(CUTS, TIME).clip(max=5)


def net(outputs):
    torch.manual_seed(0)
    return tt.practical.MLPVanilla(3, [8, 8], outputs, dropout=0.1)


def fitted(model, *target):
    model.fit(X, target, epochs=2, verbose=False)
    return model


def at(curves, times):
    """A pycox frame of step functions, read at some times."""
    return curves.reindex(np.array(times, dtype=curves.index.dtype), method="ffill").fillna(1).to_numpy().T


def assert_same(model, curve, **options):
    expected = cpf(lambda x: curve(x.numpy()), X, delta=0.5)
    for fast in (True, False):
        torch.testing.assert_close(
            cpf(model, X, delta=0.5, fast=fast, **options), expected, rtol=1e-3, atol=0
        )
    first_at_one = np.c_[np.ones(60, np.float32), X[:, 1:]]
    response = mean_response(model, X, [0], [[1.0]], **options)
    np.testing.assert_allclose(response[0], curve(first_at_one).mean(0), atol=1e-5)


def test_cox():
    model = fitted(pycox.CoxPH(net(1)), TIME, (EVENT > 0).astype(np.float32))
    model.net.eval()
    state = torch.get_rng_state()
    without_baseline = cpf(model, X)
    assert not hasattr(model, "baseline_hazards_")
    assert not model.net.training
    assert torch.equal(state, torch.get_rng_state())
    assert fold(model.net) is not None
    model.compute_baseline_hazards()
    torch.testing.assert_close(cpf(model, X), without_baseline)
    quintiles = np.quantile(TIME, [0.2, 0.4, 0.6, 0.8])
    assert_same(model, lambda x: at(model.predict_surv_df(x), quintiles))
    assert_same(model, lambda x: at(model.predict_surv_df(x), [0.01, 0.3, 1.25]), times=[0.01, 0.3, 1.25])
    assert_same(model, model.predict_surv, times="all")


def test_deephit_single():
    model = fitted(pycox.DeepHitSingle(net(6), duration_index=CUTS), INTERVAL, (EVENT > 0).astype(np.float32))
    assert_same(model, lambda x: model.predict_surv(x)[:, 1:5])
    assert_same(model, lambda x: at(model.predict_surv_df(x), [0.7, 9.0]), times=[0.7, 9.0])


def test_deephit_with_causes():
    causes = torch.nn.Sequential(net(12), torch.nn.Unflatten(1, (2, 6)))
    model = fitted(pycox.DeepHit(causes, duration_index=CUTS), INTERVAL, EVENT)
    assert_same(model, lambda x: model.predict_cif(x)[0].T, times="all")
    assert_same(model, lambda x: model.predict_cif(x)[1, [1, 4]].T, times=[0.5, 3.0], cause=2)
    with pytest.raises(InputError, match="causes are 1 to 2"):
        cpf(model, X, cause=3)


class Probability(torch.nn.Sequential):
    def predict(self, x):
        return self(x).sigmoid()


@pytest.mark.parametrize("wrap", [torch.nn.Sequential, Probability])
def test_torchtuples_model_gives_its_own_prediction(wrap):
    model = tt.Model(wrap(net(2)))
    assert_same(model, model.predict)


def test_refusals():
    with pytest.raises(InputError, match="compute_baseline_hazards"):
        cpf(pycox.CoxPH(net(1)), X)
    with pytest.raises(InputError, match="not MTLR"):
        cpf(pycox.MTLR(net(6)), X)
    with pytest.raises(InputError, match="precede"):
        cpf(pycox.DeepHitSingle(net(6), duration_index=CUTS + 1), X, times=[0.5])
