"""The model that a configuration describes."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import nn

from cpf_torch._utils.devices import seeded
from cpf_torch.errors import InputError
from cpf_torch.experiment.targets import bound_target, call, open_parameters, parameters_of, target_name
from cpf_torch.models.learners import NETWORK_NAMES
from cpf_torch.models.sparse.model import SparseModel

SIZES = ("n_inputs", "n_outputs")  # of a network, which only the analysis knows
OPTIMISER_KEYS = ("learning_rate", "weight_decay")  # those of `network` that apply to a user's module


def configured_model(config: Mapping[str, Any]) -> tuple[Any, bool]:
    """What `select` takes as its model, and whether that is a network trained as `training` says."""
    model = config["model"]
    if isinstance(model, Mapping):
        return _own_model(config)
    if model not in NETWORK_NAMES:
        return model, False
    # Only a network needs Lightning, which takes seconds to import.
    from cpf_torch.models.network_learners import Schedule, named_network

    gates = _wants_gates(config, by_default=True)
    return named_network(model, config["network"], Schedule(**config["training"]), gates=gates), True


def _wants_gates(config: Mapping[str, Any], *, by_default: bool) -> bool:
    gates = config.get("gates", False)  # a configuration that an earlier release saved has no such key
    if gates is not None and not isinstance(gates, bool):
        raise InputError(f"gates must be true, false or null, not {gates!r}.")
    return by_default if gates is None else gates


def _own_model(config: Mapping[str, Any]) -> tuple[Any, bool]:
    node = config["model"]
    with seeded(0):  # building a module draws its weights from the global generator, which is left as it was
        target = bound_target(node, "model")
        if isinstance(target.func, type) and issubclass(target.func, SparseModel):
            return "sparse", False
        receivers = {} if hasattr(target.func, "get_params") else _size_receivers(target)
        if not receivers and not isinstance(model := call(target, "model"), nn.Module):
            return model, False
    from cpf_torch.models.network_learners import NETWORKS, Schedule, named_network, own_network

    schedule = Schedule(**config["training"])
    for name, network in NETWORKS.items():
        if target.func is network:
            gates = _wants_gates(config, by_default=False)  # a class keeps its own defaults
            return named_network(name, config["network"] | target.keywords, schedule, gates=gates), True

    def build(n_inputs: int, n_outputs: int) -> nn.Module:
        sizes = {"n_inputs": n_inputs, "n_outputs": n_outputs}
        # Bound afresh, or a module among the arguments would carry its trained weights from one fit to the next.
        fresh = bound_target(node, "model")
        return call(fresh, "model", **{parameter: sizes[size] for size, parameter in receivers.items()})

    build.__name__ = target_name(target)
    optimiser = {key: value for key, value in config["network"].items() if key in OPTIMISER_KEYS}
    return own_network(build, schedule, **optimiser), True


def _size_receivers(target: partial[Any]) -> dict[str, str]:
    """The parameter that takes each of SIZES: that of the same name, or else the next that has no value."""
    parameters = parameters_of(target)
    named = {size: size for size in SIZES if size in parameters and size not in target.keywords}
    unnamed = [name for name in open_parameters(target, "model") if name not in SIZES]
    return named | dict(zip([size for size in SIZES if size not in parameters], unnamed, strict=False))
