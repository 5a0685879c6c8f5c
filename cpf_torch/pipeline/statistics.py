"""The statistics that `statistic=` stands for. Each has the attributes of `statistics.protocol.Statistic`."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cpf_torch._utils.devices import callers_default, seeded
from cpf_torch.errors import InputError, TrainingError
from cpf_torch.knockoffs.blinding import Layout
from cpf_torch.models.choice import as_learner
from cpf_torch.models.learners import Fit, Learner, Task
from cpf_torch.options.analysis import StatisticOptions
from cpf_torch.outcomes import Outcome
from cpf_torch.statistics.kernel import cpf
from cpf_torch.statistics.lasso import Lasso, entry_penalties, fit_lasso

SCALINGS = ("standard", "normal_scores")
POOLINGS = ("sum", "max")


@dataclass(frozen=True, eq=False)
class Measure:
    """An importance for each column, with the model behind it if there is one."""

    importance: Tensor
    fit: Fit | None = None


class PipelineStatistic:
    """A statistic with every optional attribute of the protocol filled in."""

    name: str
    scaling = "standard"
    pooling = "sum"
    sufficient = False
    weighted = False  # whether near-copies of their knockoffs are weighted down
    learner: Learner | None = None

    def __init__(self, options: StatisticOptions) -> None:
        self.options = options

    def measure(self, task: Task, layout: Layout, draw: int = 0, fit: Fit | None = None) -> Measure:
        """The importances for one draw of knockoffs. `fit` is its model, if that was trained elsewhere."""
        raise NotImplementedError

    def details(self, outcome: Outcome, fit: Fit | None) -> dict[str, Any]:
        """What the result's settings say about it."""
        return {"statistic": self.name}


class ConditionalPrediction(PipelineStatistic):
    """The CPF of a fitted model."""

    name = "cpf"
    learner: Learner

    def __init__(self, options: StatisticOptions) -> None:
        super().__init__(options)
        self.learner = as_learner(options.model)
        self.scaling = self.learner.scaling
        self.J = options.J or self.learner.J
        self.delta = options.delta or self.learner.delta
        # Every other model keeps the paper's W.
        self.weighted = self.learner.name == "sparse"

    def measure(self, task: Task, layout: Layout, draw: int = 0, fit: Fit | None = None) -> Measure:
        options = self.options
        fit = fit or self.learner.fit(task, options.progress)
        U = cpf(
            fit.predictor,
            task.Z,
            options.n,
            self.J,
            self.delta,
            options.seed_for("rows", draw),
            blocks=layout.blocks,
            discrete=layout.discrete,
            by_frequency=self.learner.by_frequency,
            times=self._times(task.outcome, fit),
            progress=options.progress,
        )
        # The kernel gives a category's U to each of its indicators, so count it once.
        U[[column for block in layout.blocks for column in block[1:]]] = 0
        return Measure(U, fit)

    def _times(self, outcome: Outcome, fit: Fit | None) -> list[float] | None:
        return None if fit and fit.prediction else outcome.chosen_times(self.options.times)

    def details(self, outcome: Outcome, fit: Fit | None) -> dict[str, Any]:
        return super().details(outcome, fit) | {
            "model": self.learner.name,
            "model_description": self.learner.description,
            "scaling": self.scaling,
            "n": self.options.n,
            "J": self.J,
            "delta": self.delta,
            "by_frequency": self.learner.by_frequency,
            "times": self._times(outcome, fit),
            "weighted": self.weighted,
        }


class LassoCoefficients(PipelineStatistic):
    """The lasso coefficient difference (LCD), at the cross-validated penalty."""

    name = "lcd"

    def measure(self, task: Task, layout: Layout, draw: int = 0, fit: Fit | None = None) -> Measure:
        lasso = lasso_for(task, layout, self.options.progress)
        return Measure(lasso.importance, _linear_fit(lasso, task))


def lasso_for(task: Task, layout: Layout, progress: bool) -> Lasso:
    return fit_lasso(task.Z, task.outcome, seed=task.seed, free=layout.free, progress=progress)


def _linear_fit(lasso: Lasso, task: Task) -> Fit:
    """The lasso as a model that predicts M, for its effect curves."""
    from cpf_torch.models.neural.wrapped import Wrapped  # which imports Lightning

    layer = nn.utils.skip_init(nn.Linear, *lasso.coefficients.shape, device=task.Z.device)
    layer.weight.data = lasso.coefficients.T.float()
    layer.bias.data = lasso.intercept.float()
    model = Wrapped(layer, task.outcome)
    model.after_training(task.Z, task.outcome)
    return Fit(model, lasso)


class LassoEntry(PipelineStatistic):
    """The lasso signed maximum (LSM): the penalty at which each column enters the path."""

    name = "lsm"
    pooling = "max"
    sufficient = True  # for a continuous outcome, the path follows from Z'Z and Z'y

    def measure(self, task: Task, layout: Layout, draw: int = 0, fit: Fit | None = None) -> Measure:
        return Measure(entry_penalties(task.Z, task.outcome, free=layout.free))


class OwnStatistic(PipelineStatistic):
    """The user's function or object, with its answer checked."""

    def __init__(self, options: StatisticOptions) -> None:
        super().__init__(options)
        self.function: Any = options.statistic
        if isinstance(self.function, type):
            raise InputError(f"statistic is the class {self.function.__name__}. Give an instance of it.")
        own_name = getattr(self.function, "__name__", type(self.function).__name__)
        self.name = str(getattr(self.function, "name", own_name)).replace("<lambda>", "custom")
        if self.name in NAMED:  # a report would describe ours
            self.name = f"custom {self.name}"
        self.description = getattr(self.function, "description", f"the analyst's statistic ({self.name})")
        self.scaling = self._choice("scaling", SCALINGS)
        self.pooling = self._choice("pooling", POOLINGS)
        self.sufficient = bool(getattr(self.function, "sufficient", False))

    def _choice(self, attribute: str, choices: tuple[str, ...]) -> str:
        chosen = getattr(self.function, attribute, choices[0])
        if chosen not in choices:
            raise InputError(f"statistic.{attribute} must be one of {', '.join(choices)}, not {chosen!r}.")
        return chosen

    def measure(self, task: Task, layout: Layout, draw: int = 0, fit: Fit | None = None) -> Measure:
        extra = {"layout": copy.deepcopy(layout)} if _takes_layout(self.function) else {}
        # Copies, since the function may change them in place and the fit check needs them afterwards.
        with seeded(task.seed, task.Z.device), callers_default():
            importance = self.function(task.Z.clone(), copy.deepcopy(task.outcome), **extra)
        return Measure(self._checked(importance, task.Z.shape[1]))

    def _checked(self, importance: Any, width: int) -> Tensor:
        needed = f"statistic must return one importance for each of the {width} columns of Z"
        try:
            if not isinstance(importance, Tensor):
                importance = torch.from_numpy(np.array(importance, dtype=np.float64))
        except (TypeError, ValueError):
            raise InputError(f"{needed}, not a {type(importance).__name__}.") from None
        if importance.shape != (width,):
            raise InputError(
                f"{needed}, but gave shape {tuple(importance.shape)}. Z holds each feature and its knockoff, "
                "and W is formed from their importances afterwards."
            )
        if not importance.isfinite().all():
            raise TrainingError("statistic returned NaN or infinite importances, so nothing can be selected.")
        if self.pooling == "max" and (importance < 0).any():
            raise InputError('A statistic with pooling = "max" must not return negative importances.')
        return importance.detach()

    def details(self, outcome: Outcome, fit: Fit | None) -> dict[str, Any]:
        return super().details(outcome, fit) | {"statistic_description": self.description}


def _takes_layout(function: Any) -> bool:
    try:
        return "layout" in inspect.signature(getattr(function, "forward", function)).parameters
    except ValueError:  # a built-in function may have no signature
        return False


NAMED: dict[str, Callable[[StatisticOptions], PipelineStatistic]] = {
    "cpf": ConditionalPrediction,
    "lcd": LassoCoefficients,
    "lsm": LassoEntry,
}


def as_statistic(options: StatisticOptions) -> PipelineStatistic:
    make = NAMED[options.statistic] if isinstance(options.statistic, str) else OwnStatistic
    return make(options)
