"""The exact conditional likelihood of matched sets, with any number of cases and controls.

Give the rows of a set independent chances p = sigmoid(eta + c) of being a case. The likelihood is the chance
of its own cases, over the chance P of having that many, and c cancels. P is a coefficient of the polynomial
prod(1 - p + p z), so it is an average over roots of unity z (Fernandez and Williams, 2010, Closed-form
expression for the Poisson-binomial probability density function, IEEE Transactions on Aerospace and Electronic
Systems 46, 803-817). With c such that P is not small, no digits are lost, and a few roots serve a large set.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from cpf_torch._utils.devices import cumulative_sum, gram, group_sums

SMALL_SET = 8  # rows. In such a set the first guess of c leaves P above 2^-8


def roots_needed(sizes: Tensor, cases: Tensor) -> int:
    """How many roots give P. They add to it the chances of totals that far away, which must be negligible.

    The number is odd, so that z is never -1, where a factor could vanish.
    """
    rarer = torch.minimum(cases, sizes - cases)
    beyond_chance = 8 * rarer.sqrt() + 21  # by Bernstein's inequality, a chance under exp(-32)
    return math.ceil(torch.minimum(sizes - rarer + 1, beyond_chance).max()) | 1


class ConditionalLikelihood:
    """Of `is_case` (N,) given the number of cases in each of `sets`, which are codes from 0 with none unused.

    `weights` are equal within each set.
    """

    def __init__(self, is_case: Tensor, sets: Tensor, weights: Tensor) -> None:
        self.y, self.sets, self.weights, self.count = is_case.double(), sets, weights, int(sets.max()) + 1
        self.sizes, self.cases = self.sums(torch.ones_like(self.y)), self.sums(self.y)
        self.set_weights = self.sums(weights) / self.sizes
        self.starts = (cumulative_sum(self.sizes) - self.sizes).long()  # of each set, in rows sorted by set
        largest, roots = int(self.sizes.max()), roots_needed(self.sizes, self.cases)
        self.steps = 0 if largest <= SMALL_SET else 3 + math.ceil(math.log(largest))
        # Conjugate roots add the same, so those above the real axis count twice.
        turns = torch.arange(roots // 2 + 1, dtype=torch.float64, device=sets.device)
        self.angles, self.shares = 2 * math.pi * turns / roots, (1 + turns.sign()) / roots

    def sums(self, values: Tensor) -> Tensor:
        """(N, ...) to (sets, ...)."""
        return group_sums(values, self.sets, self.count)

    def _logits(self, eta: Tensor) -> Tensor:
        """(N,): eta + c, with which each set expects about its own number of cases."""
        own = eta.detach().double().flatten()
        order = own.argsort(descending=True)
        ranked = own[order[self.sets[order].argsort(stable=True)]]
        # First, even chances halfway between the last row that would be a case and the next.
        last, following = (self.cases - 1).clamp(min=0), self.cases.minimum(self.sizes - 1)
        shift = -(ranked[self.starts + last.long()] + ranked[self.starts + following.long()]) / 2
        for _ in range(self.steps):
            p = (own + shift[self.sets]).sigmoid()
            shift += ((self.cases - self.sums(p)) / self.sums(p * (1 - p)).clamp(min=1e-12)).clamp(-1, 1)
        return eta.double().flatten() + shift[self.sets]

    def _terms(self, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For chances p (N, 1): |1 - p + p z|^2 (N, roots), and each root's term of P, real and imaginary."""
        real, imaginary = 1 - p + p * self.angles.cos(), p * self.angles.sin()
        squared = real.square() + imaginary.square()
        size = self.shares * (self.sums(squared.log()) / 2).exp()
        angle = self.sums(imaginary.atan2(real)) - self.cases[:, None] * self.angles
        return squared, size * angle.cos(), size * angle.sin()

    def loss(self, eta: Tensor) -> Tensor:
        logits = self._logits(eta)
        total = self._terms(logits.sigmoid()[:, None])[1].sum(1)
        return self.set_weights @ total.log() - self.weights @ logsigmoid(logits * (2 * self.y - 1))

    def _at_roots(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """q = p z / (1 - p + p z) as (N, roots), and each root's share w of P as (sets, roots); both in two parts.

        A moment of the cases, given their number, is the sum over roots of w times that moment under chances q.
        """
        p = self._logits(eta).sigmoid()[:, None]
        squared, real, imaginary = self._terms(p)
        total, scale = real.sum(1, keepdim=True), p / squared
        q = scale * (p + (1 - p) * self.angles.cos()), scale * (1 - p) * self.angles.sin()
        return *q, real / total, imaginary / total

    def _chances(self, q_re: Tensor, q_im: Tensor, w_re: Tensor, w_im: Tensor) -> Tensor:
        return (w_re[self.sets] * q_re - w_im[self.sets] * q_im).sum(1).clamp(0, 1)

    def chances(self, eta: Tensor) -> Tensor:
        """(N,): that each row is one of its set's cases."""
        return self._chances(*self._at_roots(eta))

    def hessian(self, eta: Tensor, basis: Tensor) -> Tensor:
        """(m, m): the covariance of the sum of `basis` (N, m) over the cases, added up over the sets."""
        q_re, q_im, w_re, w_im = self._at_roots(eta)
        x = basis.double()
        x = (x - (self.sums(x) / self.sizes[:, None])[self.sets]) * self.weights.sqrt()[:, None]
        chances = self._chances(q_re, q_im, w_re, w_im)
        squares = (w_re[self.sets] * (q_re**2 - q_im**2) - 2 * w_im[self.sets] * q_re * q_im).sum(1)
        hessian = x.T @ (x * (chances - squares)[:, None]) - gram(self.sums(x * chances[:, None]))
        for root in range(len(self.angles)):
            a, b = self.sums(x * q_re[:, root, None]), self.sums(x * q_im[:, root, None])
            real, imaginary = w_re[:, root, None], w_im[:, root, None]
            hessian += a.T @ (real * a - imaginary * b) - b.T @ (real * b + imaginary * a)
        return ((hessian + hessian.T) / 2).to(basis.dtype)
