"""Whether a user's LightningModule brings its own way to train, and in what form its steps take a batch."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from cpf_torch._utils.devices import seeded
from cpf_torch._utils.text import in_words
from cpf_torch.models.neural.base import Model
from cpf_torch.models.neural.lightning_run import Recode, TrainerSetup, loaders, run_trainer
from cpf_torch.models.neural.replicate import Replicate
from cpf_torch.models.neural.wrapped import Wrapped

# What a Trainer calls in `fit`, and the fast loop does not. Saving and loading are no part of training.
HOOKS = frozenset(
    name
    for name in dir(LightningModule)
    if name.startswith(("on_", "configure_", "optimizer_", "training_", "validation_", "lr_scheduler_"))
    and not any(word in name for word in ("checkpoint", "test", "predict"))
) | {"backward", "setup"}


class Unsuited(Exception):
    """A module's own steps cannot train on our batches. The message says why."""


def own_hooks(module: nn.Module) -> set[str]:
    """The training hooks that the user's classes define."""
    if not isinstance(module, LightningModule):
        return set()
    ours = ("cpf_torch.", "lightning.", "torch.")
    classes = [cls for cls in type(module).__mro__ if not cls.__module__.startswith(ours)]
    return {name for cls in classes for name in vars(cls) if name in HOOKS}


def has_own_logic(model: Model) -> bool:
    return bool(own_hooks(model.module if isinstance(model, Wrapped) else model))


def what_to_train(replicate: Replicate) -> tuple[LightningModule, Recode]:
    """The module for the Trainer, and the form of its targets. Raises Unsuited if its steps take none."""
    model = replicate.model
    module: Any = model.module if isinstance(model, Wrapped) else model
    if "training_step" not in own_hooks(module):
        lends = module is not model and own_hooks(module)
        return _OnOutcomesLoss.like(model) if lends else model, _unchanged
    # Each form is tried for one step. One that pairs every output with every y is the last resort: in a step
    # that compares pairs of rows it is meant, but most often y has the wrong shape.
    usable, faults = [], []
    for recode in [_unchanged] if isinstance(module, Model) else _target_forms(replicate):
        try:
            if not _one_step(module, replicate, recode).crossed_rows:
                return module, recode
            usable.append(recode)
        except Unsuited as fault:
            faults.append(fault)
    if not usable:
        raise faults[0]
    return module, usable[0]


def _unchanged(target: Tensor) -> Tensor:
    return target


def _target_forms(replicate: Replicate) -> list[Recode]:
    """For one output, y on its scale and in its dtype: as a vector, or else as a column."""
    outcome, dtype = replicate.outcome, replicate.validation_x.dtype
    if len(outcome.targets) > 1 or outcome.n_outputs > 1:
        return [_unchanged]

    def vector(y: Tensor) -> Tensor:
        return (outcome.eta_from(y) if outcome.kind == "continuous" else y).to(dtype)

    return [vector, lambda y: vector(y)[:, None]]


class _OnOutcomesLoss(Wrapped):
    """For a module without a `training_step`: the outcome's loss, with the module's optimisers and callbacks."""

    module: LightningModule

    @classmethod
    def like(cls, model: Any) -> "_OnOutcomesLoss":
        return cls(
            model.module, model.outcome, learning_rate=model.learning_rate, weight_decay=model.weight_decay
        )

    def configure_optimizers(self) -> Any:
        is_own = is_overridden("configure_optimizers", self.module)
        return self.module.configure_optimizers() if is_own else super().configure_optimizers()

    def configure_callbacks(self) -> Any:
        return self.module.configure_callbacks()


class _Watch(TorchFunctionMode):
    """Notes what a training step does with its batch."""

    def __init__(self, batch: list[Any]) -> None:
        super().__init__()
        self.rows, self.crossed_rows = len(batch[0]), False
        self.unused = dict(batch[-1]) if isinstance(batch[-1], Mapping) else {}

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = function(*args, **kwargs)
        if function.__name__ != "__get__":  # to ask for a shape is not to use the values
            given = [each for value in (*args, *kwargs.values()) for each in _tensors(value)]
            self.unused = {
                name: part for name, part in self.unused.items() if all(part is not t for t in given)
            }
            self.crossed_rows |= {(self.rows,), (self.rows, 1)} <= {tuple(each.shape) for each in given}
        return result


def _tensors(value: Any) -> list[Tensor]:
    return [
        each for each in (value if isinstance(value, list | tuple) else [value]) if isinstance(each, Tensor)
    ]


class _FirstStep(Callback):
    """Watches one training step, and then stops the Trainer."""

    watch: _Watch | None = None
    is_watching = False

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        self.watch, self.is_watching = _Watch(batch).__enter__(), True

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.close()
        trainer.should_stop = True

    def close(self) -> None:
        if self.watch and self.is_watching:
            self.is_watching = False
            self.watch.__exit__(None, None, None)

    def on_exception(self, *_: Any) -> None:
        self.close()


def _one_step(module: LightningModule, replicate: Replicate, recode: Recode) -> _Watch:
    """Train a copy for one step, and validate it."""
    trial, step = copy.deepcopy(module), _FirstStep()
    vars(trial)["configure_callbacks"] = list  # they may write files
    batches = loaders(replicate, recode, shuffled=False)
    names = [*replicate.outcome.target_names, *["design"] * bool(replicate.training_design)]
    try:
        with seeded(0, replicate.validation_x.device), warnings.catch_warnings(action="ignore"):
            run_trainer(trial, replicate, batches, TrainerSetup(), step)
    except Exception as error:  # the user's code may raise anything
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise Unsuited(
            f"it failed on a batch (x, {', '.join(names)}): {type(error).__name__}: {cause}"
        ) from error
    assert step.watch is not None
    if step.watch.unused:
        raise Unsuited(
            f"its training_step ignores the {in_words(list(step.watch.unused))} in the dict that ends a batch"
        )
    return step.watch
