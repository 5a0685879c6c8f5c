"""One model's training run: its rows, its random stream and its early stopping."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from cpf_torch._utils.checks import real_number, whole_number
from cpf_torch._utils.devices import callers_default
from cpf_torch.errors import InputError, TrainingError
from cpf_torch.models.neural.base import BATCH_NORMS, Model
from cpf_torch.models.tables import checked_table
from cpf_torch.outcomes.base import Outcome

BLOW_UP = 100  # a best loss this many times that of the starting weights is divergence, even if finite
SMALL_STRATUM = 20  # rows. Smaller strata are held out whole: a fifth of one would leave little to compare


@dataclass(frozen=True)
class Schedule:
    """Training stops after `patience` epochs without a lower validation loss, or at `max_epochs`.

    Attributes:
        batch_size: Rows in each step.
        patience: Epochs to wait for a lower validation loss.
        validation_fraction: The share of rows that is held out to measure that loss.
        max_epochs: None sets no limit.
        training_curve: Also measure the loss of some training rows after each epoch. It changes no weight.

    Raises:
        InputError: If a count is not a positive whole number, or the share is not between 0 and 1.

    Examples:
        >>> Schedule(batch_size=64, patience=30, validation_fraction=0.2)
        Schedule(batch_size=64, patience=30, validation_fraction=0.2, max_epochs=None)
    """

    batch_size: int
    patience: int
    validation_fraction: float
    max_epochs: int | None = None
    training_curve: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        whole_number("batch_size", self.batch_size)
        whole_number("patience", self.patience)
        real_number("validation_fraction", self.validation_fraction, positive=True, below=1)
        if self.max_epochs is not None:
            whole_number("max_epochs", self.max_epochs)


@dataclass(frozen=True, eq=False)
class TrainingRecord:
    """How a run went. Epochs count from 1, and losses leave out the penalty."""

    validation_rows: Tensor  # row numbers, in order
    best_epoch: int
    epochs: int
    validation_loss: float  # at the best epoch
    history: tuple[float, ...]  # the validation loss after each epoch
    training_history: tuple[float, ...] = ()  # that of as many training rows, if the schedule asks for it
    warnings: tuple[str, ...] = ()

    def details(self) -> dict[str, Any]:
        """What a result keeps of it."""
        curves = {"training": self.training_history, "validation": self.history}
        return {
            "epochs": self.epochs,
            "best_epoch": self.best_epoch,
            "validation_loss": self.validation_loss,
            "losses": {name: list(curve) for name, curve in curves.items() if curve},
            **({"warnings": list(self.warnings)} if self.warnings else {}),
        }


class Replicate:
    """Everything about a run but its optimiser. `result` is set once it has stopped."""

    def __init__(self, model: Model, X: Any, outcome: Outcome, schedule: Schedule, seed: int) -> None:
        if not isinstance(model, Model):
            raise InputError(f"Cannot train a {type(model).__name__}. Pass Wrapped(module, outcome).")
        if not isinstance(outcome, Outcome):
            raise InputError(
                "outcome must be a Continuous, Categorical, Survival, CompetingRisks or other Outcome."
            )
        like = next(model.parameters())
        self.model, self.X, self.outcome, self.schedule = model, checked_table(X, outcome), outcome, schedule
        self.generator = torch.Generator().manual_seed(whole_number("seed", seed, 0))
        self.training_rows, self.validation_rows = self._split()
        self.batch_sizes = self._batch_sizes()
        training = outcome.subset(self.training_rows)
        validation = outcome.subset(self.validation_rows).to(like.device)
        self.training_targets, self.training_design = training.targets, training.design.loss_parts
        self.validation_targets, self.validation_design = validation.targets, validation.design.loss_parts
        self.validation_x = self.X[self.validation_rows].to(like)
        model.before_training(outcome)
        model.check_design(outcome.design_parts)
        model.eval()
        self.history: list[float] = []
        self.training_history: list[float] = []
        self.best_epoch, self.best_loss = 0, math.inf
        self.best_state: dict[str, Any] = {}
        self.result: TrainingRecord | TrainingError | None = None

    def _split(self) -> tuple[Tensor, Tensor]:
        """Training and validation rows, with clusters whole and the classes or events in proportion."""
        outcome, rows = _with_matched_sets_whole(self.outcome), len(self.outcome)
        held_out = outcome.hold_out(self.schedule.validation_fraction, self.generator)
        count = int(held_out.sum())
        if min(count, rows - count) < 2:
            raise InputError(
                f"validation_fraction sets aside {count} of {rows} rows. Each part needs at least two."
            )
        events = held_out[outcome.of_interest.cpu()]
        if events.all() or not events.any():
            raise InputError(
                f"With {len(events)} events, validation_fraction={self.schedule.validation_fraction} leaves "
                "the training or the validation rows without one. Bring it nearer to 0.5."
            )
        return (~held_out).nonzero()[:, 0], held_out.nonzero()[:, 0]

    def _batch_sizes(self) -> list[int]:
        size = self.schedule.batch_size
        compares_rows = any(isinstance(part, BATCH_NORMS) for part in self.model.modules())
        if size == 1 and (compares_rows or self.outcome.compares_rows):
            raise InputError("batch_size must be at least 2 with batch norm or with a time to an event.")
        full, rest = divmod(len(self.training_rows), size)
        if rest == 1:  # one row has no batch statistics and no risk set, so it joins the batch before it
            return [size] * (full - 1) + [size + 1]
        return [size] * full + [rest] * (rest > 0)

    def shuffle(self) -> Tensor:
        """The next epoch's order of the training rows."""
        order = torch.randperm(len(self.training_rows), generator=self.generator)
        if "strata" not in self.training_design:
            return order
        # Only rows of one stratum are compared, so they come in runs of half a batch, and the runs are shuffled.
        strata, by_stratum = self.training_design["strata"].cpu()[order].sort(stable=True)
        place = torch.arange(len(order)) - torch.searchsorted(strata, strata)
        run = (place % max(2, self.schedule.batch_size // 2) == 0).cumsum(0) - 1
        turn = torch.randperm(int(run[-1]) + 1, generator=self.generator)
        return order[by_stratum][turn[run].argsort(stable=True)]

    def draw_seed(self) -> int:
        """A seed for another stream of this run, such as its dropout."""
        return int(torch.randint(2**62, (), generator=self.generator))

    def validation_loss(self) -> float:
        """The loss of all validation rows as one batch; NaN if any weight is not finite."""
        return self._loss(self.validation_x, self.validation_targets, self.validation_design)

    def training_loss(self) -> float | None:
        """The same for as many training rows, if the schedule asks for it.

        The steps' own losses could not be set beside it: they have dropout, and Cox's grows with the batch.
        """
        return self._loss(*self._training_sample) if self.schedule.training_curve else None

    @cached_property
    def _training_sample(self) -> tuple[Tensor, tuple[Tensor, ...], dict[str, Tensor]]:
        training = _with_matched_sets_whole(self.outcome.restricted(self.training_rows))
        share = min(1.0, len(self.validation_rows) / len(self.training_rows))
        # A generator of its own leaves the batches as they are without the curve.
        rows = self.training_rows[training.hold_out(share, torch.Generator().manual_seed(0))]
        sample = self.outcome.subset(rows).to(self.validation_x.device)
        return self.X[rows].to(self.validation_x), sample.targets, sample.design.loss_parts

    def _loss(self, x: Tensor, targets: tuple[Tensor, ...], design: dict[str, Tensor]) -> float:
        with torch.no_grad():
            output = self.model.raw_outputs(x)
            with callers_default():
                loss = self.model.loss(output, *targets, **design)
            return float(loss + 0 * torch.stack([weights.sum() for weights in self.model.parameters()]).sum())

    def state(self) -> dict[str, Any]:
        """A copy of the model's present weights."""
        state = self.model.state_dict().items()
        return {k: v.clone() if isinstance(v, Tensor) else copy.deepcopy(v) for k, v in state}

    def begin(self) -> None:
        """Note the loss of the starting weights."""
        self.starting_loss = self.validation_loss()

    def end_epoch(self) -> None:
        """Validate the model's present weights, and stop if it is time."""
        if self.note_epoch(self.validation_loss(), self.training_loss(), self.state):
            self.finish()

    def note_epoch(
        self, loss: float, training_loss: float | None, state: Callable[[], dict[str, Any]]
    ) -> bool:
        """Record an epoch's losses, and its `state` if it is the best. Returns whether it is time to stop."""
        self.history.append(loss)
        if training_loss is not None:
            self.training_history.append(training_loss)
        epoch = len(self.history)
        if not math.isfinite(loss):
            self._fail(f"the loss was not finite in epoch {epoch}")
            return True
        if loss < self.best_loss:
            self.best_epoch, self.best_loss, self.best_state = epoch, loss, state()
        return epoch - self.best_epoch >= self.schedule.patience or epoch == self.schedule.max_epochs

    def finish(self) -> None:
        """Go back to the best epoch and set `result`, unless the run has failed."""
        if self.result is not None:
            return
        if not self.history:
            self.result = TrainingError("Training stopped before the end of its first epoch.")
            return
        if self.best_loss > BLOW_UP * max(self.starting_loss, 1):
            self._fail(f"the loss went from {self.starting_loss:.3g} to {self.best_loss:.3g} at best")
            return
        self.model.load_state_dict(self.best_state)
        self.model.after_training(self.X, self.outcome)
        history = tuple(self.history)
        is_whole = len(self.training_history) == len(history) and all(
            map(math.isfinite, self.training_history)
        )
        training = tuple(self.training_history) if is_whole else ()
        self.result = TrainingRecord(
            self.validation_rows, self.best_epoch, len(history), self.best_loss, history, training
        )

    def _fail(self, reason: str) -> None:
        self.result = TrainingError(f"Training diverged: {reason}. Scale X, or lower learning_rate.")


def _with_matched_sets_whole(outcome: Outcome) -> Outcome:
    """The outcome with small strata as its clusters, so that a split cuts none."""
    strata = outcome.design.strata
    is_matched = strata is not None and strata.bincount()[strata].median() < SMALL_STRATUM
    return outcome.with_design(cluster=strata) if is_matched and outcome.clusters is None else outcome
