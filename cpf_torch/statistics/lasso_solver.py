"""The lasso for any outcome's likelihood, by proximal Newton steps on a working set of columns.

Each step's quadratic problem is solved exactly by an active-set method, or if it is large, by scikit-learn's
coordinate descent. The outcome supplies gradients and information in time linear in the number of rows,
Fine and Gray's included.
"""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cpf_torch.errors import TrainingError
from cpf_torch.outcomes import Outcome
from cpf_torch.regression.newton import backtrack

FREE_WEIGHT = 1e-6  # the share of the penalty that falls on an unpenalised column
MOST_ENTERING = 200
LEAST_RATE = 2**-12  # of a step. With less, the lasso is at its minimum but for rounding
# Up to so many columns, an exact solution is as quick as descent, and saves a second of importing scikit-learn.
MOST_EXACT = 400
MOST_PIVOTS = 300  # a bound on the time. The next Newton step carries on


class Curvature(NamedTuple):
    """The curvature of the mean loss in some columns, with the intercept following them."""

    columns: Tensor
    basis: Tensor  # (N, m)
    centre: Tensor  # (m, outputs)
    information: Tensor  # (outputs, m, m)


class LassoFit:
    """Minimises loss(Z b + intercept) / rows + penalty * sum |b| on some rows of Z, from its last solution."""

    def __init__(self, Z: Tensor, outcome: Outcome, rows: Tensor | None, free: Tensor | None) -> None:
        self.Z, self.rows = Z, slice(None) if rows is None else rows.to(Z.device)
        self.outcome = outcome if rows is None else outcome.subset(rows)
        self.weights = Z.new_ones(Z.shape[1], dtype=torch.float64)
        if free is not None:
            self.weights[free] = FREE_WEIGHT
        self.coefficients = self.weights.new_zeros(Z.shape[1], outcome.n_outputs)
        self.intercept = self.outcome.null_eta()
        self.eta = self.intercept.repeat(len(Z), 1)  # of every row of Z, held-out ones too

    def residual(self) -> Tensor:
        """(N, outputs): Z.T times this is the gradient of the mean loss."""
        full = torch.zeros_like(self.eta)
        full[self.rows] = self.outcome.derivatives(self.eta[self.rows])[0] / len(self.outcome)
        return full.to(self.Z.dtype)

    def slope(self) -> Tensor:
        return (self.Z.T @ self.residual()).double()

    def working_set(self, penalty: float, slope: Tensor) -> Tensor:
        """The columns that are in the model, or close to entering it."""
        active = (self.coefficients != 0).any(1)
        excess = (slope.abs().amax(1) / self.weights).masked_fill(active, 0)
        entering = excess.topk(min(MOST_ENTERING, len(excess)))
        return torch.cat([active.nonzero()[:, 0], entering.indices[entering.values > penalty]])

    def quadratic(self, columns: Tensor) -> Curvature:
        basis, eta = self.Z.T[columns].T, self.eta[self.rows]
        own, curvature = basis[self.rows], self.outcome.derivatives(eta)[1]
        centre = own.T @ (curvature / curvature.sum(0).clamp(min=1e-12)).to(own.dtype)
        information = self.outcome.working_information(eta, own).double() / len(own)
        return Curvature(columns, basis, centre.double(), information)

    def step(self, penalty: float, slope: Tensor, shared: Curvature | None = None) -> float:
        """One Newton step, given the present `slope`. Returns how far the penalised mean loss fell."""
        columns = self.working_set(penalty, slope) if shared is None else shared.columns
        if not len(columns):
            return 0.0
        _, basis, centre, information = shared or self.quadratic(columns)
        eta, count = self.eta[self.rows], len(self.outcome)
        start, weights = self.coefficients[columns], self.weights[columns]
        gradient, curvature = self.outcome.derivatives(eta)
        total = curvature.sum(0).clamp(min=1e-12)
        profiled = slope[columns] - centre * gradient.sum(0) / count
        parts = zip(information, profiled.T, start.T, strict=True)
        change = torch.stack([_quadratic_lasso(*part, weights, penalty) for part in parts], 1) - start
        shift = -(centre * change).sum(0) - gradient.sum(0) / total * self.outcome.has_intercept
        move = (basis @ change.to(basis.dtype)).double() + shift

        @cache
        def objective(rate: float) -> float:
            size = (weights @ (start + rate * change).abs()).sum()
            return float(self.outcome.loss(eta + rate * move[self.rows]) / count + penalty * size)

        before = objective(0.0)
        if not np.isfinite(before):
            raise TrainingError("The lasso diverged: its likelihood is no longer finite.")
        rate = backtrack(lambda rate: objective(rate) <= before, 1.0, LEAST_RATE)
        if rate <= LEAST_RATE:
            return 0.0
        self.coefficients[columns] += rate * change
        self.intercept, self.eta = self.intercept + rate * shift, self.eta + rate * move
        return before - objective(rate)

    def solve(self, penalty: float, tolerance: float = 1e-3) -> None:
        """Step until the summed loss falls by less than `tolerance`."""
        for _ in range(100):
            if self.step(penalty, self.slope()) * len(self.outcome) < tolerance:
                return


def _quadratic_lasso(
    hessian: Tensor, slope: Tensor, start: Tensor, weights: Tensor, penalty: float
) -> Tensor:
    """argmin_b slope . (b - start) + (b - start) . hessian . (b - start) / 2 + penalty * weights . |b|."""
    size = hessian.diagonal().clamp(min=1e-12)
    for damping in (1e-5, 1e-3, 1e-1, 10.0):  # copies, and more columns than rows, make the Hessian singular
        factor, failed = torch.linalg.cholesky_ex(hessian + (damping * size).diag())
        if not failed:
            break
    else:
        return start
    # The same problem as least squares, with the weights moved into the columns.
    target = factor.T @ start - torch.linalg.solve_triangular(factor, slope[:, None], upper=False)[:, 0]
    columns = (factor.T / weights).cpu().numpy()
    solve = _exact_lasso if len(start) <= MOST_EXACT else _descended_lasso
    solution = solve(columns, target.cpu().numpy(), penalty, (start * weights).cpu().numpy())
    return torch.from_numpy(solution).to(start) / weights


def _exact_lasso(X: np.ndarray, y: np.ndarray, penalty: float, start: np.ndarray | None = None) -> np.ndarray:
    """argmin_b |y - Xb|^2 / 2 + penalty |b|, for independent columns.

    This is the feature-sign search of Lee, Battle, Raina and Ng (2007), with columns entering many at a time.
    Given the signs, the solution is linear. Each pass moves towards it, as far as every sign holds.
    """
    gram, pull = X.T @ X, X.T @ y
    b = np.zeros(len(pull)) if start is None else start.copy()
    signs = np.sign(b)
    for _ in range(MOST_PIVOTS):
        active = np.flatnonzero(signs)
        goal = np.zeros_like(b)
        goal[active] = np.linalg.solve(gram[np.ix_(active, active)], (pull - penalty * signs)[active])
        crossing = np.flatnonzero(signs * goal < 0)
        if len(crossing):
            shares = b[crossing] / (b[crossing] - goal[crossing])
            b += shares.min() * (goal - b)
            leaving = crossing[shares == shares.min()]
            b[leaving] = signs[leaving] = 0
            continue
        b, slope = goal, pull - gram @ goal
        entering = (signs == 0) & (np.abs(slope) > penalty * (1 + 1e-7))  # by more than rounding
        if not entering.any():
            break
        signs[entering] = np.sign(slope[entering])
    return b


def _descended_lasso(X: np.ndarray, y: np.ndarray, penalty: float, start: np.ndarray) -> np.ndarray:
    """The same by coordinate descent from `start`."""
    from sklearn import config_context
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lasso_path

    with warnings.catch_warnings(), config_context(skip_parameter_validation=True):
        warnings.simplefilter("ignore", ConvergenceWarning)  # the next Newton step carries on
        _, solution, _ = lasso_path(
            np.asfortranarray(X),
            y,
            alphas=np.array([penalty / len(y)]),
            coef_init=start,
            precompute=False,
            check_input=False,
            tol=1e-7,
            max_iter=300,
            random_state=0,  # unused by cyclic descent, but otherwise drawn from the global generator
        )
    return solution[:, 0]
