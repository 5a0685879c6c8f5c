"""Bayes factors and posterior means of candidate terms, under a mixture of normal priors."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from cpf_torch._utils.devices import in_chunks

Array = TypeVar("Array", Tensor, np.ndarray)
# A shape that is flat on an input's few values must not be scaled up into rounding error.
LEAST_EFFECT_VARIANCE = 0.02


class Evidence:
    """The quadratic likelihood of M terms of K coefficients each, diagonalised against each prior shape.

    `information` is (outputs, M, K, K), `covariance` (M, K, K) is that of the terms' basis functions,
    `spreads` (S, K) holds the prior shapes, and `variances` (V,) the prior variances of a term's effect.
    `complexity` is the log determinant in the Bayes factor (the Occam factor), and `parameters` the
    effective degrees of freedom.
    """

    rotation: Any  # these are tensors, or arrays after `in_numpy`
    posterior_variance: Any
    complexity: Any
    parameters: Any

    def __init__(self, information: Tensor, covariance: Tensor, spreads: Tensor, variances: Tensor) -> None:
        effect_variance = covariance.diagonal(dim1=-2, dim2=-1) @ spreads.square().T  # (M, S)
        roots = spreads * effect_variance.clamp(min=LEAST_EFFECT_VARIANCE).rsqrt()[..., None]  # (M, S, K)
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

    def in_numpy(self) -> "Evidence":
        """The same, with methods that take and give NumPy arrays."""
        return self._mapped(Tensor.numpy, Tensor.numpy)

    def of(self, terms: Array) -> "Evidence":
        """The same, for some of the terms."""
        return self._mapped(lambda values: values[:, terms], lambda values: values[terms])

    def _mapped(self, by_output: Callable[[Any], Any], by_term: Callable[[Any], Any]) -> "Evidence":
        other = object.__new__(Evidence)
        other.rotation = by_output(self.rotation)
        other.posterior_variance = by_output(self.posterior_variance)
        other.complexity, other.parameters = by_term(self.complexity), by_term(self.parameters)
        other.shape = other.posterior_variance.shape[:-1]
        return other

    def rotate(self, score: Array) -> Array:
        """(outputs, M K) scores to (outputs, M, S, K, 1) in the diagonal coordinates."""
        outputs, terms, _, size = self.shape
        return (self.rotation @ score.reshape(outputs, terms, size, 1)).reshape(*self.shape, 1)

    def log_bayes_factors(self, rotated: Array) -> Array:
        """(M, S, V), against no effect."""
        fit = (rotated * rotated).swapaxes(-1, -2) @ self.posterior_variance
        return (fit.sum(0)[:, :, 0] - self.complexity) / 2

    def posterior_mean(self, rotated: Array, probability: Array) -> Array:
        """(outputs, M K) coefficients, averaged with the weights `probability` (M, S, V)."""
        outputs, terms, shapes, size = self.shape
        variance = self.posterior_variance @ _like(probability, rotated)[..., None]
        mean = (variance * rotated).reshape(outputs, terms, 1, shapes * size)
        return (mean @ self.rotation).reshape(outputs, terms * size)


def _like(values: Array, other: Array) -> Array:
    """torch, unlike NumPy, multiplies only matrices of one dtype."""
    return values.to(other.dtype) if isinstance(values, Tensor) else values
