"""The public calls other than `select`, when CUDA is the default device."""

import numpy as np
import pandas as pd
import pytest
import torch
from simulated_cuda import SimulatedCuda

import cpf_torch
from cpf_torch import knockoffs

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(120, 6))).add_prefix("x")
Y = X.iloc[:, :5].sum(axis=1) + 0.5 * rng.normal(size=120)


def table():
    return torch.tensor(X.to_numpy())


def saved_and_loaded(folder):
    cpf_torch.select(X, Y).refilter(0.3).save(folder / torch.get_default_device().type)
    return cpf_torch.load(folder / torch.get_default_device().type).predict(X)


def kept_model(folder):
    result = cpf_torch.select(X, Y, keep=True, p_values=False)
    return result.model.predict(torch.eye(12))


def diagnosed(folder):
    return knockoffs.diagnose(table(), table().flip(0)).group_correlation


CALLS = {
    "make_knockoffs of a DataFrame": lambda folder: cpf_torch.make_knockoffs(X),
    "make_knockoffs of a tensor": lambda folder: cpf_torch.make_knockoffs(table().exp()),
    "a sampler alone": lambda folder: knockoffs.GaussianSampler().fit(table()).draw(1),
    "a known covariance": lambda folder: (
        knockoffs.GaussianSampler(covariance=torch.eye(6)).fit(table()).draw(1)
    ),
    "solve_s": lambda folder: knockoffs.solve_s(table().T.corrcoef()),
    "diagnose": diagnosed,
    "knockoff_filter": lambda folder: cpf_torch.knockoff_filter(torch.arange(-1.0, 9)),
    "knockoff_threshold": lambda folder: cpf_torch.knockoff_threshold(torch.arange(-1.0, 9)),
    "cpf of a function": lambda folder: cpf_torch.cpf(lambda x: x @ torch.arange(6.0).to(x.dtype), table()),
    "tensors in select": lambda folder: (
        cpf_torch.select(table(), torch.tensor(Y.to_numpy()), p_values=False).W
    ),
    "KnockoffSelector": lambda folder: cpf_torch.KnockoffSelector().fit_transform(X, Y),
    "calibrate": lambda folder: cpf_torch.calibrate(X, replicates=2, progress=False).power,
    "save and load": saved_and_loaded,
    "a kept model": kept_model,
}


def as_array(values):
    return np.asarray(values.cpu() if isinstance(values, torch.Tensor) else values, dtype=float)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_the_answer_of_the_cpu(name, tmp_path):
    with SimulatedCuda(deterministic=True, default=True):
        answer = as_array(CALLS[name](tmp_path))
    np.testing.assert_allclose(answer, as_array(CALLS[name](tmp_path)), rtol=1e-3, atol=1e-5)
