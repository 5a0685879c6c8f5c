"""Rows in clusters, and the rotation that parts each cluster's mean from its contrasts."""

import numpy as np
from scipy import fft, sparse


class GroupedRows:
    """The rows of each cluster, in the order of `time` or else of the table. `codes` count from 0."""

    def __init__(self, codes: np.ndarray, time: np.ndarray | None = None) -> None:
        self.codes, self.sizes = codes, np.bincount(codes)
        rows = np.arange(len(codes))
        self.order = np.lexsort((rows if time is None else time, codes))
        self.starts = np.cumsum(self.sizes) - self.sizes  # places in `order`
        self.first = self.order[self.starts]  # (G,) each cluster's first row
        self.later = np.setdiff1d(rows, self.first)
        self._membership = sparse.csr_array((np.ones(len(codes)), (codes, rows)))

    def __len__(self) -> int:
        return len(self.sizes)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(N, ...) to (G, ...)."""
        return self._membership @ values

    def means(self, values: np.ndarray) -> np.ndarray:
        """(N, ...) to (G, ...)."""
        return (self.sums(values).T / self.sizes).T

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """Each value less the mean of its cluster."""
        return values - self.means(values)[self.codes]

    def within_variance(self, values: np.ndarray) -> np.ndarray:
        """The pooled variance within clusters, for each column."""
        return np.square(self.deviations(values)).sum(0) / max(len(self.later), 1)

    def extreme(self, pick: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Each cluster's least or greatest value, as `pick` is np.fmin or np.fmax. NaN is passed over."""
        return pick.reduceat(values[self.order], self.starts)

    def are_constant(self, values: np.ndarray) -> np.ndarray:
        """For each column, whether no cluster has two different values. NaN is passed over."""
        return np.asarray(~(self.extreme(np.fmin, values) < self.extreme(np.fmax, values)).any(0))

    def frequencies(self) -> np.ndarray:
        """Of each contrast, between 0 and 1: k / n for the one with k half waves over a cluster's n rows."""
        position = np.empty(len(self.codes))
        position[self.order] = np.arange(len(self.codes)) - np.repeat(self.starts, self.sizes)
        return (position / self.sizes[self.codes])[self.later]

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(N, q) to the means (G, q) and the orthonormal contrasts (N - G, q).

        The contrasts are cosines along each cluster's rows. They are uncorrelated if the rows are
        exchangeable, and nearly so if neighbouring rows are more alike, as successive visits are.
        """
        rotated = self._rotate(values, forward=True)
        return rotated[self.first] / np.sqrt(self.sizes)[:, None], rotated[self.later]

    def join(self, means: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
        """The inverse of `split`."""
        rotated = np.empty((len(self.codes), means.shape[1]))
        rotated[self.first], rotated[self.later] = means * np.sqrt(self.sizes)[:, None], contrasts
        return self._rotate(rotated, forward=False)

    def _rotate(self, values: np.ndarray, *, forward: bool) -> np.ndarray:
        rotated, transform = np.empty_like(values), fft.dct if forward else fft.idct
        for size in np.unique(self.sizes):
            rows = self.order[self.starts[self.sizes == size, None] + np.arange(size)]  # (clusters, size)
            rotated[rows] = transform(values[rows], axis=1, norm="ortho")
        return rotated
