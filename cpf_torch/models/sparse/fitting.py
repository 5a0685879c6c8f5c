"""Fit SparseNet: alternate a search for terms with Newton steps on their posterior mean."""

import copy
import math

import torch
from torch import Tensor

from cpf_torch.errors import TrainingError
from cpf_torch.models.sparse.basis import N_BASIS, expand, multiply
from cpf_torch.models.sparse.evidence import Evidence
from cpf_torch.models.sparse.posterior import Posterior
from cpf_torch.models.sparse.prior import N_SIZES, Prior
from cpf_torch.models.sparse.search import CurveSearch, Product, ProductSearch, as_factors
from cpf_torch.outcomes import Outcome
from cpf_torch.progress import progress_bar

MAX_STEPS = 30
MAX_MULTICLASS_STEPS = 10  # its half steps settle slowly, and later ones only move borderline terms
SWEEPS = 3
LEAST_RATE = 1e-3
CANDIDATES = 28  # inputs on trial at a time, beside those in the model
MAX_PRODUCTS = 96
KEEP, KEEP_PRODUCT = 0.25, 0.01  # the probabilities that keep a curve, and a product, in the working set
TOLERANCE = 0.3  # of a step's squared length, in standard errors, for each 1,000 rows
RELATIVE_TOLERANCE = 1e-5  # of the fit's own squared length, which is huge when there is no noise


def _squared_length(coefficients: Tensor, information: Tensor) -> float:
    return float((coefficients[:, None] @ information @ coefficients[..., None]).sum())


def _odds(probabilities: Tensor) -> Tensor:
    """Of each term's shapes and sizes, against no effect of that term."""
    return probabilities / (1 - probabilities.sum((1, 2), keepdim=True)).clamp(min=1e-6)


class SparseFit:
    """The state of one fit to standardised inputs `z` (N, inputs)."""

    def __init__(self, z: Tensor, outcome: Outcome, curved: Tensor) -> None:
        self.z, self.outcome, self.curved = z, outcome, curved
        self.prior = Prior(z)
        self.inputs = torch.zeros(0, dtype=torch.long, device=z.device)  # those with a curve
        self.products: dict[Product, float] = {}  # each with its log prior
        self.curve_probability = self.product_probability = z.new_zeros(0)
        self.effects = z.new_zeros(1, outcome.n_outputs, 0)  # as in Posterior
        self.basis = z[:, :0]
        self.intercept = outcome.null_eta().to(z.dtype)
        self.parameters = 0.0
        self.likelihood = outcome.noise_model(self.eta())
        self.curve_search = CurveSearch(z, self.prior, self._total_information())

    def eta(self) -> Tensor:
        return self.basis @ self.effects.sum(0).T + self.intercept

    def _total_information(self) -> float:
        return max(float(self.likelihood.derivatives(self.eta())[1].sum(0).mean()), 1.0)

    def run(self, progress: bool) -> None:
        """Step until a thorough search and the step after it change nothing."""
        settled = False
        with progress_bar("Fitting SparseNet", show=progress) as bar:
            for step in range(MAX_STEPS if self.outcome.n_outputs == 1 else MAX_MULTICLASS_STEPS):
                thorough = settled or step in (0, 3, 7, 15)
                self._choose_terms(thorough)
                settled = self._newton_step()
                bar.update()
                if settled and thorough and step > 0:
                    break
        # A robust loss centres on the median of skewed residuals, and M is a mean.
        self._fit_intercept(self.outcome)

    def _choose_terms(self, thorough: bool) -> None:
        """Keep the probable terms, and put the most promising others on trial."""
        gradient, curvature = self.likelihood.derivatives(self.eta())
        residual = (-gradient / curvature.mean(0).clamp(min=1e-12).sqrt()).to(self.z.dtype)
        kept = self.inputs[self.curve_probability > KEEP]
        promise = self.curve_search.log_evidence(residual)
        promise[self.inputs] = promise[self.inputs].maximum(self._log_evidence_on_trial(promise))
        promise[kept] = -math.inf
        on_trial = promise.topk(min(CANDIDATES + len(kept) // 2, len(promise))).indices
        inputs = torch.cat([kept, on_trial, self.curve_search.rivals(kept)]).unique()

        ranked = self.product_probability.argsort(descending=True).tolist()
        old, probability = list(self.products), self.product_probability.tolist()
        products = {old[t]: self.products[old[t]] for t in ranked if probability[t] > KEEP_PRODUCT}
        if thorough:
            weight = (curvature / curvature.mean(0).clamp(min=1e-12)).mean(1).to(self.z.dtype)
            search = ProductSearch(self.z, residual, weight, self.curved)
            anchors = self.inputs[self.curve_probability > 0.5].tolist()
            likely = [old[t] for t in ranked if probability[t] > 0.5]
            for found in (search.pairs(), search.extensions(anchors, likely), search.triples()):
                for product, log_prior in found.items():
                    if product in products or search.is_interaction(product):
                        products[product] = max(log_prior, products.get(product, -math.inf))
        self._move_to(inputs, dict(list(products.items())[:MAX_PRODUCTS]))

    def _log_evidence_on_trial(self, promise: Tensor) -> Tensor:
        """Terms in the working set have absorbed part of their own residual, so go by their probability."""
        return (self.curve_probability * len(promise) / self.prior.faint_effects).log()

    def _move_to(self, inputs: Tensor, products: dict[Product, float]) -> None:
        """Change the working set, carrying over the coefficients of the terms that stay."""

        def labels(inputs: Tensor, products: dict[Product, float]) -> list[object]:
            return [*((i, k) for i in inputs.tolist() for k in range(N_BASIS)), *products]

        old, new = labels(self.inputs, self.products), labels(inputs, products)
        if old == new:
            return
        mean = self.eta().mean(0)
        place = {label: position for position, label in enumerate(old)}
        padded = torch.nn.functional.pad(self.effects, (0, 1))
        self.effects = padded[..., [place.get(label, -1) for label in new]]
        self.inputs, self.products = inputs, products
        self.basis = self.z.new_empty(len(self.z), len(new))
        factors = as_factors(list(products), self.z)
        for rows, out in zip(self.z.split(1024), self.basis.split(1024), strict=True):
            torch.cat([expand(rows[:, inputs]).flatten(1), multiply(rows, factors)], dim=1, out=out)
        self.intercept = self.intercept + mean - self.eta().mean(0)

    def _evidence(self, information: Tensor) -> list[Evidence]:
        variances, split = self.prior.variances(self._total_information()), len(self.inputs) * N_BASIS
        blocks = information[:, :split, :split].unflatten(1, (-1, N_BASIS)).unflatten(3, (-1, N_BASIS))
        blocks = blocks.diagonal(dim1=1, dim2=3).permute(0, 3, 1, 2)
        evidence = [
            Evidence(blocks, self.curve_search.covariance[self.inputs], self.prior.spreads, variances)
        ]
        if self.products:
            diagonal = information.diagonal(dim1=1, dim2=2)[:, split:, None, None]
            variance = self.basis[:, split:].var(0)[:, None, None]
            evidence.append(Evidence(diagonal, variance, variance.new_ones(1, 1), variances))
        return evidence

    def _newton_step(self) -> bool:
        """Update the posterior under a quadratic likelihood. Returns whether the step was negligible."""
        eta, start = self.eta(), self.effects.sum(0)
        gradient, curvature = self.likelihood.derivatives(eta)
        information = self.likelihood.information(eta, self.basis)
        # The intercept follows the coefficients, as `information` assumes.
        centre = (curvature / curvature.sum(0).clamp(min=1e-12)).T.to(eta.dtype) @ self.basis
        slope = gradient.T.to(eta.dtype) @ self.basis - gradient.sum(0).to(eta.dtype)[:, None] * centre
        if not (information.isfinite().all() and slope.isfinite().all()):
            raise TrainingError("SparseNet diverged: its likelihood is no longer finite.")
        prior = self.prior
        # Collinear columns can leave the information indefinite by rounding, and damping then restores it.
        for damping in (0.0, 1e-3, 1e-1):
            information = information + damping * information.diagonal(dim1=1, dim2=2).diag_embed()
            self.prior = self.curve_search.prior = copy.copy(prior)
            effects = self._sweeps((start[:, None] @ information)[:, 0] - slope, information)
            step = effects.sum(0) - start
            shift, length = -(centre * step).sum(1), _squared_length(step, information)
            rate = self._trusted_rate(eta, self.basis @ step.T + shift, float((slope * step).sum()), length)
            if rate > LEAST_RATE:
                break
        if not effects.isfinite().all():
            raise TrainingError("SparseNet diverged: its weights are no longer finite.")
        if rate < 1:
            count = max(len(effects), len(self.effects))
            old, new = (
                torch.nn.functional.pad(e, (0, 0, 0, 0, 0, count - len(e))) for e in (self.effects, effects)
            )
            effects = old.lerp(new, rate)
        self.effects, self.intercept = effects, self.intercept + rate * shift
        self._fit_intercept(self.likelihood)
        self.likelihood = self.outcome.noise_model(self.eta(), self.parameters)
        signal = _squared_length(start, information)
        return length < TOLERANCE * max(1, len(self.z) / 1000) + RELATIVE_TOLERANCE * signal

    def _trusted_rate(self, eta: Tensor, change: Tensor, descent: float, length: float) -> float:
        """The share of a step over which the loss falls about as its quadratic predicts."""
        # The information leaves out terms across classes, which can double the curvature, so go half way.
        loss, rate = float(self.likelihood.loss(eta)), 1 / min(2, self.outcome.n_outputs)
        while rate > LEAST_RATE:
            if self.likelihood.loss(eta + rate * change) <= loss + rate * (descent + 0.75 * length) + 0.01:
                break
            rate /= 2
        return rate

    def _sweeps(self, score: Tensor, information: Tensor) -> Tensor:
        """The effects, after the posterior and the prior have been updated in turn."""
        evidence, no_products = self._evidence(information), score.new_zeros(0, 1, N_SIZES)
        posterior = Posterior(self.effects, score, information, evidence)
        # Noise is cheap to fit with a line, and dear with a curve of many parameters.
        costs = [(own.parameters / self.outcome.n_outputs).clamp(min=1) for own in evidence]
        for _ in range(SWEEPS):
            log_priors = self._log_priors()
            clear = posterior.update_clear(log_priors)
            faint = posterior.update_faint(
                [
                    own + (self.prior.faint_effects / cost).log()
                    for own, cost in zip(log_priors, costs, strict=True)
                ]
            )
            # The costs are taken back out, since they say nothing about which shapes exist.
            self.prior.learn(clear, [cost * _odds(own) for own, cost in zip(faint, costs, strict=True)])
        counts = [a + b for a, b in zip(clear, faint, strict=True)]
        self.curve_probability, self.product_probability = (c.sum((1, 2)) for c in [*counts, no_products][:2])
        self.parameters = sum(float((e.parameters * c).sum()) for e, c in zip(evidence, counts, strict=True))
        return posterior.effects

    def _log_priors(self) -> list[Tensor]:
        """That one effect is each term, shape and size: for the curves, and for any products."""
        curves = (self.prior.curves - math.log(self.z.shape[1])).expand(len(self.inputs), -1, -1)
        searches = curves.new_tensor(list(self.products.values()))[:, None, None]
        return [curves, self.prior.products + searches] if self.products else [curves]

    def _fit_intercept(self, likelihood: Outcome) -> None:
        if likelihood.has_intercept:
            gradient, curvature = likelihood.derivatives(self.eta())
            step = gradient.sum(0) / curvature.sum(0) / min(2, likelihood.n_outputs)
            self.intercept = self.intercept - step.clamp(-1, 1).to(self.z.dtype)
