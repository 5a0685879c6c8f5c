"""The learner that a `model=` argument stands for."""

from typing import Any

from cpf_torch.errors import InputError
from cpf_torch.models.estimators import EstimatorLearner
from cpf_torch.models.learners import (
    DEFAULT_SCHEDULE,
    NETWORKS,
    Learner,
    SparseLearner,
    named_network,
    own_network,
)
from cpf_torch.models.sparse.network import SparseNet


def as_learner(model: Any) -> Learner:
    """From a name, a torch module, a function that builds one, or a scikit-learn estimator."""
    if isinstance(model, Learner):
        return model
    if isinstance(model, SparseNet) or model is SparseNet or (isinstance(model, str) and model == "sparse"):
        return SparseLearner()
    if isinstance(model, str) and model in NETWORKS:
        return named_network(model, {}, DEFAULT_SCHEDULE)
    if model in NETWORKS.values():
        return named_network(model.__name__.lower(), {}, DEFAULT_SCHEDULE)
    if hasattr(model, "get_params") and hasattr(model, "fit"):
        return EstimatorLearner(model() if isinstance(model, type) else model)
    if callable(model):
        return own_network(model)
    raise InputError(
        f"model must be sparse, {', '.join(NETWORKS)}, a torch module, a function that builds one, "
        f"or a scikit-learn estimator, not {model!r}."
    )
