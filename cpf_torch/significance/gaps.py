"""How a test allows for the gaps of other columns.

Where a column that matters is missing, every input that is correlated with it borrows part of its effect, and no
imputation is sure to take all of that back. A test either leaves those rows out, or keeps them and discounts its
evidence by what it may have borrowed. It does whichever costs less power.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cpf_torch.significance.full_fit import CLEAR, FullFit
from cpf_torch.significance.inputs import Inputs
from cpf_torch.significance.tails import allowing_for_bias

WORTH_NO_ROWS = 0.3  # standard errors borrowed. They would only turn a level of 5% into 6%
BORDERLINE_Z = 4.0  # of an effect that is just significant: a fainter one is lost either way
CLEAR_CORRELATION = 2.0  # standard errors
MOST_POLLED = 200  # inputs, to see whether most are correlated with a column
MOST_MISSING = 0.75  # of the rows. The error rates held at 70%, and the knockoffs' failed at 80%
VERY_CLOSE = 0.7  # the correlation at which the fit may have credited one input's effect to the other


class RowsUsed(NamedTuple):
    used: int
    known: int  # the rows that it would have without its lenders
    lenders: list[int]  # columns of X


@dataclass(frozen=True, eq=False)
class Allowance:
    """For each of H hypotheses."""

    known: Tensor  # (H, N): the rows in which a tested input has a value
    lenders: Tensor  # (H, p): the columns of X whose gaps are left out
    rows: Tensor  # (H, N): the rows that have a value in all of those
    borrowed: Tensor  # (H,): the standard errors that the gaps of the other columns may add there

    def discounted(self, p_values: Tensor) -> Tensor:
        return p_values.where(self.borrowed == 0, allowing_for_bias(p_values, self.borrowed.to(p_values)))

    def rows_used(self) -> RowsUsed:
        """Of the first hypothesis."""
        known, lenders = self.known[0], self.lenders[0].nonzero()[:, 0].tolist()
        return RowsUsed(int((known & self.rows[0]).sum()), int(known.sum()), lenders)


class Gaps:
    def __init__(self, inputs: Inputs, fit: FullFit) -> None:
        assert inputs.gaps is not None
        self.inputs, self.gaps = inputs, inputs.gaps
        self.shares = inputs.gaps.float().mean(1)[inputs.source]  # (d,): of the rows that each input misses
        self.z = _effects(inputs, fit, self.shares)
        # Only an input with an effect can lend one, or an input that is very close to such an input.
        closeness = (inputs.lines[self.z > 0] @ inputs.lines.T).abs_() / inputs.lines.shape[1]
        may_lend = (self.z > 0) | (closeness > VERY_CLOSE).any(0)
        self.incomplete = ((self.shares > 0) & may_lend).nonzero()[:, 0]
        self.lines = inputs.lines[self.incomplete]
        polled = torch.arange(0, len(inputs), math.ceil(len(inputs) / MOST_POLLED), device=self.z.device)
        correlation, error = self._correlations(polled)
        self.has_crowd = (correlation > error).float().mean(0) > 0.5  # a third of them do so by chance

    def allowance(self, tested: Tensor, allies: Tensor | None = None) -> Allowance:
        """For the tests of the inputs `tested` (H, k), in sets of `allies` (H, l) whose gaps do no harm."""
        at_stake = self._at_stake(tested)
        at_stake.scatter_(1, self.inputs.source[tested if allies is None else allies], 0)
        columns = at_stake.any(0).nonzero()[:, 0]
        gaps = self.gaps[columns].float()

        def borrowed_in(rows: Tensor) -> tuple[Tensor, Tensor]:
            """(H, columns) standard errors, and the share of `rows` that each column misses."""
            count = rows.sum(1, keepdim=True).clamp(min=1)
            shares = rows.float() @ gaps.T / count
            return at_stake[:, columns] * (count / self.inputs.rows).sqrt() * shares, shares

        known = ~self.gaps[self.inputs.source[tested]].all(1)
        borrowed, shares = borrowed_in(known)
        lost_with_the_rows = self._own_z(tested).clamp(min=BORDERLINE_Z) * (1 - (1 - shares).sqrt())
        lenders = torch.zeros_like(at_stake, dtype=torch.bool)
        lenders[:, columns] = borrowed > lost_with_the_rows.clamp(min=WORTH_NO_ROWS)
        rows = lenders[:, columns].float() @ gaps == 0
        # The signs of the others are not known, so they add as noise does.
        return Allowance(known, lenders, rows, borrowed_in(known & rows)[0].norm(dim=1))

    def too_sparse(self) -> list[int]:
        """The columns of X that have a clear effect, and too few values to show all their stand-ins."""
        return self.inputs.source[(self.z > 0) & (self.shares > MOST_MISSING)].unique().tolist()

    def _own_z(self, tested: Tensor) -> Tensor:
        return self.z[tested].norm(dim=1, keepdim=True)

    def _at_stake(self, tested: Tensor) -> Tensor:
        """(H, p): the standard errors that each test would borrow, if a column of X were missing in every row."""
        correlation, error = self._correlations(tested)
        # Where most columns are correlated with one, a small estimate is more likely chance than a true zero.
        is_real = (correlation > CLEAR_CORRELATION * error) | self.has_crowd
        at_most = ((correlation + error) * is_real).amax(1)  # (H, incomplete). Too little would mislead
        z = self.z[self.incomplete].maximum(self._own_z(tested) * (correlation.amax(1) > VERY_CLOSE))
        by_column = z.new_zeros(len(tested), len(self.gaps))
        return by_column.index_add_(1, self.inputs.source[self.incomplete], z * at_most)

    def _correlations(self, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """(..., incomplete): the size of each correlation, and its sandwich standard error."""
        own, rows = self.inputs.lines[chosen], self.lines.shape[1]
        return (own @ self.lines.T).abs_() / rows, (own.square() @ self.lines.square().T).sqrt_() / rows


def _effects(inputs: Inputs, fit: FullFit, shares_missing: Tensor) -> Tensor:
    """(d,): the standard errors that each input's clear effect would have with no gaps.

    They are measured where it is known: a filled value only repeats other columns. The row that counts most is left
    out too, since a level with one row has no effect that could recur in the gaps.
    """
    assert inputs.gaps is not None
    squares = inputs.z.new_zeros(len(inputs))
    for term, factors, strength in zip(fit.terms, fit.holds.tolist(), fit.strength.tolist(), strict=True):
        for factor in (factor for factor in factors if factor >= 0):
            weights = (~inputs.gaps[inputs.source[factor : factor + 1]]).to(term)  # (1, N)
            weights.scatter_(1, (term.square().sum(0) * weights).argmax(1, keepdim=True), 0)
            centred = term - (term * weights).sum(1, keepdim=True) / weights.sum().clamp(min=1)
            squares[factor] += strength * (centred.square() * weights).sum() / term.square().sum()
    return (squares * (squares > CLEAR) / (1 - shares_missing).clamp(min=1 / inputs.rows)).sqrt()
