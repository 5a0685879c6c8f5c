"""The scale that a row's columns share, as in a multivariate t or a table with some noisy samples.

The model is a copula of a normal scale mixture: a monotone function of column j is s^b_j times a normal, where
s is the row's scale and b_j the column's power. Normal scores would squeeze the extreme rows, and knockoffs drawn
on them are too tame there, so that null originals win wherever those rows drive the outcome.

The scale is a latent variable. Knockoffs that are valid given one draw from its posterior are valid outright
(Gimenez, Ghorbani and Zou 2019). A point estimate would vary too little from row to row.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

POWERS = np.linspace(0, 2, 9)  # above 1 for the columns that carry a scale which others dilute
LEAST_COLUMNS = 5  # with fewer, the neighbours' squares already describe a row's spread
MOST_COLUMNS, MOST_ROWS = 400, 2000  # that the model is fitted to: a log scale is then known to about 0.04
ROWS_PER_COLUMN = 4  # in a block of columns that is whitened by its sample covariance
CLEAR = 4.0  # standard errors by which the rows' sizes must vary more than by chance
LEAST_SPREAD = 0.08  # the standard deviation of the log scale below which it is not worth modelling
ROUNDS, EM_STEPS, PRIOR_POINTS = 8, 40, 100
GRID = np.linspace(-6, 6, 1201)  # of normal scores


@dataclass(frozen=True)
class RowScale:
    scale: np.ndarray  # (N,) a posterior draw, with geometric mean 1
    scores: np.ndarray  # (columns, N) on which each column is a power of the scale times a normal


def find_row_scale(columns: np.ndarray, *, copula: bool = True) -> RowScale | None:
    """The scale that the rows of `columns` (width, N) share, or None if there is none.

    With `copula`, they are normal scores, and their margins are estimated too. Without it, they are centred
    values, and are only centred anew. The fit alternates between the scales, given the margins and the
    covariance, and those given the scales.
    """
    width, N = columns.shape
    if width < LEAST_COLUMNS or N < ROWS_PER_COLUMN * LEAST_COLUMNS:
        return None
    rng = np.random.default_rng(int.from_bytes(b"row scale"))  # unrelated to any seed that simulated X
    uniform = rng.random((N,))
    some_rows, some_columns = slice(0, N, -(-N // MOST_ROWS)), slice(0, width, -(-width // MOST_COLUMNS))
    sample = columns[some_columns, some_rows]
    model = _SizeModel(sample, np.ones(sample.shape[1]), rng)
    if not model.is_clear:
        return None
    rescore = _mixture_scores if copula else _recentred
    scale = model.draw_scale(sample, uniform[some_rows])
    for _ in range(ROUNDS):
        scores = rescore(sample, scale, slice(None))
        model = _SizeModel(scores, scale, rng)
        scale = model.draw_scale(scores, uniform[some_rows])
    scores = rescore(columns, scale, some_rows)
    scale = model.draw_scale(scores[some_columns], uniform)
    return RowScale(scale / np.exp(np.log(scale).mean()), scores)


def likeliest_power(sizes: np.ndarray, scale_powers: np.ndarray) -> np.ndarray:
    """The row of `scale_powers` to which the absolute residuals `sizes` are most nearly proportional.

    The rows must have geometric mean 1. Laplace's likelihood is then highest where this sum is least.
    """
    return scale_powers[(sizes / scale_powers).sum(1).argmin()]


class _SizeModel:
    """A row's log size, the log mean absolute value of its whitened scores, is its log scale plus normal error."""

    def __init__(self, scores: np.ndarray, scale: np.ndarray, rng: np.random.Generator) -> None:
        N = len(scale)
        self.whitener = block_diag(*map(np.linalg.inv, _block_factors(scores / scale)))
        typical = np.abs(self.whitener @ scores / scale).mean(1)
        informative = typical > 0.1 * typical.max()  # a duplicate column leaves no residual
        self.whitener = self.whitener[informative] / typical[informative, None]
        sizes = np.abs(self.whitener @ scores)
        log_size = _log_mean(sizes)
        # Shuffling each column on its own leaves no shared scale, and so shows the error alone.
        self.error_variance = max(_log_mean(rng.permuted(sizes / scale, axis=1)).var(), 1e-4)
        scale_variance = log_size.var() - self.error_variance
        by_chance = self.error_variance * (4 / N) ** 0.5  # the standard error of that difference
        needed = max(CLEAR * by_chance, LEAST_SPREAD**2)
        self.is_clear = len(sizes) >= LEAST_COLUMNS and scale_variance > needed
        self.centre = log_size.mean()
        self.log_scales = np.linspace(log_size.min(), log_size.max(), PRIOR_POINTS)
        self.prior = _mixing_distribution(self._likelihood(log_size))

    def _likelihood(self, log_size: np.ndarray) -> np.ndarray:
        """(rows, PRIOR_POINTS)."""
        return np.exp(-np.square(log_size[:, None] - self.log_scales) / (2 * self.error_variance)) + 1e-100

    def draw_scale(self, scores: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Each row's posterior quantile at `uniform`."""
        log_size = _log_mean(np.abs(self.whitener @ scores))
        within_grid = log_size.clip(self.log_scales[0], self.log_scales[-1])
        cumulative = (self._likelihood(within_grid) * self.prior).cumsum(1)
        drawn = self.log_scales[(cumulative < uniform[:, None] * cumulative[:, -1:]).sum(1)]
        return np.exp(drawn + (log_size - within_grid) - self.centre)


def _mixing_distribution(likelihood: np.ndarray) -> np.ndarray:
    """The prior weights of highest likelihood (Kiefer and Wolfowitz), by EM. Stopping early keeps them smooth."""
    prior = np.full(likelihood.shape[1], 1 / likelihood.shape[1])
    for _ in range(EM_STEPS):
        prior *= (1 / (likelihood @ prior)) @ likelihood / len(likelihood)
    return prior


def _log_mean(sizes: np.ndarray) -> np.ndarray:
    return np.log(sizes.mean(0) + 0.01)  # a row at the centre of every column must not get all the weight


def _block_factors(scores: np.ndarray) -> list[np.ndarray]:
    """The Cholesky factors of the covariance of consecutive blocks of columns."""
    width, N = scores.shape
    factors = []
    for block in np.array_split(scores, -(-width * ROWS_PER_COLUMN // N)):
        covariance = block @ block.T / N
        factors.append(np.linalg.cholesky(covariance + 1e-4 * np.diag(covariance.diagonal() + 1e-12)))
    return factors


def _recentred(columns: np.ndarray, scale: np.ndarray, rows: slice) -> np.ndarray:
    """Each column less its weighted mean over `rows`, whose scales are `scale`."""
    return columns - np.average(columns[:, rows], axis=1, weights=scale**-2)[:, None]


def _mixture_scores(normal_scores: np.ndarray, scale: np.ndarray, rows: slice) -> np.ndarray:
    """Each column on the scale mixture that suits it in `rows`, whose scales are `scale`."""
    quantiles = _mixture_quantiles(scale)
    places = _margin_powers(normal_scores[:, rows], quantiles, scale)
    return np.stack([np.interp(z, GRID, quantiles[k]) for z, k in zip(normal_scores, places, strict=True)])


def _mixture_quantiles(scale: np.ndarray) -> np.ndarray:
    """(powers, GRID): the value of scale^power times a normal that has each normal score."""
    counts, edges = np.histogram(np.log(scale), 64)
    log_scales, shares = (edges[1:] + edges[:-1]) / 2, counts / len(scale)
    quantiles = []
    for power in POWERS:
        scales = np.exp(power * log_scales)
        values = np.geomspace(0.01 * scales.min(), 7 * scales.max(), 200)
        normal_scores = -ndtri(ndtr(-values[:, None] / scales) @ shares)
        quantiles.append(np.sign(GRID) * np.interp(np.abs(GRID), np.r_[0, normal_scores], np.r_[0, values]))
    return np.stack(quantiles)


def _margin_powers(normal_scores: np.ndarray, quantiles: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Each column's place in POWERS: its own, one that all share, or 0, whichever has the best BIC.

    Unequal margins bend a tight linear relation between columns, so they must earn their place.
    """
    cells = np.rint((normal_scores.clip(GRID[0], GRID[-1]) - GRID[0]) / (GRID[1] - GRID[0])).astype(int)
    log_scale = np.log(scale) - np.log(scale).mean()
    trends = []
    for power, values in zip(POWERS, np.abs(quantiles), strict=True):
        sizes, weights = values[cells], scale**-power
        trends.append(sizes @ (weights * log_scale) / (sizes @ weights))
    own = np.abs(trends).argmin(0)  # at which |value| / scale^power is least related to the scale
    log_slopes = np.log(np.gradient(quantiles, axis=1))

    def deviance(places: np.ndarray) -> float:
        """Of the copula, up to a constant: a log determinant, less the Jacobian of the margins."""
        factors = _block_factors(quantiles[places[:, None], cells] / scale)
        log_determinant = 2 * sum(np.log(factor.diagonal()).sum() for factor in factors)
        return len(scale) * log_determinant - 2 * log_slopes[places[:, None], cells].sum()

    choices = [np.zeros_like(own), np.full_like(own, np.median(own)), own]
    parameters = np.array([0, 1, len(own)])
    return choices[np.argmin([deviance(places) for places in choices] + parameters * np.log(len(scale)))]
