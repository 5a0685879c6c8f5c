"""The user's log density, and how it changes when a few columns take other values."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from cpf_torch._utils.devices import callers_default, group_sums
from cpf_torch.errors import InputError

LogDensity: TypeAlias = Callable[[Tensor], Tensor | np.ndarray]

CPU_CELLS, DEVICE_CELLS = 2**16, 2**24  # in one call of the density: what fits a cache, or keeps a GPU busy
PROBES = 8  # rows on which each column is moved, to see which terms it enters


class Density:
    """Calls the function on the device of X. If it gives its terms apart, distant cliques share one call."""

    def __init__(self, function: LogDensity, X: Tensor) -> None:
        self.function, self.X = function, X.contiguous()
        self.batch = max(64, (CPU_CELLS if X.is_cpu else DEVICE_CELLS) // X.shape[1])
        self.terms = self._terms(self.X.clone())  # (N, K)
        self.observed = self.terms.sum(1).cpu().numpy()
        if not (finite := np.isfinite(self.observed)).all():
            raise InputError(f"log_density is not finite at row {finite.argmin() + 1} of X.")
        self.enters = self._terms_entered() if self.terms.shape[1] > 1 else None  # (p, K)

    def total(self, rows: np.ndarray) -> np.ndarray:
        return self._terms(self._on_device(rows).contiguous()).sum(1).cpu().numpy()

    def gains(
        self, members: np.ndarray, rows: np.ndarray, proposals: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """(cliques, rows): the change when a clique's `members` take their `proposals` (p, rows), where `wanted`."""
        if self.enters is None:
            return self._gains_in_turn(members, rows, proposals, wanted)
        return np.where(wanted, self._gains_together(members, rows, proposals, self.enters), 0)

    def _gains_in_turn(
        self, members: np.ndarray, rows: np.ndarray, proposals: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        clique, row = wanted.nonzero()
        sources, columns = self._on_device(rows[row]), self._on_device(members[clique])
        values = self._on_device(proposals[members[clique], row[:, None]])
        found = self.X.new_empty(len(sources))
        for start in range(0, len(sources), self.batch):
            part = slice(start, start + self.batch)
            moved = self.X.index_select(0, sources[part]).scatter_(1, columns[part], values[part])
            found[part] = self._terms(moved)[:, 0]
        gains = np.zeros(wanted.shape)
        gains[clique, row] = found.cpu().numpy() - self.observed[rows[row]]
        return gains

    def _gains_together(
        self, members: np.ndarray, rows: np.ndarray, proposals: np.ndarray, enters: np.ndarray
    ) -> np.ndarray:
        """Cliques that enter no common term are moved at once, and each is credited with its own terms."""
        sources, values = self._on_device(rows), self._on_device(proposals.T)
        X, terms, touched = self.X[sources], self.terms[sources], enters[members].any(1)
        gains, waiting = np.empty((len(members), len(rows))), list(range(len(members)))
        while waiting:
            chosen: list[int] = []
            owner = np.zeros(touched.shape[1], dtype=np.int64)  # of each term, from 1
            for clique in waiting:
                if not owner[touched[clique]].any():
                    chosen.append(clique)
                    owner[touched[clique]] = len(chosen)
            moves = self._on_device(np.isin(np.arange(X.shape[1]), members[chosen]))
            change = self._terms(torch.where(moves, values, X).contiguous()) - terms
            gains[chosen] = group_sums(change.T, self._on_device(owner), len(chosen) + 1)[1:].cpu().numpy()
            waiting = sorted(set(waiting) - set(chosen))
        return gains

    def _terms_entered(self) -> np.ndarray:
        """Found by giving each column another of its values. A term that this misses fails the check of the graph."""
        probes, (low, high) = self.X[:PROBES], self.X.aminmax(dim=0)
        others = torch.where(probes == low, high, low)
        each_column = torch.eye(self.X.shape[1], dtype=torch.bool, device=self.X.device)
        changed = []
        for moves in each_column.split(self.batch // PROBES):
            terms = self._terms(torch.where(moves[:, None], others, probes).flatten(0, 1))
            is_same = torch.isclose(terms.unflatten(0, (len(moves), -1)), self.terms[:PROBES], 1e-9, 1e-12)
            changed.append(~is_same.all(1))
        return torch.cat(changed).cpu().numpy()

    def _terms(self, rows: Tensor) -> Tensor:
        with torch.no_grad(), callers_default():
            values = torch.as_tensor(self.function(rows))
        if values.shape[:1] != (len(rows),) or not values.numel():
            raise InputError(
                f"log_density must give a number, or several terms, for each of {len(rows):,} rows, but it gave "
                f"shape {tuple(values.shape)}."
            )
        return values.reshape(len(rows), -1).to(rows)

    def _on_device(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.X.device)
