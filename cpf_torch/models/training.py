"""Training with early stopping: one model, or many replicates at once."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import torch
from tqdm import tqdm

from cpf_torch.checks import whole_number
from cpf_torch.devices import callers_default, cpu_by_default, seeded
from cpf_torch.errors import InputError, TrainingError
from cpf_torch.models.base import Model
from cpf_torch.models.batches import Batch
from cpf_torch.models.replicate import Replicate, Schedule, TrainingRecord
from cpf_torch.models.stack import Stack, stack_key
from cpf_torch.outcomes.base import Outcome
from cpf_torch.progress import progress_bar

__all__ = ["Schedule", "TrainingRecord", "stack_size", "train", "train_stack"]


def train(
    model: Model, X: Any, outcome: Outcome, schedule: Schedule, *, seed: int, progress: bool = True
) -> TrainingRecord:
    """Train `model` in place, on its own device, and leave it in eval mode with its best epoch's weights.

    `seed` fixes the validation rows, the batches and the dropout masks. Divergence raises `TrainingError`.
    """
    (result,) = train_stack([model], [X], [outcome], schedule, seeds=[seed], progress=progress)
    if isinstance(result, TrainingError):
        raise result
    return result


@cpu_by_default()
def train_stack(
    models: Sequence[Model],
    Xs: Sequence[Any],
    outcomes: Sequence[Outcome],
    schedule: Schedule,
    *,
    seeds: Sequence[int],
    progress: bool = True,
) -> list[TrainingRecord | TrainingError]:
    """`train` for independent replicates, each with its own data, seed and early stopping.

    Networks with equal settings and numbers of rows train together, which is much faster; any other model
    trains by itself. A replicate that diverges has its error in the list and harms no other.
    """
    results = dict(train_each(models, Xs, outcomes, schedule, seeds=seeds, progress=progress))
    return [results[place] for place in range(len(models))]


def train_each(
    models: Sequence[Model],
    Xs: Sequence[Any],
    outcomes: Sequence[Outcome],
    schedule: Schedule,
    *,
    seeds: Sequence[int],
    progress: bool = True,
) -> Iterator[tuple[int, TrainingRecord | TrainingError]]:
    """`train_stack`, yielding each replicate's position and result as soon as it has stopped."""
    if not len(models) == len(Xs) == len(outcomes) == len(seeds):
        raise InputError(
            f"The lengths differ: {len(models)} models, {len(Xs)} Xs, {len(outcomes)} outcomes "
            f"and {len(seeds)} seeds."
        )
    if len(set(map(id, models))) < len(models):
        raise InputError("models holds the same model twice. Build one for each replicate.")
    members = zip(models, Xs, outcomes, seeds, strict=True)
    replicates = [Replicate(model, X, outcome, schedule, seed) for model, X, outcome, seed in members]
    groups: dict[tuple[Hashable, Hashable], list[Replicate]] = defaultdict(list)
    for replicate in replicates:
        shape = len(replicate.training_rows), *replicate.training_design
        groups[stack_key(replicate.model), shape].append(replicate)
    with progress_bar("Training", show=progress, unit="epoch") as bar:
        for (key, _), group in groups.items():
            alone = (_train_alone(replicate, bar) for replicate in group)
            for stopped in alone if key is None else _train_together(group, bar):
                assert stopped.result is not None
                yield replicates.index(stopped), stopped.result


def stack_size(model: Model, n_rows: int, memory_bytes: int) -> int:
    """How many replicates of `model`, each with its table of `n_rows`, fit in `memory_bytes`. At least 1."""
    weights = list(model.parameters())
    columns = model.hparams.get("n_inputs", weights[0].shape[-1])
    # The caller's table and the stack's; the weights with gradients, moments, best epoch and working copies.
    floats = 2 * whole_number("n_rows", n_rows) * columns + 12 * sum(weight.numel() for weight in weights)
    row_numbers_and_targets = 128 * n_rows
    return max(1, int(memory_bytes // (floats * weights[0].element_size() + row_numbers_and_targets)))


def _train_together(replicates: list[Replicate], bar: tqdm) -> Iterator[Replicate]:
    for replicate in replicates:
        replicate.begin()
    stack = Stack(replicates)
    while True:
        with torch.enable_grad():
            stack.run_epoch()
        for replicate in stack.replicates:
            replicate.end_epoch()
        _report(stack.replicates, bar)
        yield from (replicate for replicate in stack.replicates if replicate.result is not None)
        running = [member for member, replicate in enumerate(stack.replicates) if replicate.result is None]
        if not running:
            return
        if len(running) < len(stack.replicates):
            stack.keep(running)


@torch.enable_grad()
def _train_alone(replicate: Replicate, bar: tqdm) -> Replicate:
    """Train through the model's own `forward`, `loss`, `penalty` and optimiser."""
    model, like = replicate.model, next(replicate.model.parameters())
    x = replicate.X[replicate.training_rows].to(like)
    data = Batch(x, list(replicate.training_targets), replicate.training_design).map(
        lambda part: part.to(like.device)
    )
    with seeded(replicate.draw_seed(), like.device):
        replicate.begin()
        optimizer = model.configure_optimizers()
        if not isinstance(optimizer, torch.optim.Optimizer):
            raise InputError(
                "train needs configure_optimizers to return one optimiser. Use a Trainer instead."
            )
        optimizer.zero_grad()  # the caller may have left gradients behind
        while replicate.result is None:
            model.train()
            for rows in replicate.shuffle().to(like.device).split(replicate.batch_sizes):
                with callers_default():
                    (model.batch_loss(data.map(itemgetter(rows)).as_given()) + model.penalty()).backward()
                optimizer.step()
                optimizer.zero_grad()
            model.eval()
            replicate.end_epoch()
            _report([replicate], bar)
    return replicate


def _report(replicates: list[Replicate], bar: tqdm) -> None:
    first = replicates[0]
    status = f"best validation loss {first.best_loss:.4g} at epoch {first.best_epoch}"
    bar.set_postfix_str(status if len(replicates) == 1 else f"{len(replicates)} replicates running", False)
    bar.update()
