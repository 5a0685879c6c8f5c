"""Lightning modules, and their training in `cpf_torch.models.training`."""

from cpf_torch.models.deephit import DeepHit
from cpf_torch.models.deepsurv import DeepSurv
from cpf_torch.models.mlp import MLP
from cpf_torch.models.wrapped import Wrapped

__all__ = ["MLP", "DeepHit", "DeepSurv", "Wrapped"]
