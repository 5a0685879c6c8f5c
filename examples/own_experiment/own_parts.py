"""A researcher's own simulator, sampler and model. configs/experiment/waves.yaml names all three."""

import numpy as np
import torch
from torch import Tensor, nn


def waves(
    n_samples: int, n_features: int, n_true: int, seed: int
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Independent uniform features, the first `n_true` of which act through a sine. Returns X, y and the truth."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, size=(n_samples, n_features))
    y = np.sin(X[:, :n_true]).sum(axis=1) + rng.normal(size=n_samples)
    return X, y, list(range(n_true))


class UniformSampler:
    """Fresh draws from the features' own distribution, which are exact knockoffs of independent features."""

    name = "uniform"
    description = "independent uniform knockoffs"

    def __init__(self, low: float, high: float, like: Tensor | None = None) -> None:
        self.low, self.high, self.like = low, high, like

    def fit(
        self, X: Tensor, levels: list[int] | None = None, groups: Tensor | None = None
    ) -> "UniformSampler":
        return UniformSampler(self.low, self.high, X)

    def draw(self, generator: torch.Generator) -> Tensor:
        shares = torch.rand(self.like.shape, generator=generator, dtype=self.like.dtype, device="cpu")
        return (self.low + (self.high - self.low) * shares).to(self.like.device)


class GatedNet(nn.Module):
    """One gated hidden layer. The analysis supplies `n_inputs` and `n_outputs`."""

    def __init__(self, n_inputs: int, n_outputs: int, width: int = 16) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(n_inputs, 2 * width), nn.GLU(), nn.Linear(width, n_outputs))

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)
