"""What every Lightning module of cpf_torch has in common."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, Self

import torch
from lightning import LightningModule
from numpy.typing import ArrayLike
from torch import Tensor, nn

from cpf_torch._utils.checks import real_number
from cpf_torch._utils.devices import callers_default, cpu_by_default
from cpf_torch._utils.foreign import announce_hyperparameters
from cpf_torch._utils.modes import evaluating
from cpf_torch.errors import InputError, TrainingError
from cpf_torch.models.fitted import EVALUATION_ROWS, FittedModule
from cpf_torch.models.learners import refusal
from cpf_torch.models.neural.arguments import (
    ARRAYS_KEY,
    Arguments,
    constructor_arguments,
    saved_arrays,
    without_arrays,
)
from cpf_torch.models.neural.batches import Batch, batch_parts
from cpf_torch.models.tables import as_tensor
from cpf_torch.outcomes.base import Outcome, Times

CHECKPOINT_FORMAT = 2  # version 1 lacks a subclass's arguments and a design's tensors, and loads as it is
FORMAT_WITH_TREES = 3  # the newest. Only a SparseNet with trees needs it, so earlier releases read all others
BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)
HALVES = (torch.float16, torch.bfloat16)


class Model(LightningModule, FittedModule):
    """A model that trains on batches `(x, *targets)` and predicts M.

    A subclass gives `forward` (raw outputs), `loss` and `prediction_head`. What it learns outside the
    optimiser, such as a baseline hazard, goes in `fitted`.

    A batch may end in a dict with any of "entry", "strata" and "weights". After `(x, time, event)` they may also
    come as plain tensors, in that order. `loss` is given them by name, and a model whose `loss` does not take
    one of them refuses the batch.
    """

    target_names: tuple[str, ...] = ()  # what follows x in a batch, where that is known
    _arguments: Arguments
    _setting_names: frozenset[str] = frozenset()

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Only here are a subclass's arguments seen as the caller gave them.
        model = super().__new__(cls)
        vars(model)["_arguments"] = constructor_arguments(cls, args, kwargs)
        return model

    def __init__(self, learning_rate: float = 1e-3, weight_decay: float = 0.0) -> None:
        super().__init__()
        self.learning_rate = real_number("learning_rate", learning_rate, positive=True)
        self.weight_decay = real_number("weight_decay", weight_decay)
        self.fitted: dict[str, Tensor] = {}

    def _record_settings(self, **settings: Any) -> None:
        """Put checked settings in `hparams`, as plain values that load without unpickling NumPy or Hydra objects."""
        self._setting_names |= set(settings)
        self.hparams.update(self._arguments.plain | dict(self.hparams) | settings)
        announce_hyperparameters(self)

    def check_design(self, parts: Iterable[str]) -> None:
        """Raise an InputError if the loss cannot take one of `parts`, as in `Outcome.design_parts`."""
        for part in parts:
            if part != "cluster" and not self._takes(part):
                raise refusal(type(self).__name__, part)

    def _takes(self, part: str) -> bool:
        return takes_keyword(self.loss, part)

    def loss(self, output: Tensor, *targets: Tensor) -> Tensor:
        """The mean loss of a batch of raw outputs, without the penalty."""
        raise NotImplementedError

    def penalty(self) -> Tensor | float:
        """What is added to the loss in training, and left out in validation."""
        return 0.0

    def prediction_head(self, times: Times = None, cause: int | None = None) -> nn.Module:
        """The map from raw outputs (..., outputs) to the prediction M (..., m)."""
        raise NotImplementedError

    def before_training(self, outcome: Outcome) -> None:
        """Called by `train`: check that the model suits the outcome, and take any scale from it."""

    def after_training(self, X: Tensor, outcome: Outcome) -> None:
        """Called by `train` on the best weights: estimate what `prediction_head` needs."""

    def raw_outputs(self, x: Any) -> Tensor:
        """`forward` on a table of any length, in eval mode and without gradients."""
        x, weight = as_tensor(x), next(self.parameters())
        with torch.no_grad(), evaluating(self), callers_default():
            return torch.cat([self(rows.to(weight)) for rows in x.split(EVALUATION_ROWS)])

    @cpu_by_default()
    def predict(self, x: ArrayLike | Tensor, times: Times = None, cause: int | None = None) -> Tensor:
        """The prediction M for each row of x, in eval mode and without gradients.

        Args:
            x: A table with the model's inputs as its columns.
            times: Where a survival or incidence curve is read: the quintiles of the training times, "all", or
                a list.
            cause: The cause of interest among competing risks.

        Returns:
            A tensor (rows, m) on the model's device: the mean, each class's probability, or the curve at each
            time.

        Raises:
            InputError: If the model has not been trained, or has no such cause.
        """
        return self.prediction_head(times, cause)(self.raw_outputs(x))

    def eta(self, x: Any, outcome: Outcome) -> Tensor:
        """The predictions for x on the scale that `outcome.metrics` takes."""
        return self.raw_outputs(x)

    def _batch_parts(self, batch: Sequence[Any]) -> Batch:
        """The parts of a batch. Raises an InputError if it has a design that the model cannot honour."""
        # Any other tensor after y could be a forgotten event. And a subclass whose loss knows of no design may
        # have more targets of its own.
        has_unnamed = len(batch) > 3 and self.target_names == ("time", "event") and self._takes("weights")
        parts = batch_parts(batch, has_unnamed)
        self.check_design(parts.design)
        return parts

    def batch_loss(self, batch: Sequence[Any]) -> Tensor:
        """The loss of a batch `(x, *targets)`, in the model's present mode."""
        x, targets, design = self._batch_parts(batch)
        design.pop("cluster", None)  # clusters decide how rows are split, and no loss depends on them
        # One row has no batch statistics, so it is normalised by the running ones.
        norms = [part for part in self.modules() if isinstance(part, BATCH_NORMS)] if len(x) == 1 else []
        with evaluating(*norms), callers_default():
            output = self(x.to(next(self.parameters()).dtype))
            # Halves cannot count the rows of a risk set, or hold their sum.
            is_half = isinstance(output, Tensor) and output.dtype in HALVES
            return self.loss(output.float() if is_half else output, *targets, **design)

    def training_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> Tensor:
        loss = self.batch_loss(batch)
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=len(batch[0]), sync_dist=True)
        return loss + self.penalty()

    def validation_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> None:
        if self.fitted or not self.trainer.sanity_checking:  # the sanity check runs before anything is fitted
            self.log("val_loss", self.batch_loss(batch), batch_size=len(batch[0]), sync_dist=True)

    def test_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> None:
        self.log("test_loss", self.batch_loss(batch), batch_size=len(batch[0]), sync_dist=True)

    def predict_step(self, batch: Tensor | Sequence[Tensor], batch_idx: int = 0) -> Tensor:
        return self.predict(batch if isinstance(batch, Tensor) else batch[0])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Adam and not AdamW: the decay is part of the gradient, as in the paper.
        return torch.optim.Adam(self.parameters(), lr=self.learning_rate, weight_decay=self.weight_decay)

    def on_train_epoch_end(self) -> None:
        if not all(weights.isfinite().all() for weights in self.parameters()):
            raise TrainingError(
                f"Training diverged in epoch {self.current_epoch + 1}: some weights are not finite. "
                "Check the inputs for missing values, scale them, or lower learning_rate."
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["cpf_torch_format_version"] = CHECKPOINT_FORMAT
        # Weight averaging saves a copy of the model that was made before anything was fitted.
        state = checkpoint["state_dict"]
        for name in [name for name in state if name.startswith("fitted.")]:
            del state[name]
        state.update({f"fitted.{name}": value for name, value in self.fitted.items()})
        if self._setting_names and not type(self).__init__.__module__.startswith("cpf_torch."):
            self._save_arguments(checkpoint)
        saved, arrays = without_arrays(checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {}))
        if saved:
            checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = saved
        if arrays:
            checkpoint[ARRAYS_KEY] = arrays

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """Lightning's, with any array among a subclass's hyperparameters given back as an array."""
        arrays: dict[str, Any] = (
            {} if cls.__module__.startswith("cpf_torch.") else saved_arrays(checkpoint_path)
        )
        return super().load_from_checkpoint(checkpoint_path, *args, **arrays | kwargs)

    def _save_arguments(self, checkpoint: dict[str, Any]) -> None:
        """Save what a subclass's constructor was given, in place of the settings that it made of them."""
        saved, arguments = checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {}), self._arguments
        if arguments.are_all_named:
            needed = set(arguments.objects)
            saved = {name: saved[name] for name in saved if name not in self._setting_names - needed}
        # What the subclass has had Lightning ignore stays out.
        saved = saved | {name: value for name, value in arguments.plain.items() if name in self.hparams}
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = saved
        checkpoint["cpf_torch_unsaved_arguments"] = [name for name in arguments.objects if name not in saved]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        found = checkpoint.get("cpf_torch_format_version")
        if found not in range(1, FORMAT_WITH_TREES + 1):
            raise InputError(
                f"The checkpoint has format version {found}, and this cpf_torch reads versions up to "
                f"{FORMAT_WITH_TREES}. Load it with the release that wrote it."
            )
        for name in checkpoint.get("cpf_torch_unsaved_arguments", ()):
            if name not in self._arguments.objects:
                warnings.warn(
                    f"The saved {type(self).__name__} was built with {name}=..., which is not plain data and so is "
                    f"not in the checkpoint. Give it again, as in load_from_checkpoint(path, {name}=...).",
                    stacklevel=2,
                )

    def _recall(self, name: str, call: str) -> Tensor:
        if name not in self.fitted:
            raise InputError(
                f"This {type(self).__name__} has no {name.replace('_', ' ')} yet. Train it, or call {call}."
            )
        return self.fitted[name]


def takes_keyword(function: Callable[..., Any], name: str) -> bool:
    return _takes_keyword(getattr(function, "__func__", function), name)


@lru_cache(maxsize=256)  # it is asked at every step
def _takes_keyword(function: Callable[..., Any], name: str) -> bool:
    parameters = inspect.signature(function).parameters.values()
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
    return takes_any or any(each.name == name and each.default is not each.empty for each in parameters)


def split_batch(batch: Sequence[Tensor]) -> list[Tensor]:
    """x and the targets of a batch, with any (rows, 1) target made a vector. For a subclass's own steps."""
    parts = batch_parts(batch)
    return [parts.x, *parts.targets]
