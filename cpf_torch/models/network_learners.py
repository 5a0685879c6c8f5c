"""Learners that train a network: one of the paper's, or the user's own."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import nn

from cpf_torch._utils.devices import callers_default, default_device, seeded
from cpf_torch.errors import InputError, TrainingError
from cpf_torch.models.learners import Fit, Learner, Task
from cpf_torch.models.neural.base import Model
from cpf_torch.models.neural.deephit import DeepHit
from cpf_torch.models.neural.deepsurv import DeepSurv
from cpf_torch.models.neural.lightning_run import TrainerSetup
from cpf_torch.models.neural.mlp import MLP
from cpf_torch.models.neural.network import HIDDEN, Network
from cpf_torch.models.neural.wrapped import Wrapped
from cpf_torch.models.trainer_choice import needs_trainer, train_as_asked
from cpf_torch.models.training import Schedule, stack_size
from cpf_torch.outcomes import Outcome

DEFAULT_SCHEDULE = Schedule(batch_size=64, patience=30, validation_fraction=0.2, max_epochs=1000)
GATE_STANDARD_ERRORS = 4.0  # 3 to 5 gave the same power
NETWORKS: dict[str, Any] = {"mlp": MLP, "deepsurv": DeepSurv, "deephit": DeepHit}


class NetworkLearner(Learner):
    """Trains what `build(n_inputs, outcome, seed)` returns, with early stopping. Equal networks are stacked."""

    trainer: TrainerSetup | None = None  # without one, only a module with its own logic gets a Trainer

    def __init__(
        self,
        name: str,
        description: str,
        build: Callable[[int, Outcome, int], Model],
        schedule: Schedule,
        example: Callable[[Outcome], Any] = lambda outcome: None,
    ) -> None:
        """`example` gives a model like those to come, where one can be had before the table's width is known."""
        self.name, self.description, self.build, self.schedule = name, description, build, schedule
        self.example = example

    def check_design(self, outcome: Outcome) -> None:
        if outcome.design_parts and isinstance(model := self.example(outcome), Model):
            model.check_design(outcome.design_parts)

    def fit_each(self, tasks: Sequence[Task], progress: bool) -> Iterator[tuple[int, Fit | TrainingError]]:
        models = {place: self._model(task) for place, task in enumerate(tasks)}
        warm = {place: task.pretraining for place, task in enumerate(tasks) if task.pretraining is not None}
        starts = [replace(tasks[place], outcome=outcome, pretraining=None) for place, outcome in warm.items()]
        for position, start in self.fit_each(starts, progress) if starts else ():
            place = list(warm)[position]
            if isinstance(start, TrainingError):
                del models[place]
                yield place, start
            elif isinstance(model := models[place], MLP):
                model.warm_start(start.predictor)
            else:
                raise InputError(f"A warm start needs model=mlp, not {self.name}.")
        left = [tasks[place] for place in models]
        records = train_as_asked([*models.values()], left, self.schedule, self.trainer, progress)
        for position, record in records:
            place = list(models)[position]
            if isinstance(record, TrainingError):
                yield place, record
                continue
            eta = partial(models[place].eta, outcome=tasks[place].outcome)
            yield place, Fit(models[place], eta, record.validation_rows, details=record.details())

    def stack_size(self, task: Task, memory: int) -> int:
        model = self._model(task)
        return 1 if needs_trainer(model, self.trainer) else stack_size(model, len(task.Z), memory)

    def _model(self, task: Task) -> Model:
        return self.build(task.Z.shape[1], task.outcome, task.seed).to(task.Z.device)


class GatedLearner(NetworkLearner):
    """A gate's curve is made for normal scores. It is smooth, so a wide step loses nothing."""

    scaling = "normal_scores"
    delta = 1.0
    by_frequency = True


def network_learner(model: Any) -> NetworkLearner:
    """From the name or the class of one of our networks, a torch module, or a function that builds one."""
    for name, network in NETWORKS.items():
        if model is network or (isinstance(model, str) and model == name):
            return named_network(name, {}, DEFAULT_SCHEDULE, gates=model is not network)
    return own_network(model)


def named_network(
    name: str, options: Mapping[str, Any], schedule: Schedule, *, gates: bool = False
) -> NetworkLearner:
    """One of the paper's networks, sized for whatever outcome it meets. With `gates`, it selects its inputs."""

    def build(n_inputs: int, outcome: Outcome, seed: int) -> Model:
        sizes = {
            "mlp": {"n_classes": len(outcome.classes) or None},
            "deephit": {"n_causes": getattr(outcome, "n_causes", 1)},
        }
        penalty = {"gate_penalty": _gate_penalty(name, outcome)} if gates else {}
        chosen = {**penalty, **options, "seed": seed}
        try:
            if name == "mlp" and outcome.kind not in MLP.kinds and not outcome.is_time_to_event:
                return _on_own_loss(n_inputs, outcome, **chosen)
            return NETWORKS[name](n_inputs, **{**sizes.get(name, {}), **chosen})
        except TypeError as error:
            raise InputError(f"The network settings do not suit {name}: {error}.") from None

    widths = ", ".join(map(str, options.get("hidden", HIDDEN)))
    is_gated = options["gate_penalty"] is not None if "gate_penalty" in options else gates
    layers = "a gate on each input, " * is_gated + f"hidden layers of {widths} units"
    description = f"a neural network ({NETWORKS[name].__name__}, {layers})"
    learner = GatedLearner if is_gated else NetworkLearner
    return learner(name, description, build, schedule, lambda outcome: build(1, outcome, 0))


def _gate_penalty(name: str, outcome: Outcome) -> float:
    """So many standard errors of the gradient in the gate of an input that does not matter.

    The layers after the gates grow as they train, which loosens the penalty, and early stopping picks the moment.
    So a rough size will do.
    """
    if name == "mlp":
        spread = 0.5 if outcome.classes else 2.0 if outcome.kind == "continuous" else 1.0
    else:
        spread = (
            1.5 if name == "deepsurv" else 0.5
        )  # Cox's loss is a mean over events, and DeepHit's over rows
    return GATE_STANDARD_ERRORS * spread / len(outcome) ** 0.5


def _on_own_loss(n_inputs: int, outcome: Outcome, hidden: Sequence[int] = HIDDEN, **options: Any) -> Wrapped:
    """The MLP's layers, for an outcome that brings its own likelihood."""
    layers = Network(n_inputs, hidden, outcome.n_outputs, outcome.has_intercept, **options)
    return Wrapped(layers, outcome, learning_rate=layers.learning_rate, weight_decay=layers.weight_decay)


def own_network(
    source: nn.Module | Callable[[int, int], nn.Module],
    schedule: Schedule = DEFAULT_SCHEDULE,
    **optimiser: float,
) -> NetworkLearner:
    """A copy of the user's module, or what their function of (n_inputs, n_outputs) builds.

    `optimiser` holds the arguments of `Wrapped`, for a module that is not one of ours.
    """

    def build(n_inputs: int, outcome: Outcome, seed: int) -> Model:
        with callers_default(), seeded(seed, default_device()):
            is_module = isinstance(source, nn.Module)
            module = copy.deepcopy(source) if is_module else source(n_inputs, outcome.n_outputs)
            if not isinstance(module, nn.Module):
                raise InputError(f"model returned a {type(module).__name__}, not a torch module.")
            _try_on(module, n_inputs)  # which also gives lazy layers their seeded weights
        return module if isinstance(module, Model) else Wrapped(module, outcome, **optimiser)

    name = getattr(source, "__name__", type(source).__name__)
    return NetworkLearner(name, f"a neural network ({name})", build, schedule, lambda outcome: source)


def _try_on(module: nn.Module, n_inputs: int) -> None:
    like = next(module.parameters(), torch.zeros(0))
    try:
        with torch.no_grad():
            module.eval()(torch.zeros(2, n_inputs, dtype=like.dtype, device=like.device))
    except (RuntimeError, InputError) as error:
        raise InputError(
            f"model must take {n_inputs} columns: each feature and its knockoff, with one column for each "
            f"level of a category, then the adjustment covariates. It failed with: {error}"
        ) from error
