"""The gradient of a stack's loss in its outputs, for each batch of an epoch."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from cpf_torch._utils.devices import cumulative_sum
from cpf_torch.models.neural.deepsurv import DeepSurv
from cpf_torch.models.neural.network import Network
from cpf_torch.models.neural.stacked_layers import by_member, side_by_side
from cpf_torch.outcomes.intervals import LEAST_LOG_RISK

LossGradient = Callable[[Tensor], Tensor]  # both of shape (B, R * outputs), as in `stacked_layers`


def loss_gradients(
    network: Network,
    targets: Sequence[Tensor],
    design: Mapping[str, Tensor],
    sizes: Sequence[int],
    efron: bool,
) -> Iterator[LossGradient]:
    """One for each batch. The encoded targets and the design are (R, rows), in the epoch's order."""
    start = 0
    for size, alike in groupby(sizes):
        count = len(list(alike))
        columns = [
            values[:, start : start + count * size].unflatten(1, (count, size)).transpose(0, 1)
            for values in (*targets, *design.values())
        ]
        start += count * size
        if isinstance(network, DeepSurv) and not design:
            yield from (partial(batch.gradient, efron) for batch in _cox_batches(*columns))
            continue
        for batch in zip(*columns, strict=True):
            own_design = dict(zip(design, batch[len(targets) :], strict=True))
            yield partial(_by_autograd, network, batch[: len(targets)], own_design)


def needs_efron(network: Network, targets: Sequence[Tensor]) -> bool:
    """Whether its loss is Efron's, and some events are tied. Without ties that loss is Breslow's, which is quicker."""
    if not isinstance(network, DeepSurv) or network.hparams["ties"] != "efron":
        return False
    time, event = (target.cpu() for target in targets)
    return len(time[event != 0].unique()) < int(event.count_nonzero())


def _by_autograd(
    network: Network, targets: Sequence[Tensor], design: Mapping[str, Tensor], output: Tensor
) -> Tensor:
    with torch.inference_mode(False), torch.enable_grad():
        each = (
            by_member(output, len(targets[0])).clone(memory_format=torch.contiguous_format).requires_grad_()
        )
        (gradient,) = torch.autograd.grad(network.criterion(each, *targets, **design).sum(), each)
    return side_by_side(gradient)


class CoxBatch(NamedTuple):
    """What the gradient of `cox_loss` needs that no weight changes. Each is (B, R), with the latest time first."""

    order: Tensor
    tie_end: Tensor  # a row's risk set is the prefix that ends here
    from_last: Tensor  # the start of its tie, counted from the last row
    died: Tensor
    shares: Tensor  # of the batch's events
    left_out: Tensor  # Efron's l / d: the share of the risk of a tie's d events that the l-th does not face

    def gradient(self, efron: bool, output: Tensor) -> Tensor:
        """Each row's expected share of the batch's events, less its observed share."""
        eta = output.gather(0, self.order).double()
        risk = (eta - eta.amax(0)).clamp_(min=LEAST_LOG_RISK).exp_()
        at_risk = cumulative_sum(risk, 0).gather(0, self.tie_end)
        if efron:
            at_risk -= self.left_out * _over_tie(risk * self.died, self.tie_end, 0)
        hazard = self.shares / at_risk
        exposure = cumulative_sum(hazard.flip(0), 0).gather(0, self.from_last)
        if efron:
            exposure -= self.died * _over_tie(hazard * self.left_out, self.tie_end, 0)
        return output.scatter(0, self.order, exposure.mul_(risk).sub_(self.shares).to(output.dtype))


def _cox_batches(time: Tensor, event: Tensor) -> Iterator[CoxBatch]:
    """From times (batches, R, B), all sorted at once."""
    exits, order = (-time).contiguous().sort(dim=-1, stable=True)
    tie_end = torch.searchsorted(exits, exits, right=True) - 1
    from_last = time.shape[-1] - 1 - torch.searchsorted(exits, exits)
    died = (event != 0).gather(-1, order).double()
    shares = died / died.sum(-1, keepdim=True).clamp(min=1)
    deaths = cumulative_sum(died)
    left_out = died * (deaths.gather(-1, tie_end) - deaths) / _over_tie(died, tie_end, -1).clamp(min=1)
    return map(
        CoxBatch, *(part.mT.contiguous() for part in (order, tie_end, from_last, died, shares, left_out))
    )


def _over_tie(values: Tensor, tie_end: Tensor, dim: int) -> Tensor:
    return torch.zeros_like(values).scatter_add_(dim, tie_end, values).gather(dim, tie_end)
