"""Rows with a known density, for the Metropolis sampler."""

import numpy as np
import torch
from torch import Tensor

FREEDOM, CORRELATION = 5, 0.6  # of the Markov chain
COUPLING = 0.25  # of the Ising grid


def chain_rows(N: int, p: int, rng: np.random.Generator) -> np.ndarray:
    """An autoregression with t innovations, and unit variances."""
    X = rng.standard_t(FREEDOM, (N, p)) * (1 - 2 / FREEDOM) ** 0.5
    for j in range(1, p):
        X[:, j] = CORRELATION * X[:, j - 1] + (1 - CORRELATION**2) ** 0.5 * X[:, j]
    return X


def chain_log_density(X: Tensor) -> Tensor:
    innovations = torch.add(X[:, 1:], X[:, :-1], alpha=-CORRELATION)
    later = innovations.square_().div_((FREEDOM - 2) * (1 - CORRELATION**2)).add_(1).log_().sum(1)
    return -(FREEDOM + 1) / 2 * (torch.log1p(X[:, 0] ** 2 / (FREEDOM - 2)) + later)


def chain_terms(X: Tensor) -> Tensor:
    """The same log density, before its terms are added up."""
    innovations = (X[:, 1:] - CORRELATION * X[:, :-1]) / (1 - CORRELATION**2) ** 0.5
    return -(FREEDOM + 1) / 2 * torch.log1p(torch.cat([X[:, :1], innovations], 1) ** 2 / (FREEDOM - 2))


def chain_graph(p: int) -> np.ndarray:
    return np.eye(p, k=1) + np.eye(p, k=-1)


def grid_graph(side: int) -> np.ndarray:
    return np.kron(chain_graph(side), np.eye(side)) + np.kron(np.eye(side), chain_graph(side))


def ising_rows(N: int, side: int, rng: np.random.Generator) -> np.ndarray:
    """Spins of -1 and 1, after 60 Gibbs sweeps over the two colours of a chessboard."""
    spins, graph = rng.choice([-1.0, 1.0], (N, side * side)), grid_graph(side)
    is_black = np.add.outer(np.arange(side), np.arange(side)).ravel() % 2 == 0
    for colour in [is_black, ~is_black] * 60:
        log_odds = 2 * COUPLING * spins @ graph[:, colour]
        spins[:, colour] = np.where(rng.logistic(size=log_odds.shape) < log_odds, 1, -1)
    return spins


def ising_log_density(X: Tensor) -> Tensor:
    side = round(X.shape[1] ** 0.5)
    grid = X.reshape(len(X), side, side)
    return COUPLING * (
        (grid[:, 1:] * grid[:, :-1]).sum((1, 2)) + (grid[:, :, 1:] * grid[:, :, :-1]).sum((1, 2))
    )
