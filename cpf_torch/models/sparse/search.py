"""Score tests that pick, from all inputs and their products, the few terms worth fitting."""

import math
from itertools import combinations

import torch
from torch import Tensor

from cpf_torch.models.sparse.basis import MAX_FACTORS, N_BASIS, NO_FACTOR, expand, multiply, parabola
from cpf_torch.models.sparse.evidence import Evidence
from cpf_torch.models.sparse.prior import Prior

N_BINS = 64
CHUNK = 2**21  # entries
MAX_PRODUCT_ROWS = 10_000
MAX_ANCHORS = 48
TRIPLE_INPUTS = 24
LEAST_INTERACTION = 0.02  # the share of a product's variance that curves in its factors must leave
Product = tuple[int, ...]  # sorted factors, padded in front with NO_FACTOR


def as_factors(products: list[Product], like: Tensor) -> Tensor:
    return torch.tensor(products, dtype=torch.long, device=like.device).view(-1, MAX_FACTORS)


def as_product(*factors: int) -> Product:
    return tuple(sorted((NO_FACTOR,) * MAX_FACTORS + factors))[-MAX_FACTORS:]


class CurveSearch:
    """Ranks inputs by the evidence for a curve in each. Values are binned, so a pass is one histogram."""

    def __init__(self, z: Tensor, prior: Prior, information: float) -> None:
        self.inputs = z.shape[1]
        low, high = z.amin(0), z.amax(0)
        width = (high - low).clamp(min=1e-6) / (N_BINS - 1)
        self.bins = torch.empty_like(z.T, dtype=torch.uint8, memory_format=torch.contiguous_format)
        for part in torch.arange(self.inputs, device=z.device).split(max(1, CHUNK // len(z))):
            self.bins[part] = ((z.T[part] - low[part, None]) / width[part, None]).round_().to(torch.uint8)
        table = expand(low[:, None] + width[:, None] * torch.arange(N_BINS, device=z.device))
        shares = self._totals(z.new_ones(len(z)))[..., None] / len(z)
        self.table = table - (shares * table).sum(1, keepdim=True)  # (inputs, bins, N_BASIS)
        self.covariance = (shares * self.table).mT @ self.table
        self.prior = prior
        self.evidence = Evidence(
            information * self.covariance[None], self.covariance, prior.spreads, prior.variances(information)
        )
        self.information = information
        self.sample = z[:: max(1, len(z) // 1000)]

    def _totals(self, values: Tensor) -> Tensor:
        """(inputs, bins): the sum of `values` over the rows in each bin."""
        values = values.contiguous()
        return torch.stack([bins.bincount(values, N_BINS) for bins in self.bins])

    def log_evidence(self, residual: Tensor) -> Tensor:
        """(inputs,) log Bayes factors, for residuals (N, outputs) of unit variance."""
        total = torch.zeros_like(self.evidence.complexity)
        for column in residual.T * math.sqrt(self.information / len(residual)):
            score = (self._totals(column)[..., None] * self.table).sum(1)
            total += self.evidence.log_bayes_factors(
                self.evidence.rotate(score.view(1, self.inputs * N_BASIS))
            )
        return (total + self.prior.curves).flatten(1).logsumexp(1)

    def rivals(self, inputs: Tensor) -> Tensor:
        """The inputs most correlated with `inputs`. Residuals cannot show that one of them would fit better."""
        correlation = (self.sample[:, inputs].T @ self.sample).abs() / len(self.sample)
        closest = correlation.topk(min(5, self.inputs), dim=1)
        return closest.indices[closest.values > 0.5]


class ProductSearch:
    """Finds products that the residuals favour, each with the log prior that pays for the search."""

    def __init__(self, z: Tensor, residual: Tensor, weight: Tensor, curved: Tensor) -> None:
        """`residual` (N, outputs) has variance `weight` (N,). `curved` marks inputs with more than two values."""
        rows = slice(None, None, math.ceil(len(z) / MAX_PRODUCT_ROWS))
        self.z, self.residual, self.weight, self.curved = z[rows], residual[rows], weight[rows, None], curved
        self.inputs = z.shape[1]

    def _best(self, left: Tensor, right: Tensor, log_prior: float) -> list[list[int]]:
        """The index pairs of the columns of `left` and `right` whose product has fair posterior odds."""
        chi_square = sum(((left * column[:, None]).T @ right).square() for column in self.residual.T)
        variance = (left.square() * self.weight).T @ right.square() + self.weight.mean()
        best = (chi_square / variance).flatten()
        best = best.topk(min(32, len(best)))
        places = best.indices[best.values / 2 + log_prior > 0]
        return torch.stack([places // right.shape[1], places % right.shape[1]], dim=1).tolist()

    def is_interaction(self, product: Product) -> bool:
        """Whether the data can tell the product from a sum of curves.

        They cannot for two levels of one category, or for near copies. Such a product would fit as well as
        the sum, and then go wild when the CPF moves one input alone.
        """
        for first, second in combinations([factor // 2 for factor in product if factor != NO_FACTOR], 2):
            z = self.z[:: max(1, len(self.z) // 2500)][:, [first, second]].double()
            curves, both = torch.cat([torch.ones_like(z[:, :1]), z, parabola(z)], 1), z.prod(1)
            fitted = curves @ (torch.linalg.pinv(curves.T @ curves, rtol=1e-9) @ (both @ curves))
            if (both - fitted).var() <= LEAST_INTERACTION * both.var():
                return False
        return True

    def pairs(self) -> dict[Product, float]:
        """Every product of two inputs."""
        log_prior, found = math.log(0.6 * 2 / self.inputs**2), {}
        step = min(256, max(16, CHUNK // self.inputs))
        for start in range(0, self.inputs, step):
            for a, b in self._best(self.z[:, start : start + step], self.z[:, start:], log_prior):
                if a != b:
                    found[as_product(2 * (start + a), 2 * (start + b))] = log_prior
        return found

    def extensions(self, inputs: list[int], products: list[Product]) -> dict[Product, float]:
        """An input or a pair that is already in the model, times any other factor."""
        members = dict.fromkeys(inputs + [f // 2 for product in products for f in product if f != NO_FACTOR])
        anchors = [product for product in products if NO_FACTOR in product]
        anchors += [as_product(2 * i + k) for i in members for k in range(1 + bool(self.curved[i]))]
        anchors = anchors[:MAX_ANCHORS]
        if not anchors:
            return {}
        left, found = multiply(self.z, as_factors(anchors, self.z)), {}
        for k, (right, share) in enumerate([(self.z, 0.25), (parabola(self.z) * self.curved, 0.1)]):
            log_prior = math.log(share / (len(anchors) * self.inputs))
            for a, b in self._best(left, right, log_prior):
                if all(factor // 2 != b for factor in anchors[a]):
                    found[as_product(*anchors[a], 2 * b + k)] = log_prior
        return found

    def triples(self) -> dict[Product, float]:
        """Products of three of the inputs on which the size of the residuals depends most."""
        if self.inputs < 3:
            return {}
        size = self.residual.square().sum(1)
        inputs = ((size - size.mean()) @ self.z.square()).topk(min(TRIPLE_INPUTS, self.inputs)).indices
        pairs, names = torch.combinations(inputs), inputs.tolist()
        log_prior = math.log(0.05 / math.comb(self.inputs, 3))
        best = self._best(self.z[:, pairs].prod(-1), self.z[:, inputs], log_prior)
        triples = [{*pairs[a].tolist(), names[b]} for a, b in best]
        return {as_product(*(2 * i for i in triple)): log_prior for triple in triples if len(triple) == 3}
