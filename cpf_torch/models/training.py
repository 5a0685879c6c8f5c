"""Training with early stopping: one model, or many replicates at once."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from operator import itemgetter

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from tqdm import tqdm

from cpf_torch._utils.checks import whole_number
from cpf_torch._utils.devices import callers_default, cpu_by_default, seeded
from cpf_torch._utils.progress import progress_bar
from cpf_torch.errors import InputError, TrainingError
from cpf_torch.models.neural.base import Model
from cpf_torch.models.neural.batches import Batch
from cpf_torch.models.neural.replicate import Replicate, Schedule, TrainingRecord
from cpf_torch.models.neural.stack import Stack, stack_key
from cpf_torch.outcomes.base import Outcome

__all__ = ["Schedule", "TrainingRecord", "stack_size", "train", "train_stack"]


def train(
    model: Model,
    X: ArrayLike | Tensor,
    outcome: Outcome,
    schedule: Schedule,
    *,
    seed: int,
    progress: bool = True,
) -> TrainingRecord:
    """Train `model` in place, on its own device, and leave it in eval mode with its best epoch's weights.


    Args:
        model: An `MLP`, `DeepSurv`, `DeepHit` or a subclass of one.
        X: A table of numbers, with a row for each of the outcome's.
        outcome: What is fitted, with any weights, entry times, strata and clusters.
        schedule: The batch size, and when to stop.
        seed: Fixes the validation rows, the batches and the dropout masks.
        progress: Show a bar on standard error when the work is long.

    Returns:
        A `TrainingRecord`, with the validation rows and each epoch's loss on them.

    Raises:
        InputError: If the model does not suit X, the outcome or its design.
        TrainingError: If the training diverges.

    Examples:
        >>> import numpy as np, cpf_torch
        >>> from cpf_torch.models import MLP
        >>> X = np.random.default_rng(0).normal(size=(100, 3))
        >>> outcome = cpf_torch.Continuous(X[:, 0])
        >>> schedule = Schedule(batch_size=20, patience=5, validation_fraction=0.2, max_epochs=3)
        >>> record = train(MLP(3, hidden=[8], seed=0), X, outcome, schedule, seed=0)
        >>> record.epochs, len(record.validation_rows)
        (3, 20)
    """
    (result,) = train_stack([model], [X], [outcome], schedule, seeds=[seed], progress=progress)
    if isinstance(result, TrainingError):
        raise result
    return result


@cpu_by_default()
def train_stack(
    models: Sequence[Model],
    Xs: Sequence[ArrayLike | Tensor],
    outcomes: Sequence[Outcome],
    schedule: Schedule,
    *,
    seeds: Sequence[int],
    progress: bool = True,
) -> list[TrainingRecord | TrainingError]:
    """`train` for independent replicates, each with its own data, seed and early stopping.

    Networks with equal settings and numbers of rows train together, which is much faster; any other model
    trains by itself.

    Returns:
        A `TrainingRecord` for each model, in order. One that diverges has its `TrainingError` in that place,
        and harms no other.

    Raises:
        InputError: If the lengths differ, a model is there twice, or `train` would refuse one.

    Examples:
        >>> import numpy as np, cpf_torch
        >>> from cpf_torch.models import MLP
        >>> X = np.random.default_rng(0).normal(size=(100, 3))
        >>> outcome = cpf_torch.Continuous(X[:, 0])
        >>> schedule = Schedule(batch_size=20, patience=5, validation_fraction=0.2, max_epochs=3)
        >>> models = [MLP(3, hidden=[8], seed=seed) for seed in (0, 1)]
        >>> records = train_stack(models, [X, X], [outcome, outcome], schedule, seeds=[0, 1])
        >>> [record.epochs for record in records]
        [3, 3]
    """
    results = dict(train_each(models, Xs, outcomes, schedule, seeds=seeds, progress=progress))
    return [results[place] for place in range(len(models))]


def train_each(
    models: Sequence[Model],
    Xs: Sequence[ArrayLike | Tensor],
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
    on_cpu = Batch(x, list(replicate.training_targets), replicate.training_design)
    data = on_cpu.map(lambda part: part.to(like.device))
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
