"""`cpf doctor`: what is installed, and whether each device gives the CPU's answers."""

import copy
import os
import platform
import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np
import torch
from torch import nn

from cpf_torch._utils.devices import cpu_by_default, seeded
from cpf_torch.errors import AnalysisWarning
from cpf_torch.pipeline import select
from cpf_torch.simulation.simulate import simulate
from cpf_torch.statistics.kernel import cpf
from cpf_torch.version import __version__

REQUIRED = ("torch", "lightning", "hydra-core", "numpy", "scipy", "pandas", "pyarrow", "scikit-learn")
OPTIONAL = ("matplotlib", "pycox", "scikit-survival", "pyreadstat", "anndata", "bed-reader")
CPU = torch.device("cpu")


class CheckFailed(Exception):
    """A check ran to its end, with the wrong answer."""


@dataclass(frozen=True)
class Check:
    name: str
    run: Callable[[torch.device], np.ndarray]
    tolerance: float  # for the largest difference from the CPU, as a share of the largest value


@cpu_by_default()
def run_doctor() -> bool:
    """Print the versions, the devices, and each check's time and verdict. Returns whether all checks passed."""
    devices = [CPU, *(torch.device("cuda", index) for index in range(torch.cuda.device_count()))]
    print("\n".join([*_versions(), "", *_hardware(devices), ""]), flush=True)
    verdicts = []
    for check in CHECKS:
        answers: dict[torch.device, np.ndarray] = {}
        for device in devices:
            passed, remark = _run(check, device, answers)
            print(f"{check.name:<10}{device!s:<8}{'ok' if passed else 'FAILED':<8}{remark}", flush=True)
            verdicts.append(passed)
    failed = verdicts.count(False)
    print(f"\n{failed} of {len(verdicts)} checks failed." if failed else "\nAll checks passed.")
    return not failed


def _versions() -> list[str]:
    required = [f"{package} {_version(package)}" for package in REQUIRED]
    optional = [f"{package} {_version(package)}" for package in OPTIONAL]
    own = f"cpf_torch {__version__}, Python {platform.python_version()}, {platform.platform()}"
    return [own, ", ".join(required), f"Optional: {', '.join(optional)}"]


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "absent"


def _hardware(devices: list[torch.device]) -> list[str]:
    cores = f"{os.cpu_count()} cores, of which torch uses {torch.get_num_threads()}"
    lines = [f"cpu: {platform.machine()}, {cores}"]
    for device in devices[1:]:
        try:
            lines.append(f"{device}: {torch.cuda.get_device_name(device)}")
        except (RuntimeError, AssertionError) as error:
            lines.append(f"{device}: {_described(error)}")
    if len(devices) > 1:
        lines.append(
            f"CUDA {torch.version.cuda}, float32 matrix precision {torch.get_float32_matmul_precision()}, "
            f"deterministic mode {'on' if torch.are_deterministic_algorithms_enabled() else 'off'}"
        )
    elif torch.version.cuda:
        lines.append(f"No CUDA: torch was built for CUDA {torch.version.cuda}, but sees no GPU.")
    else:
        lines.append("No CUDA: this torch was built without it.")
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        lines.append(f"CUDA_VISIBLE_DEVICES={os.environ['CUDA_VISIBLE_DEVICES']}")
    if torch.backends.mps.is_available():
        lines.append("mps: not used, since it has no float64.")
    return lines


def _run(check: Check, device: torch.device, answers: dict[torch.device, np.ndarray]) -> tuple[bool, str]:
    """Whether `check` passes on `device`, and what to say of it. Its answer is added to `answers`."""
    try:
        check.run(device)  # the first call loads libraries, which should not be timed
        start = time.perf_counter()
        answers[device] = check.run(device)
    except Exception as error:  # whatever goes wrong on a new machine belongs in the report
        return False, _described(error)
    seconds = f"{time.perf_counter() - start:.2f} s"
    if device == CPU or CPU not in answers:
        return True, seconds
    difference = _relative_difference(answers[device], answers[CPU])
    remark = f"{seconds}, differs from the CPU by {difference:.1e} (limit {check.tolerance:g})"
    return difference <= check.tolerance, remark


def _described(error: Exception) -> str:
    if isinstance(error, CheckFailed):
        return str(error)
    package = Path(__file__).parents[1]
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if package in Path(frame.filename).parents]
    place = f"{Path(ours[-1].filename).name}:{ours[-1].lineno}"
    return f"{type(error).__name__} at {place}: {' '.join(str(error).split())[:300]}"


def _relative_difference(values: np.ndarray, reference: np.ndarray) -> float:
    return float(np.abs(values - reference).max() / np.abs(reference).max())


def _analysis(device: torch.device) -> np.ndarray:
    """W of the default analysis of a survival table, whose true features it must select."""
    table = simulate("cox_linear", n_samples=1000, n_features=20, n_true=8, strength=1.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)
        result = select(table.X, table.y, device=device, progress=False)
    if missed := set(table.truth) - set(result.selected):
        raise CheckFailed(f"missed {len(missed)} of {len(table.truth)} strong features")
    return np.asarray(result.W)


def _kernel(device: torch.device) -> np.ndarray:
    """U of a dense network by the fast path, which must agree with plain calls of the network."""
    with seeded(0):
        network = nn.Sequential(nn.Linear(100, 64), nn.Tanh(), nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 1))
        X = torch.randn(1000, 100).to(device)
    network.to(device)
    fast = cpf(network, X, progress=False).cpu().numpy()
    in_float64 = copy.deepcopy(network).double()
    plain = cpf(lambda rows: in_float64(rows), X.double(), progress=False).cpu().numpy()
    if not (difference := _relative_difference(fast, plain)) <= KERNEL_TOLERANCE:
        raise CheckFailed(f"the fast path differs from plain calls by {difference:.1e}")
    return fast


def _training(device: torch.device) -> np.ndarray:
    """The validation losses of three epochs of DeepSurv. It has no dropout, whose masks differ by device."""
    # Imported here, so that a broken Lightning is one failed check.
    from cpf_torch.models import DeepSurv
    from cpf_torch.models.training import Schedule, train

    table = simulate("cox_linear", n_samples=2000, n_features=20)
    network = DeepSurv(20, seed=0).double().to(device)
    schedule = Schedule(batch_size=50, patience=3, validation_fraction=0.2, max_epochs=3)
    history = train(network, table.X, table.y, schedule, seed=0, progress=False).history
    if not history[-1] < history[0]:
        raise CheckFailed("the validation loss did not fall")
    return np.array(history)


# Differences of float32 outputs over a step of 0.1 keep about four digits.
KERNEL_TOLERANCE = 1e-2
CHECKS = (
    # Rounding may change which faint terms the sparse fit keeps, and so move W a little.
    Check("analysis", _analysis, tolerance=5e-2),
    Check("kernel", _kernel, KERNEL_TOLERANCE),
    Check("training", _training, tolerance=1e-4),
)
