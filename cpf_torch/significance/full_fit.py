"""A model fitted to the real columns, and the residuals that it would leave without some of them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cpf_torch.outcomes import Outcome
from cpf_torch.regression.bases import MAX_FACTORS, NO_FACTOR, factor_values
from cpf_torch.regression.newton import damped_steps
from cpf_torch.regression.terms import FittedTerms
from cpf_torch.significance.inputs import Inputs
from cpf_torch.significance.projection import holding

# The length of a fitted term, in squared standard errors. The prior shrinks noise, so noise is seldom clear.
# What is less than faint explains too little to be worth a set of residuals of its own.
CLEAR, FAINT = 6.0, 0.2
ROWS_PER_TERM = 10  # at least, so that the clear terms leave the tests most of their degrees of freedom
REFIT_STEPS = 3  # the projection that follows takes up what they leave
# Prior precisions in a refit. The first only keeps it finite where classes can be separated. The second lets
# stand-ins take over only on much evidence: on little, they would separate the classes and leave no residuals.
TERM_PRECISION, STAND_IN_PRECISION = 20.0, 500.0
VARIANCE_BINS, ROWS_PER_BIN = 8, 25


@dataclass(frozen=True, eq=False)
class Residuals:
    """Of the fit under each of H null hypotheses, in C channels.

    There is a channel for each output of the model. A time to an event has one more, in which late residuals
    count up and early ones down, for effects that change with time. So has an outcome with a `departure`.
    """

    values: Tensor  # (H, C, N): the negative gradient of a row's loss, before any weight
    variance: Tensor  # (H, C, N): their variance at the row's fitted value, over their mean square

    def first(self, channels: int) -> "Residuals":
        return Residuals(self.values[:, :channels], self.variance[:, :channels])

    def of(self, hypotheses: slice) -> "Residuals":
        return Residuals(self.values[hypotheses], self.variance[hypotheses])

    def among(self, rows: Tensor) -> "Residuals":
        """With the variance that they have in `rows` (H, N). Where a strong input is missing, they are noisier."""
        squares, share = self.values.square(), rows.double().mean(1).clamp(min=1e-9)[:, None, None]
        ratio = (squares * rows[:, None]).mean(2, keepdim=True) / share / squares.mean(2, keepdim=True)
        return Residuals(self.values, self.variance * ratio.nan_to_num(1))


@dataclass(frozen=True, eq=False)
class Cofactors:
    """For each of H hypotheses, a fitted product split into its tested factor and the rest."""

    member: Tensor  # (H,): which of the hypothesis's inputs
    power: Tensor  # (H,): 0 for its line, 1 for its parabola
    count: Tensor  # (H,): how many other factors there are
    values: Tensor  # (H, N): the product of the other factors; zero for a hypothesis with no such product


class FullFit:
    """The fit to all inputs, split into a few clear terms and a faint rest."""

    def __init__(self, inputs: Inputs, outcome: Outcome, fit: FittedTerms) -> None:
        self.outcome = outcome
        # Weights that follow the outcome are part of the residuals, and may be shuffled with them.
        self.weights = None if outcome.design.weights_follow_outcome else outcome.weights
        # A true likelihood's curvature is its residuals' variance. Their squares are noisier, and a fit shrinks them.
        # That of matched sets allows for the rows' dependence, and so is larger.
        is_plain = outcome.weights is None and outcome.clusters is None and not outcome.design.matched
        is_plain = is_plain and not outcome.may_be_quasi
        self.trusts_curvature = is_plain and not (outcome.is_least_squares or outcome.is_quasi)
        self.windows = outcome.windows(outcome.window_cuts())
        self.likelihood, terms, factors = fit.likelihood, fit.terms, fit.factors

        curvature = self.likelihood.derivatives(fit.eta)[1]
        strength = torch.einsum("mon,no->m", terms.square(), curvature.float()).cpu().numpy()
        ranked = np.argsort(-strength, kind="stable")[: max(1, inputs.rows // ROWS_PER_TERM)]
        is_clear = np.isin(np.arange(len(terms)), ranked[strength[ranked] > CLEAR])
        clear = ranked[is_clear[ranked]]
        self.terms = terms[clear].double()  # (clear terms, outputs, N), the strongest first
        self.strength = strength[clear]
        self.factors = factors[clear]  # (clear terms, MAX_FACTORS), as in `FittedTerms`
        self.holds = self.factors // 2  # the inputs of each, padded with -1

        # A faint curve stays in the fit until its own input is tested. Any other term is left out.
        is_faint = ~is_clear & (factors[:, -2] == NO_FACTOR) & (strength > FAINT)
        self.faint_terms = terms[np.flatnonzero(is_faint)]  # (faint terms, outputs, N)
        self.faint_inputs = factors[is_faint, -1] // 2
        self.is_used = np.isin(np.arange(len(inputs)), factors[is_clear | is_faint] // 2)  # (d,)
        self.eta = (fit.eta - terms[np.flatnonzero(~is_clear & ~is_faint)].sum(0).T).double()
        self.inputs = inputs
        self.strength_of_inputs = np.bincount(
            self.holds.ravel() + 1, self.strength.repeat(MAX_FACTORS), len(inputs) + 1
        )[1:]
        self.residual, self.variance = self._residuals(self.likelihood, self.eta)

    def _residuals(self, likelihood: Outcome, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The fields of `Residuals`, each (C, N)."""
        gradient, curvature = likelihood.derivatives(eta)
        if len(self.windows) > 1:
            trend = np.linspace(-1, 1, len(self.windows)).tolist()
            parts = [at * window.derivatives(eta)[0] for at, window in zip(trend, self.windows, strict=True)]
            gradient = torch.cat([gradient, torch.stack(parts).sum(0)], 1)
        if (departure := likelihood.departure(eta)) is not None:
            gradient = torch.cat([gradient, departure], 1)
        values = -gradient.T if self.weights is None else -gradient.T / self.weights
        # A row's own curvature may depend on its outcome, as Cox's does, so that of similar rows is taken.
        per_weight = curvature.T if self.weights is None else curvature.T / self.weights
        offset = self.outcome.design.offset
        variance = _relative_means(per_weight, eta.T if offset is None else eta.T + offset)
        if self.trusts_curvature:
            squares = values[: len(variance)].square().mean(1, keepdim=True).clamp(min=1e-200)
            variance = variance * per_weight.mean(1, keepdim=True) / squares
        return values, variance.expand_as(values)

    def clear_terms(self, own: np.ndarray) -> np.ndarray:
        """(H, clear terms): whether each holds one of the inputs `own` (H, k)."""
        return holding(self.holds, own)

    def clear_effect(self, chosen: np.ndarray) -> Tensor:
        """(H, outputs, N): the sum of the clear terms that each row of the mask `chosen` picks."""
        return torch.tensordot(torch.from_numpy(chosen).to(self.terms), self.terms, 1)

    def strongest_products(self, own: np.ndarray, *, higher: bool = False) -> Cofactors | None:
        """The strongest clear product with one of the inputs `own` (H, k), or None if no hypothesis has one.

        With `higher`, plain products of two inputs do not count.
        """
        count = (self.factors != NO_FACTOR).sum(1)
        has_parabola = ((self.factors != NO_FACTOR) & (self.factors % 2 == 1)).any(1)
        eligible = (count > 1) & ((count > 2) | has_parabola | (not higher))
        candidates = self.clear_terms(own) & eligible
        if not candidates.any():
            return None
        factors = self.factors[candidates.argmax(1)]  # (H, MAX_FACTORS)
        matches = factors[:, :, None] // 2 == own[:, None]
        slot, member = np.divmod(matches.reshape(len(own), -1).argmax(1), own.shape[1])
        power = factors[np.arange(len(own)), slot] % 2
        factors[np.arange(len(own)), slot] = NO_FACTOR
        packed = np.column_stack([member, power, candidates.any(1), factors])
        member, power, exists, *_ = (on_device := torch.from_numpy(packed).to(self.eta.device)).T
        others = on_device[:, 3:]
        values = factor_values(self.inputs.z[others // 2], others[..., None]).prod(1) * exists[:, None]
        return Cofactors(member, power * exists, (others != NO_FACTOR).sum(1), values)

    def residuals_without(self, own: np.ndarray, stand_ins: Tensor) -> Residuals:
        """Under each hypothesis that the inputs `own` (H, k) do not matter.

        Where they hold a clear term, the model is refitted without them, and the columns `stand_ins` (H, l, N)
        may take their effect over.
        """
        dropped, faint = self.clear_terms(own), (self.faint_inputs == own[..., None]).any(1)
        values, variance = (part.repeat(len(own), 1, 1) for part in (self.residual, self.variance))
        for place in np.flatnonzero(dropped.any(1) | faint.any(1)).tolist():
            eta, likelihood = self.eta.clone(), self.likelihood
            for term in np.flatnonzero(faint[place]).tolist():
                eta -= self.faint_terms[term].T
            if dropped[place].any():
                eta -= self.clear_effect(dropped[place : place + 1])[0].T
                others = self.terms[np.flatnonzero(~dropped[place])].flatten(0, 1)
                eta = self._refitted(eta, others, stand_ins[place])
                likelihood = self.outcome.noise_model(eta)
            values[place], variance[place] = self._residuals(likelihood, eta)
        return Residuals(values, variance)

    def _refitted(self, eta: Tensor, terms: Tensor, stand_ins: Tensor) -> Tensor:
        """eta after a few Newton steps on an intercept and on the coefficients of these (m, N) columns."""
        likelihood = self.outcome.noise_model(eta)
        columns = torch.cat([torch.ones_like(eta.T[:1]), terms, stand_ins])
        precisions = torch.full_like(columns[:, 0], STAND_IN_PRECISION)
        precisions[: 1 + len(terms)] = TERM_PRECISION
        return damped_steps(likelihood, eta, columns, precisions, REFIT_STEPS)


def _relative_means(values: Tensor, eta: Tensor) -> Tensor:
    """(C, N): the mean of `values` among rows of similar fitted value, over that of all rows."""
    rows = eta.shape[1]
    count = max(1, min(VARIANCE_BINS, rows // ROWS_PER_BIN))
    bins = eta.argsort(dim=1, stable=True).argsort(dim=1) * count // rows
    sums, sizes = (
        values.new_zeros(len(values), count).scatter_add_(1, bins, each)
        for each in (values, torch.ones_like(values))
    )
    return (sums / sizes).gather(1, bins) / values.mean(1, keepdim=True).clamp(
        min=torch.finfo(values.dtype).tiny
    )
