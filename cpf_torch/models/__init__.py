"""Lightning modules. Their training is in `cpf_torch.models.training`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cpf_torch._moved import find

if TYPE_CHECKING:
    from cpf_torch.models.neural.deephit import DeepHit
    from cpf_torch.models.neural.deepsurv import DeepSurv
    from cpf_torch.models.neural.mlp import MLP
    from cpf_torch.models.sparse.network import SparseNet

__all__ = ["MLP", "DeepHit", "DeepSurv", "SparseNet"]

# Imported at first use, since Lightning takes seconds to load and the default analysis does without it.
_HOMES = {
    "MLP": "neural.mlp",
    "DeepHit": "neural.deephit",
    "DeepSurv": "neural.deepsurv",
    "SparseNet": "sparse.network",
}
_SUBMODULES = ("sparse", "training")


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        return find(__name__, name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
