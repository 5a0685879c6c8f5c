"""Fresh draws of one feature given all the others, by the sequential sampler's conditionals."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from cpf_torch.knockoffs.ridge import GrowingRidge
from cpf_torch.knockoffs.sequential import FittedSequential, Group, Regression

Donors = dict[int, np.ndarray]  # for each column that is drawn, the row whose value each row takes


class Resampler(FittedSequential):
    """Unlike a knockoff, a draw is made given the other columns alone."""

    def conditionals(self, rng: np.random.Generator) -> Iterator[tuple[list[int], Callable[[], Donors]]]:
        """The columns of each group that the others do not determine, and a function that draws them."""
        width = len(self.columns)
        ridge, no_knockoffs = GrowingRidge(self.columns, width, self.penalty), np.full(width, -1)
        for group in self.to_draw:
            columns = [column for unit in group.units for column in unit.columns]
            yield columns, partial(self._donors, group, self._regress(group, ridge, no_knockoffs, rng), rng)

    def _donors(self, group: Group, regression: Regression, rng: np.random.Generator) -> Donors:
        drawn = zip(group.units, self._draw_group(group, regression, rng), strict=True)
        return {column: donors for unit, donors in drawn for column in unit.columns}
