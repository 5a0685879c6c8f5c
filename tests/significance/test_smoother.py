"""The Gaussian process that follows a remainder, against its dense formulas."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import cdist

from cpf_torch.significance.smoother import (
    JITTER,
    LOG_RATIOS,
    Smoother,
    design_effect,
    kernel_features,
    roughness,
)


def places_and_kernel(rows):
    places = 2 * np.random.default_rng(0).random((rows, 3))
    return torch.from_numpy(places), np.exp(-cdist(places, places, "cityblock"))


def test_the_features_give_the_kernel_when_every_row_is_a_landmark():
    places, kernel = places_and_kernel(80)
    features = kernel_features(places, 80)
    np.testing.assert_allclose(features.T @ features, kernel, atol=2 * JITTER)


def test_copies_of_a_row_are_one_landmark():
    places, _ = places_and_kernel(10)
    assert kernel_features(places.repeat(20, 1), 50).shape == (10, 200)


def test_the_smoother_leaves_what_kernel_ridge_regression_does_and_noise_keeps_its_length():
    features = kernel_features(places_and_kernel(120)[0], 40)
    maker = np.linalg.inv(np.eye(120) + 3 * (features.T @ features).numpy())
    left = Smoother(features).unexplained(torch.eye(120, dtype=torch.float64), torch.tensor(3.0))
    np.testing.assert_allclose(left, maker / np.sqrt(np.square(maker).sum() / 120), atol=1e-9)


@pytest.mark.parametrize("true_ratio", [0.0, 0.3, 3.0])
def test_the_likeliest_ratio_maximises_the_normal_density(true_ratio):
    features = kernel_features(places_and_kernel(150)[0], 150)
    kernel = (features.T @ features).numpy()
    residuals = np.random.default_rng(1).multivariate_normal(np.zeros(150), np.eye(150) + true_ratio * kernel)

    def log_density(ratio):
        shape = np.eye(150) + ratio * kernel
        variance = residuals @ np.linalg.solve(shape, residuals) / 150
        return stats.multivariate_normal.logpdf(residuals, cov=variance * shape)

    found = Smoother(features).likeliest_ratio(torch.from_numpy(residuals)[None], torch.tensor(150.0))
    assert float(found) == pytest.approx(max(np.logspace(*LOG_RATIOS, base=2), key=log_density))


def test_roughness_is_in_standard_errors_for_noise_and_sees_a_chequerboard():
    rng = np.random.default_rng(0)
    places, _ = places_and_kernel(800)
    features = kernel_features(places, 128)

    def roughness_of(residuals):
        return roughness(features, torch.from_numpy(residuals)[None], lambda each: each, None)

    null = [roughness_of(rng.normal(size=800)) for _ in range(60)]
    assert abs(np.mean(null)) < 0.5
    assert 0.7 < np.std(null) < 1.5
    chequerboard = (places[:, :2] - 1).prod(1).sign().numpy()
    assert roughness_of(chequerboard + rng.normal(size=800)) > 6


def test_copies_of_a_row_count_as_one():
    generator, clusters = torch.Generator().manual_seed(0), torch.arange(600) // 3
    features = kernel_features(torch.rand(200, 2, generator=generator), 32)
    residuals = 8 * features[5:6].double() + torch.randn(1, 200, generator=generator, dtype=torch.float64)
    copies = design_effect(features[:, clusters], residuals[:, clusters], clusters)
    assert float(copies) == pytest.approx(3, rel=1e-4)
    once = Smoother(features * 3**0.5).likeliest_ratio(residuals, torch.tensor(200.0))
    assert Smoother(features[:, clusters]).likeliest_ratio(residuals[:, clusters], 600 / copies) == once
