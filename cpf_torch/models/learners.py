"""Recipes that turn a table and an outcome into a fitted model, and the recipe of the default model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from typing import Any

from torch import Tensor, nn

from cpf_torch.errors import InputError, TrainingError
from cpf_torch.models.sparse.model import RoughSparseModel, SparseModel
from cpf_torch.outcomes import Outcome
from cpf_torch.spelling import option

NETWORK_NAMES = ("mlp", "deepsurv", "deephit")


@dataclass(frozen=True, eq=False)
class Task:
    """One fit to make."""

    Z: Tensor
    outcome: Outcome
    seed: int
    pretraining: Outcome | None = None  # another outcome of the same rows, for a warm start


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model."""

    predictor: Any  # what `cpf` takes
    eta: Callable[[Tensor], Tensor]  # rows to what the outcome's metrics take
    validation_rows: Tensor | None = None  # those that no weight was fitted to
    prediction: str | None = None  # what M is, where it is not the outcome's own
    details: dict[str, Any] = field(default_factory=dict)
    make_model: Callable[[], Any] | None = None  # where the user's form of the model is not `predictor`

    def model(self) -> Any:
        """The fitted model as a user knows it: a SparseNet, another Lightning module, or their estimator."""
        return self.predictor if self.make_model is None else self.make_model()


class Learner(ABC):
    """A way to fit, with the input scale and the CPF settings that suit the fitted model."""

    name: str
    description: str
    scaling = "standard"
    delta = 0.1
    by_frequency = False
    additive = False  # it adds its effects up, and those behind a skewed outcome usually multiply

    @abstractmethod
    def fit_each(self, tasks: Sequence[Task], progress: bool) -> Iterator[tuple[int, Fit | TrainingError]]:
        """The position and the fit of each task, in the order in which they finish."""

    def check_design(self, outcome: Outcome) -> None:  # noqa: B027
        """Raise an InputError, before any work is done, if the model cannot honour the outcome's design."""

    def stack_size(self, task: Task, memory: int) -> int:
        """How many such tasks are worth fitting at once, within `memory` bytes."""
        return 1

    def fit(self, task: Task, progress: bool) -> Fit:
        ((_, fit),) = self.fit_each([task], progress)
        if isinstance(fit, TrainingError):
            raise fit
        return fit


def refusal(model: str, part: str) -> InputError:
    """The error of a model that cannot honour `part` of a study's design."""
    wording = {"entry": "entry times", "cluster": "clusters"}.get(part, part)
    return InputError(
        f"{model} cannot take {wording} ({option(part)}), and ignoring them would bias the result. "
        f"The default, {option('model', 'sparse')}, can."
    )


class SparseLearner(Learner):
    name = "sparse"
    description = "SparseNet, a sparse Bayesian sum of smooth curves and products,"
    scaling = "normal_scores"
    delta = 1.0  # its curves are smooth, so a wide step loses nothing and reaches further into the tails
    by_frequency = True
    additive = True
    model_class = SparseModel

    def fit_each(self, tasks: Sequence[Task], progress: bool) -> Iterator[tuple[int, Fit | TrainingError]]:
        for place, task in enumerate(tasks):
            model = self.model_class(task.Z.shape[1]).to(task.Z.device)
            try:
                model.fit(task.Z, task.outcome, progress=progress, time_varying=True).eval()
            except TrainingError as error:
                yield place, error
            else:
                yield place, Fit(model, model.raw_outputs, make_model=partial(_as_sparse_net, model))


class RoughSparseLearner(SparseLearner):
    model_class = RoughSparseModel


def _as_sparse_net(model: SparseModel) -> nn.Module:
    from cpf_torch.models.sparse.network import SparseNet

    return SparseNet.copy_of(model)


def __getattr__(name: str) -> Any:
    """The networks' learners are importable from here too, but load Lightning only when asked for."""
    if name not in ("DEFAULT_SCHEDULE", "NETWORKS", "NetworkLearner", "named_network", "own_network"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("cpf_torch.models.network_learners"), name)
