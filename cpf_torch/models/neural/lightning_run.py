"""One replicate's training in a Lightning Trainer, on the rows and batches that the fast loop would use."""

import logging
import math
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor
from tqdm import tqdm

from cpf_torch._utils.devices import callers_default, seeded
from cpf_torch._utils.modes import evaluating
from cpf_torch.models.neural.batches import Batch
from cpf_torch.models.neural.replicate import Replicate

Recode = Callable[[Tensor], Tensor]  # a target, as a module's own step takes it
LOG_EVERY = 50  # steps. It is Lightning's default, which it warns of if an epoch is shorter


@dataclass(frozen=True)
class TrainerSetup:
    """What a configuration asks of the Trainer. Loggers and callbacks have a state, so each fit builds its own."""

    options: Mapping[str, Any] = field(default_factory=dict)
    loggers: Callable[[Path | None], list[Any]] = lambda folder: []
    callbacks: Callable[[Path | None], list[Any]] = lambda folder: []
    make: Callable[..., Trainer] = Trainer
    folder: Path | None = None


class Batches:
    """A loader of rows that stay on their device. `order` gives the rows of each batch of the present epoch."""

    def __init__(self, data: Batch, order: Callable[[], Sequence[Tensor]]) -> None:
        self.data, self.order = data, order

    def __len__(self) -> int:
        return len(self.order())

    def __iter__(self) -> Iterator[list[Any]]:
        for rows in self.order():
            yield self.data.map(itemgetter(rows)).as_given()


def loaders(replicate: Replicate, recode: Recode, shuffled: bool = True) -> tuple[Batches, Batches]:
    """The training rows in the replicate's batches, and all validation rows as one batch."""
    device = replicate.validation_x.device
    orders: dict[int, Sequence[Tensor]] = {}

    def this_epoch() -> Sequence[Tensor]:
        # Drawn once an epoch, however often a module reads the rows ahead.
        if (epoch := len(replicate.history)) not in orders:
            rows = replicate.shuffle() if shuffled else torch.arange(len(replicate.training_rows))
            orders.clear()
            orders[epoch] = rows.to(device).split(replicate.batch_sizes)
        return orders[epoch]

    def on_device(x: Tensor, targets: Sequence[Tensor], design: dict[str, Tensor]) -> Batch:
        return Batch(x, [*map(recode, targets)], design).map(lambda part: part.to(device))

    x = replicate.X[replicate.training_rows].to(replicate.validation_x)
    training = on_device(x, replicate.training_targets, replicate.training_design)
    validation = on_device(replicate.validation_x, replicate.validation_targets, replicate.validation_design)
    every_row = [torch.arange(len(validation.x), device=device)]
    return Batches(training, this_epoch), Batches(validation, lambda: every_row)


class BestEpoch(Callback):
    """Gives the replicate each epoch's validation loss and weights, and stops the Trainer when it says so.

    The loss is what the module logs as "val_loss". If it logs none, the outcome's own is logged under that name.
    """

    def __init__(self, replicate: Replicate, bar: tqdm) -> None:
        self.replicate, self.bar = replicate, bar
        self.measured: tuple[float, float | None, dict[str, Any]] | None = None
        self.module_logs_it: bool | None = None

    def _measure(self) -> tuple[float, float | None, dict[str, Any]]:
        replicate = self.replicate
        with torch.device("cpu"), evaluating(replicate.model):
            return replicate.validation_loss(), replicate.training_loss(), replicate.state()

    def on_validation_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        # Now, since a callback that averages the weights has them in place only while it validates.
        if not trainer.sanity_checking:
            self.measured = self._measure()

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        (loss, training_loss, state), self.measured = self.measured or self._measure(), None
        if self.module_logs_it is None:
            self.module_logs_it = "val_loss" in trainer.callback_metrics
        if not self.module_logs_it:
            module.log("val_loss", loss, batch_size=1)
        elif math.isfinite(loss):
            logged = float(trainer.callback_metrics["val_loss"])
            if not math.isclose(
                logged, loss, rel_tol=0.01
            ):  # another loss, which ours cannot be held against
                self.replicate.starting_loss, training_loss = math.inf, None
            loss = logged
        trainer.should_stop |= self.replicate.note_epoch(loss, training_loss, lambda: state)
        self.bar.update()


def train_in_trainer(
    replicate: Replicate, module: LightningModule, recode: Recode, setup: TrainerSetup, bar: tqdm
) -> None:
    """Train `module`, which holds the weights of the replicate's model, and set the replicate's result."""
    with seeded(replicate.draw_seed(), replicate.validation_x.device):
        run_trainer(module, replicate, loaders(replicate, recode), setup, BestEpoch(replicate, bar))
        replicate.model.eval()
        replicate.finish()


def run_trainer(
    module: LightningModule,
    replicate: Replicate,
    batches: tuple[Batches, Batches],
    setup: TrainerSetup,
    first_callback: Callback,
) -> None:
    """`Trainer.fit`, which leaves the module on its device and the process as they were."""
    device, (training, validation) = replicate.validation_x.device, batches
    callbacks = [first_callback, *setup.callbacks(setup.folder)]
    limits = [replicate.schedule.max_epochs, setup.options.get("max_epochs")]
    options = {
        "enable_progress_bar": any("ProgressBar" in type(each).__name__ for each in callbacks),
        "enable_checkpointing": any(isinstance(each, Checkpoint) for each in callbacks),
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": min(LOG_EVERY, len(replicate.batch_sizes)),
        "default_root_dir": setup.folder,
        "inference_mode": False,  # the best weights are copied during validation, and may be trained further
        "plugins": [LightningEnvironment()],  # or under Slurm, the jobs of a study would be taken for one
        **setup.options,
        "max_epochs": min((limit for limit in limits if limit is not None and limit >= 0), default=-1),
        "accelerator": device.type,
        "devices": 1 if device.index is None else [device.index],
        "logger": setup.loggers(setup.folder) or DummyLogger(),
        "callbacks": callbacks,
    }
    with contained(), torch.enable_grad(), callers_default():
        trainer = setup.make(**options)
        try:
            trainer.fit(
                module.train(), training, validation if is_overridden("validation_step", module) else None
            )
        except SystemExit:  # what Lightning makes of Ctrl-C
            if trainer.interrupted and not trainer.received_sigterm:
                raise KeyboardInterrupt from None
            raise
        finally:
            module.trainer = None
            module.to(device)


@contextmanager
def contained() -> Iterator[None]:
    """Silence Lightning's greetings, and put back the handler of Ctrl-C, which it disables when interrupted."""
    log = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    level, handler = log.level, signal.getsignal(signal.SIGINT)
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(level)
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
