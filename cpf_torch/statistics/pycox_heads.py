"""M for the models of pycox, from their networks' raw outputs.

Models are recognised by class name, since importing pycox writes to disk.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from cpf_torch._utils.checks import whole_number
from cpf_torch.errors import InputError
from cpf_torch.outcomes.base import Times
from cpf_torch.outcomes.heads import HazardCurve
from cpf_torch.outcomes.time_to_event import evaluation_times


def _ancestors(model: Any, package: str) -> set[str]:
    return {kind.__name__ for kind in type(model).__mro__ if kind.__module__.split(".")[0] == package}


def is_torchtuples(model: Any) -> bool:
    return "Model" in _ancestors(model, "torchtuples")


def pycox_head(model: Any, times: Times, cause: Any) -> Callable[[Tensor], Tensor] | None:
    """The map to S(t) or to the cumulative incidence; None for a plain torchtuples model."""
    kinds = _ancestors(model, "pycox")
    if not kinds:
        return None
    cause = 1 if cause is None else cause
    whole_number("cause", cause, 1)
    if "DeepHit" in kinds:
        return _Incidence(model.duration_index, times, cause)
    if cause != 1:
        raise InputError(f"cause is {cause}, but {type(model).__name__} has only one kind of event.")
    if kinds & {"DeepHitSingle", "PMF"}:
        incidence = _Incidence(model.duration_index, times, cause)
        return lambda logits: 1 - incidence(logits[:, None])
    if kinds & {"CoxPH", "CoxCC"}:
        curve = HazardCurve(_log_baseline(model, times)).to(model.device)
        return lambda log_risk: curve(log_risk.reshape(-1, 1))
    raise InputError(
        f"cpf reads pycox's CoxPH, CoxCC, DeepHitSingle, PMF and DeepHit, but not {type(model).__name__}. "
        "Pass a function from rows to survival probabilities, of shape (rows, times)."
    )


def _steps_passed(grid: Tensor, observed: Tensor, times: Times) -> Tensor:
    """How many points of a step function's grid lie at or before each time."""
    chosen = evaluation_times(observed.double(), times).cpu()
    # In the grid's own precision, or a time of 0.1 would fall just short of its float32 copy.
    chosen = chosen.to(grid.dtype) if grid.is_floating_point() else chosen
    passed = torch.searchsorted(grid, chosen, right=True)
    if passed.max() == 0:
        raise InputError(f"All of times precede the model's first time, {float(grid[0]):g}.")
    return passed


def _log_baseline(model: Any, times: Times) -> Tensor:
    hazards = getattr(model, "baseline_hazards_", None)
    training_data = getattr(model, "training_data", None)
    if hazards is None:
        if training_data is None:
            raise InputError("The Cox model has no baseline hazard. Call its compute_baseline_hazards first.")
        with torch.random.fork_rng(devices=[]):  # its DataLoader draws a seed
            hazards = model.compute_baseline_hazards(set_hazards=False)
    grid = torch.tensor(hazards.index.to_numpy(copy=True))  # pandas may give a reversed view
    observed = grid if training_data is None else torch.tensor(training_data.to_numpy()[1][0].copy())
    cumulative = F.pad(torch.tensor(hazards.to_numpy(np.float64, copy=True)).cumsum(0), (1, 0))
    baseline = cumulative[_steps_passed(grid, observed, times)]
    if baseline.max() == 0:
        raise InputError("No event precedes any of times, so S(t) is 1 for every row. Give later times.")
    return baseline.log()


@dataclass
class _Incidence:
    """(rows, causes, intervals) to (rows, times). One more logit, fixed at 0, is for outliving the grid."""

    cuts: Any
    times: Times
    cause: int
    passed: Tensor | None = None  # found at the first call: only the logits tell the number of intervals

    def __call__(self, logits: Tensor) -> Tensor:
        _, causes, intervals = logits.shape
        if self.passed is None:
            grid = torch.arange(intervals) if self.cuts is None else torch.tensor(np.array(self.cuts))
            if self.cause > causes:
                raise InputError(f"cause is {self.cause}, but the model's causes are 1 to {causes}.")
            if len(grid) != intervals:
                raise InputError(f"duration_index has {len(grid)} times, but the network has {intervals}.")
            self.passed = _steps_passed(grid, grid, self.times).to(logits.device)
        mass = F.pad(logits.flatten(1), (0, 1)).softmax(1).narrow(1, (self.cause - 1) * intervals, intervals)
        return F.pad(mass.cumsum(1), (1, 0))[:, self.passed]
