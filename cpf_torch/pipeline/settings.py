"""The options of an analysis, checked before any work is done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from cpf_torch._utils.checks import real_number, whole_number
from cpf_torch._utils.devices import device_for
from cpf_torch._utils.spelling import option
from cpf_torch.errors import InputError
from cpf_torch.outcomes import Outcome
from cpf_torch.outcomes.base import Times
from cpf_torch.statistics.filter import check_method, check_target
from cpf_torch.statistics.protocol import Statistic
from cpf_torch.tables.names import Name

STATISTICS = ("cpf", "lcd", "lsm")
MAX_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `select`, and a few more that studies need."""

    fdr: float = 0.2
    offset: int = 1
    seed: int = 0
    method: str = "knockoffs"
    p_values: bool = True
    alpha: float = 0.05
    model: Any = "sparse"
    statistic: str | Statistic = "cpf"
    knockoffs: Any = "auto"
    draws: int = 1
    groups: Any = None
    adjust: Sequence[Name] | Name | None = None
    cluster: Any = None  # a column of X, a label for each row, or False to forbid the automatic choice
    weights: Any = None  # a column of X, or a number for each row
    types: Mapping[Name, str] | None = None
    outcome_type: str | None = None
    top_variance: int | None = None
    times: Times = None
    n: int = 100
    J: int = 5
    delta: float | None = None
    check_fit: bool = True
    keep: bool = False
    device: str | torch.device | None = None
    progress: bool = True

    baseline: bool = False  # also report LCD and LCD+ on the same knockoffs
    test_fraction: float = 0.0  # rows kept from every fit, to measure it on
    pretraining: Outcome | None = None  # an outcome to fit the network to first
    curves: bool = True  # the effect curves and the final model
    sizes: bool = True  # the final model, where there are curves
    selection_only: bool = (
        False  # nothing that `selected` does not need, such as diagnostics or the fit check
    )

    def __post_init__(self) -> None:
        check_target(self.fdr, self.offset)
        check_method(self.method, self.offset)
        real_number("alpha", self.alpha, positive=True, below=1)
        if self.method == "crt" and not self.p_values:
            raise InputError(
                f"{option('method', 'crt')} selects by p-values, so it cannot go with "
                f"{option('p_values', False)}."
            )
        for name, least in (("seed", 0), ("n", 1), ("J", 1)):
            whole_number(name, getattr(self, name), least)
        whole_number("draws", self.draws, 1, MAX_DRAWS)
        is_named = isinstance(self.statistic, str) and self.statistic in STATISTICS
        if not is_named and not callable(self.statistic):
            raise InputError(
                f"statistic must be one of {', '.join(STATISTICS)}, or a function from the design and the "
                f"outcome to an importance for each column, not {self.statistic!r}."
            )
        if self.draws > 1 and not self.offset:
            raise InputError("Several draws are combined by e-values, which need offset=1.")
        if self.delta is not None:
            real_number("delta", self.delta, positive=True)
        real_number("test_fraction", self.test_fraction, 0, 0.5)
        self.torch_device()

    def torch_device(self, shape: tuple[int, ...] = (0, 0)) -> torch.device:
        """The device asked for, or else the one that suits a table of this shape."""
        if self.device is None:
            return device_for(*shape)
        try:
            device = torch.device(self.device)
            torch.zeros(1, dtype=torch.float64, device=device).item()
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            cause = str(error).partition("\n")[0][:200]
            raise InputError(f"device {self.device!r} cannot be used: {cause}. Try cpu.") from None
        return device

    def seed_for(self, purpose: str, draw: int = 0) -> int:
        """An independent seed for each use, unrelated to data that the user simulated with the same seed."""
        entropy = [int(self.seed), int.from_bytes(purpose.encode()), draw]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])

    def generator(self, purpose: str, draw: int = 0) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed_for(purpose, draw))
