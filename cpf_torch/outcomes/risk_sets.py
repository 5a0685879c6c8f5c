"""The partial likelihood of Cox and of Fine and Gray, in time linear in the number of rows."""

import torch
from torch import Tensor


def _running(values: Tensor) -> Tensor:
    """Sums of the first 0, 1, ..., N entries of the last dimension."""
    return torch.nn.functional.pad(values.cumsum(-1), (1, 0))


class RiskSets:
    """The rows at risk at each event, sorted once.

    With r = exp(eta), event i has the denominator

        D_i = sum_{t_j >= t_i} r_j - f_i sum_{events j at t_i} r_j + sum_{competing j, t_j < t_i} r_j G(t_i-) / G(t_j-)

    where f_i is Efron's fraction (zero for Breslow's rule) and G is the Kaplan-Meier curve of censoring.
    The loss is sum_i (log D_i - eta_i).
    """

    def __init__(
        self, time: Tensor, event: Tensor, competing: Tensor | None = None, *, efron: bool = True
    ) -> None:
        # Latest first, so that a risk set is a prefix and small sums are not differences of large ones.
        time, self.order = time.sort(descending=True, stable=True)
        self.restore = self.order.argsort()
        self.event = event.bool()[self.order]
        self.event_rows = self.event.nonzero()[:, 0]
        self.event_time = time[self.event_rows]
        self.at_risk = torch.searchsorted(-time, -self.event_time, right=True)  # (E,) prefix lengths
        self.events_after = torch.searchsorted(-self.event_time, -time)  # (N,) events strictly later
        _, self.tie, sizes = self.event_time.unique_consecutive(return_inverse=True, return_counts=True)
        self.efron_fraction: Tensor | None = None
        if efron and len(sizes) < len(self.tie):
            place = torch.arange(len(self.tie), device=time.device) - self.events_after[self.event_rows]
            self.efron_fraction = place.double() / sizes[self.tie]
        self.competing_weight: Tensor | None = None
        if competing is not None:
            competing = competing[self.order]
            uncensored = self._censoring_curve(time, ~(self.event | competing))
            self.competing_weight = competing / uncensored
            self.event_weight = uncensored[self.event_rows]

    @staticmethod
    def _censoring_curve(time: Tensor, censored: Tensor) -> Tensor:
        """G(t-) at each row's time, for times sorted latest first."""
        _, step, sizes = time.unique_consecutive(return_inverse=True, return_counts=True)
        lost = torch.zeros_like(sizes).index_add_(0, step, censored.long())
        kept = 1 - lost.double() / sizes.cumsum(0)
        return torch.cat([kept[1:], kept.new_ones(1)]).flip(0).cumprod(0).flip(0)[step]

    def _tie_sums(self, values: Tensor) -> Tensor:
        return torch.zeros_like(values).index_add_(-1, self.tie, values)[..., self.tie]

    def _over_risk_sets(self, values: Tensor) -> Tensor:
        """(..., N) sorted rows to (..., E): the weighted sum that each event sees."""
        sums = values.cumsum(-1).index_select(-1, self.at_risk - 1)
        if self.efron_fraction is not None:
            sums -= self.efron_fraction * self._tie_sums(values[..., self.event_rows])
        if self.competing_weight is not None:
            earlier = _running((values * self.competing_weight).flip(-1))
            sums += self.event_weight * earlier.index_select(-1, len(self.order) - self.at_risk)
        return sums

    def _over_events(self, values: Tensor) -> Tensor:
        """(E,) to (N,): the transpose of `_over_risk_sets`."""
        sums = _running(values.flip(0))[len(values) - self.events_after]
        if self.efron_fraction is not None:
            sums[self.event_rows] -= self._tie_sums(self.efron_fraction * values)
        if self.competing_weight is not None:
            sums += self.competing_weight * _running(values * self.event_weight)[self.events_after]
        return sums

    def _log_risk(self, eta: Tensor) -> Tensor:
        # The floor keeps 1 / D^2 inside float64.
        return (eta.double().flatten()[self.order] - eta.max()).clamp(min=-300)

    def loss(self, eta: Tensor) -> Tensor:
        """The negative log partial likelihood."""
        log_risk = self._log_risk(eta)
        return (self._over_risk_sets(log_risk.exp()).log() - log_risk[self.event_rows]).sum()

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and each row's expected number of events, which bounds the Hessian. Both (N, 1)."""
        risk = self._log_risk(eta).exp()
        expected = risk * self._over_events(1 / self._over_risk_sets(risk))
        return (expected - self.event.double())[self.restore, None], expected[self.restore, None]

    def risk_set_means(self, eta: Tensor, basis: Tensor) -> Tensor:
        """(m, E): the risk-weighted mean of each column of `basis` (N, m) in each risk set."""
        risk = self._log_risk(eta).exp()
        totals = self._over_risk_sets(risk)
        means = basis.new_empty(basis.shape[1], len(totals))
        # A few columns at a time, to make no whole copy and to keep the float64 sums in the cache.
        count = max(1, 2**16 // len(risk))
        for block, outputs in zip(basis.split(64, 1), means.split(64), strict=True):
            columns = block.index_select(0, self.order).T.contiguous()
            for part, output in zip(columns.split(count), outputs.split(count), strict=True):
                output.copy_(self._over_risk_sets(part * risk) / totals)
        return means

    def log_baseline(self, eta: Tensor, times: Tensor) -> Tensor:
        """log H0(t), the cumulative baseline hazard at eta = 0, at each of `times`."""
        steps = 1 / self._over_risk_sets(self._log_risk(eta).exp())
        passed = torch.searchsorted(self.event_time.flip(0), times.to(self.event_time), right=True)
        return _running(steps.flip(0))[passed].log() - eta.max()
