"""The user's own model, sampler, statistic or simulator, named by `_target_` in a Hydra configuration."""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from cpf_torch.errors import InputError


def has_target(node: Any) -> bool:
    return isinstance(node, Mapping) and "_target_" in node


def bound_target(node: Mapping[str, Any], key: str) -> partial[Any]:
    """The class or function that `node` names, with its other entries as arguments. `key` is for messages."""
    if not has_target(node):
        raise InputError(f"{key} has settings but no _target_, the dotted name of a class or a function.")
    try:
        return instantiate({"_convert_": "all", **node, "_partial_": True})
    except InstantiationException as error:
        raise InputError(
            f"{key}._target_={node['_target_']} cannot be loaded ({_first_cause(error)}). Its module must be "
            "installed, in the working folder, or on PYTHONPATH."
        ) from None


def built(node: Any, key: str) -> Any:
    """The object that `node` describes. A name stays as it is, and a function stays uncalled if it lacks arguments."""
    if not isinstance(node, Mapping):
        return node
    target = bound_target(node, key)
    if inspect.isclass(target.func) or not open_parameters(target, key):
        return call(target, key)
    vars(target)["__name__"] = target_name(target)
    return target


def open_parameters(target: partial[Any], key: str) -> list[str]:
    """The parameters that have neither a default nor a value from the configuration."""
    variable = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    try:
        parameters = inspect.signature(target).parameters.values()
    except ValueError as error:  # a setting that the target does not take
        raise InputError(f"{key}: {target_name(target)} {_first_cause(error)}.") from None
    return [each.name for each in parameters if each.default is each.empty and each.kind not in variable]


def accepts(target: partial[Any], name: str) -> bool:
    parameters = parameters_of(target)
    return name in parameters or any(each.kind is each.VAR_KEYWORD for each in parameters.values())


def call(target: partial[Any], key: str, **arguments: Any) -> Any:
    """Call `target`. Arguments that do not suit it are bad input, but its own errors keep their traceback."""
    try:
        inspect.signature(target.func).bind(*target.args, **target.keywords | arguments)
    except TypeError as error:
        raise InputError(f"{key}: the settings do not suit {target_name(target)}: {error}.") from None
    return target(**arguments)


def target_name(target: partial[Any]) -> str:
    return getattr(target.func, "__name__", type(target.func).__name__)


def parameters_of(target: partial[Any]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(target.func).parameters


def _first_cause(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return str(error).partition("\n")[0]
