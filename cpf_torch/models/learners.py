"""Recipes that turn a table and an outcome into a fitted model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from cpf_torch._utils.spelling import option
from cpf_torch.errors import InputError, TrainingError
from cpf_torch.outcomes import Outcome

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
    signal: float | None = None  # the fit's squared length in standard errors, if the model knows it
    has_remainder: bool = False  # whether its simple terms were found to miss something

    def model(self) -> Any:
        """The fitted model as a user knows it: a SparseNet, another Lightning module, or their estimator."""
        return self.predictor if self.make_model is None else self.make_model()


class Learner(ABC):
    """A way to fit, with the input scale and the CPF settings that suit the fitted model."""

    name: str
    description: str
    scaling = "standard"
    J = 20  # percentiles, up to the 95th. The paper's five end at the 83rd, and miss an effect further out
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
