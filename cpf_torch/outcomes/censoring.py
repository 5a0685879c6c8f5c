"""The chance of being under observation, by which Fine and Gray weight the rows with a competing event."""

import numpy as np
import torch
from torch import Tensor

CLEAR_DIFFERENCE = 3.0  # standard errors, between the mean weights of the censored rows and of the rest
TOTAL_COUNT = 2.0**50  # float64 adds whole numbers of this size without rounding


def observation_curve(
    entry_key: Tensor,
    exit_key: Tensor,
    censored: Tensor,
    weights: Tensor | None = None,
    *,
    events_first: bool,
) -> Tensor:
    """G(t-) H(t-) at each row's exit, up to a factor for each stratum. The keys are `interval_keys`.

    G is the Kaplan-Meier curve of censoring. H is the product-limit estimate of the distribution of entry
    times (Geskus, 2011, Cause-specific cumulative incidence estimation and the Fine and Gray model under
    both left truncation and right censoring, Biometrics 67, 39-49). With `events_first`, a row with an event
    is not at risk of a censoring at the same time, as in R's `survival`; without, it is, as in `cmprsk`.
    Like R, it ignores `weights`, unless censored rows have clearly other weights than the rest. The sample's
    censoring is then not the population's.
    """
    entries, exits, is_censored = (part.cpu().numpy() for part in (entry_key, exit_key, censored))
    keys, places = np.unique(np.concatenate([entries, exits]), return_inverse=True)
    entries, exits = np.split(places, 2)
    counts = _counts(weights, is_censored)
    entering = np.bincount(entries, counts, len(keys))
    leaving = np.bincount(exits, counts, len(keys))
    lost = np.bincount(exits, counts * is_censored, len(keys))

    # At one key, the exits come before the entries.
    after_entries = np.cumsum(entering - leaving)
    after_exits = after_entries - entering
    exposed = after_exits + (lost if events_first else leaving)
    # Where nobody is left under observation, the data say nothing of the step, and the curve is held level.
    log_kept = _log_ratio(exposed - lost, exposed)
    log_gained = -_log_ratio(after_exits, after_entries)
    steps = log_kept + log_gained
    # Unless others enter just then, as when every patient's rows are split at one time: those rows were not lost.
    steps = (
        np.where((after_exits == 0) & (lost > 0), _log_ratio(after_entries, exposed), steps)
        if events_first
        else steps
    )
    log_curve = np.cumsum(steps) - steps
    span = len(exits) + 1  # of one stratum's keys. Each starts at one, or many strata would underflow
    stratum_start = np.searchsorted(keys, keys // span * span)
    return torch.from_numpy(np.exp(log_curve - log_curve[stratum_start])[exits]).to(exit_key.device)


def _counts(weights: Tensor | None, is_censored: np.ndarray) -> np.ndarray:
    """How many rows each stands for, in whole numbers, so that a count that should cancel is exactly 0."""
    if weights is None:
        return np.ones(len(is_censored))
    values, side = weights.cpu().numpy(), is_censored - is_censored.mean()
    if abs(values @ side) <= CLEAR_DIFFERENCE * values.std() * np.linalg.norm(side):
        return np.ones(len(is_censored))
    return (values * (TOTAL_COUNT / values.sum())).round()


def _log_ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.where(part > 0, np.log(part.clip(min=1) / whole.clip(min=1)), 0.0)
