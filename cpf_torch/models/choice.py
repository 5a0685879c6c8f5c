"""The learner that a `model=` argument stands for."""

from typing import Any

from cpf_torch.errors import InputError
from cpf_torch.models.learners import NETWORK_NAMES, Learner
from cpf_torch.models.sparse.learner import SparseLearner
from cpf_torch.models.sparse.model import SparseModel


def as_learner(model: Any) -> Learner:
    """From a name, a torch module, a function that builds one, or a scikit-learn estimator."""
    if isinstance(model, Learner):
        return model
    name = model if isinstance(model, str) else None
    if name == "sparse" or issubclass(model if isinstance(model, type) else type(model), SparseModel):
        return SparseLearner()
    # The other learners are imported here, so that only a network brings in Lightning.
    if hasattr(model, "get_params") and hasattr(model, "fit"):
        from cpf_torch.models.estimators import EstimatorLearner

        return EstimatorLearner(model() if isinstance(model, type) else model)
    if name in NETWORK_NAMES or callable(model):
        from cpf_torch.models.network_learners import network_learner

        return network_learner(model)
    raise InputError(
        f"model must be sparse, {', '.join(NETWORK_NAMES)}, a torch module, a function that builds one, "
        f"or a scikit-learn estimator, not {model!r}."
    )
