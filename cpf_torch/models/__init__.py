"""Lightning modules. Their training is in `cpf_torch.models.training`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cpf_torch.models.deephit import DeepHit
    from cpf_torch.models.deepsurv import DeepSurv
    from cpf_torch.models.mlp import MLP
    from cpf_torch.models.sparse.network import SparseNet

__all__ = ["MLP", "DeepHit", "DeepSurv", "SparseNet"]

# Imported at first use, since Lightning takes seconds to load and the default analysis does without it.
_HOMES = {"MLP": "mlp", "DeepHit": "deephit", "DeepSurv": "deepsurv", "SparseNet": "sparse.network"}
_SUBMODULES = ("base", "deephit", "deepsurv", "mlp", "network", "replicate", "sparse", "training", "wrapped")


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
