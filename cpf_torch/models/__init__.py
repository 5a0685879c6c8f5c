"""Lightning modules. Their training is in `cpf_torch.models.training`."""

from cpf_torch.models.deephit import DeepHit
from cpf_torch.models.deepsurv import DeepSurv
from cpf_torch.models.mlp import MLP
from cpf_torch.models.sparse.network import SparseNet

__all__ = ["MLP", "DeepHit", "DeepSurv", "SparseNet"]
