"""The simulated data that a configuration describes: one of the paper's arms, or the user's own."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cpf_torch.cells import listed
from cpf_torch.errors import InputError
from cpf_torch.experiment.targets import accepts, bound_target, call, has_target, target_name
from cpf_torch.readers.dataset import Dataset
from cpf_torch.simulation.simulate import simulate
from cpf_torch.tables.names import Name


@dataclass(frozen=True, eq=False)
class SimulatedDataset(Dataset):
    truth: list[Name] | None = field(default=None, kw_only=True)  # the columns that the outcome depends on


def is_simulated(data: Mapping[str, Any]) -> bool:
    return "arm" in data or has_target(data)


def simulated_dataset(data: Mapping[str, Any], seed: int) -> SimulatedDataset:
    """One replicate of the `data` group."""
    if not has_target(data):
        simulation = simulate(**data, seed=seed)
        return SimulatedDataset(simulation.X, simulation.y, truth=list(simulation.truth))
    simulator = bound_target(data, "data")
    # A _target_ that is merged into the default group arrives with the keys of the paper's simulator.
    for name, parameter in inspect.signature(simulate).parameters.items():
        is_untouched = name == "arm" or simulator.keywords.get(name) == parameter.default
        if is_untouched and not accepts(simulator, name):
            simulator.keywords.pop(name, None)
    return _as_dataset(call(simulator, "data", seed=seed), target_name(simulator))


def _as_dataset(returned: Any, simulator: str) -> SimulatedDataset:
    names = ("X", "y", "truth", "cluster", "weights")
    if isinstance(returned, Mapping):
        parts = dict(returned)
    elif isinstance(returned, tuple | list) and not hasattr(returned, "X"):
        parts = dict(zip(names[:3], returned, strict=False))
    else:
        parts = {name: getattr(returned, name) for name in names if hasattr(returned, name)}
    if "X" not in parts or "y" not in parts:
        raise InputError(
            f"data: {simulator} must return (X, y, truth), or an object or a dict with those names, "
            f"not a {type(returned).__name__}."
        )
    truth = None if parts.get("truth") is None else _checked_truth(parts["truth"], parts["X"], simulator)
    design = {name: parts[name] for name in ("cluster", "weights") if parts.get(name) is not None}
    return SimulatedDataset(parts["X"], parts["y"], truth=truth, design=design)


def _checked_truth(truth: Any, X: Any, simulator: str) -> list[Name]:
    """The true columns by name. A name that X lacks would silently count every discovery as false."""
    columns = list(X.columns) if hasattr(X, "columns") else list(range(np.shape(X)[-1]))
    given = truth.tolist() if hasattr(truth, "tolist") else list(truth)
    if len(given) == len(columns) and all(isinstance(each, bool | np.bool_) for each in given):
        return [column for column, is_true in zip(columns, given, strict=True) if is_true]
    by_name = dict(zip(columns, columns, strict=True))
    if unknown := [name for name in given if name not in by_name]:
        raise InputError(f"data: the truth of {simulator} names columns that X lacks: {listed(unknown)}.")
    return [by_name[name] for name in given]
