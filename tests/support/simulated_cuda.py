"""A CUDA device for machines that have none.

    with SimulatedCuda(deterministic=True) as gpu:
        cpf_torch.select(X, y, device="cuda")
    print(gpu.report())

Every number is computed on the CPU. A tensor is "on CUDA" if its storage bears a mark, which views share and
results inherit. Calls that CUDA would refuse raise its error, and calls that make the host wait are counted.
Only calls made from Python are seen, so a backward pass is not checked. It says nothing of speed or rounding.
"""

import math
import sys
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _device as default_device

CPU, CUDA = torch.device("cpu"), torch.device("cuda", 0)
CUSOLVER_BATCH_LIMIT = 32_000
MARK = "is_on_simulated_cuda"


def _names(text):
    return frozenset(text.split())


# They hand a value to Python, or return a shape that depends on the values.
READ_BACK = _names(
    "item tolist __bool__ __float__ __int__ __index__ __format__ __repr__ __contains__ is_nonzero equal "
    "allclose nonzero argwhere masked_select unique unique_consecutive bincount"
)
# They read cuSOLVER's status, unlike their variants that end in _ex.
CHECKED_FACTORISATIONS = _names(
    "cholesky cholesky_inverse cholesky_solve inv inverse solve lstsq pinv eig eigh eigvalsh svd svdvals "
    "matrix_rank lu_factor"
)
FACTORISATIONS = CHECKED_FACTORISATIONS | _names("cholesky_ex inv_ex solve_ex qr det slogdet logdet")
MATRIX_PRODUCTS = _names("matmul __matmul__ __rmatmul__ mm mv dot bmm addmm addmm_ baddbmm baddbmm_ linear")
FROM_HOST_DATA = _names("tensor as_tensor asarray new_tensor")
# They take tensors on several devices, and their results need no mark.
UNCHECKED = _names("__set__ _has_compatible_shallow_copy_type _parse_to backward expand_as view_as device")
IN_PLACE_OPERATORS = _names("__iadd__ __isub__ __imul__ __itruediv__ __idiv__ __iand__ __ior__ __ixor__")


def tensors_in(value):
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [tensor for part in value for tensor in tensors_in(part)]
    return []


def _storage(tensor):
    return (tensor._values() if tensor.is_sparse else tensor).untyped_storage()


def _is_marked(tensor):
    return hasattr(_storage(tensor), MARK)


def _mark(result, but=()):
    """Put every tensor in `result` on CUDA, unless it is a view of one of `but`."""
    for tensor in tensors_in(result):
        if not any(_storage(tensor) is _storage(other) for other in but):
            setattr(_storage(tensor), MARK, True)
    return result


def _means_cuda(device):
    return isinstance(device, int) or torch.device(device).type == "cuda"


def _caller():
    """The innermost line of cpf_torch on the stack, not counting its device helpers."""
    frame = sys._getframe()
    while frame := frame.f_back:
        _, found, path = Path(frame.f_code.co_filename).as_posix().rpartition("/cpf_torch/")
        if found and path != "devices.py" and frame.f_globals["__name__"].startswith("cpf_torch"):
            return f"{path}:{frame.f_lineno}"
    return "elsewhere"


def _is_nondeterministic(name, args, kwargs):
    """The refusals that `torch.use_deterministic_algorithms` lists; kthvalue is refused by older releases."""
    if name == "bincount":
        return len(tensors_in([args, kwargs])) > 1
    if name in ("cumsum", "cumsum_"):
        return (kwargs.get("dtype") or args[0].dtype).is_floating_point
    if name in ("median", "nanmedian"):
        return len(args) > 1 or "dim" in kwargs
    if name in ("scatter_reduce", "scatter_reduce_"):
        return "prod" in [value for value in (*args, *kwargs.values()) if isinstance(value, str)]
    return name in ("histc", "kthvalue", "put_")


class _Generator(torch.Generator):
    """Draws on the CPU, and remembers the device that it was made for."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.made_for = CUDA if _means_cuda(device) else CPU

    @property
    def device(self):
        return self.made_for


class SimulatedCuda(TorchFunctionMode):
    """Within the block, "cuda" is a device.

    Args:
        deterministic: Also call `torch.use_deterministic_algorithms(True)`.
        default: Also call `torch.set_default_device("cuda")`.
    """

    def __init__(self, *, deterministic=False, default=False):
        super().__init__()
        self.deterministic, self.default = deterministic, default
        self.syncs = Counter()  # by file and line
        self.calls = Counter()  # that gave a tensor on the device, likewise

    def __enter__(self):
        self._undo = ExitStack()
        stand_ins = {
            "is_available": lambda: True,
            "device_count": lambda: 1,
            "current_device": lambda: 0,
            "get_device_name": lambda device=None: "Simulated CUDA",
            "is_current_stream_capturing": lambda: False,
            "synchronize": lambda device=None: None,
            "get_rng_state": lambda device=None: torch.get_rng_state(),
            "set_rng_state": lambda state, device=None: None,
        }
        self._undo.enter_context(mock.patch.multiple(torch.cuda, **stand_ins))
        self._undo.enter_context(mock.patch.object(torch, "Generator", _Generator))
        if self.deterministic:
            # The public function also imports torch's compiler, which takes seconds.
            self._undo.callback(
                torch._C._set_deterministic_algorithms, torch.are_deterministic_algorithms_enabled()
            )
            torch._C._set_deterministic_algorithms(True)
        if self.default:
            self._undo.callback(torch.set_default_device, None)
            torch.set_default_device("cuda")
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._undo.close()

    def report(self, lines=15):
        """The totals, and the lines that sync most."""
        totals = f"{self.syncs.total():,} host syncs in {self.calls.total():,} device calls"
        return "\n".join([totals, *(f"{n:7,}  {line}" for line, n in self.syncs.most_common(lines))])

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", "").removeprefix("linalg_"), dict(kwargs or {})
        with torch._C.DisableTorchFunction():
            if name == "__get__":
                return self._attribute(function, args[0])
            if name in UNCHECKED:
                return function(*args, **kwargs)
            if name in ("to", "cpu", "cuda", "type_as"):
                return self._move(name, args[0], args[1:], kwargs)
            if name in ("__getitem__", "__setitem__"):
                return self._index(function, *args)
            if name == "copy_":
                self._count_sync(_is_marked(args[0]) != _is_marked(args[1]))
                return function(*args, **kwargs)
            if kwargs.get("device") is None and function in default_device._device_constructors():
                kwargs["device"] = default_device.CURRENT_DEVICE
            if kwargs.get("device") is not None or name == "new_tensor":
                return self._create(function, name, args, kwargs)
            return self._compute(function, name, args, kwargs)

    def _count_sync(self, happens=True):
        if happens:
            self.syncs[_caller()] += 1

    def _on_device(self, result, but=()):
        if tensors_in(result):
            self.calls[_caller()] += 1
        return _mark(result, but)

    def _attribute(self, getter, tensor):
        value, name = getter(tensor), getattr(getter.__self__, "__name__", "")
        if not _is_marked(tensor):
            return value
        return {"device": CUDA, "is_cuda": True, "is_cpu": False}.get(name, _mark(value))

    def _move(self, name, tensor, args, kwargs):
        was_there = _is_marked(tensor)
        goes_there = {"cpu": False, "cuda": True}.get(name, was_there)
        dtype = kwargs.get("dtype")
        for target in (*args, kwargs.get("device"), kwargs.get("other")):
            if isinstance(target, Tensor):
                goes_there, dtype = _is_marked(target), target.dtype
            elif isinstance(target, torch.dtype):
                dtype = target
            elif target is not None and not isinstance(target, bool):
                if str(target) == "meta":
                    return tensor.to("meta")
                goes_there = _means_cuda(target)
        crosses = goes_there != was_there
        self._count_sync(crosses)
        moved = tensor.to(dtype or tensor.dtype, copy=crosses or kwargs.get("copy", False))
        return _mark(moved) if goes_there else moved

    def _index(self, function, tensor, key, *value):
        parts = key if isinstance(key, tuple) else (key,)
        indices = tensors_in(parts)
        vectors = [index for index in indices if index.ndim]
        is_there = _is_marked(tensor)
        if not is_there and any(map(_is_marked, vectors)):
            raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor")
        has_host_index = any(isinstance(part, list) or hasattr(part, "__array_interface__") for part in parts)
        crosses = any(
            _is_marked(given) != is_there and (given.ndim or not is_there) for given in tensors_in(value)
        )
        if crosses and (vectors or has_host_index) and value[0].ndim:
            raise RuntimeError("Expected all tensors to be on the same device, in index_put")
        # A mask must be counted, host indices copied over, and a device scalar read.
        is_uploaded = has_host_index or any(
            index.dtype == torch.bool or not _is_marked(index) for index in vectors
        )
        is_read = any(_is_marked(index) for index in indices if not index.ndim)
        self._count_sync((is_there and is_uploaded) or is_read or crosses)
        result = function(tensor, key, *value)
        return self._on_device(result) if is_there else result

    def _create(self, function, name, args, kwargs):
        """A call that names the device of its result."""
        given = tensors_in(args)
        goes_there = _is_marked(args[0]) if kwargs.get("device") is None else _means_cuda(kwargs["device"])
        self._check_generator(kwargs, goes_there)
        result = function(*args, **kwargs | ({"device": CPU} if goes_there else {}))
        if name in FROM_HOST_DATA:
            data = tensors_in(args[name == "new_tensor" :])
            if goes_there != any(map(_is_marked, data)):
                self._count_sync()
                result = result.clone()  # as_tensor may share the memory of its input
        unmarked = [tensor for tensor in given if not _is_marked(tensor)]
        return self._on_device(result, unmarked) if goes_there else result

    def _compute(self, function, name, args, kwargs):
        """A call whose result is on the device of its arguments."""
        given = tensors_in([args, kwargs])
        on_host = [tensor for tensor in given if not _is_marked(tensor)]
        is_there = len(on_host) < len(given)
        self._check_generator(kwargs, is_there)
        if not is_there:
            return function(*args, **kwargs)
        if name == "grad":  # autograd's: each gradient is where its input is
            return _mark(function(*args, **kwargs))
        self._check_placement(name, given, on_host)
        self._check_support(name, given, args, kwargs)
        has_open_size = (name == "where" and len(args) + len(kwargs) == 1) or (
            name == "repeat_interleave" and len(given) > 1 and "output_size" not in kwargs
        )
        self._count_sync(name in READ_BACK or name in CHECKED_FACTORISATIONS or has_open_size)
        return self._on_device(function(*args, **kwargs), on_host)

    @staticmethod
    def _check_generator(kwargs, is_there):
        generator = kwargs.get("generator")
        if generator is not None and (generator.device.type == "cuda") != is_there:
            expected = "cuda" if is_there else "cpu"
            raise RuntimeError(f"Expected a '{expected}' device type for generator")

    @staticmethod
    def _check_placement(name, given, on_host):
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
        # A CPU scalar may join in arithmetic, but cannot be written to or stacked.
        is_in_place = name in IN_PLACE_OPERATORS or (name.endswith("_") and not name.endswith("__"))
        writes_to_host = is_in_place and not _is_marked(given[0])
        if writes_to_host or any(tensor.ndim or name == "stack" for tensor in on_host):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")

    @staticmethod
    def _check_support(name, given, args, kwargs):
        if name in MATRIX_PRODUCTS and not given[0].is_floating_point():
            raise RuntimeError(f"{name} is not implemented on CUDA for {given[0].dtype}")
        if name in FACTORISATIONS and math.prod(given[0].shape[:-2]) > CUSOLVER_BATCH_LIMIT:
            raise RuntimeError(f"cusolver error: {name} of a batch of shape {tuple(given[0].shape)}")
        if name == "lstsq" and kwargs.get("driver") not in (None, "gels"):
            raise RuntimeError("torch.linalg.lstsq: `driver` other than `gels` is not supported on CUDA")
        if torch.are_deterministic_algorithms_enabled() and _is_nondeterministic(name, args, kwargs):
            raise RuntimeError(f"{name} does not have a deterministic implementation on CUDA")
