import numpy as np
import pytest
import torch

from cpf_torch import select
from cpf_torch.outcomes import Categorical, Continuous
from cpf_torch.pipeline.fit_check import compare


def warning(outcome, model, lasso, seed=0):
    etas = {"model": model, "lasso": lasso, "constant": 0 * lasso}
    etas = {name: torch.as_tensor(eta, dtype=torch.float32)[:, None] for name, eta in etas.items()}
    return " ".join(compare(outcome, etas, torch.Generator().manual_seed(seed))[1])


@pytest.mark.slow
def test_a_guess_passes_for_skill_about_one_time_in_twenty():
    passed = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        guess = rng.normal(size=100)
        passed.append(not warning(Categorical(rng.random(100) < 0.5), guess, guess, seed))
    assert 0.01 <= np.mean(passed) <= 0.1


@pytest.mark.parametrize(
    ("model", "lasso", "message"),
    [
        ("informed", "informed", ""),
        ("informed", "flat", ""),
        ("wild", "informed", "clearly worse than the lasso"),
        ("flat", "informed", "clearly worse than the lasso"),
        ("wild", "flat", "no better than a constant"),
        ("flat", "flat", "no better than a constant"),
    ],
)
def test_the_lasso_is_advised_only_where_it_has_skill(model, lasso, message):
    signal, noise, wild = np.random.default_rng(0).normal(size=(3, 200))
    etas = {"informed": 0.8 * signal, "flat": 0 * signal, "wild": wild}
    found = warning(Continuous(0.8 * signal + 0.6 * noise), etas[model], etas[lasso])
    assert message in found and bool(found) == bool(message)


def test_the_rough_fit_predicts_nearly_as_well_as_the_truth():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 20))
    y = X[:, 0] ** 2 + np.sin(2 * X[:, 1]) + X[:, 2] * X[:, 3] + rng.normal(size=2000)
    fit = select(X, y, p_values=False, progress=False).fit
    model, lasso = (next(iter(fit[name].values())) for name in ("model", "lasso"))
    assert 0.8 < model < 1.25  # the noise alone gives 1
    assert lasso > 3
