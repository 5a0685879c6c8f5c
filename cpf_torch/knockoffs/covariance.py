"""The correlation matrix that knockoffs are built on.

The sample matrix gives exact knockoffs, but weak ones unless rows far outnumber columns. A structured
estimate gives strong ones, but any real correlation that it erases turns into false discoveries. So the
structure is chosen by held-out likelihood and is then kept only as far as it leaves no correlation behind.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cpf_torch._utils.devices import in_chunks

AMPLE_ROWS = 20  # per column: the sample matrix then costs next to no power
ENOUGH_ROWS = 3  # per column: exact knockoffs need 2, and have no power there
MAX_FACTORS = 50
MAX_PARENTS = 24


@dataclass(frozen=True)
class Estimate:
    correlation: Tensor
    is_sample: bool  # the sample matrix, with enough rows to condition on it
    description: str


@dataclass(frozen=True)
class Structure:
    """Common factors, plus a remainder in which each column is regressed on a few earlier ones."""

    loadings: Tensor  # (p, k)
    whitener: Tensor  # (p, p) sparse and lower triangular: turns the remainder into white noise
    log_determinant: float  # of the remainder's covariance

    @property
    def links(self) -> int:
        return len(self.whitener.values()) - len(self.whitener)

    def whiten(self, Z: Tensor) -> tuple[Tensor, float]:
        """Rows with identity covariance if the structure is right, and the covariance's log determinant."""
        white = (self.whitener @ Z.T.contiguous()).T
        if not self.loadings.shape[1]:
            return white, self.log_determinant
        directions, size, _ = torch.linalg.svd(self.whitener @ self.loadings, full_matrices=False)
        white = white - (white @ directions * (1 - (1 + size**2).rsqrt())) @ directions.T
        return white, self.log_determinant + float(size.square().log1p().sum())

    def deviance(self, Z: Tensor) -> float:
        white, log_determinant = self.whiten(Z)
        return float(white.square().sum()) / len(Z) + log_determinant

    def covariance(self) -> Tensor:
        remainder = torch.cholesky_inverse(self.whitener.to_dense().flip(0, 1).T).flip(0, 1)
        return remainder.addmm_(self.loadings, self.loadings.T)


def estimate_correlation(Z: Tensor) -> Estimate:
    """Estimate the correlation of Z (N, p), whose columns have mean 0 and variance 1."""
    N, p = Z.shape
    sample = (Z.T @ Z).div_(N)
    exact = Estimate(sample, True, "the sample covariance")
    if AMPLE_ROWS * p <= N:
        return exact
    structure = _fit_structure(sample, N, _choose_factors(Z, sample))
    weight = _sample_weight(structure, Z)
    if weight > 0 and ENOUGH_ROWS * p + 1 < N:
        return exact
    matrix = structure.covariance().lerp_(sample, weight)
    scale = matrix.diagonal().rsqrt()
    description = f"a covariance with {structure.loadings.shape[1]} factors and {structure.links} links"
    if weight > 0:
        description += f", moved {weight:.0%} of the way to the sample covariance"
    return Estimate(matrix.mul_(scale).mul_(scale[:, None]), False, description)


def _choose_factors(Z: Tensor, sample: Tensor) -> int:
    """None, those before the widest gap in the spectrum, or all above the noise: by held-out likelihood."""
    N, p = Z.shape
    most = min(MAX_FACTORS, min(N, p) // 8)
    if not most:
        return 0
    variances = _principal_components(sample, most + 1).square().sum(0).cpu()
    noise = (p - variances.cumsum(0) + variances) / (p - torch.arange(most + 1))
    above = int((variances > 1.05 * noise * (1 + math.sqrt(p / N)) ** 2)[:most].sum())
    if not above:
        return 0
    before_gap = int((variances[:above] / variances[1 : above + 1]).argmax()) + 1
    held_out = Z[::4]
    rows = N - len(held_out)
    training = torch.addmm(sample, held_out.T, held_out, beta=N / rows, alpha=-1 / rows)
    counts = sorted({0, before_gap, above})
    return min(counts, key=lambda count: _fit_structure(training, rows, count).deviance(held_out))


def _principal_components(C: Tensor, count: int) -> Tensor:
    """Loadings (p, count) by subspace iteration, from a fixed start."""
    if not count:
        return C[:, :0]
    start = torch.randn(len(C), min(len(C), count + 10), generator=torch.Generator().manual_seed(0))
    basis = start.to(C)
    for _ in range(6):
        basis = torch.linalg.qr(C @ basis).Q
    image = C @ basis
    variances, directions = torch.linalg.eigh(basis.T @ image)
    # Nystrom's form, which leaves a positive semidefinite remainder even before the iteration converges.
    return (image @ directions * variances.clamp(min=1e-9).rsqrt()).flip(1)[:, :count]


def _fit_structure(C: Tensor, N: int, factors: int) -> Structure:
    p = len(C)
    loadings = _principal_components(C, factors)
    remainder = torch.addmm(C, loadings, loadings.T, alpha=-1) if factors else C
    rows = N - 1 - factors
    band = _bandwidth(remainder, rows)
    chunks = torch.arange(p, device=C.device).split(max(1, 250_000 // p))
    parts = [_regress_on_earlier(remainder, rows, targets, band) for targets in chunks]
    whitener = torch.cat([part.to_sparse() for part in parts]).coalesce()
    row, column = whitener.indices()
    return Structure(loadings, whitener, -2 * float(whitener.values()[row == column].log().sum()))


def _bandwidth(C: Tensor, N: int) -> int:
    """How many preceding columns matter on the whole, as in series, spectra and genotypes.

    Pooling the evidence along a diagonal finds links that are each too weak to be found alone.
    """
    for lag in range(1, min(MAX_PARENTS // 3, len(C) // 4, N // 10) + 1):
        windows = C.unfold(0, lag + 1, 1).unfold(1, lag + 1, 1).diagonal().permute(2, 0, 1)
        ridge = 1e-8 * torch.eye(lag + 1, dtype=C.dtype, device=C.device)
        precision = in_chunks(torch.linalg.inv, windows + ridge)
        evidence = N * precision[:, 0, -1] ** 2 / (precision[:, 0, 0] * precision[:, -1, -1])
        if evidence.clamp(max=8).mean() < 2:
            return lag - 1
    return min(MAX_PARENTS // 3, len(C) // 4, N // 10)


def _regress_on_earlier(C: Tensor, N: int, targets: Tensor, band: int) -> Tensor:
    """The whitener's rows for `targets`, by forward selection among earlier columns, with no shrinkage."""
    width, each = int(targets[-1]) + 1, torch.arange(len(targets), device=C.device)
    earlier = torch.arange(width, device=C.device) < targets[:, None]
    # Covariances with the target and variances, both given the parents so far: (targets, width).
    covariance, variance = C[targets, :width], C.diagonal()[:width].repeat(len(targets), 1)
    directions: list[Tensor] = []
    parents, used = [targets], [torch.ones_like(targets, dtype=torch.bool)]
    for step in range(min(MAX_PARENTS, N // 4)):
        left = variance[each, targets]
        gain = torch.where(earlier & (variance > 1e-8), covariance.square() / variance, 0)
        parent = (targets - step - 1).clamp(min=0) if step < band else gain.argmax(1)
        needed = 0 if step < band else -math.expm1(-(2 * math.log(len(C)) + 1) / (N - step))
        enters = (gain[each, parent] > needed * left) & (left > 1e-8)
        if step >= band and not enters.any():
            break
        direction = C[parent, :width]
        for previous in directions:
            direction.addcmul_(previous, previous[each, parent, None], value=-1)
        direction *= torch.where(enters, variance[each, parent].rsqrt(), 0)[:, None]
        covariance.addcmul_(direction, direction[each, targets, None], value=-1)
        variance.addcmul_(direction, direction, value=-1)
        directions.append(direction)
        parents.append(parent)
        used.append(enters)
    index, mask = torch.stack(parents, 1), torch.stack(used, 1)
    local = C[index[:, :, None], index[:, None]] * (mask[:, :, None] & mask[:, None])
    first_row = in_chunks(torch.linalg.inv, local + torch.diag_embed((~mask).to(C.dtype) + 1e-10))[:, 0]
    unbiased = ((N + 1 - mask.sum(1, keepdim=True)) / N).sqrt()
    coefficients = first_row * first_row[:, :1].rsqrt() * unbiased * mask
    return C.new_zeros(len(targets), len(C)).scatter_add_(1, index, coefficients)


def _sample_weight(structure: Structure, Z: Tensor) -> float:
    """0 if the whitened columns look uncorrelated, else how far to move towards the sample matrix.

    The weight is the square root of Ledoit and Wolf's. Theirs minimises the error of each entry, but leaves
    knockoffs less correlated with other columns than the originals are; the root keeps the spread equal.
    """
    (N, p), factors = Z.shape, structure.loadings.shape[1]
    white = structure.whiten(Z)[0]
    norms = white.norm(dim=0)
    white = (white / norms)[:, norms > 1e-2]  # an exact duplicate leaves no residual
    p = white.shape[1]
    pairs = p * (p - 1) / 2
    spare = pairs - structure.links - factors * p
    if spare < 1:
        return 0.9
    observed = float((white.T @ white if p < N else white @ white.T).square().sum() - p) / 2
    squares = white.square()
    by_chance = float(squares.sum(1).square().sum() - squares.square().sum()) / 2
    ratio = observed / max(by_chance * spare / pairs * N / (N - 1 - factors), 1e-12)
    return min(0.9, math.sqrt(1 - 1 / ratio)) if ratio > 1 + 3 * math.sqrt(2 / spare) else 0.0
