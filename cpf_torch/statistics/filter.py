"""The knockoff filter, and e-values for combining several draws of knockoffs."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from cpf_torch._utils.spelling import option
from cpf_torch.errors import InputError
from cpf_torch.options.analysis import METHODS

ROUNDING = 1 + 1e-12  # a ratio that equals the target must pass, however it was rounded


def check_target(fdr: Any, offset: Any) -> None:
    """Refuse an impossible target."""
    if not isinstance(fdr, Real) or not 0 < float(fdr) < 1:
        raise InputError(f"fdr must lie strictly between 0 and 1, not {fdr!r}. For 20%, give 0.2.")
    if offset not in (0, 1):
        raise InputError(f"offset must be 1 (knockoff+) or 0 (knockoff), not {offset!r}.")


def check_method(method: str, offset: int) -> None:
    """Refuse an unknown way to select, or an offset that it does not have."""
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}.")
    if method == "crt" and not offset:
        raise InputError(
            f"{option('offset', 0)} belongs to the knockoff filter, which {option('method', 'crt')} does "
            f"not use. Give {option('offset', 1)}."
        )


class Tally(NamedTuple):
    """The non-zero |W| of one draw in increasing order, and how many W reach each on either side of zero."""

    thresholds: Tensor
    positives: Tensor
    negatives: Tensor

    @classmethod
    def of(cls, W: Tensor) -> "Tally":
        thresholds, ordered = W.abs()[W != 0].unique(), W.sort().values
        positives = len(W) - torch.searchsorted(ordered, thresholds)
        return cls(thresholds, positives, torch.searchsorted(ordered, -thresholds, right=True))

    def estimated_fdp(self, offset: int) -> Tensor:
        return (offset + self.negatives).double() / self.positives.clamp(min=1)

    def threshold(self, fdr: float, offset: int) -> float:
        passing = self.thresholds[self.estimated_fdp(offset) <= fdr * ROUNDING]
        return float(passing[0]) if len(passing) else math.inf

    def e_value_rule(self, fdr: float, offset: int) -> tuple[float, float]:
        """The threshold for e-values, and the e-value of a W that reaches it, as a share of the number of W.

        The draw is filtered at half the target. It stops early once too few features are left to reach that
        level, which is still a stopping time, and keeps evidence that would otherwise be thrown away.
        """
        level = fdr / 2 * ROUNDING
        stops = ((self.estimated_fdp(offset) <= level) | (self.positives * level < 1)).nonzero()[:, 0]
        if not len(stops):
            return math.inf, 0.0
        return float(self.thresholds[stops[0]]), 1 / (1 + int(self.negatives[stops[0]]))


def _as_statistics(W: ArrayLike | Tensor) -> Tensor:
    """W as a checked float64 vector. A tensor stays on its device."""
    try:
        values = W.detach().double() if isinstance(W, Tensor) else torch.from_numpy(np.array(W, np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(f"W must be one finite number a feature: {error}.") from None
    if values.ndim != 1 or not values.isfinite().all():
        raise InputError("W must be one finite number a feature, with no NaN.")
    return values


def knockoff_threshold(W: ArrayLike | Tensor, fdr: float = 0.2, offset: int = 1) -> float:
    """The threshold of the knockoff filter.

    It is the least t among the non-zero |W| with (offset + #{W <= -t}) / max(1, #{W >= t}) <= fdr.

    Args:
        W: One statistic for each feature, whose sign flips when the feature is swapped with its knockoff.
        fdr: The target false discovery rate.
        offset: 1 is knockoff+, which controls the FDR. 0 controls only the modified FDR.

    Returns:
        The threshold, or infinity if no t reaches the target.

    Raises:
        InputError: If W is not a vector of finite numbers, or the target is impossible.

    References:
        Barber RF, Candès EJ (2015). Controlling the false discovery rate via knockoffs. Annals of
        Statistics 43, 2055-2085.

    Examples:
        >>> knockoff_threshold([9.0, 7.0, 5.0, 4.0, 3.0, -2.0, 1.0], fdr=0.2)
        3.0
    """
    check_target(fdr, offset)
    return Tally.of(_as_statistics(W)).threshold(fdr, offset)


def knockoff_filter(W: ArrayLike | Tensor, fdr: float = 0.2, offset: int = 1) -> Tensor:
    """The features that the knockoff filter selects: those whose W reaches `knockoff_threshold`.

    Args:
        W: One statistic for each feature, whose sign flips when the feature is swapped with its knockoff.
        fdr: The target false discovery rate.
        offset: 1 is knockoff+, which controls the FDR. 0 controls only the modified FDR.

    Returns:
        A boolean mask with one entry for each feature, on W's device if W is a tensor.

    Raises:
        InputError: If W is not a vector of finite numbers, or the target is impossible.

    References:
        Barber RF, Candès EJ (2015). Controlling the false discovery rate via knockoffs. Annals of
        Statistics 43, 2055-2085.

    Examples:
        >>> knockoff_filter([9.0, 7.0, 5.0, 4.0, 3.0, -2.0, 1.0], fdr=0.2)
        tensor([ True,  True,  True,  True,  True, False, False])
    """
    statistics = _as_statistics(W)
    return statistics >= knockoff_threshold(statistics, fdr, offset)


def lowest_targets(W: Tensor, offset: int) -> Tensor:
    """The lowest target at which the filter selects each feature; NaN where none below 1 does."""
    tally = Tally.of(W)
    thresholds, fdp = tally.thresholds, tally.estimated_fdp(offset)
    lowest = torch.full_like(W, math.nan, dtype=torch.float64)
    lowest[W > 0] = fdp.cummin(0).values[torch.searchsorted(thresholds, W[W > 0])]
    return lowest.where(lowest < 1, math.nan)


def e_values(W: Tensor, fdr: float, offset: int) -> Tensor:
    """Ren and Barber's e-values, averaged over the draws in W (draws, p)."""
    evidence = torch.zeros_like(W, dtype=torch.float64)
    for draw, row in zip(W, evidence, strict=True):
        threshold, share = Tally.of(draw).e_value_rule(fdr, offset)
        row[draw >= threshold] = len(draw) * share
    return evidence.mean(0)


def e_bh(evidence: Tensor, fdr: float) -> Tensor:
    """Which hypotheses the e-BH procedure rejects: the largest k whose k-th e-value is at least p / (fdr k)."""
    ordered = evidence.sort(descending=True).values
    ranks = torch.arange(1, len(ordered) + 1, device=ordered.device)
    passing = ordered[ordered * ranks * fdr * ROUNDING >= len(ordered)]
    return evidence >= passing[-1] if len(passing) else torch.zeros_like(evidence, dtype=torch.bool)
