"""Any outcome's likelihood near a fit, as plain least squares with noise of variance 1.

This is one step of iteratively reweighted least squares. Strata, clusters and adjustment covariates are taken
out of every column here, so nothing else needs to know of them.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from cpf_torch._utils.devices import group_sums
from cpf_torch.outcomes import Outcome
from cpf_torch.regression.bases import N_BASIS
from cpf_torch.significance.inputs import Inputs

ROWS_PER_FUNCTION = 5  # the adjustment covariates' curves take at most a fifth of the degrees of freedom
INTERCEPT_SPREAD = 10.0  # a priori. Every other function that is adjusted for has 1, on the scale of eta
PROBES = 32  # inputs on which the variance of a score is measured
LEAST_WITHIN = 0.1  # of the noise lies within clusters, so that repeated rows are not taken as exact
LEAST_DIRECTION = 1e-6  # of the largest variance. The gradients of several classes sum to zero
TINY = 1e-12


@dataclass(frozen=True, eq=False)
class FittedTable:
    """What stays the same from one fit to the next."""

    inputs: Inputs
    outcome: Outcome
    strata: Tensor | None = None  # (N,): sets of rows with a mean of their own, if too many to be inputs

    @cached_property
    def given(self) -> Tensor:
        """(m, N): a constant, and functions of the inputs that are only conditioned on."""
        inputs = self.inputs
        chosen = torch.from_numpy((inputs.group < 0).nonzero()[0]).to(inputs.z.device)
        affordable = inputs.rows // (ROWS_PER_FUNCTION * max(1, len(chosen)))
        functions = inputs.adjustment(chosen, min(max(affordable, 1), N_BASIS)).flatten(0, 1).float()
        constant = functions.new_full((1, inputs.rows), INTERCEPT_SPREAD)
        return torch.cat([constant, functions[functions.any(1)]])

    @cached_property
    def directions(self) -> Tensor:
        """(outputs, C): combinations of the outputs whose gradients are uncorrelated, and equally variable."""
        eta = self.outcome.null_eta().expand(self.inputs.rows, -1)
        if eta.shape[1] == 1:
            return eta.new_ones(1, 1)
        gradient = self.outcome.noise_model(eta).derivatives(eta)[0]
        variances, directions = torch.linalg.eigh(gradient.T @ gradient)
        return (directions * (variances.mean() / variances).sqrt())[
            :, variances > LEAST_DIRECTION * variances[-1]
        ]

    def no_fit(self) -> Tensor:
        return self.inputs.z.new_zeros(self.directions.shape[1], self.inputs.rows)

    def eta(self, fit: Tensor) -> Tensor:
        """(N, outputs), from a fit (C, N) along `directions`."""
        return self.outcome.null_eta() + (self.directions @ fit.double()).T


class WorkingModel:
    """The likelihood around `fit` (C, N), which took so many `parameters`.

    Attributes:
        response: (C, N) the working response, whitened. Effects are fitted to it.
        root: (N,) the square root of each row's information.
    """

    def __init__(self, table: FittedTable, fit: Tensor, parameters: float = 0.0) -> None:
        self.table, self.fit, self.design = table, fit, table.outcome.design
        eta = table.eta(fit)
        self.likelihood = table.outcome.noise_model(eta, parameters)
        gradient, curvature = self.likelihood.derivatives(eta)
        self.weights = curvature.mean(1).clamp(min=TINY).float()
        self.scores = -(gradient @ table.directions).T.float()
        self.root = self.weights.sqrt()
        self.cluster_shares = None if self.design.clusters is None else self._cluster_shares()
        self.root = self.root * self._dispersion(eta).rsqrt()

        # Under their prior, the given functions are taken out not wholly, but by a share of each direction.
        given = self._decorrelated(table.given).double()
        sizes, self.rotation = torch.linalg.eigh(given @ given.T)
        self.sizes = sizes.clamp(min=TINY)
        self.given = (self.rotation.T @ given).float()
        self.given_shares = ((1 - (1 + self.sizes).rsqrt()) / self.sizes).float()
        self.unwhitened_response = fit + self.scores / self.weights
        self.response = self.whiten(self.unwhitened_response)

    def whiten(self, values: Tensor) -> Tensor:
        """(..., N) functions of the rows, as columns of the least-squares problem."""
        return self.less_given(self._decorrelated(values))

    def less_given(self, values: Tensor) -> Tensor:
        """The last step of `whiten`. It may overwrite `values`."""
        flat = values.reshape(-1, values.shape[-1])
        return flat.addmm_(flat @ self.given.T * self.given_shares, self.given, alpha=-1).view(values.shape)

    def with_given(self, effects: Tensor) -> Tensor:
        """(C, N): the whole fit, from the sum of the effects."""
        left = self._decorrelated(self.unwhitened_response - effects)
        coefficients = (left @ self.given.T / (1 + self.sizes)) @ self.rotation.T
        return effects + coefficients.float() @ self.table.given

    def share_of_quadratic(self, effect: Tensor) -> Tensor:
        """What the likelihood loses without `effect` (C, N), over what least squares expects it to lose."""
        effect = self._about_mean(self._centred(effect))
        without, whole = (self.likelihood.loss(self.table.eta(f)) for f in (self.fit - effect, self.fit))
        return (without - whole) / (effect * (self.scores + self.weights * effect / 2)).sum().clamp(min=TINY)

    def _about_mean(self, values: Tensor) -> Tensor:
        return values - values @ self.weights[:, None] / self.weights.sum()

    def _centred(self, values: Tensor) -> Tensor:
        if (strata := self.table.strata) is None:
            return values
        count = self.design.n_strata
        sums, totals = (group_sums(each, strata, count, -1) for each in (values * self.weights, self.weights))
        return values - (sums / totals.clamp(min=TINY))[..., strata]

    def _decorrelated(self, values: Tensor) -> Tensor:
        """A new tensor: weighted, less each stratum's mean and a share of each cluster's."""
        values = self._centred(values)
        if self.cluster_shares is not None:
            sums = self.design.cluster_sums(values * self.weights, -1)
            values = values - (sums * self.cluster_shares)[..., self.design.clusters]
        return values * self.root

    def _cluster_shares(self) -> Tensor:
        """(G,): generalised least squares for a random intercept, whose variance is found by moments."""
        totals, squares = self.design.cluster_sums(self.weights), self.scores.square().sum()
        own_pairs, outputs = self.weights.square().sum(), len(self.scores)
        products = self.design.cluster_sums(self.scores, -1).square().sum() - squares
        between = (products / outputs / (totals.square().sum() - own_pairs).clamp(min=TINY)).clamp(min=0)
        within = (squares / outputs - between * own_pairs).maximum(LEAST_WITHIN * squares / outputs)
        ratio = between * self.weights.sum() / within.clamp(min=TINY)
        return (1 - (1 + ratio * totals).rsqrt()) / totals

    def _dispersion(self, eta: Tensor) -> Tensor:
        """How much more a score varies than the weights say, as with sampling weights or overdispersion."""
        z = self.table.inputs.z
        probes = self._about_mean(z[:: -(-len(z) // PROBES)])
        columns = self._decorrelated(probes)
        expected = columns.square().sum().clamp(min=TINY)
        terms = columns[:, None] * self._decorrelated(self.scores / self.weights)
        sandwich = self.design.cluster_sums(terms, -1).square().sum() / len(self.scores) / expected
        if self.design.clusters is not None:
            return sandwich.clamp(min=LEAST_WITHIN)
        # Rows that are compared with each other, as in a matched set, hide variance from the sandwich.
        information = self.likelihood.working_information(eta, probes.T.double())
        return sandwich.maximum(information.diagonal(dim1=1, dim2=2).sum(1).mean().float() / expected).clamp(
            min=TINY
        )
