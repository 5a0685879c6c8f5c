"""Follow-up intervals as integer keys, and sums over them, in time N log N."""

import torch
from torch import Tensor

from cpf_torch._utils.devices import cumulative_sum

# Differences of running sums resolve one part in 1e32 of the total (see `split_exactly`). A risk is held
# at or above exp(-55) = 1e-24 of the largest, which leaves the smallest risk set eight digits.
LEAST_LOG_RISK = -55.0


def interval_keys(time: Tensor, entry: Tensor | None, strata: Tensor | None) -> tuple[Tensor, Tensor]:
    """An entry key and an exit key for each row, along the last dimension.

    Row j is at risk when row i exits if entry_key[j] < exit_key[i] <= exit_key[j]. The keys of one stratum
    lie wholly below those of the next, so no row is at risk in another stratum.
    """
    ordered = time.sort(-1).values.contiguous()
    offset = 0 if strata is None else strata.long() * (time.shape[-1] + 1)
    exit_rank = torch.searchsorted(ordered, time.contiguous(), right=True)
    entry_rank = torch.zeros_like(exit_rank)
    if entry is not None:
        entry_rank = torch.searchsorted(ordered, entry.to(time.dtype).contiguous(), right=True)
    return entry_rank + offset, exit_rank + offset


def take(values: Tensor, places: Tensor) -> Tensor:
    """`values[..., places]`, at nearly three times its speed on a CPU."""
    return values.gather(-1, places.expand(*values.shape[:-1], -1))


def running(values: Tensor) -> Tensor:
    """Sums of the first 0, 1, ..., N entries of the last dimension."""
    return torch.nn.functional.pad(cumulative_sum(values), (1, 0))


def split_exactly(values: Tensor) -> Tensor:
    """(..., N) to (2, ..., N): a coarse part, whose sums have no rounding error, and the remainder.

    A small risk set is the difference of two large running sums, and would be lost in their rounding.
    Taking the difference for each part doubles the digits that are kept.
    """
    bound = 2 * values.detach().abs().sum(-1, keepdim=True)
    coarse = (values.detach() + bound) - bound
    return torch.stack([coarse, values - coarse])


def range_sums(values: Tensor, starts: Tensor, stops: Tensor) -> Tensor:
    """The sum of values[..., start:stop] for each start and stop."""
    sums = running(split_exactly(values))
    return (take(sums, stops) - take(sums, starts)).sum(0)
