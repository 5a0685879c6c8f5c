"""One pass over the rows that a Trainer trains on, outside its training loop.

SparseNet fits them all at once, and the networks take a scale, a time grid or a baseline hazard from them.
"""

import copy
import operator
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import suppress
from itertools import chain, islice
from typing import Any, TypeGuard

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from cpf_torch._utils.devices import callers_default, seeded
from cpf_torch._utils.foreign import before_batch_transfer, wrapped_sampler
from cpf_torch.errors import InputError
from cpf_torch.models.neural.batches import Batch, joined

BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
# A sampler without a length may never end. So many draws for each row of the data set miss one in 20,000.
DRAWS_A_ROW = 10


def can_read_ahead(trainer: Trainer) -> bool:
    """A stream without a length may never end, and an iterator is used up by one pass."""
    loader = trainer.train_dataloader
    samplers = [getattr(loader, name, None) for name in ("sampler", "batch_sampler")]
    is_one_shot = any(isinstance(each, Iterator) and not isinstance(each, Sized) for each in samplers)
    return isinstance(getattr(loader, "dataset", loader), Sized) and not is_one_shot


def training_rows(model: LightningModule, read: Callable[[Any], Batch]) -> Batch:
    """What `read` makes of each training batch, joined on the CPU, and the same in every process.

    The batches pass through the Trainer's hooks as in training. Its loader and random state are left alone.
    """
    trainer = model.trainer
    with seeded(0, model.device):
        batches = [
            read(_through_hooks(model, batch)).map(lambda values: values.detach().cpu())
            for batch in _own_loader(trainer)
        ]
    shares = [joined(batches)] if batches else []
    if trainer.world_size > 1 and not _is_whole(trainer.train_dataloader):
        shares = _distinct_shares(shares, trainer.world_size)
    if not shares:
        raise InputError("The training loader gives no rows.")
    return shares[0] if len(shares) == 1 else joined(shares)


def _through_hooks(model: LightningModule, batch: Any) -> Any:
    trainer = model.trainer
    owners = [owner for owner in (model, getattr(trainer, "datamodule", None)) if owner is not None]
    if not any(is_overridden(hook, owner) for hook in BATCH_HOOKS for owner in owners):
        return batch
    # A hook expects x in the Trainer's precision. The targets keep their own, since halves would tie the times.
    convert = trainer.precision_plugin.convert_input
    batch = [convert(batch[0]), *batch[1:]] if type(batch) in (list, tuple) else convert(batch)
    with torch.no_grad(), callers_default():
        batch = before_batch_transfer(model, batch)
        return trainer.strategy.batch_to_device(batch, dataloader_idx=0)


def _own_loader(trainer: Trainer) -> Iterable[Any]:
    """A loader of each training row, with no workers and no stream of random numbers to disturb."""
    loader = trainer.train_dataloader
    if not _is_stock(loader):
        return islice(loader or [], _batch_limit(trainer))
    options: dict[str, Any] = {"collate_fn": loader.collate_fn, "generator": torch.Generator()}
    if isinstance(loader.dataset, IterableDataset):
        return islice(DataLoader(loader.dataset, loader.batch_size, **options), _batch_limit(trainer))
    order = _order(loader)
    if type(order) is BatchSampler:
        rows = _rows(order.sampler, loader.dataset)
        if _has_fixed_order(order.sampler) and (limit := _batch_limit(trainer)):
            rows = rows[: limit * order.batch_size * (trainer.world_size if _is_whole(loader) else 1)]
        keys = list(BatchSampler(rows, order.batch_size, drop_last=False))
    elif loader.batch_sampler is not None:
        drawn = _one_epoch(order, loader.dataset)
        keys = list(BatchSampler(_distinct(chain(*drawn)), max(map(len, drawn), default=1), drop_last=False))
    else:
        keys = _rows(order, loader.dataset)
    if loader.batch_sampler is None:
        return DataLoader(loader.dataset, None, sampler=keys, **options)
    return DataLoader(loader.dataset, batch_sampler=keys, **options)


def _is_stock(loader: object) -> TypeGuard[DataLoader[Any]]:
    """Whether a new DataLoader can stand in for it. A subclass with its own `__iter__` may change the rows."""
    return getattr(type(loader), "__iter__", None) is DataLoader.__iter__


def _order(loader: DataLoader[Any]) -> Any:
    """What gives the loader its batches of rows, or else its single keys."""
    return loader.sampler if loader.batch_sampler is None else loader.batch_sampler


def _batch_limit(trainer: Trainer) -> int | None:
    """How many batches `limit_train_batches` leaves, if it cuts any."""
    cuts_some = trainer.num_training_batches < len(trainer.train_dataloader or [])
    is_limited = cuts_some and not getattr(trainer, "fast_dev_run", False)
    return int(trainer.num_training_batches) if is_limited else None


def _unwrapped(sampler: Any) -> Any:
    """The user's own sampler, where Lightning has wrapped it to share its rows among processes."""
    return wrapped_sampler(sampler) if isinstance(sampler, DistributedSampler) else sampler


def _has_fixed_order(sampler: Any) -> bool:
    if isinstance(sampler, DistributedSampler) and sampler.shuffle:
        return False
    sampler = _unwrapped(sampler)
    return type(sampler) in (SequentialSampler, DistributedSampler) or _is_listed(sampler)


def _is_listed(sampler: Any) -> bool:
    return isinstance(sampler, list | tuple | range) or hasattr(sampler, "__array__")


def _rows(sampler: Any, dataset: Any) -> list[Any]:
    """The rows that a sampler lists, or each row that it can draw."""
    sampler = _unwrapped(sampler)
    if _is_listed(sampler):
        return list(sampler)
    # Exact types, since a subclass may draw other rows.
    if type(sampler) in (SequentialSampler, RandomSampler):
        return list(range(len(sampler.data_source)))
    if type(sampler) is DistributedSampler:
        return list(range(len(sampler.dataset)))  # type: ignore[arg-type]
    if type(sampler) is SubsetRandomSampler:
        return list(sampler.indices)
    if type(sampler) is WeightedRandomSampler:
        return sampler.weights.nonzero()[:, 0].tolist()
    return _distinct(_one_epoch(sampler, dataset))


def _one_epoch(sampler: Any, dataset: Any) -> list[Any]:
    """What a sampler of the user's own draws. A copy does the drawing, in case it has a state."""
    with suppress(TypeError):  # it holds something that cannot be copied
        sampler = copy.deepcopy(sampler, {id(dataset): dataset})
    return list(islice(sampler, len(sampler) if isinstance(sampler, Sized) else DRAWS_A_ROW * len(dataset)))


def _distinct(keys: Iterable[Any]) -> list[Any]:
    keys = list(keys)
    try:
        return sorted(set(map(operator.index, keys)))
    except TypeError:  # the data set takes other keys than row numbers
        return keys


def _is_whole(loader: Any) -> bool:
    """Whether `_own_loader` has undone the sharing among processes, and so gives the rows of them all."""
    order = _order(loader) if _is_stock(loader) else None
    sampler = order.sampler if type(order) is BatchSampler else order
    return type(sampler) is DistributedSampler or _unwrapped(sampler) is not sampler


def _distinct_shares(own: list[Batch], processes: int) -> list[Batch]:
    """The rows of every process. Those that several processes all hold count once."""
    gathered: list[Any] = [None] * processes
    torch.distributed.all_gather_object(gathered, own)
    shares: list[Batch] = []
    for share in chain(*gathered):
        if not any(
            all(map(torch.equal, [share.x, *share.targets], [seen.x, *seen.targets])) for seen in shares
        ):
            shares.append(share)
    return shares
