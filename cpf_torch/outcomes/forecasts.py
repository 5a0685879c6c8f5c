"""What a prediction claims about each row, in a form that can be held against what happened."""

from dataclasses import dataclass

import numpy as np

from cpf_torch.outcomes.links import Link


@dataclass(frozen=True, eq=False)
class Forecast:
    """The predicted mean of one quantity: the outcome itself, a class's indicator, or an event by some time."""

    label: str  # the quantity, in words
    predicted: np.ndarray  # (N,), with NaN where there is no prediction
    is_probability: bool = False
    key: float = 0.0  # what the outcome's `observation` knows it by: a class's place, or a time
    at: str = ""  # that class or time as text, if the outcome may have several


def product_limit_shares(
    time: np.ndarray, ended: np.ndarray, entry: np.ndarray | None, weights: np.ndarray, horizon: float
) -> np.ndarray:
    """The share of the population that each row stands for at `horizon`. It is 0 for those censored earlier.

    A row that has `ended` by then takes its step of the Kaplan-Meier curve, and those still at risk share what
    is left. Up to a factor, these are the weights of Graf et al.: one over the chance of being under observation.
    They are NaN if some of the population is left, and no row to stand for it.
    """
    is_step = ended & (time <= horizon) & (weights > 0)
    moments, places = np.unique(time[is_step], return_inverse=True)

    def weight_from(values: np.ndarray) -> np.ndarray:
        order = values.argsort()
        return np.append(weights[order][::-1].cumsum()[::-1], 0)[np.searchsorted(values[order], moments)]

    at_risk = weight_from(time) - (0 if entry is None else weight_from(entry))
    curve = np.append(1, np.cumprod((1 - np.bincount(places, weights[is_step]) / at_risk).clip(min=0)))
    remain = (time >= horizon) & ~is_step & (True if entry is None else entry < horizon)
    shares = weights * remain
    if shares.any():
        shares *= curve[-1] / shares.sum()
    elif not np.isclose(curve[-1], 0):
        return np.full(len(time), np.nan)
    shares[is_step] = weights[is_step] * (curve[:-1] / at_risk)[places]
    return shares


def stored_cuts(link: Link) -> list[float]:
    """The times that part a model's windows of follow-up: each window ends where its hazard last rises."""
    ends = np.zeros(len(link.baselines[0].log_hazard))
    for baseline in link.baselines:
        for window, logs in enumerate(baseline.log_hazard):
            if not np.isnan(logs).all():
                at_its_top = np.isclose(logs, np.nanmax(logs), rtol=0, atol=1e-9)
                ends[window] = max(ends[window], baseline.times[at_its_top.argmax()])
    return ends[:-1].tolist()
