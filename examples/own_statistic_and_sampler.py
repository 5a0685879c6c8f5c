"""A knockoff sampler and a statistic of your own, for counts from three sites. Ends in a plot of W."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import cpf_torch


class WithinSiteSampler:
    """Shuffles each feature within each site. That is exact if the features are independent given the site."""

    def fit(self, X: Tensor, levels: list[int], groups: Tensor) -> "Shuffler":
        is_adjusted = groups == -1
        site = X[:, is_adjusted].unique(dim=0, return_inverse=True)[1]
        return Shuffler(X, site, tested=(~is_adjusted).nonzero()[:, 0].tolist())


@dataclass
class Shuffler:
    """The sampler once it has seen X. It never sees the outcome."""

    X: Tensor
    site: Tensor
    tested: list[int]
    name = "within site"
    description = "permutations of each feature within each site"

    def draw(self, generator: torch.Generator) -> Tensor:
        X_tilde = self.X.clone()
        for site in self.site.unique():
            rows = (self.site == site).nonzero()[:, 0]
            for column in self.tested:
                X_tilde[rows, column] = self.X[rows[torch.randperm(len(rows), generator=generator)], column]
        return X_tilde


def explained_variance(Z: Tensor, outcome: cpf_torch.Continuous) -> Tensor:
    """For each column of Z, the variance of the outcome that a parabola in that column alone explains."""
    y = outcome.targets[0].to(Z)
    powers = torch.stack([torch.ones_like(Z.T), Z.T, Z.T**2], dim=-1)  # (columns, rows, 3)
    coefficients = torch.linalg.pinv(powers) @ y
    fitted = (powers * coefficients[:, None]).sum(-1)
    return fitted.var(dim=1)


rng = np.random.default_rng(0)
site = rng.integers(3, size=800)
rates = rng.uniform(3, 6, size=(3, 40))[site]
X = pd.DataFrame(rng.poisson(rates)).add_prefix("count_")
truth = X.columns[:8].tolist()
y = X[truth[:4]].sum(axis=1) + ((X[truth[4:]] - 4.5) ** 2).sum(axis=1) / 4 + site + rng.normal(size=800)
X["site"] = pd.Categorical(site)

result = cpf_torch.select(
    X, y, fdr=0.2, adjust="site", knockoffs=WithinSiteSampler(), statistic=explained_variance, p_values=False
)
print(result.summary())
print("The simulation's true features:", truth)
print("The check of the knockoffs:", result.diagnostics)

result.plot_statistics(top=20).savefig("own_statistic_and_sampler.png")
