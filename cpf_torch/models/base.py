"""What every Lightning module of cpf_torch has in common."""

from collections.abc import Iterator, Sequence, Sized
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler

from cpf_torch.checks import real_number
from cpf_torch.errors import InputError, TrainingError
from cpf_torch.models.tables import as_tensor
from cpf_torch.modes import evaluating
from cpf_torch.outcomes.base import Outcome, Times

CHECKPOINT_FORMAT = 1
EVALUATION_ROWS = 2048
BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)


class Model(LightningModule):
    """A model that trains on batches `(x, *targets)` and predicts M.

    A subclass gives `forward` (raw outputs), `loss` and `prediction_head`. What it learns outside the
    optimiser, such as a baseline hazard, goes in `fitted`. Those tensors are part of the state dict, but may
    have any size and are not moved or cast with the module, so times stay in float64.
    """

    def __init__(self, learning_rate: float = 1e-3, weight_decay: float = 0.0) -> None:
        super().__init__()
        self.learning_rate = real_number("learning_rate", learning_rate, positive=True)
        self.weight_decay = real_number("weight_decay", weight_decay)
        self.fitted: dict[str, Tensor] = {}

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
        with torch.no_grad(), evaluating(self):
            return torch.cat([self(rows.to(weight)) for rows in x.split(EVALUATION_ROWS)])

    def predict(self, x: Any, times: Times = None, cause: int | None = None) -> Tensor:
        """M for each row of x, of shape (rows, m)."""
        return self.prediction_head(times, cause)(self.raw_outputs(x))

    def eta(self, x: Any, outcome: Outcome) -> Tensor:
        """The predictions for x on the scale that `outcome.metrics` takes."""
        return self.raw_outputs(x)

    def batch_loss(self, batch: Sequence[Tensor]) -> Tensor:
        """The loss of a batch `(x, *targets)`, in the model's present mode."""
        x, *targets = split_batch(batch)
        # One row has no batch statistics, so it is normalised by the running ones.
        norms = [part for part in self.modules() if isinstance(part, BATCH_NORMS)] if len(x) == 1 else []
        with evaluating(*norms):
            return self.loss(self(x.to(next(self.parameters()).dtype)), *targets)

    def training_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> Tensor:
        loss = self.batch_loss(batch)
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=len(batch[0]))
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

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        found = checkpoint.get("cpf_torch_format_version")
        if found != CHECKPOINT_FORMAT:
            raise InputError(
                f"The checkpoint has format version {found}, and this cpf_torch reads version "
                f"{CHECKPOINT_FORMAT}. Load it with the release that wrote it."
            )

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({f"{prefix}fitted.{name}": value for name, value in self.fitted.items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        keys = [key for key in state_dict if key.startswith(f"{prefix}fitted.")]
        self.fitted = {key.rpartition(".")[2]: state_dict.pop(key).to("cpu", copy=True) for key in keys}
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _can_read_ahead(self) -> bool:
        """A stream without a length may never end, or may be used up by one pass."""
        loader = self.trainer.train_dataloader
        return isinstance(getattr(loader, "dataset", loader), Sized)

    def _training_batches(self) -> Iterator[list[Tensor]]:
        """One pass over the Trainer's training rows that leaves its own loader and random state alone."""
        loader = self.trainer.train_dataloader
        if (
            isinstance(loader, DataLoader)
            and loader.batch_size
            and not isinstance(loader.dataset, IterableDataset)
        ):
            rows = loader.sampler.indices if isinstance(loader.sampler, SubsetRandomSampler) else None
            options: dict[str, Any] = {"collate_fn": loader.collate_fn, "generator": torch.Generator()}
            loader = DataLoader(loader.dataset, loader.batch_size, sampler=rows, **options)
        return map(split_batch, loader or [])

    def _recall(self, name: str, call: str) -> Tensor:
        if name not in self.fitted:
            raise InputError(
                f"This {type(self).__name__} has no {name.replace('_', ' ')} yet. Train it, or call {call}."
            )
        return self.fitted[name]


def split_batch(batch: Sequence[Tensor]) -> list[Tensor]:
    """x and the targets of a batch, with any (rows, 1) target made a vector."""
    if not isinstance(batch, tuple | list) or len(batch) < 2:
        raise InputError("A batch must be (x, y) or (x, time, event).")
    return [batch[0], *(target.squeeze(1) if target.ndim == 2 else target for target in batch[1:])]
