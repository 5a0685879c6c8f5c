"""Score tests that pick, from all inputs and their products, the few terms worth fitting (screening)."""

import math
from itertools import combinations

import torch
from torch import Tensor

from cpf_torch.models.sparse.evidence import Evidence
from cpf_torch.models.sparse.prior import Prior
from cpf_torch.regression.bases import MAX_FACTORS, NO_FACTOR, expand, multiply, parabola
from cpf_torch.regression.nearest import WIDE

N_BINS = 64  # of an input's range: fine enough to rank smooth curves, and a bin's number fits a byte
CHUNK = 2**21  # entries at a time, which bounds the memory
MAX_PRODUCT_ROWS = 10_000  # the search of pairs costs rows x inputs^2, so a taller table is thinned
# Rows for judging a product and for finding rivals, at least. They give a correlation within about 0.03.
SAMPLE_ROWS, RIVAL_ROWS = 2500, 1000
# An input's nearest inputs, itself included, are put on trial with it if they are correlated enough to mask it.
MOST_RIVALS, RIVAL_CORRELATION = 5, 0.5
LONG_COLUMN = 2000  # rows from which a CPU is quicker one column at a time, reading the bins as bytes
MANY_INPUTS = 1024  # past this, each input is tried only with its likeliest partner
# Past this many, only the inputs on which the size of the residuals depends most are tried with all others.
SCREEN_FROM, SCREENED = 2 * WIDE, 128
MAX_ANCHORS = 48  # terms of the model that are tried times every input. Each costs one pass over the table
TRIPLE_INPUTS = 24  # about 2,000 triples, where all of them would cost inputs^3
MOST_FOUND = 32  # products from one block of the search, so that no block fills the working set
# The prior of a product is divided among four searches, and evenly within each. The shares sum to one.
PAIR_SHARE, TIMES_LINE_SHARE, TIMES_PARABOLA_SHARE, TRIPLE_SHARE = 0.6, 0.25, 0.1, 0.05
LEAST_INTERACTION = 0.02  # the share of a product's variance that curves in its factors must leave
Product = tuple[int, ...]  # sorted factors, padded in front with NO_FACTOR


def as_factors(products: list[Product], like: Tensor) -> Tensor:
    return torch.tensor(products, dtype=torch.long, device=like.device).view(-1, MAX_FACTORS)


def as_product(*factors: int) -> Product:
    return tuple(sorted((NO_FACTOR,) * MAX_FACTORS + factors))[-MAX_FACTORS:]


class RowSample:
    """The inputs `z`, with some of their rows on the CPU for questions about a few columns at a time."""

    def __init__(self, z: Tensor, curved: Tensor) -> None:
        self.z, self.curved, self.is_curved = z, curved, curved.tolist()
        self.rows = z[:: max(1, len(z) // SAMPLE_ROWS)].cpu()
        self.few_rows = self.rows[:: max(1, len(self.rows) // RIVAL_ROWS)]
        self._interacts: dict[tuple[int, int], bool] = {}

    def rivals(self, inputs: Tensor) -> Tensor:
        """The inputs most correlated with `inputs`. Residuals cannot show that one of them would fit better."""
        correlation = (self.few_rows[:, inputs].T @ self.few_rows).abs() / len(self.few_rows)
        closest = correlation.topk(min(MOST_RIVALS, self.z.shape[1]), dim=1)
        return closest.indices[closest.values > RIVAL_CORRELATION]

    def is_interaction(self, product: Product) -> bool:
        """Whether the data can tell the product from a sum of curves.

        They cannot for two levels of one category, or for near copies. Such a product would fit as well as
        the sum, and then go wild when the CPF moves one input alone.
        """
        inputs = [factor // 2 for factor in product if factor != NO_FACTOR]
        return all(map(self._is_pair_distinct, combinations(inputs, 2)))

    def _is_pair_distinct(self, pair: tuple[int, int]) -> bool:
        if pair not in self._interacts:
            z = self.rows[:, list(pair)].double()
            curves, both = torch.cat([torch.ones_like(z[:, :1]), z, parabola(z)], 1), z.prod(1)
            fitted = curves @ (torch.linalg.pinv(curves.T @ curves, rtol=1e-9) @ (both @ curves))
            self._interacts[pair] = bool((both - fitted).var() > LEAST_INTERACTION * both.var())
        return self._interacts[pair]


class CurveSearch:
    """Ranks inputs by the evidence for a curve in each. Values are binned, so a pass is one histogram."""

    def __init__(self, sample: RowSample, prior: Prior, information: float) -> None:
        self.sample, self.information, z = sample, information, sample.z
        self.inputs, self.chunk = z.shape[1], max(1, CHUNK // len(z))
        low, high = z.amin(0), z.amax(0)
        width = (high - low).clamp(min=1e-6) / (N_BINS - 1)
        self.bins = torch.empty_like(z.T, dtype=torch.uint8, memory_format=torch.contiguous_format)
        for start in range(0, self.inputs, self.chunk):
            part = slice(start, start + self.chunk)
            self.bins[part] = ((z.T[part] - low[part, None]) / width[part, None]).round_().to(torch.uint8)
        counts = self._totals(z.new_ones(len(z)))
        spreads, variances = prior.spreads.to(z.device), prior.variances(information).to(z.device)
        self.parts: list[tuple[Tensor, Evidence]] = []  # each with its table (inputs, bins, N_BASIS)
        covariances = []
        for start in range(0, self.inputs, SCREEN_FROM):
            part = slice(start, start + SCREEN_FROM)
            table = expand(low[part, None] + width[part, None] * torch.arange(N_BINS, device=z.device))
            shares = counts[part, :, None] / len(z)
            table = table - (shares * table).sum(1, keepdim=True)
            covariance = (shares * table).mT @ table
            self.parts.append(
                (table, Evidence(information * covariance[None], covariance, spreads, variances))
            )
            covariances.append(covariance.cpu())
        self.covariance = torch.cat(covariances)

    def _totals(self, values: Tensor) -> Tensor:
        """(inputs, bins): the sum of `values` over the rows in each bin."""
        values = values.contiguous()
        if values.is_cpu and len(values) >= LONG_COLUMN:
            return torch.stack([bins.bincount(values, N_BINS) for bins in self.bins])
        totals = values.new_zeros(self.inputs, N_BINS)
        for bins, part in zip(self.bins.split(self.chunk), totals.split(self.chunk), strict=True):
            part.scatter_add_(1, bins.long(), values.expand(len(bins), -1))
        return totals

    def log_evidence(self, residual: Tensor, prior: Prior, scale: Tensor | None = None) -> Tensor:
        """(inputs,) log Bayes factors on the CPU, for residuals (N, outputs) of unit variance.

        `scale` (inputs,) multiplies the scores, where they would not have that variance.
        """
        columns = residual.T * math.sqrt(self.information / len(residual))
        totals = torch.stack([self._totals(column) for column in columns]).split(SCREEN_FROM, 1)
        factors = []
        for place, (table, evidence) in enumerate(self.parts):
            total = torch.zeros_like(evidence.complexity)
            for sums in totals[place]:
                score = (sums[..., None] * table).sum(1)
                if scale is not None:
                    score *= scale.split(SCREEN_FROM)[place][:, None]
                total += evidence.log_bayes_factors(evidence.rotate(score.view(1, -1)))
            factors.append((total.cpu() + prior.curves).flatten(1).logsumexp(1))
        return torch.cat(factors)


def _above_even_odds(
    chi_square: Tensor, places: Tensor, log_prior: float, width: int
) -> list[tuple[int, int]]:
    """The row and column of each of `places` in a matrix of that width, where the posterior odds exceed one."""
    kept = torch.where(chi_square / 2 + log_prior > 0, places, -1).tolist()
    return [divmod(place, width) for place in kept if place >= 0]


def _most_favoured(chi_squares: Tensor, log_prior: float) -> list[tuple[int, int]]:
    best = chi_squares.flatten().topk(min(MOST_FOUND, chi_squares.numel()))
    return _above_even_odds(best.values, best.indices, log_prior, chi_squares.shape[1])


def _weighted_products(left: Tensor, right: Tensor, weight: Tensor) -> Tensor:
    """left' diag(weight) right. The weights (N, 1) go on the narrower side."""
    if left.shape[1] <= right.shape[1]:
        return (left * weight).T @ right
    return left.T @ (right * weight)


class ProductSearch:
    """Finds products that the residuals favour, each with the log prior that pays for the search."""

    def __init__(self, sample: RowSample, residual: Tensor, weight: Tensor) -> None:
        """`residual` (N, outputs) has variance `weight` (N,)."""
        rows = slice(None, None, math.ceil(len(sample.z) / MAX_PRODUCT_ROWS))
        self.z, self.residual, self.weight = sample.z[rows], residual[rows], weight[rows, None]
        self.sample, self.inputs = sample, sample.z.shape[1]
        self.step = (
            self.inputs if self.inputs <= SCREEN_FROM else max(1, CHUNK // len(self.z))
        )  # inputs at a time

    def _best(self, left: Tensor, right: Tensor, log_prior: float) -> list[tuple[int, int]]:
        """The index pairs of the columns of `left` and `right` whose product has posterior odds above one."""
        return _most_favoured(self._chi_squares(left, right), log_prior)

    def _best_with_any(
        self, left: Tensor, log_prior: float, parabolas: bool = False
    ) -> list[tuple[int, int]]:
        """`_best` with the line, or the parabola, of every input on the right."""
        parts = zip(self._parts(), self.sample.curved.split(self.step), strict=True)
        rights = (parabola(z) * curved if parabolas else z for z, curved in parts)
        return _most_favoured(torch.cat([self._chi_squares(left, right) for right in rights], 1), log_prior)

    def _parts(self) -> tuple[Tensor, ...]:
        return self.z.split(self.step, 1)

    def _chi_squares(self, left: Tensor, right: Tensor) -> Tensor:
        variance = _weighted_products(left.square(), right.square(), self.weight) + self.weight.mean()
        return self._squared_scores(left, right) / variance

    def _size_scores(self) -> Tensor:
        """(inputs,): how the size of the residuals grows with each input's. A product makes it grow with both."""
        size = self.residual.square().sum(1)
        return torch.cat([(size - size.mean()) @ z.square() for z in self._parts()])

    def _best_partners(self, left: Tensor, right: Tensor, log_prior: float) -> list[tuple[int, int]]:
        """`_best` at a third of the cost, among the pairs in which a column of `left` has its largest score."""
        squares = self._squared_scores(left, right)
        squares.fill_diagonal_(0)  # `right` starts with the columns of `left`
        largest, partners = squares.max(1)
        variance = ((left * right[:, partners]).square() * self.weight).sum(0) + self.weight.mean()
        best = (largest / variance).topk(min(MOST_FOUND, len(largest)))
        places = best.indices * right.shape[1] + partners[best.indices]
        return _above_even_odds(best.values, places, log_prior, right.shape[1])

    def _squared_scores(self, left: Tensor, right: Tensor) -> Tensor:
        columns = self.residual.split(1, 1)
        first, *others = (_weighted_products(left, right, column).square_() for column in columns)
        return sum(others, first)

    def pairs(self) -> dict[Product, float]:
        """Every product of two inputs; in a very wide table, every one with an input that passes a screen."""
        log_prior, found = math.log(PAIR_SHARE * 2 / self.inputs**2), {}
        if self.inputs > SCREEN_FROM:
            screened = self._size_scores().topk(SCREENED).indices
            best_pairs = self._best_with_any(self.z[:, screened], log_prior)
            pairs = [(int(screened[a]), b) for a, b in best_pairs]
            return {as_product(2 * a, 2 * b): log_prior for a, b in pairs if a != b}
        step = min(256, max(16, CHUNK // self.inputs))
        best = self._best_partners if self.inputs > MANY_INPUTS else self._best
        for start in range(0, self.inputs, step):
            for a, b in best(self.z[:, start : start + step], self.z[:, start:], log_prior):
                if a != b:
                    found[as_product(2 * (start + a), 2 * (start + b))] = log_prior
        return found

    def extensions(self, inputs: list[int], products: list[Product]) -> dict[Product, float]:
        """An input or a pair that is already in the model, times any other factor (forward selection)."""
        members = dict.fromkeys(inputs + [f // 2 for product in products for f in product if f != NO_FACTOR])
        anchors = [product for product in products if NO_FACTOR in product]
        anchors += [as_product(2 * i + k) for i in members for k in range(1 + self.sample.is_curved[i])]
        anchors = anchors[:MAX_ANCHORS]
        if not anchors:
            return {}
        left, found = multiply(self.z, as_factors(anchors, self.z)), {}
        for k, share in enumerate([TIMES_LINE_SHARE, TIMES_PARABOLA_SHARE]):
            log_prior = math.log(share / (len(anchors) * self.inputs))
            for a, b in self._best_with_any(left, log_prior, parabolas=k == 1):
                if all(factor // 2 != b for factor in anchors[a]):
                    found[as_product(*anchors[a], 2 * b + k)] = log_prior
        return found

    def triples(self) -> dict[Product, float]:
        """Products of three of the inputs on which the size of the residuals depends most."""
        if self.inputs < 3:
            return {}
        inputs = self._size_scores().topk(min(TRIPLE_INPUTS, self.inputs)).indices
        names, pairs = inputs.tolist(), torch.triu_indices(len(inputs), len(inputs), 1, device=inputs.device)
        z, pair_names = self.z[:, inputs].contiguous(), list(combinations(names, 2))
        log_prior = math.log(TRIPLE_SHARE / math.comb(self.inputs, 3))
        best = self._best(z.index_select(1, pairs[0]).mul_(z.index_select(1, pairs[1])), z, log_prior)
        triples = [{*pair_names[a], names[b]} for a, b in best]
        return {as_product(*(2 * i for i in triple)): log_prior for triple in triples if len(triple) == 3}
