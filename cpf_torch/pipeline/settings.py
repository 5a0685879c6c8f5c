"""The options of an analysis, checked before any work is done."""

from dataclasses import dataclass, fields
from typing import Any

import torch

from cpf_torch._utils.checks import real_number, whole_number
from cpf_torch._utils.spelling import option
from cpf_torch.errors import InputError
from cpf_torch.knockoffs.sampler import Sampler
from cpf_torch.options import among, declared
from cpf_torch.options.analysis import STATISTICS, AnalysisOptions, StudyOptions
from cpf_torch.statistics.filter import check_method, check_target


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings(AnalysisOptions):
    """The arguments of `select`, each within its limits and none at odds with another."""

    def __new__(cls, **options: Any) -> "Settings":
        # Earlier releases took a study's options here too.
        return super().__new__(StudySettings if among(options, StudyOptions) else cls)

    def __post_init__(self) -> None:
        check_target(self.fdr, self.offset)
        check_method(self.method, self.offset)
        self._check_limits()
        is_named = isinstance(self.statistic, str) and self.statistic in STATISTICS
        if not is_named and not callable(self.statistic):
            raise InputError(
                f"statistic must be one of {', '.join(STATISTICS)}, or a function from the design and the "
                f"outcome to an importance for each column, not {self.statistic!r}."
            )
        if self.method != "knockoffs" and not self.p_values:
            raise InputError(
                f"{option('method', self.method)} selects by p-values, so it cannot go with "
                f"{option('p_values', False)}."
            )
        if self.cross_validate == 1:
            raise InputError(
                f"{option('cross_validate')} takes the number of folds: 2 or more, and usually 5."
            )
        if self.draws > 1 and not self.offset:
            raise InputError("Several draws are combined by e-values, which need offset=1.")
        if self.method != "crt" and not isinstance(self.knockoffs, str | Sampler):
            self._check_for_matrix()
        if self.device is not None:
            self._check_device(self.device)

    @property
    def study(self) -> StudyOptions:
        return self if isinstance(self, StudyOptions) else StudyOptions()

    def _check_limits(self) -> None:
        options = declared(type(self))
        for each in fields(self):
            value, limits = getattr(self, each.name), options[each.name].limits
            if limits and value is not each.default:
                check = whole_number if each.type in (int, int | None) else real_number
                check(each.name, value, **limits)

    def _check_for_matrix(self) -> None:
        if self.draws > 1:
            raise InputError("draws above 1 need a sampler: one matrix of knockoffs is a single draw.")
        if self.cross_validate:
            raise InputError(
                "cross_validate draws knockoffs for each fold, so it needs a sampler, not a matrix."
            )
        if self.top_variance is not None:
            raise InputError(
                "top_variance cannot be used with a matrix of knockoffs. Cut X before you make them."
            )

    @staticmethod
    def _check_device(device: str | torch.device) -> None:
        try:
            torch.zeros(1, dtype=torch.float64, device=torch.device(device)).item()
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            cause = str(error).partition("\n")[0][:200]
            raise InputError(f"device {device!r} cannot be used: {cause}. Try cpu.") from None


@dataclass(frozen=True, eq=False, kw_only=True)
class StudySettings(Settings, StudyOptions):
    """The settings of one analysis of a study or a benchmark."""
