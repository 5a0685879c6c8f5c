"""The model that a configuration describes."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from cpf_torch.devices import seeded
from cpf_torch.experiment.targets import bound_target, call, network_builder
from cpf_torch.models.learners import NETWORK_NAMES
from cpf_torch.models.sparse.model import SparseModel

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

    return named_network(model, config["network"], Schedule(**config["training"])), True


def _own_model(config: Mapping[str, Any]) -> tuple[Any, bool]:
    target = bound_target(config["model"], "model")
    if isinstance(target.func, type) and issubclass(target.func, SparseModel):
        return "sparse", False
    builder = None if hasattr(target.func, "get_params") else network_builder(target, "model")
    if builder is None:
        with seeded(0):  # a module that is built here starts from the same weights in every process
            model = call(target, "model")
        if not isinstance(model, nn.Module):
            return model, False
    from cpf_torch.models.network_learners import NETWORKS, Schedule, named_network, own_network

    schedule = Schedule(**config["training"])
    for name, network in NETWORKS.items():
        if target.func is network:
            return named_network(name, config["network"] | target.keywords, schedule), True
    optimiser = {key: value for key, value in config["network"].items() if key in OPTIMISER_KEYS}
    return own_network(builder or model, schedule, **optimiser), True
