"""Covariance-guided proposals: exact knockoffs under a Gaussian copula that has the density's graph.

The closer the copula is to the density, the more proposals pass. It has no bearing on validity.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from cpf_torch.knockoffs.gaussian import knockoff_maps
from cpf_torch.knockoffs.sampler import ADJUST

# Of the distance of the closest knockoff. Where the SDP sacrifices a column, it gives 0.
LEAST_SDP_SHARE = 0.5
MOST_ROWS = 1000  # that the margins are fitted to
WIDTHS = (0.25, 1.0, 4.0, 64.0)  # of the linear part of asinh, in interquartile ranges; the last is a line


@dataclass(frozen=True)
class Proposed:
    """Proposals, and their share of the log probability that any set of them are the real values."""

    values: np.ndarray  # (p, N)
    change: np.ndarray  # (p, N) of the latent normal
    own_terms: np.ndarray  # (p, N) for each column alone
    precision: np.ndarray  # (p, p); a pair adds this times the product of their changes


class CopulaProposal:
    """Columns are held as rows, on the CPU."""

    def __init__(self, columns: np.ndarray, discrete: np.ndarray, linked: np.ndarray, groups: Tensor) -> None:
        self.columns, self.continuous = columns, np.flatnonzero(~discrete)
        self.margins = AsinhMargins(columns[self.continuous])
        self.bins = {j: Bins(columns[j]) for j in np.flatnonzero(discrete).tolist()}
        latent = self._latent(np.random.default_rng(int.from_bytes(b"proposal")))
        self.precision = _graph_precision(latent @ latent.T / latent.shape[1], linked)
        covariance = torch.from_numpy(np.linalg.inv(self.precision))
        shift, colouring = (_maps_for_bins if discrete.all() else knockoff_maps)(covariance, groups)
        self.shift, self.colouring = shift.numpy(), colouring.numpy()

    def _latent(self, rng: np.random.Generator) -> np.ndarray:
        latent = np.empty(self.columns.shape)
        latent[self.continuous] = self.margins.to_normal(self.columns[self.continuous])
        for j, bins in self.bins.items():
            latent[j] = bins.draw_normal(rng)
        return latent

    def draw(self, rng: np.random.Generator) -> Proposed:
        """Swapping values with their proposals leaves the copula's joint law as it is.

        So the odds of a swap are those of the density, divided by those of the copula. `own_terms` and
        `precision` give the log of that divisor's inverse.
        """
        latent = self._latent(rng)
        change = self.shift.T @ latent + self.colouring.T @ rng.standard_normal(latent.shape)
        moved = latent + change
        own_terms = change * (self.precision @ latent + self.precision.diagonal()[:, None] * change / 2)
        values = np.empty(latent.shape)
        values[self.continuous] = self.margins.from_normal(moved[self.continuous])
        before, after = (self.margins.log_slope(table[self.continuous]) for table in (self.columns, values))
        own_terms[self.continuous] += before - after
        for j, bins in self.bins.items():
            # Within its value's bin the latent is a standard normal, so the target has that factor too.
            codes = bins.codes_of(moved[j])
            values[j] = bins.values[codes]
            normal_odds = (latent[j] ** 2 - moved[j] ** 2) / 2
            own_terms[j] += normal_odds + bins.log_share[bins.codes] - bins.log_share[codes]
        return Proposed(values, change, own_terms, self.precision)


class AsinhMargins:
    """For each column, the likeliest of a few of Johnson's maps to a normal: (asinh((x - centre) / width) - a) / b."""

    def __init__(self, columns: np.ndarray) -> None:
        sample = columns[:, :MOST_ROWS]
        shares = [0.02, 0.25, 0.5, 0.75, 0.98]
        least, low, median, high, most = np.quantile(sample, shares, axis=1, keepdims=True)
        spread = np.where(high > low, high - low, sample.std(1, keepdims=True) + 1e-12)
        # Centred at one end, the map is nearly a logarithm.
        choices = [(median, width * spread) for width in WIDTHS]
        choices += [(end, spread / 4) for end in (least, most)]
        likelihoods = []
        for self.centre, self.width in choices:
            bent = np.arcsinh((sample - self.centre) / self.width)
            likelihoods.append(self.log_slope(sample).mean(1) - np.log(bent.std(1) + 1e-300))
        best = np.argmax(likelihoods, axis=0)
        self.centre, self.width = np.array(choices)[best, :, np.arange(len(best))].transpose(1, 0, 2)
        bent = np.arcsinh((columns - self.centre) / self.width)
        self.mean, self.deviation = bent.mean(1, keepdims=True), bent.std(1, keepdims=True)

    def to_normal(self, columns: np.ndarray) -> np.ndarray:
        return (np.arcsinh((columns - self.centre) / self.width) - self.mean) / self.deviation

    def from_normal(self, latent: np.ndarray) -> np.ndarray:
        return self.centre + self.width * np.sinh(self.mean + self.deviation * latent)

    def log_slope(self, columns: np.ndarray) -> np.ndarray:
        """Of asinh((x - centre) / width)."""
        return -np.log((columns - self.centre) ** 2 + self.width**2) / 2


class Bins:
    """A discrete column as the bin that a standard normal falls in."""

    def __init__(self, column: np.ndarray) -> None:
        self.values, self.codes, counts = np.unique(column, return_inverse=True, return_counts=True)
        self.share = counts / len(column)
        self.log_share, self.below = np.log(self.share), self.share.cumsum() - self.share

    def draw_normal(self, rng: np.random.Generator) -> np.ndarray:
        quantile = self.below[self.codes] + self.share[self.codes] * rng.random(len(self.codes))
        return ndtri(quantile.clip(1e-15, 1 - 1e-15))

    def codes_of(self, latent: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.below[1:], ndtr(latent))


def _maps_for_bins(covariance: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
    """The SDP's knockoffs, unless it sacrifices a column to the others.

    They are the least correlated with X. Their fault is that X can be rebuilt from them, which binning prevents.
    """

    def least_distance(shift: Tensor) -> float:
        s = -(covariance @ shift).diagonal() / covariance.diagonal()
        return float(s.masked_fill(groups == ADJUST, torch.inf).min())

    sdp, usual = knockoff_maps(covariance, groups, "sdp"), knockoff_maps(covariance, groups)
    return sdp if least_distance(sdp[0]) > LEAST_SDP_SHARE * least_distance(usual[0]) else usual


def _graph_precision(covariance: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """A precision matrix that is zero off the graph, from each column's regression on its neighbours."""
    precision = np.zeros(covariance.shape)
    for j, row in enumerate(linked):
        near = np.append(np.flatnonzero(row), j)
        precision[j, near] = np.linalg.inv(covariance[near[:, None], near] + 1e-6 * np.eye(len(near)))[-1]
    precision = (precision + precision.T) / 2
    diagonal = np.diag(precision.diagonal())
    while torch.linalg.cholesky_ex(torch.from_numpy(precision - 1e-7 * diagonal)).info:
        precision = 0.97 * precision + 0.03 * diagonal
    return precision
