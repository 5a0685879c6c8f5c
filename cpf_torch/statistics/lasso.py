"""The lasso baselines: coefficients at a cross-validated penalty (LCD), and entry penalties (LSM)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch._utils.progress import progress_bar
from cpf_torch.outcomes import Outcome
from cpf_torch.statistics.lasso_solver import LassoFit

FOLDS = 5
RATIO = 0.8  # between one penalty and the next
LONGEST_PATH = 42  # down to 1e-4 of the first penalty
PATIENCE = 3
SHARING_ROWS = 20
ENTRY_RATIO, ENTRY_PATH = 0.93, 100


@dataclass(frozen=True, eq=False)
class Lasso:
    """A fitted lasso. Calling it gives eta."""

    coefficients: Tensor  # (columns, outputs)
    intercept: Tensor
    penalty: float

    def __call__(self, Z: Tensor) -> Tensor:
        return (Z @ self.coefficients.to(Z)).double() + self.intercept

    @property
    def importance(self) -> Tensor:
        return self.coefficients.abs().sum(1)


def _start(Z: Tensor, outcome: Outcome, free: Tensor | None) -> tuple[LassoFit, float]:
    """The fit of the unpenalised columns alone, and the least penalty that keeps all others out."""
    fit = LassoFit(Z, outcome, None, free)
    penalised = fit.weights == 1
    if not penalised.all():
        fit.solve(2 * float(fit.slope().abs().max()))
    return fit, max(float(fit.slope()[penalised].abs().max()), 1e-12)


@cpu_by_default()
def fit_lasso(
    Z: Tensor,
    outcome: Outcome,
    *,
    seed: int = 0,
    free: Tensor | None = None,
    one_split: bool = False,
    progress: bool = False,
) -> Lasso:
    """The lasso of `outcome` on standardised columns Z, with the penalty of least cross-validated loss.

    `free` marks columns that are not penalised. `one_split` holds out only the first of the five folds.
    The loss takes the outcome's weights, entry times and strata, and the folds keep its clusters whole.
    """
    outcome = outcome.to(Z.device)
    whole, penalty = _start(Z, outcome, free)
    units = outcome if outcome.n_clusters > 1 else outcome.with_rows_design(None, outcome.weights)
    fold = units.folds(FOLDS, torch.Generator().manual_seed(seed))
    n_folds = 1 if one_split else int(fold.max()) + 1  # fewer than five, if the clusters are
    fits = [LassoFit(Z, outcome, (fold != k).nonzero()[:, 0], free) for k in range(n_folds)]
    best_loss, best_step, best = math.inf, 0, (whole.coefficients, whole.intercept, whole.eta, penalty)
    with progress_bar("Lasso", show=progress, unit="penalty") as bar:
        for step in range(LONGEST_PATH):
            _advance([whole, *fits], penalty)
            # The loss that the held-out rows add, which is defined for partial likelihoods too.
            loss = sum(float(outcome.loss(fit.eta) - fit.outcome.loss(fit.eta[fit.rows])) for fit in fits)
            if loss < best_loss:
                best_loss, best_step = loss, step
                best = whole.coefficients.clone(), whole.intercept, whole.eta, penalty
            elif step - best_step >= PATIENCE:
                break
            penalty *= RATIO
            bar.update()
    whole.coefficients, whole.intercept, whole.eta, penalty = best
    whole.solve(penalty)
    return Lasso(whole.coefficients, whole.intercept, penalty)


def _advance(fits: list[LassoFit], penalty: float) -> None:
    """Move every fit to the next penalty, with one pass over Z for all of their gradients."""
    for _ in range(4):
        residuals = torch.cat([fit.residual().T for fit in fits])  # by rows, the product is twice as fast
        slopes = (residuals @ fits[0].Z).double().T.chunk(len(fits), 1)
        pairs = list(zip(fits, slopes, strict=True))
        columns = torch.cat([fit.working_set(penalty, slope) for fit, slope in pairs]).unique()
        # With so many rows for each column, the folds have nearly the same curvature.
        shared = fits[0].quadratic(columns) if 0 < SHARING_ROWS * len(columns) <= len(fits[0].Z) else None
        falls = [fit.step(penalty, slope, shared) for fit, slope in pairs]
        # A Newton step that changes the mean loss so little leaves next to no error.
        if not (fits := [fit for fit, fall in zip(fits, falls, strict=True) if fall > 0.02]):
            return


@cpu_by_default()
def entry_penalties(Z: Tensor, outcome: Outcome, *, free: Tensor | None = None) -> Tensor:
    """The largest penalty at which each column is in the lasso. Zero for one that the path does not reach.

    The path ends at a thousandth of the first penalty, or when it holds a column for every other row.
    """
    fit, above = _start(Z, outcome.to(Z.device), free)
    entry = torch.zeros_like(fit.weights)
    for _ in range(ENTRY_PATH):
        pull, penalty = fit.slope().abs().amax(1), above * ENTRY_RATIO
        fit.solve(penalty, tolerance=0.5)
        # Between two penalties of the grid, columns enter about in the order of their gradients.
        entry = torch.where((entry == 0) & (fit.coefficients != 0).any(1), pull.clamp(penalty, above), entry)
        above = penalty
        if (entry > 0).sum() >= min(0.9 * len(entry), len(Z) / 2):
            break
    return entry
