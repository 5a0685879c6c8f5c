"""The partial likelihood of Cox and of Fine and Gray, in time linear in the number of rows."""

import torch
from torch import Tensor

from cpf_torch._utils.devices import cumulative_sum, gram, group_sums
from cpf_torch.outcomes.censoring import observation_curve
from cpf_torch.outcomes.intervals import (
    LEAST_LOG_RISK,
    interval_keys,
    range_sums,
    running,
    split_exactly,
    take,
)

LEAST_PLAIN_LOG_RISK = -300.0  # keeps 1 / D^2 inside float64
POOLS, LEAST_POOLS = 32, 8  # runs of events. A risk set changes little over a 32nd of them
CACHED_CELLS = 2**16  # float64 sums over so many cells stay in a CPU's cache


def _sums_from(values: Tensor, starts: Tensor, stops: Tensor | None) -> Tensor:
    """The sums of values[..., start:stop]. Without `stops`, each runs to the end and needs no difference."""
    if stops is not None:
        return range_sums(values, starts, stops)
    return take(running(values.flip(-1)), values.shape[-1] - starts)


class RiskSets:
    """The rows at risk at each event, sorted once.

    With weights w and r = w exp(eta), event i has the denominator

        D_i = sum_{entry_j < t_i <= t_j} r_j - f_i sum_{events j at t_i} r_j
              + sum_{competing j, t_j < t_i} r_j G(t_i-) / G(t_j-),

    where each sum keeps to i's stratum, f_i is Efron's fraction (zero for Breslow's rule), and G is
    `observation_curve`. The loss is sum_i (v_i log D_i - w_i eta_i), where v_i is the mean weight of the events
    at t_i, as in R's `survival`. `counted` restricts the loss to some of the events.
    """

    def __init__(
        self,
        time: Tensor,
        event: Tensor,
        competing: Tensor | None = None,
        *,
        efron: bool = True,
        entry: Tensor | None = None,
        strata: Tensor | None = None,
        weights: Tensor | None = None,
        counted: Tensor | None = None,
    ) -> None:
        entry_key, exit_key = interval_keys(time, entry, strata)
        # Latest first, so that a risk set is a prefix and small sums are not differences of large ones.
        self.order = exit_key.argsort(descending=True, stable=True)
        self.restore = self.order.argsort()
        self.ordered_times = time.sort().values
        entry_key, exit_key, event = entry_key[self.order], exit_key[self.order], event.bool()[self.order]
        self.weights = None if weights is None else weights.double()[self.order]
        self.event = event if counted is None else event & counted[self.order]
        if self.weights is not None:
            self.event = self.event & (self.weights > 0)
        self.event_rows = self.event.nonzero()[:, 0]
        self.all_events = len(self.event_rows) if counted is None else int(event.sum())
        self.event_key = exit_key[self.event_rows]
        self.at_risk = torch.searchsorted(-exit_key, -self.event_key, right=True)  # (E,) prefix lengths
        self.events_after = self._events_above(exit_key)  # (N,) events strictly later
        self._find_ties(efron)

        # With entry times or strata, the rows that have yet to enter are taken off each prefix.
        self.has_entries = entry is not None or strata is not None
        self.events_after_entry = self.stratum_end = None
        span = len(time) + 1  # of one stratum's keys
        if self.has_entries:
            entries, order = entry_key.sort(descending=True, stable=True)
            self.entry_order = None if entry is None else order  # a stratum's rows are together already
            self.not_entered = torch.searchsorted(-entries, -self.event_key, right=True)
            self.events_after_entry = self._events_above(entry_key)
            self.stratum_end = torch.searchsorted(-exit_key, -(self.event_key // span * span))
            self.events_above_stratum = self._events_above(exit_key // span * span + span)

        self.competing_weight: Tensor | None = None
        if competing is not None:
            competing = competing[self.order]
            has_design = self.has_entries or weights is not None
            censored = ~(event | competing)
            observed = observation_curve(entry_key, exit_key, censored, self.weights, events_first=has_design)
            self.competing_weight, self.event_observed = competing / observed, observed[self.event_rows]

    def _events_above(self, keys: Tensor) -> Tensor:
        return torch.searchsorted(-self.event_key, -keys)

    def _find_ties(self, efron: bool) -> None:
        self.tie = self.events_after[self.event_rows]  # the place of the first event of each tie
        self.tie_size = self._tie_sums(torch.ones_like(self.tie, dtype=torch.float64))
        place = torch.arange(len(self.tie), device=self.tie.device) - self.tie
        self.efron_fraction = place / self.tie_size if efron and place.any() else None
        self.observed_events = self.event.double() if self.weights is None else self.event * self.weights
        self.mean_weight = self._tie_sums(self.observed_events[self.event_rows]) / self.tie_size

    def _tie_sums(self, values: Tensor) -> Tensor:
        return take(group_sums(values, self.tie, len(self.tie), dim=-1), self.tie)

    def _over_risk_sets(self, values: Tensor) -> Tensor:
        """(..., N) sorted rows to (..., E): the weighted sum that each event sees."""
        if self.has_entries:
            parts = split_exactly(values)
            by_exit = running(parts)
            by_entry = by_exit if self.entry_order is None else running(parts[..., self.entry_order])
            sums = (by_exit[..., self.at_risk] - by_entry[..., self.not_entered]).sum(0)
        else:
            sums = take(cumulative_sum(values), self.at_risk - 1)
        if self.efron_fraction is not None:
            sums -= self.efron_fraction * self._tie_sums(take(values, self.event_rows))
        if self.competing_weight is not None:
            earlier = _sums_from(values * self.competing_weight, self.at_risk, self.stratum_end)
            sums += self.event_observed * earlier
        return sums

    def _over_events(self, values: Tensor) -> Tensor:
        """(..., E) to (..., N): the transpose of `_over_risk_sets`."""
        sums = _sums_from(values, self.events_after, self.events_after_entry)
        if self.efron_fraction is not None:
            ties = self._tie_sums(self.efron_fraction * values)
            sums.scatter_add_(-1, self.event_rows.expand_as(ties), -ties)
        if self.competing_weight is not None:
            values = values * self.event_observed
            if self.has_entries:
                later = range_sums(values, self.events_above_stratum, self.events_after)
            else:
                later = running(values)[..., self.events_after]
            sums += self.competing_weight * later
        return sums

    def _log_risk(self, eta: Tensor) -> Tensor:
        least = LEAST_LOG_RISK if self.has_entries else LEAST_PLAIN_LOG_RISK
        return (take(eta.double().flatten(), self.order) - eta.max()).clamp(min=least)

    def _risk(self, log_risk: Tensor) -> Tensor:
        return log_risk.exp() if self.weights is None else self.weights * log_risk.exp()

    def loss(self, eta: Tensor) -> Tensor:
        """The negative log partial likelihood."""
        log_risk = self._log_risk(eta)
        log_totals = self._over_risk_sets(self._risk(log_risk)).log()
        own = (self.observed_events * log_risk)[self.event_rows]
        return (self.mean_weight * log_totals - own).sum()

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and each row's expected number of events, which bounds the Hessian. Both (N, 1)."""
        risk = self._risk(self._log_risk(eta))
        expected = risk * self._over_events(self.mean_weight / self._over_risk_sets(risk)).clamp(min=0)
        gradient = take(expected - self.observed_events, self.restore)
        return gradient[:, None], take(expected, self.restore)[:, None]

    def risk_set_means(self, eta: Tensor, basis: Tensor) -> Tensor:
        """(m, E): the risk-weighted mean of each column of `basis` (N, m) in each risk set."""
        risk = self._risk(self._log_risk(eta))
        totals = self._over_risk_sets(risk)
        means = basis.new_empty(basis.shape[1], len(totals))
        # A few columns at a time, to make no whole copy and to keep the float64 sums in the cache.
        count = max(1, CACHED_CELLS // len(risk)) if risk.is_cpu else 64
        for block, outputs in zip(basis.split(64, 1), means.split(64), strict=True):
            # Sorting the rows is many times as fast along the axis that is contiguous in memory.
            if block.T.is_contiguous():
                columns = take(block.T, self.order)
            else:
                columns = block.index_select(0, self.order).T.contiguous()
            for part, output in zip(columns.split(count), outputs.split(count), strict=True):
                output.copy_(self._over_risk_sets(part * risk) / totals)
        return means

    def mean_products(self, eta: Tensor, basis: Tensor) -> Tensor:
        """(m, m): sum_i v_i mean_i mean_i', which the risk sets take off the information."""
        means = self.risk_set_means(eta, basis)
        if self.weights is not None:
            means *= self.mean_weight.sqrt().to(means.dtype)
        return gram(means.T)

    def pooled_mean_products(self, eta: Tensor, basis: Tensor) -> Tensor:
        """A lower bound of `mean_products`, in which each run of neighbouring events shares its average mean."""
        risk = self._risk(self._log_risk(eta))
        hazard = self.mean_weight / self._over_risk_sets(risk)
        # A window of time has a share of all events, and needs only that share of the pools.
        pools = max(LEAST_POOLS, POOLS * len(hazard) // self.all_events)
        pool = torch.arange(len(hazard), device=risk.device) * pools // len(hazard)
        means = []
        for numbers in torch.arange(pools, device=risk.device).split(max(1, 16 * CACHED_CELLS // len(risk))):
            expected = risk * self._over_events(hazard * (pool == numbers[:, None]))  # (pools, N)
            shares = expected / expected.sum(1, keepdim=True).sqrt()
            means.append(take(shares.to(basis.dtype), self.restore) @ basis)
        return gram(torch.cat(means))

    def score_residuals(self, eta: Tensor, basis: Tensor) -> Tensor:
        """(N, m): each row's part of the score, w_j times the integral of (x_j - mean(t)) dM_j(t)."""
        risk, basis = self._risk(self._log_risk(eta)), basis.double()
        hazard = self.mean_weight / self._over_risk_sets(risk)
        means = self.risk_set_means(eta, basis)
        compensation = risk * self._over_events(hazard * means)
        tie_means = self._tie_sums(means) / self.tie_size
        compensation[:, self.event_rows] -= self.observed_events[self.event_rows] * tie_means
        return compensation.T[self.restore] - self.derivatives(eta)[0] * basis

    def log_baseline(self, eta: Tensor, times: Tensor, stratum: Tensor | int = 0) -> Tensor:
        """log H0(t), the cumulative baseline hazard at eta = 0, at each of `times`.

        `stratum` is one code, or codes that broadcast with `times`.
        """
        steps = self.mean_weight / self._over_risk_sets(self._risk(self._log_risk(eta)))
        rank = torch.searchsorted(self.ordered_times, times.to(self.ordered_times), right=True)
        first_key = (torch.zeros_like(rank) + stratum) * (len(self.order) + 1)
        starts = self._events_above(first_key + rank)
        stops = self._events_above(first_key).flatten() if self.has_entries else None
        hazard = _sums_from(steps, starts.flatten(), stops).view(starts.shape)
        return hazard.clamp(min=0).log() - eta.max()
