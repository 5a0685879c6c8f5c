"""Bayes factors and posterior means of candidate terms, under a mixture of normal priors."""

import copy

import torch
from torch import Tensor

from cpf_torch.devices import in_chunks


class Evidence:
    """The quadratic likelihood of M terms of K coefficients each, diagonalised against each prior shape.

    `information` is (outputs, M, K, K), `covariance` (M, K, K) is that of the terms' basis functions,
    `spreads` (S, K) holds the prior shapes, and `variances` (V,) the prior variances of a term's effect.
    """

    def __init__(self, information: Tensor, covariance: Tensor, spreads: Tensor, variances: Tensor) -> None:
        effect_variance = covariance.diagonal(dim1=-2, dim2=-1) @ spreads.square().T  # (M, S)
        # A shape that is flat on an input's few values must not be scaled up into rounding error.
        roots = spreads * effect_variance.clamp(min=0.02).rsqrt()[..., None]  # (M, S, K)
        scaled = information[:, :, None] * roots[..., None] * roots[..., None, :]
        precisions, directions = in_chunks(torch.linalg.eigh, scaled)
        self.shape = precisions.shape  # (outputs, M, S, K)
        self.rotation = (roots[..., None] * directions).mT.flatten(2, 3)  # (outputs, M, S K, K)
        signal_to_noise = precisions.clamp(min=0)[..., None] * variances
        self.posterior_variance = variances / (1 + signal_to_noise)  # (outputs, M, S, K, V)
        self.complexity = signal_to_noise.log1p().sum((0, 3))  # (M, S, V)
        self.parameters = (signal_to_noise / (1 + signal_to_noise)).sum((0, 3))

    @property
    def width(self) -> int:
        """The number of coefficients for each output."""
        return self.shape[1] * self.shape[3]

    def of(self, terms: Tensor) -> "Evidence":
        """The same, for some of the terms."""
        part = copy.copy(self)
        part.rotation, part.posterior_variance = self.rotation[:, terms], self.posterior_variance[:, terms]
        part.complexity, part.parameters = self.complexity[terms], self.parameters[terms]
        part.shape = part.posterior_variance.shape[:-1]
        return part

    def rotate(self, score: Tensor) -> Tensor:
        """(outputs, M K) scores to (outputs, M, S, K, 1) in the diagonal coordinates."""
        outputs, terms, _, size = self.shape
        return (self.rotation * score.view(outputs, terms, 1, size)).sum(-1).view(*self.shape, 1)

    def log_bayes_factors(self, rotated: Tensor) -> Tensor:
        """(M, S, V), against no effect."""
        return ((rotated.square() * self.posterior_variance).sum((0, 3)) - self.complexity) / 2

    def posterior_mean(self, rotated: Tensor, probability: Tensor) -> Tensor:
        """(outputs, M K) coefficients, averaged with the weights `probability` (M, S, V)."""
        mean = (self.posterior_variance * probability[:, :, None]).sum(-1, keepdim=True) * rotated
        return (self.rotation * mean.flatten(2, 3)).sum(2).flatten(1)
