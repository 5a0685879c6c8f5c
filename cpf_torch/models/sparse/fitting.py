"""Fit SparseNet: alternate a search for terms with Newton steps on their posterior mean.

Whatever has a value for each row stays on the inputs' device. The posterior is small and takes many tiny
steps, so it is kept on the CPU.
"""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from cpf_torch._utils.progress import progress_bar
from cpf_torch.errors import TrainingError
from cpf_torch.models.sparse.evidence import Evidence
from cpf_torch.models.sparse.posterior import Posterior
from cpf_torch.models.sparse.prior import N_SIZES, Prior
from cpf_torch.models.sparse.search import (
    MANY_INPUTS,
    CurveSearch,
    Product,
    ProductSearch,
    RowSample,
    as_factors,
)
from cpf_torch.models.sparse.trees import TreeSum
from cpf_torch.outcomes import Outcome
from cpf_torch.regression.bases import N_BASIS, expand, multiply
from cpf_torch.regression.newton import backtrack

MAX_STEPS = 30  # a bound on the time, for a fit that keeps trading borderline terms
MAX_MULTICLASS_STEPS = 10  # its half steps settle slowly, and later ones only move borderline terms
THOROUGH_STEPS = (0, 3, 7, 15)  # those that search for products, beside any that follows a settled one
WIDE_THOROUGH_STEPS = (0, 9)  # in a wide table, where that search takes most of the time
REFIT_STEPS = 3  # once trees are added. The terms only shrink, so there is nothing to search for
SWEEPS = 3  # of coordinate ascent over the effects. The next step goes on from there, so a few are enough
LEAST_RATE = 1e-3  # a line search that shrinks the step this far has failed, and the information is damped
DAMPINGS = (0.0, 1e-3, 1e-1)  # Marquardt's: the shares by which the information's diagonal is raised in turn
# The line search allows half as much curvature again as the quadratic's 1/2, and some rounding in the loss.
ALLOWED_CURVATURE, LOSS_ROUNDING = 0.75, 0.01
CANDIDATES = 28  # inputs on trial at a time, beside those in the model. A step costs their square
MAX_PRODUCTS = 96  # in the working set, where they cost as much as twelve curves
# The inclusion probabilities that keep a curve, and a product, in the working set (the active set).
# A dropped curve is scored again at the next step, but a product only at the next search.
KEEP, KEEP_PRODUCT = 0.25, 0.01
CACHED_ROWS = 1024  # of the basis, made at a time
NO_CURVE = 1e-3  # the variance of a basis function about its line, where rounding alone leaves any
# Changes in the residuals' sum of squares that move a pair's z-score by about 0.1 and 0.3. In a wide table
# a pair needs z > 6, so the larger is allowed.
STALE, WIDE_STALE = 0.01, 0.1
TOLERANCE = 0.3  # of a step's squared length, in standard errors, for each 1,000 rows
RELATIVE_TOLERANCE = 1e-5  # of the fit's own squared length, which is huge when there is no noise
# A large model trades borderline terms without end. Chance alone puts it one squared standard error from the
# truth for each parameter, so a step is allowed a share of that for each parameter beyond a small model's.
SMALL_MODEL, TOLERANCE_PER_PARAMETER = 30, 0.25


class Objective(Protocol):
    """What a Newton step needs of an `Outcome`."""

    def loss(self, eta: Tensor) -> Tensor: ...

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]: ...

    def working_information(self, eta: Tensor, basis: Tensor) -> Tensor: ...


def _squared_length(coefficients: Tensor, information: Tensor) -> float:
    return float((coefficients[:, None] @ information @ coefficients[..., None]).sum())


def _odds(probabilities: Tensor) -> Tensor:
    """Of each term's shapes and sizes, against no effect of that term."""
    return probabilities / (1 - probabilities.sum((1, 2), keepdim=True)).clamp(min=1e-6)


def _on_cpu(*tensors: Tensor) -> list[Tensor]:
    """Tensors of one dtype, moved in one transfer."""
    if tensors[0].is_cpu:
        return list(tensors)
    joined = torch.cat([tensor.flatten() for tensor in tensors]).cpu()
    parts = joined.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


class SparseFit:
    """The state of one fit to standardised inputs `z` (N, inputs), with independent rows.

    `curved` marks the inputs with more than two values. A subclass may give `_likelihood_at` another form.
    """

    def __init__(
        self, z: Tensor, outcome: Outcome, curved: Tensor, search: CurveSearch | None = None
    ) -> None:
        self.z, self.outcome, self.curved = z, outcome, curved
        self.prior, self.is_wide = Prior(z), z.shape[1] > MANY_INPUTS
        self.chosen = torch.zeros(0, dtype=torch.long, device="cpu")  # the inputs with a curve
        self.products: dict[Product, float] = {}  # each with its log prior
        self.curve_probability = self.product_probability = torch.zeros(0, dtype=z.dtype, device="cpu")
        self.single_effects = self.curve_probability.new_zeros(1, outcome.n_outputs, 0)  # as in Posterior
        self.basis = z[:, :0]
        self.intercept = outcome.null_eta().to(z.dtype)
        self.terms = z.new_zeros(len(z), outcome.n_outputs)  # their sum, in each row
        self.trees, self.remainder = TreeSum(), torch.zeros_like(self.terms)  # and theirs
        self.searched = torch.zeros_like(self.terms)
        self.parameters = 0.0  # their effective number
        self.signal = 0.0  # the squared length of the fit, in standard errors
        self.last_step = math.inf  # and that of the last Newton step
        self.likelihood = self._likelihood_at(self.eta())
        information = float(self._total_information(self.likelihood.derivatives(self.eta())[1]))
        self.curve_search = search or CurveSearch(RowSample(z, curved), self.prior, information)

    @property
    def inputs(self) -> Tensor:
        """The inputs with a curve, on the device of `z`."""
        return self.chosen.to(self.z.device)

    @property
    def effects(self) -> Tensor:
        """`single_effects` on the device of `z`. Their sum holds the coefficients of `basis`."""
        return self.single_effects.to(self.z.device)

    def eta(self) -> Tensor:
        return self.terms + self.intercept + self.remainder

    def term_values(self) -> Tensor:
        """(terms, outputs, N), centred: each curve, and then each product."""
        weights, split = self.effects.sum(0), len(self.chosen) * N_BASIS
        basis, curve_weights = (part[:, :split].unflatten(1, (-1, N_BASIS)) for part in (self.basis, weights))
        curves = torch.einsum("nmk,omk->mon", basis, curve_weights)
        terms = torch.cat([curves, torch.einsum("nt,ot->ton", self.basis[:, split:], weights[:, split:])])
        return terms - terms.mean(2, keepdim=True)

    def offset(self) -> Tensor:
        """What the likelihood adds to eta in each row, such as its cluster's intercept."""
        return torch.zeros_like(self.terms)

    def _likelihood_at(self, eta: Tensor) -> Any:
        """The `Objective` for the next step, with any noise level estimated around `eta`."""
        return self.outcome.noise_model(eta, self.parameters)

    def _total_information(self, curvature: Tensor) -> Tensor:
        return curvature.sum(0).mean().clamp(min=1).to(self.z.dtype)

    def run(self, progress: bool, tolerance: float = RELATIVE_TOLERANCE) -> None:
        """Step until a thorough search and the step after it change nothing."""
        settled = False
        with progress_bar("Fitting SparseNet", show=progress) as bar:
            for step in range(MAX_STEPS if self.outcome.n_outputs == 1 else MAX_MULTICLASS_STEPS):
                thorough = settled or step in (WIDE_THOROUGH_STEPS if self.is_wide else THOROUGH_STEPS)
                self.step(thorough)
                settled = have_settled([self], tolerance)
                bar.update()
                if settled and thorough and step > 0:
                    break

    def centre_on_the_mean(self) -> None:
        """A robust loss centres on the median of skewed residuals, and M is a mean."""
        self._fit_intercept(self.outcome)

    def refit_around(self, trees: TreeSum) -> None:
        """Add `trees` to a finished fit. Its terms give up whatever those explain."""
        self.trees, self.remainder = trees, trees(self.z).to(self.z.dtype)
        self.likelihood = self._likelihood_at(self.eta())
        for _ in range(REFIT_STEPS):
            self.step(thorough=False)

    def step(self, thorough: bool) -> None:
        """Choose the terms, and take a Newton step on them."""
        self._choose_terms(thorough)
        self._newton_step()

    def _promise(self, residual: Tensor) -> Tensor:
        """(inputs,) on the CPU: the log Bayes factor of a further curve in each input."""
        return self.curve_search.log_evidence(residual, self.prior)

    def _choose_terms(self, thorough: bool) -> None:
        """Keep the probable terms, and put the most promising others on trial."""
        gradient, curvature = self.likelihood.derivatives(self.eta())
        mean_curvature = curvature.mean(0).clamp(min=1e-12)
        residual = (-gradient / mean_curvature.sqrt()).to(self.z.dtype)
        kept = self.chosen[self.curve_probability > KEEP]
        promise = self._promise(residual)
        promise[self.chosen] = promise[self.chosen].maximum(self._log_evidence_on_trial(promise))
        promise[kept] = -math.inf
        on_trial = promise.topk(min(CANDIDATES + len(kept) // 2, len(promise))).indices
        sample = self.curve_search.sample
        inputs = torch.cat([kept, on_trial, sample.rivals(kept)]).unique()

        ranked = self.product_probability.argsort(descending=True).tolist()
        old, probability = list(self.products), self.product_probability.tolist()
        products = {old[t]: self.products[old[t]] for t in ranked if probability[t] > KEEP_PRODUCT}
        if thorough:
            search = ProductSearch(sample, residual, (curvature / mean_curvature).mean(1).to(self.z.dtype))
            anchors = self.chosen[self.curve_probability > 0.5].tolist()
            likely = [old[t] for t in ranked if probability[t] > 0.5]
            pairs = search.pairs() if self._has_moved(residual) else {}
            for found in (pairs, search.extensions(anchors, likely), search.triples()):
                for product, log_prior in found.items():
                    if product in products or (
                        len(products) < MAX_PRODUCTS and sample.is_interaction(product)
                    ):
                        products[product] = max(log_prior, products.get(product, -math.inf))
        self._move_to(inputs, products)

    def _has_moved(self, residual: Tensor) -> bool:
        """Whether the residuals differ from those that all pairs were last tried on. If so, they replace them."""
        stale = WIDE_STALE if self.is_wide else STALE
        if (residual - self.searched).square().sum() <= stale * residual.square().sum():
            return False
        self.searched = residual
        return True

    def _log_evidence_on_trial(self, promise: Tensor) -> Tensor:
        """Terms in the working set have absorbed part of their own residual, so go by their probability."""
        return (self.curve_probability * len(promise) / self.prior.faint_effects).log()

    def _move_to(self, inputs: Tensor, products: dict[Product, float]) -> None:
        """Change the working set, carrying over the coefficients of the terms that stay."""

        def labels(inputs: Tensor, products: Iterable[Product]) -> list[object]:
            return [*((i, k) for i in inputs.tolist() for k in range(N_BASIS)), *products]

        old, new = labels(self.chosen, self.products), labels(inputs, products)
        if old == new:
            return
        place = {label: position for position, label in enumerate(old)}
        padded = pad(self.single_effects, (0, 1))
        self.single_effects = padded[..., [place.get(label, -1) for label in new]]
        new_inputs = inputs[~torch.isin(inputs, self.chosen)]
        new_products = [product for product in products if product not in place]
        place |= {label: len(old) + k for k, label in enumerate(labels(new_inputs, new_products))}
        self.basis = self._extended_basis(new_inputs, new_products, [place[label] for label in new])
        self.chosen, self.products = inputs, products
        self._find_distinct_columns()
        terms = self._combine(self.single_effects.sum(0))
        self.intercept = self.intercept + self.terms.mean(0) - terms.mean(0)
        self.terms = terms

    def _extended_basis(self, inputs: Tensor, products: list[Product], kept: list[int]) -> Tensor:
        """The columns `kept` of the basis, once the functions of `inputs` and `products` are added at its end."""
        inputs, factors = inputs.to(self.z.device), as_factors(products, self.z)
        places = torch.tensor(kept, device=self.z.device)
        basis = self.z.new_empty(len(self.z), len(kept))
        for rows, old, out in zip(
            *(each.split(CACHED_ROWS) for each in (self.z, self.basis, basis)), strict=True
        ):
            extended = torch.cat([old, expand(rows[:, inputs]).flatten(1), multiply(rows, factors)], dim=1)
            torch.index_select(extended, 1, places, out=out)
        return basis

    def _find_distinct_columns(self) -> None:
        """Every basis function of a two-valued input is its line times a gain, plus a constant.

        So a table of categories needs the information of only an eighth of its columns. `sources` says which of
        `distinct_basis` each column follows. `gains` is empty if they are all distinct.
        """
        covariance = self.curve_search.covariance[self.chosen]
        with_line, variance = covariance[:, 0], covariance.diagonal(dim1=1, dim2=2)
        # A wrong information makes the sweeps diverge, so `curved` is not taken on trust.
        is_line = (variance - with_line.square() / variance[:, :1]).amax(1) < NO_CURVE
        is_line &= ~torch.tensor(self.curve_search.sample.is_curved, device="cpu")[self.chosen]
        self.distinct_basis, self.gains = self.basis, self.single_effects.new_zeros(0)
        if is_line.any():
            gains = torch.where(is_line[:, None], with_line / variance[:, :1], 1)
            follows = is_line[:, None] & (torch.arange(N_BASIS, device="cpu") > 0)
            is_distinct = pad(~follows.flatten(), (0, len(self.products)), value=True)
            self.gains = pad(gains.flatten(), (0, len(self.products)), value=1)
            self.sources = is_distinct.cumsum(0) - 1
            self.distinct_basis = self.basis.index_select(1, is_distinct.nonzero()[:, 0].to(self.z.device))

    def _combine(self, coefficients: Tensor) -> Tensor:
        """(N, outputs): the basis times coefficients (outputs, m) from the CPU."""
        return self.basis @ coefficients.to(self.z.device).T

    def _evidence(self, information: Tensor, total: float, product_variance: Tensor) -> list[Evidence]:
        variances, split = self.prior.variances(total), len(self.chosen) * N_BASIS
        blocks = information[:, :split, :split].unflatten(1, (-1, N_BASIS)).unflatten(3, (-1, N_BASIS))
        blocks = blocks.diagonal(dim1=1, dim2=3).permute(0, 3, 1, 2)
        covariance = self.curve_search.covariance[self.chosen]
        evidence = [Evidence(blocks, covariance, self.prior.spreads, variances)]
        if self.products:
            diagonal = information.diagonal(dim1=1, dim2=2)[:, split:, None, None]
            variance = product_variance[:, None, None]
            evidence.append(Evidence(diagonal, variance, variance.new_ones(1, 1), variances))
        return evidence

    def _newton_step(self) -> None:
        """Update the posterior under a quadratic likelihood."""
        eta, start = self.eta(), self.single_effects.sum(0)
        gradient, curvature = self.likelihood.derivatives(eta)
        # The intercept follows the coefficients, as `information` assumes.
        centre = (curvature / curvature.sum(0).clamp(min=1e-12)).T.to(eta.dtype) @ self.basis
        products = self.basis[:, len(self.chosen) * N_BASIS :]
        information, slope, total, product_variance = _on_cpu(
            self.likelihood.working_information(eta, self.distinct_basis),
            gradient.T.to(eta.dtype) @ self.basis - gradient.sum(0).to(eta.dtype)[:, None] * centre,
            self._total_information(curvature),
            products.var(0) if self.products else products[0],
        )
        if not (information.sum().isfinite() and slope.isfinite().all()):
            raise TrainingError("SparseNet diverged: its likelihood is no longer finite.")
        if len(self.gains):
            information = information[:, self.sources][:, :, self.sources]
            information.mul_(self.gains).mul_(self.gains[:, None])
        prior = self.prior
        # Collinear columns can leave the information indefinite by rounding, and damping then restores it.
        for damping in DAMPINGS:
            information.diagonal(dim1=1, dim2=2).mul_(1 + damping)
            self.prior = copy.copy(prior)
            evidence = self._evidence(information, float(total), product_variance)
            effects = self._sweeps((start[:, None] @ information)[:, 0] - slope, information, evidence)
            step = effects.sum(0) - start
            moved = step.to(eta.device)
            change, shift = self.basis @ moved.T, -(centre * moved).sum(1)
            length = _squared_length(step, information)
            rate = self._trusted_rate(eta, change + shift, float((slope * step).sum()), length)
            if rate > LEAST_RATE:
                break
        if not effects.isfinite().all():
            raise TrainingError("SparseNet diverged: its weights are no longer finite.")
        if rate < 1:
            count = max(len(effects), len(self.single_effects))
            old = pad(self.single_effects, (0, 0, 0, 0, 0, count - len(self.single_effects)))
            new = pad(effects, (0, 0, 0, 0, 0, count - len(effects)))
            effects = old.lerp(new, rate)
        self.single_effects = effects
        self.terms, self.intercept = self.terms + rate * change, self.intercept + rate * shift
        self._fit_intercept(self.likelihood)
        self.likelihood = self._likelihood_at(self.eta())
        self.signal, self.last_step = _squared_length(start, information), length

    def _trusted_rate(self, eta: Tensor, change: Tensor, descent: float, length: float) -> float:
        """A backtracking line search: the share of a step over which the loss falls about as predicted."""
        loss = self.likelihood.loss(eta)

        def is_good(rate: float) -> bool:
            allowed = loss + rate * (descent + ALLOWED_CURVATURE * length) + LOSS_ROUNDING
            return bool(self.likelihood.loss(eta + rate * change) <= allowed)

        # The information leaves out terms across outputs, which can double the curvature, so go half way.
        return backtrack(is_good, 1 / min(2, self.outcome.n_outputs), LEAST_RATE)

    def _sweeps(self, score: Tensor, information: Tensor, evidence: list[Evidence]) -> Tensor:
        """The effects, after the posterior and the prior have been updated in turn."""
        no_products = score.new_zeros(0, 1, N_SIZES)
        posterior = Posterior(self.single_effects, score, information, evidence)
        # Noise is cheap to fit with a line, and dear with a curve of many parameters.
        costs = [(own.parameters / self.outcome.n_outputs).clamp(min=1) for own in evidence]
        for _ in range(SWEEPS):
            log_priors = self._log_priors()
            clear = posterior.update_clear(log_priors)
            log_counts = [(self.prior.faint_effects / cost).log() for cost in costs]
            faint = posterior.update_faint([a + b for a, b in zip(log_priors, log_counts, strict=True)])
            # The costs are taken back out, since they say nothing about which shapes exist.
            self.prior.learn(clear, [cost * _odds(own) for own, cost in zip(faint, costs, strict=True)])
        counts = [a + b for a, b in zip(clear, faint, strict=True)]
        self.curve_probability, self.product_probability = (c.sum((1, 2)) for c in [*counts, no_products][:2])
        self.parameters = sum(float((e.parameters * c).sum()) for e, c in zip(evidence, counts, strict=True))
        return posterior.effects

    def _log_priors(self) -> list[Tensor]:
        """That one effect is each term, shape and size: for the curves, and for any products."""
        curves = (self.prior.curves - math.log(self.z.shape[1])).expand(len(self.chosen), -1, -1)
        searches = curves.new_tensor(list(self.products.values()))[:, None, None]
        return [curves, self.prior.products + searches] if self.products else [curves]

    def _fit_intercept(self, likelihood: Objective) -> None:
        if self.outcome.has_intercept:
            gradient, curvature = likelihood.derivatives(self.eta())
            step = gradient.sum(0) / curvature.sum(0) / min(2, self.outcome.n_outputs)
            self.intercept = self.intercept - step.clamp(-1, 1).to(self.z.dtype)


def have_settled(fits: Sequence[SparseFit], relative_tolerance: float) -> bool:
    """Whether the last steps of `fits`, which add up to one model, were negligible."""
    for_rows = TOLERANCE * max(1, len(fits[0].z) / 1000) * len(fits)
    for_size = TOLERANCE_PER_PARAMETER * max(0, sum(fit.parameters for fit in fits) - SMALL_MODEL)
    for_signal = relative_tolerance * sum(fit.signal for fit in fits)
    return sum(fit.last_step for fit in fits) < for_rows + for_size + for_signal
