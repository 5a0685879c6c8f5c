"""Newton's method on a likelihood.

SparseNet's step updates a posterior, and the lasso's solves a penalised problem, so they share only `backtrack`.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from cpf_torch.errors import TrainingError
from cpf_torch.outcomes import Outcome

MAX_STEPS = 100  # separation takes about 20
LEAST_RATE = 1e-12  # of a step. If the loss still rises, only rounding is left
TOLERANCE = 1e-7  # of a step's squared length in standard errors; well under the loss that a ridge leaves
FAST_SHRINKING = 0.1  # of a squared length, from one step to the next
DEVICE_RATES = 3  # the shares of a step that are tried at once: 1, 1/2 and 1/4

Function = Callable[[np.ndarray], np.ndarray]


def backtrack(is_good: Callable[[float], bool], rate: float, least: float) -> float:
    """Halve a step's `rate` until it is good. A rate of `least` or less means that none was."""
    while rate > least and not is_good(rate):
        rate /= 2
    return rate


def minimum(
    objective: Callable[[np.ndarray], float], gradient: Function, hessian: Function, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where a convex objective is least, from `point`; and its Hessian there."""
    value, information, last_length = objective(point), None, math.inf
    for _ in range(MAX_STEPS):
        slope = gradient(point)
        # The Hessian is the costly part. An old one serves while steps shrink fast, but not at the end.
        step = slope if information is None else np.linalg.solve(information, slope)
        if information is None or not TOLERANCE <= step @ slope < FAST_SHRINKING * last_length:
            information = hessian(point)
            step = np.linalg.solve(information, slope)
        if (last_length := float(step @ slope)) < TOLERANCE:
            return point - step, information
        if not np.isfinite(step).all():
            break
        lower = _descend(objective, point, step, value)
        if lower is None:
            return point, information
        point, value = lower
    raise TrainingError("its likelihood has no maximum that Newton's method could find")


def _descend(
    objective: Callable[[np.ndarray], float], point: np.ndarray, step: np.ndarray, value: float
) -> tuple[np.ndarray, float] | None:
    trial = cache(lambda rate: objective(point - rate * step))
    rate = backtrack(lambda rate: trial(rate) <= value, 1.0, LEAST_RATE)
    return (point - rate * step, trial(rate)) if rate > LEAST_RATE else None


def damped_steps(likelihood: Outcome, eta: Tensor, columns: Tensor, precisions: Tensor, steps: int) -> Tensor:
    """eta after a few steps on the coefficients of `columns` (m, N), each step under normal priors.

    Unlike `minimum`, it reads nothing back from the device, so it can run once for each of many hypotheses.
    """
    rates = 0.5 ** torch.arange(DEVICE_RATES, dtype=eta.dtype, device=eta.device)
    for _ in range(steps):
        gradient, curvature = likelihood.derivatives(eta)
        information = torch.stack([columns * own @ columns.T for own in curvature.T])
        step = torch.linalg.solve_ex(information + precisions.diag(), -gradient.T @ columns.T).result
        trials = torch.cat([eta + rates[:, None, None] * (step @ columns).T, eta[None]])
        losses = torch.stack([likelihood.loss(trial) for trial in trials])
        eta = trials.index_select(0, losses.nan_to_num(torch.inf).argmin()[None])[0]
    return eta
