"""What the learnt samplers share: their start, their training, their checkpoints and the checks of the result."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR
from torch.utils.data import DataLoader, TensorDataset

from cpf_torch._utils.checks import real_number, whole_number
from cpf_torch._utils.devices import cpu_by_default
from cpf_torch._utils.progress import progress_bar
from cpf_torch._utils.spelling import option
from cpf_torch.errors import AnalysisWarning, InputError, TrainingError
from cpf_torch.knockoffs.covariance import estimate_correlation
from cpf_torch.knockoffs.diagnostics import TRIAL_LEVEL, diagnose
from cpf_torch.knockoffs.gaussian import knockoff_maps
from cpf_torch.knockoffs.learnt.layers import KnockoffGenerator
from cpf_torch.knockoffs.learnt.margins import MOST_QUANTILES, Margins
from cpf_torch.knockoffs.sampler import ADJUST, BaseFitted, BaseSampler, Labels, as_generator, standard_normal
from cpf_torch.knockoffs.tables import DenseTable
from cpf_torch.regression.columns import standardise_

CHECKPOINT_FORMAT = 1
FORMAT_KEY = "cpf_torch_sampler_format"
LEAST_ROWS, MOST_COLUMNS = 20, 2000  # a step's cost grows with the square of the columns
LEAST_BATCH = 4  # the losses compare two halves of a batch
STEPS_BETWEEN_CHECKS = 100  # each check waits for the device
DRAW_ROWS = 4096
WILD_SPREAD = 5.0  # the factor by which the knockoffs' scores may be more or less spread than the originals'
COLLAPSED = 0.25  # of the Gaussian knockoffs' distance from X, as 1 less their correlation
NEAR_COPY = 0.05  # the same distance, below which nothing can be found


class LearntSampler(LightningModule, BaseSampler):
    """A sampler that starts as Gaussian knockoffs of the normal scores, and learns corrections to them.

    A subclass gives `build`, `start_from`, `loss` and `knockoff_scores`.
    """

    name: str
    description: str
    refuses = frozenset({"categories", "clusters"})
    default_epochs: int
    most_default_steps: int

    groups: Tensor  # (p,) from 0, or ADJUST
    gaussian_distance: Tensor  # (p,) 1 less each column's correlation with its Gaussian knockoff
    planned_steps: Tensor
    steps_taken: Tensor

    def __init__(
        self, hidden: int, steps: int | None, batch_size: int, learning_rate: float, seed: int, progress: bool
    ) -> None:
        super().__init__()
        self.hidden = whole_number("hidden", hidden)
        self.seed, self.progress = whole_number("seed", seed, 0), progress
        self.steps = None if steps is None else whole_number("steps", steps)
        self.batch_size = whole_number("batch_size", batch_size, LEAST_BATCH)
        self.learning_rate = real_number("learning_rate", learning_rate, positive=True)
        self._rows: Tensor | None = None
        self._streams: dict[torch.device, torch.Generator] = {}

    def build(self, p: int, generator: torch.Generator) -> None:
        """Make the layers."""
        raise NotImplementedError

    def start_from(self, correlation: Tensor) -> None:
        """Set the layers so that they draw Gaussian knockoffs for normal scores with this correlation."""
        raise NotImplementedError

    def loss(self, intervals: Tensor) -> Tensor:
        """The loss of a batch, which is given as by `Margins.intervals`."""
        raise NotImplementedError

    def knockoff_scores(self, intervals: Tensor, generator: torch.Generator) -> Tensor:
        """Knockoffs on the scale of normal scores, from a CPU generator."""
        raise NotImplementedError

    @cpu_by_default()
    def prepare(self, X: DenseTable, groups: Labels | None = None) -> Self:
        """Make the layers for X, and start them afresh at its Gaussian knockoffs. A Trainer can then train them.

        Returns:
            The sampler itself.

        Raises:
            InputError: As `fit` does.
        """
        table, _, labels = self._checked(X, None, groups)
        return self._prepare(table.values.double(), labels)

    def _prepare(self, X: Tensor, groups: Tensor) -> Self:
        (N, p), X = X.shape, X.cpu()
        if N < LEAST_ROWS or p > MOST_COLUMNS:
            raise InputError(
                f"{self.title} needs at least {LEAST_ROWS} rows and at most {MOST_COLUMNS:,} columns, but X has "
                f"{N:,} and {p:,}."
            )
        self._make_layers(p, min(N, MOST_QUANTILES))
        self.groups.copy_(_renumbered(groups))
        self.margins.learn(X)
        scores = standardise_(self.margins.scores(self.margins.intervals(X)).double())
        correlation = estimate_correlation(scores).correlation
        self.gaussian_distance.copy_(-(correlation * knockoff_maps(correlation, self.groups)[0]).sum(0))
        self.start_from(correlation)
        by_epochs = self.default_epochs * max(1, N // self.batch_size)
        self.planned_steps.fill_(self.steps or min(self.most_default_steps, by_epochs))
        self._rows, self._streams = X, {}
        return self

    def _make_layers(self, p: int, quantiles: int) -> None:
        self.margins = Margins(p, quantiles)
        self.register_buffer("groups", torch.arange(p))
        self.register_buffer("gaussian_distance", torch.zeros(p))
        self.register_buffer("planned_steps", torch.tensor(0))
        self.register_buffer("steps_taken", torch.tensor(0))
        self.build(p, as_generator(self.seed, "weights"))

    @property
    def is_prepared(self) -> bool:
        return hasattr(self, "margins")

    def random(self, sample: Callable[..., Tensor], *shape: int) -> Tensor:
        """`torch.randn` or `torch.rand` for training, from the sampler's own stream on its device."""
        like = self.gaussian_distance
        if like.device not in self._streams:
            # Each process of a Trainer has its own, and a resumed run does not replay the first.
            purpose = f"training {self.global_rank} {int(self.steps_taken)}"
            seed = as_generator(self.seed, purpose).initial_seed()
            self._streams[like.device] = torch.Generator(like.device).manual_seed(seed)
        return sample(shape, generator=self._streams[like.device], device=like.device, dtype=like.dtype)

    def random_swaps(self, rows: int, chance: float = 0.5) -> Tensor:
        """(rows, p) booleans that are equal within a group."""
        return (self.random(torch.rand, rows, len(self.groups)) < chance)[:, self.groups.clamp(min=0)]

    def _fit(self, X: Tensor, levels: list[int], groups: Tensor) -> "FittedLearnt":
        """A copy is trained, unless this sampler has been trained already."""
        if self.is_prepared and self.steps_taken > 0:
            if not torch.equal(self.groups.cpu(), _renumbered(groups)):
                raise InputError(
                    f"{self.title} was trained on {len(self.groups):,} columns. X must have the same ones, with "
                    "the same groups and adjustment covariates."
                )
            sampler = copy.deepcopy(self).to(X.device)
        else:
            with torch.inference_mode(False), torch.enable_grad():
                sampler = copy.deepcopy(self)._prepare(X, groups).to(X.device)
                sampler._train(sampler.margins.intervals(X))
        fitted = FittedLearnt(sampler.eval(), X, levels, groups)
        for message in fitted.warnings:
            warnings.warn(message, AnalysisWarning, stacklevel=4)
        return fitted

    def _train(self, intervals: Tensor) -> None:
        """A Trainer's loop, without its logs, files, signal handlers and use of the global random state."""
        steps, size = int(self.planned_steps), min(self.batch_size, len(intervals))
        optimiser, schedule = self._optimiser(steps)
        batches: list[Tensor] = []
        self.train()
        for step in progress_bar("Training the sampler", over=range(1, steps + 1), show=self.progress):
            if not batches:
                order = self.random(torch.rand, len(intervals)).argsort()
                batches = [rows for rows in order.split(size) if len(rows) == size]
            optimiser.zero_grad()
            self.loss(intervals[batches.pop()]).backward()
            optimiser.step()
            schedule.step()
            if step % STEPS_BETWEEN_CHECKS == 0 or step == steps:
                self._check_weights(step)
        self.steps_taken += steps
        self.zero_grad()

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [{"params": list(self.parameters())}]

    def _optimiser(self, steps: int) -> tuple[torch.optim.Optimizer, LambdaLR]:
        """The rate falls to zero, since any noise left in the weights is a flaw in the knockoffs."""
        optimiser = torch.optim.AdamW(self.parameter_groups(), self.learning_rate, weight_decay=0.0)
        return optimiser, LambdaLR(optimiser, lambda step: (1 + math.cos(math.pi * min(1, step / steps))) / 2)

    def _check_weights(self, step: int) -> None:
        if not torch.stack([weights.isfinite().all() for weights in self.parameters()]).all():
            raise TrainingError(
                f"{self.title} diverged by step {step:,}: some weights are not finite. Lower its learning_rate."
            )

    # What a Trainer calls.

    def configure_optimizers(self) -> Any:
        self._require_prepared()
        steps = int(min(self.planned_steps, self.trainer.estimated_stepping_batches))
        optimiser, schedule = self._optimiser(steps)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def train_dataloader(self) -> DataLoader:
        """The rows that were prepared, for a Trainer that is given no others."""
        if self._rows is None:
            raise InputError("Give the Trainer a DataLoader of rows, or call prepare(X) first.")
        size, order = min(self.batch_size, len(self._rows)), as_generator(self.seed, "batches")
        return DataLoader(TensorDataset(self._rows), size, shuffle=True, drop_last=True, generator=order)

    def training_step(self, batch: Tensor | Sequence[Tensor], batch_idx: int = 0) -> Tensor:
        self.steps_taken += 1
        return self._logged_loss("train_loss", batch)

    def validation_step(self, batch: Tensor | Sequence[Tensor], batch_idx: int = 0) -> None:
        self._logged_loss("val_loss", batch)

    def _logged_loss(self, name: str, batch: Tensor | Sequence[Tensor]) -> Tensor:
        """Anything after the rows in a batch, such as an outcome, is ignored."""
        self._require_prepared()
        rows = batch if isinstance(batch, Tensor) else batch[0]
        if rows.shape[1:] != self.groups.shape or not rows.isfinite().all():
            p = len(self.groups)
            raise InputError(f"A batch must hold rows of {p:,} finite numbers, in the units of X.")
        if len(rows) < LEAST_BATCH:  # what is left over at the end of an epoch
            return 0 * sum(weights.sum() for weights in self.parameters())  # type: ignore[return-value]
        loss = self.loss(self.margins.intervals(rows))
        self.log(name, loss, on_step=False, on_epoch=True, batch_size=len(rows), sync_dist=True)
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        if self.global_step >= self.planned_steps:
            self.trainer.should_stop = True

    def on_train_epoch_end(self) -> None:
        self._check_weights(self.global_step)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[FORMAT_KEY] = CHECKPOINT_FORMAT
        # Plain numbers load without unpickling NumPy's.
        plain = {name: value.item() for name, value in self.hparams.items() if isinstance(value, np.generic)}
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = {**self.hparams, **plain}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (found := checkpoint.get(FORMAT_KEY)) != CHECKPOINT_FORMAT:
            raise InputError(
                f"The checkpoint has sampler format version {found}, and this cpf_torch reads version "
                f"{CHECKPOINT_FORMAT}. Load it with the release that wrote it."
            )
        if not self.is_prepared:
            with cpu_by_default():
                self._make_layers(*checkpoint["state_dict"]["margins.quantiles"].shape)

    def _require_prepared(self) -> None:
        if not self.is_prepared:
            kind = type(self).__name__
            raise InputError(f"Call prepare(X) on this {kind} before you give it to a Trainer.")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_streams": {}}


class GeneratingSampler(LearntSampler):
    """A learnt sampler whose knockoffs come from a `KnockoffGenerator`. A subclass gives `loss`."""

    def build(self, p: int, generator: torch.Generator) -> None:
        self.generator = KnockoffGenerator(p, self.hidden, generator)

    def start_from(self, correlation: Tensor) -> None:
        self.generator.start_from(correlation, self.groups)

    def knockoff_scores(self, intervals: Tensor, generator: torch.Generator) -> Tensor:
        Z = self.margins.scores(intervals)
        return self.generator(Z, standard_normal(Z.shape, generator, Z))


class FittedLearnt(BaseFitted):
    """Each knockoff column takes its original's values, in the order of the network's draws."""

    def __init__(self, sampler: LearntSampler, X: Tensor, levels: list[int], groups: Tensor) -> None:
        self.sampler, self.X, self.name, self.description = sampler, X, sampler.name, sampler.description
        self.intervals, self.ordered = sampler.margins.intervals(X), X.sort(0).values
        self.is_drawn = (groups != ADJUST) & (sampler.gaussian_distance > 0)
        self.warnings = self._faults(levels, groups)

    @torch.no_grad()
    def _scores(self, generator: torch.Generator) -> Tensor:
        parts = self.intervals.split(DRAW_ROWS)
        scores = torch.cat([self.sampler.knockoff_scores(part, generator) for part in parts]).double()
        spread = scores.std(0).masked_fill(~self.is_drawn, 1)
        if not ((spread < WILD_SPREAD) & (spread > 1 / WILD_SPREAD)).all():
            raise TrainingError(
                f"{self.sampler.title} diverged: its draws are far more or less spread than X. "
                "Lower its learning_rate."
            )
        return scores

    def _draw(self, generator: torch.Generator) -> Tensor:
        ranks = self._scores(generator).argsort(0).argsort(0)
        return torch.where(self.is_drawn, self.ordered.gather(0, ranks), self.X)

    def _faults(self, levels: list[int], groups: Tensor) -> list[str]:
        """What a trial draw shows."""
        generator, title = as_generator(self.sampler.seed, "trial"), self.sampler.title
        trial = diagnose(self.X, self._draw(generator), levels, groups, generator)
        tested = (groups != ADJUST).cpu()
        distance = float(1 - trial.correlation[tested].mean())
        at_start = float(self.sampler.gaussian_distance.cpu()[tested].mean())
        faults = []
        if distance < max(COLLAPSED * at_start, NEAR_COPY):
            faults.append(
                f"{title} collapsed to near copies of X, so little can be selected: a column's correlation with "
                f"its knockoff is {1 - distance:.2f} on average, and {1 - at_start:.2f} for Gaussian knockoffs."
            )
        if trial.p_value < TRIAL_LEVEL:
            faults.append(
                f"{title} did not learn the distribution of X: a trial draw failed the diagnostic "
                f"(p = {trial.p_value:.1g}). Try {option('knockoffs', 'auto')}."
            )
        return faults


def _renumbered(groups: Tensor) -> Tensor:
    """The same groups on the CPU, numbered from 0 in order of appearance."""
    numbers: dict[int, int] = {}
    return torch.tensor([j if j == ADJUST else numbers.setdefault(j, len(numbers)) for j in groups.tolist()])
