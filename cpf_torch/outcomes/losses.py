"""Losses as plain tensor functions.

Each takes a batch of B rows under any leading stack dimensions and returns one mean for each member of the
stack (a scalar without them). None reads a value back from the device. `weights` (..., B), where a loss
takes them, make that mean a weighted one.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from cpf_torch._utils.devices import cumulative_sum
from cpf_torch.errors import InputError
from cpf_torch.outcomes.intervals import LEAST_LOG_RISK, interval_keys, running, split_exactly, take


def squared_error(output: Tensor, y: Tensor, weights: Tensor | None = None) -> Tensor:
    """mean_i (output_i - y_i)^2, for output (..., B, 1) or (..., B) and y (..., B)."""
    return _mean((_one_per_row(output, y) - y.to(output.dtype)).square(), weights)


def cross_entropy(output: Tensor, y: Tensor, weights: Tensor | None = None) -> Tensor:
    """-mean_i log P(class y_i), for class numbers y (..., B).

    `output` holds the log-odds of class 1, (..., B, 1) or (..., B), or one logit a class, (..., B, classes).
    """
    if output.ndim == y.ndim or output.shape[-1] == 1:
        log_odds = _one_per_row(output, y)
        return -_mean(F.logsigmoid(torch.where(y.bool(), log_odds, -log_odds)), weights)
    _check_rows(output.shape[:-1], y)
    return -_mean(output.log_softmax(-1).gather(-1, y.long().unsqueeze(-1)).squeeze(-1), weights)


def cox_loss(
    log_risk: Tensor,
    time: Tensor,
    event: Tensor,
    ties: str = "efron",
    entry: Tensor | None = None,
    strata: Tensor | None = None,
    weights: Tensor | None = None,
) -> Tensor:
    """Cox's negative log partial likelihood per event; zero for a batch without events.

    With eta = `log_risk`, (..., B, 1) or (..., B), the l-th (from 0) of the d events at time t adds

        log(sum_{j: t_j >= t} exp(eta_j) - c l/d sum_{j: event at t} exp(eta_j)) - eta_i,

    where c is 1 for `ties="efron"` and 0 for `ties="breslow"`. Times are only compared, in their own dtype.

    With `entry` times or `strata` codes, the first sum keeps to the rows of i's stratum that entered before t.
    With `weights`, the loss is that of `RiskSets`, per unit of the events' weight. That class sorts one table once
    for many fits, where this sorts each new batch of each member of a stack, and reads nothing back.
    """
    if ties not in ("efron", "breslow"):
        raise InputError(f"ties must be 'efron' or 'breslow', not {ties!r}.")
    log_risk = _one_per_row(log_risk, time)
    dtype, has_design = log_risk.dtype, entry is not None or strata is not None or weights is not None
    entry_key, exit_key = interval_keys(time, entry, strata) if has_design else (None, time)
    # Latest first, so that each risk set is a prefix that ends with the last row of the tie.
    exits, order = (-exit_key).sort(dim=-1, stable=True)
    exits = exits.contiguous()
    tie_end = torch.searchsorted(exits, exits, right=True) - 1

    def sum_over_tie(values: Tensor) -> Tensor:
        return torch.zeros_like(values).scatter_add(-1, tie_end, values).gather(-1, tie_end)

    eta, had_event = log_risk.gather(-1, order), (event != 0).gather(-1, order)
    if entry_key is None:
        died = event_weights = had_event.to(dtype)
        log_totals = eta.logcumsumexp(-1).gather(-1, tie_end)
    else:
        eta = (eta.double() - eta.detach().amax(-1, keepdim=True)).clamp(min=LEAST_LOG_RISK)
        row_weights = torch.ones_like(eta) if weights is None else weights.double().gather(-1, order)
        died, event_weights = (had_event & (row_weights > 0)).double(), had_event * row_weights
        totals = _at_risk(row_weights * eta.exp(), -entry_key.gather(-1, order), exits, tie_end)
        log_totals = torch.where(died > 0, totals, 1).log()

    log_likelihood = log_share = eta - log_totals  # of each row in its own risk set
    if ties == "efron":
        deaths = cumulative_sum(died)
        fraction = died * (deaths.gather(-1, tie_end) - deaths) / sum_over_tie(died).clamp(min=1)  # l/d
        log_likelihood = log_share - torch.log1p(-fraction * sum_over_tie(event_weights * log_share.exp()))
    if weights is None:
        return (-(died * log_likelihood).sum(-1) / died.sum(-1).clamp(min=1)).to(dtype)
    mean_weight = died * sum_over_tie(event_weights) / sum_over_tie(died).clamp(min=1)
    total = (mean_weight * log_likelihood + (event_weights - mean_weight) * eta).sum(-1)
    return (-total / event_weights.sum(-1).clamp(min=1e-300)).to(dtype)


def _at_risk(risk: Tensor, entries: Tensor, exits: Tensor, tie_end: Tensor) -> Tensor:
    """The risk of the rows that are yet to exit, less that of those yet to enter. Both keys are negated."""
    entries, entry_order = entries.sort(dim=-1, stable=True)
    yet_to_enter = torch.searchsorted(entries.contiguous(), exits, right=True)
    parts = split_exactly(risk)
    return (take(running(parts), tie_end + 1) - take(running(take(parts, entry_order)), yet_to_enter)).sum(0)


def deephit_likelihood(
    logits: Tensor, interval: Tensor, event: Tensor, weights: Tensor | None = None
) -> Tensor:
    """DeepHit's mean negative log-likelihood.

    The softmax of `logits` (..., B, causes, intervals) and of one more logit, fixed at 0 for outliving every
    interval, gives p(cause, interval). A row with `event` k >= 1 adds -log p(k, interval). A censored row
    (`event` 0) adds -log(1 - sum_k sum_{s <= interval} p(k, s)): its `interval` is the last one that it
    outlived, or -1 for none.
    """
    _check_rows(logits.shape[:-2], interval)
    causes, intervals = logits.shape[-2:]
    padded = F.pad(logits.flatten(-2), (0, 1))  # (..., B, cells)
    interval, event = interval.long().unsqueeze(-1), event.long().unsqueeze(-1)
    censored = event == 0
    cell = torch.where(censored, causes * intervals, (event - 1) * intervals + interval)
    cell_interval = torch.arange(intervals, device=logits.device).repeat(causes)
    cell_interval = F.pad(cell_interval, (0, 1), value=intervals)
    # P(outlived) = P(last cell) / P(last cell | outlived), which log_softmax gives without cancellation.
    given_outlived = padded.masked_fill(cell_interval <= interval, -torch.inf).log_softmax(-1)[..., -1:]
    return _mean((given_outlived * censored - padded.log_softmax(-1).gather(-1, cell)).squeeze(-1), weights)


def deephit_ranking(logits: Tensor, interval: Tensor, event: Tensor, sigma: float = 0.1) -> Tensor:
    """DeepHit's ranking loss, with the arguments of `deephit_likelihood`.

        1/B^2 sum_{i, j} exp(-(F_k(s_i | x_i) - F_k(s_i | x_j)) / sigma),

    over the rows i with an event, of cause k in interval s_i, and the rows j known to outlive that interval.
    F_k is the cumulative incidence. Time and memory grow as B^2.
    """
    _check_rows(logits.shape[:-2], interval)
    rows, causes, intervals = logits.shape[-3:]
    interval, event = interval.long(), event.long()
    mass = F.pad(logits.flatten(-2), (0, 1)).softmax(-1)[..., :-1].unflatten(-1, (causes, intervals))
    cell = ((event - 1) * intervals + interval).clamp(min=0)
    by_cell = cumulative_sum(mass).flatten(-2)
    incidence = by_cell.gather(-1, cell.unsqueeze(-2).expand(*cell.shape, rows))  # [j, i]
    lead = incidence.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) - incidence
    outlived = interval - (event != 0).long()
    comparable = (outlived.unsqueeze(-1) >= interval.unsqueeze(-2)) & (event != 0).unsqueeze(-2)
    return (torch.exp(-lead * comparable / sigma) * comparable).mean((-2, -1))


def _mean(losses: Tensor, weights: Tensor | None) -> Tensor:
    if weights is None:
        return losses.mean(-1)
    shares = weights / weights.sum(-1, keepdim=True).clamp(min=torch.finfo(weights.dtype).tiny)
    return (shares.to(losses.dtype) * losses).sum(-1)


def _one_per_row(output: Tensor, target: Tensor) -> Tensor:
    if output.ndim > target.ndim:
        output = output.squeeze(-1)
    _check_rows(output.shape, target)
    return output


def _check_rows(rows: torch.Size, target: Tensor) -> None:
    # Broadcasting would otherwise turn a wrong shape into a wrong number.
    if rows != target.shape:
        raise InputError(
            f"The model's output has shape {tuple(rows)} where the targets have {tuple(target.shape)}. "
            "Give one target for each row, and a model with as many outputs as the outcome needs."
        )
