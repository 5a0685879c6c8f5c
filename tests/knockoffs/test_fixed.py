import numpy as np
import pytest

from cpf_torch import InputError
from cpf_torch.knockoffs import FixedXSampler
from cpf_torch.simulation.simulate import ar_features


@pytest.mark.parametrize("N", [12, 13, 200])
@pytest.mark.parametrize("method", ["maxent", "sdp", "equicorrelated"])
@pytest.mark.parametrize("groups", [np.arange(6), np.array([0, 0, 1, 2, 2, -1])])
def test_the_gram_identities_hold(N, method, groups):
    X = np.exp(ar_features(N, 6, 0.5, np.random.default_rng(0))) * [1, 10, 100, 1, 1, 0.01]
    X_tilde = FixedXSampler(method).fit(X, None, groups).draw(seed=0)
    Z, Z_tilde = ((table - X.mean(0)) / X.std(0) / N**0.5 for table in (X, X_tilde))
    S = Z.T @ Z - Z.T @ Z_tilde
    same_group = (groups == groups[:, None]) & (groups >= 0)
    np.testing.assert_allclose(Z_tilde.sum(0), 0, atol=1e-8)
    np.testing.assert_allclose(Z_tilde.T @ Z_tilde, Z.T @ Z, atol=1e-6)
    np.testing.assert_allclose(S[~same_group], 0, atol=1e-6)
    np.testing.assert_allclose(S, S.T, atol=1e-6)
    assert S.trace() > 0.3
    assert np.array_equal(X_tilde[:, groups < 0], X[:, groups < 0])


def test_too_few_rows_are_refused():
    with pytest.raises(InputError, match="11 rows and 6 columns"):
        FixedXSampler().fit(np.random.default_rng(0).normal(size=(11, 6)))
