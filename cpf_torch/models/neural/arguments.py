"""A subclass's own constructor arguments, in a form that a checkpoint can hold."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pickle import UnpicklingError
from typing import Any

import numpy as np
import torch
from torch import Tensor

ARRAYS_KEY = "cpf_torch_arrays"


@dataclass
class Arguments:
    """What a constructor was called with."""

    plain: dict[str, Any] = field(default_factory=dict)  # by name, defaults included
    objects: list[str] = field(default_factory=list)  # the names of those given that are not plain data
    are_all_named: bool = True  # none went into *args


def constructor_arguments(cls: type, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Arguments:
    signature, arguments = inspect.signature(cls.__init__), Arguments()  # type: ignore[misc]
    try:
        given = signature.bind_partial(None, *args, **kwargs).arguments
    except TypeError:  # the constructor itself will say what is wrong
        return arguments
    named, defaults = {}, {}
    for name, parameter in list(signature.parameters.items())[1:]:
        if parameter.kind is parameter.VAR_POSITIONAL:
            arguments.are_all_named = name not in given
        elif parameter.kind is parameter.VAR_KEYWORD:
            named.update(given.get(name, {}))
        elif name in given:
            named[name] = given[name]
        else:
            defaults[name] = parameter.default
    for name, value in (defaults | named).items():
        try:
            arguments.plain[name] = _plain(value)
        except TypeError:
            arguments.objects += [name] * (name in named)
    return arguments


def _plain(value: Any) -> Any:
    """`value` as data that `torch.load(weights_only=True)` reads. Raises TypeError if it is something more."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.generic):
        return _plain(value.item())
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)
    if isinstance(value, Mapping):
        return {_plain(key): _plain(entry) for key, entry in value.items()}
    if type(value) is tuple:
        return tuple(map(_plain, value))
    if isinstance(value, Sequence) and not isinstance(value, tuple | str | bytes):
        return list(map(_plain, value))
    raise TypeError(type(value))


def without_arrays(saved: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, tuple[str, tuple[int, ...]]]]:
    """Hyperparameters with NumPy's values as Python's, and the dtype and shape of each that was an array."""
    arrays = {
        name: (str(value.dtype), value.shape) for name, value in saved.items() if _is_plain_array(value)
    }
    return {name: _without_numpy(value) for name, value in saved.items()}, arrays


def _is_plain_array(value: Any) -> bool:
    if type(value) is not np.ndarray:
        return False
    return value.dtype.kind in "biufU" or (
        value.dtype == object and all(type(each) is str for each in value.flat)
    )


def _without_numpy(value: Any) -> Any:
    if _is_plain_array(value) or isinstance(value, np.number | np.bool_ | np.str_):
        return value.tolist()
    if type(value) is dict:
        return {key: _without_numpy(entry) for key, entry in value.items()}
    return type(value)(map(_without_numpy, value)) if type(value) in (list, tuple) else value


def saved_arrays(source: Any) -> dict[str, np.ndarray]:
    """The hyperparameters of a checkpoint, a path or an open file, that `without_arrays` made lists."""
    start = source.tell() if hasattr(source, "tell") else None
    try:
        checkpoint = torch.load(source, map_location="cpu", weights_only=True)
    except (OSError, RuntimeError, EOFError, UnpicklingError):  # Lightning will read it, or say why it cannot
        return {}
    finally:
        if start is not None:
            source.seek(start)
    saved, arrays = checkpoint.get("hyper_parameters", {}), checkpoint.get(ARRAYS_KEY, {})
    return {name: np.array(saved[name], dtype).reshape(shape) for name, (dtype, shape) in arrays.items()}
