"""Simulated covariates that are not jointly Gaussian, and one table that is."""

import numpy as np

from cpf_torch.simulation.simulate import ar_features


def gaussian(N: int, p: int, rng: np.random.Generator) -> np.ndarray:
    return ar_features(N, p, 0.5, rng)


def multivariate_t(N: int, p: int, rng: np.random.Generator) -> np.ndarray:
    """On 3 degrees of freedom."""
    return gaussian(N, p, rng) * np.sqrt(3 / rng.chisquare(3, (N, 1)))


def mixture(N: int, p: int, rng: np.random.Generator) -> np.ndarray:
    """Three equal Gaussian components with their own means, and autoregressions of 0.3, 0.5 and 0.7."""
    components = np.stack([ar_features(N, p, rho, rng) + 0.5 * rng.normal(size=p) for rho in (0.3, 0.5, 0.7)])
    return components[rng.integers(3, size=N), np.arange(N)]


def curves(N: int, p: int, rng: np.random.Generator) -> np.ndarray:
    """Each column is a wave, a parabola or a step in its own mix of three hidden normals, plus noise of 0.5."""
    directions = rng.normal(size=(3, p))
    hidden = rng.normal(size=(N, 3)) @ (directions / np.linalg.norm(directions, axis=0))
    shapes = np.stack([np.sin(2 * hidden), hidden**2, np.tanh(2 * hidden)])
    signal = shapes[np.arange(p) % 3, :, np.arange(p)].T
    return (signal - signal.mean(0)) / signal.std(0) + 0.5 * rng.normal(size=(N, p))
