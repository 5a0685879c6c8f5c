"""An outcome type that the package knows nothing of: positive amounts, by a gamma regression.

It has a parameter of its own, the shape, an offset, and a prediction that no built-in link gives.
"""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from scipy import optimize, special

import cpf_torch


class Exponential(torch.nn.Module):
    def forward(self, eta):
        return eta.exp()


class Gamma(cpf_torch.Outcome):
    kind, prediction = "gamma", "mean amount"
    family, measure, link = "gamma", "ratio of means", "log with spread"
    takes_weights = lower_is_better = True
    takes_design = ("offset",)
    saved = ("shape",)
    shape = 1.0

    def __init__(self, y, offset=None):
        self.targets = (self.read(y),)
        if offset is not None:
            self.design = replace(self.design, offset=torch.as_tensor(offset).double()[self.observed])

    def _ratio(self, eta):
        """(N, 1): each amount over its mean."""
        offset = 0 if self.design.offset is None else self.design.offset[:, None]
        return self.targets[0][:, None] / (eta.double() + offset).exp()

    def loss(self, eta):
        ratio, shape = self._ratio(eta)[:, 0], self.shape
        losses = shape * (ratio - ratio.log() - np.log(shape)) + special.gammaln(shape)
        return self.row_weights() @ losses

    def derivatives(self, eta):
        ratio, weights = self._ratio(eta), self.shape * self.row_weights()[:, None]
        return weights * (1 - ratio), weights * ratio

    def null_eta(self):
        weights = self.row_weights()
        return (weights @ self._ratio(torch.zeros(1, 1)) / weights.sum()).log()

    def fitted_around(self, eta):
        excess, fitted = self.metrics(eta)["deviance"] / 2, copy.copy(self)
        fitted.shape = optimize.brentq(lambda a: np.log(a) - special.digamma(a) - excess, 1e-3, 1e6)
        return fitted

    def head(self, eta, times=None):
        return Exponential()

    def metrics(self, eta):
        ratio, weights = self._ratio(eta)[:, 0], self.row_weights()
        return {"deviance": float(2 * weights @ (ratio - ratio.log() - 1) / weights.sum())}

    def summary(self):
        return f"positive amounts, mean {float(self.targets[0].mean()):.3g}"

    def fitted_link(self, eta):
        return replace(super().fitted_link(eta), parameters=[self.shape])

    @staticmethod
    def predict(link, eta, rows):
        mean, (shape,) = np.exp(eta[:, 0]), link.parameters
        return pd.DataFrame({"mean": mean, "sd": mean / shape**0.5}, rows.index)
