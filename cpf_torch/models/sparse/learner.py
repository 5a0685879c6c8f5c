"""The recipe of the default model."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from torch import Tensor, nn

from cpf_torch.errors import TrainingError
from cpf_torch.models.learners import Fit, Learner, Task
from cpf_torch.models.sparse.model import RoughSparseModel, SparseModel


class SparseLearner(Learner):
    name = "sparse"
    description = (
        "SparseNet, a sparse Bayesian sum of smooth curves and products, with trees for what they miss,"
    )
    scaling = "normal_scores"
    delta = 1.0  # its curves are smooth, so a wide step loses nothing and reaches further into the tails
    J = 5  # which is then enough
    by_frequency = True
    additive = True
    model_class = SparseModel

    def fit_each(self, tasks: Sequence[Task], progress: bool) -> Iterator[tuple[int, Fit | TrainingError]]:
        for place, task in enumerate(tasks):
            model = self.model_class(task.Z.shape[1]).to(task.Z.device)
            try:
                model.fit(task.Z, task.outcome, progress=progress, time_varying=True).eval()
                eta = _loosen_if_needed(model, task, progress)
            except TrainingError as error:
                yield place, error
            else:
                yield place, _as_fit(model, eta)


class RoughSparseLearner(SparseLearner):
    model_class = RoughSparseModel


def _loosen_if_needed(model: SparseModel, task: Task, progress: bool) -> Callable[[Tensor], Tensor]:
    """Fit again without an assumption that the first fit shows to be wrong. Returns the map to the outcome's eta."""
    fitted = model.fitted["training_outputs"].to(task.Z.device)
    looser = task.outcome.to(task.Z.device).loosened(fitted, task.Z)
    if looser is None:
        return model.raw_outputs
    model.fit(task.Z, looser, progress=progress)
    return partial(model.eta, outcome=task.outcome)


def _as_fit(model: SparseModel, eta: Callable[[Tensor], Tensor]) -> Fit:
    return Fit(
        model,
        eta,
        make_model=partial(_as_sparse_net, model),
        signal=model.signal,
        has_remainder=model.remainder.n_trees > 0,
    )


def _as_sparse_net(model: SparseModel) -> nn.Module:
    from cpf_torch.models.sparse.network import SparseNet

    return SparseNet.copy_of(model)
