import numpy as np
import pytest
from scipy.stats import normaltest

from cpf_torch.knockoffs.normality import omnibus_statistic


@pytest.mark.parametrize("N", [20, 300, 20_000])
def test_the_statistic_is_scipys(N):
    rng = np.random.default_rng(N)
    X = np.stack([rng.normal(size=N), rng.random(N), rng.lognormal(size=N), rng.beta(0.1, 0.1, N)], 1)
    np.testing.assert_allclose(omnibus_statistic(X), normaltest(X).statistic, rtol=1e-8)
