"""Where tensors are made, and operations that need care on CUDA."""

import math
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from cpf_torch._utils.threads import callers_threads, one_blas_thread

# cuSOLVER's batched routines are reported to fail above about 32,000 matrices.
MAX_BATCH = 8192
# Below this many cells an analysis takes seconds on a CPU, about as long as CUDA takes to start.
LEAST_CELLS_FOR_CUDA = 1_000_000

Factors = TypeVar("Factors")

_CALLERS_DEFAULT: ContextVar[torch.device | None] = ContextVar("callers_default", default=None)


def default_device() -> torch.device:
    """Where a new tensor goes. In early releases of torch, `get_default_device` misses `with torch.device(...)`."""
    return torch.empty(0).device


@contextmanager
def cpu_by_default() -> Iterator[None]:
    """Make tensors on the CPU unless a device is named, whatever `torch.set_default_device` says.

    Our code keeps random streams and bookkeeping on the CPU, and names the device of everything else. So each
    public entry point runs in this block, or is decorated with `@cpu_by_default()`. The block also leaves the
    cores to torch's threads, as `threads` explains.
    """
    default = default_device()
    if default.type == "cpu":
        with one_blas_thread():
            yield
        return
    token = _CALLERS_DEFAULT.set(default)
    try:
        with torch.device("cpu"), one_blas_thread():
            yield
    finally:
        _CALLERS_DEFAULT.reset(token)


@contextmanager
def callers_default() -> Iterator[None]:
    """Undo `cpu_by_default` while the user's own code runs, since that may rely on their device and threads."""
    with _CALLERS_DEFAULT.get() or nullcontext(), callers_threads():
        yield


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed the global generators of Python, NumPy, the CPU and `device`, and put them back afterwards.

    This is for a user's own code, which cannot be handed a generator.
    """
    accelerators = [] if device is None or device.type == "cpu" else [device]
    with torch.random.fork_rng(accelerators, device_type=accelerators[0].type if accelerators else "cuda"):
        python_state, numpy_state = random.getstate(), np.random.get_state()
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)
        for accelerator in accelerators:
            state = torch.Generator(accelerator).manual_seed(seed).get_state()
            torch.get_device_module(accelerator).set_rng_state(state, accelerator)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)


def device_for(n_rows: int, n_columns: int) -> torch.device:
    """The device for a table when none is named: the caller's default, or else CUDA if the table is large."""
    default = _CALLERS_DEFAULT.get() or default_device()
    if default.type != "cpu":
        return default
    is_large = n_rows * n_columns >= LEAST_CELLS_FOR_CUDA
    return torch.device("cuda" if is_large and torch.cuda.is_available() else "cpu")


def in_chunks(factorise: Callable[..., Factors], *batches: Tensor, **options: Any) -> Factors:
    """`factorise(*batches, **options)`, such as `torch.linalg.eigh`, on at most `MAX_BATCH` matrices a call.

    The first of `batches` is (..., n, m), and any others start with the same dimensions.
    """
    leading = batches[0].shape[:-2]
    if math.prod(leading) <= MAX_BATCH:
        return factorise(*batches, **options)
    chunks = [batch.flatten(0, len(leading) - 1).split(MAX_BATCH) for batch in batches]
    parts: list[Any] = [factorise(*chunk, **options) for chunk in zip(*chunks, strict=True)]

    def joined(pieces: Any) -> Any:
        whole = torch.cat(pieces)
        return whole.unflatten(0, leading) if len(whole) else whole  # lstsq leaves some outputs empty

    if isinstance(parts[0], Tensor):
        return joined(parts)
    return type(parts[0])([joined(pieces) for pieces in zip(*parts, strict=True)])


def cumulative_sum(values: Tensor, dim: int = -1) -> Tensor:
    """`values.cumsum(dim)`, which CUDA refuses for floats in deterministic mode.

    There it takes log2(N) shifted additions (Hillis and Steele's scan), with no host sync.
    """
    if not torch.are_deterministic_algorithms_enabled() or values.is_cpu or not values.is_floating_point():
        return values.cumsum(dim)
    sums, length = values.clone(), values.shape[dim]
    shift = 1
    while shift < length:
        finished, rest = sums.split([shift, length - shift], dim)
        sums = torch.cat([finished, rest + sums.narrow(dim, 0, length - shift)], dim)
        shift *= 2
    return sums


def group_sums(values: Tensor, groups: Tensor, n_groups: int, dim: int = 0) -> Tensor:
    """Sums along `dim` of the entries that share a label in `groups`, which counts from 0.

    Unlike a weighted `bincount`, it works on CUDA in deterministic mode, and makes no host sync.
    """
    shape = list(values.shape)
    shape[dim] = n_groups
    return values.new_zeros(shape).index_add_(dim, groups, values)


def draw(sample: Callable[..., Tensor], *shape: int, generator: torch.Generator, like: Tensor) -> Tensor:
    """`torch.randn` or `torch.rand` from a CPU generator, in the dtype and on the device of `like`.

    A seed then gives the same numbers on every device.
    """
    return sample(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


def gram(columns: Tensor) -> Tensor:
    """`columns.T @ columns`. On a CPU, NumPy sees that it is symmetric, and does half the work, but on one thread."""
    if not columns.is_cpu or columns.requires_grad or torch.get_num_threads() > 2:
        return columns.T @ columns
    values = columns.numpy()
    return torch.from_numpy(values.T @ values)
