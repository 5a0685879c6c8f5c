"""The chance of being under observation, by which Fine and Gray weight the rows with a competing event."""

import numpy as np
import torch
from torch import Tensor


def observation_curve(entry_key: Tensor, exit_key: Tensor, censored: Tensor, *, events_first: bool) -> Tensor:
    """G(t-) H(t-) at each row's exit, up to a factor for each stratum. The keys are `interval_keys`.

    G is the Kaplan-Meier curve of censoring. H is the product-limit estimate of the distribution of entry
    times (Geskus, 2011, Cause-specific cumulative incidence estimation and the Fine and Gray model under
    both left truncation and right censoring, Biometrics 67, 39-49). With `events_first`, a row with an event
    is not at risk of a censoring at the same time, as in R's `survival`; without, it is, as in `cmprsk`.
    """
    entries, exits, is_censored = (part.cpu().numpy() for part in (entry_key, exit_key, censored))
    keys, places = np.unique(np.concatenate([entries, exits]), return_inverse=True)
    entries, exits = np.split(places, 2)
    entering = np.bincount(entries, minlength=len(keys))
    leaving = np.bincount(exits, minlength=len(keys))
    lost = np.bincount(exits[is_censored], minlength=len(keys))

    # At one key, the exits come before the entries.
    after_entries = np.cumsum(entering - leaving)
    after_exits = after_entries - entering
    exposed = after_exits + (lost if events_first else leaving)
    # Where nobody is left under observation, the data say nothing of the step, and the curve is held level.
    log_kept = _log_ratio(exposed - lost, exposed)
    log_gained = -_log_ratio(after_exits, after_entries)
    steps = log_kept + log_gained
    log_curve = np.cumsum(steps) - steps
    span = len(exits) + 1  # of one stratum's keys. Each starts at one, or many strata would underflow
    stratum_start = np.searchsorted(keys, keys // span * span)
    return torch.from_numpy(np.exp(log_curve - log_curve[stratum_start])[exits]).to(exit_key.device)


def _log_ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.where(part > 0, np.log(part.clip(min=1) / whole.clip(min=1)), 0.0)
