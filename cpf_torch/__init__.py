"""Variable selection with a controlled false discovery rate, by knockoffs and the CPF statistic."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cpf_torch._moved import find
from cpf_torch.errors import AnalysisWarning, InputError, TrainingError
from cpf_torch.version import __version__

if TYPE_CHECKING:
    from cpf_torch.holdout import holdout_test
    from cpf_torch.modifiers import select_modifiers
    from cpf_torch.outcomes import Categorical, CompetingRisks, Continuous, Counts, Ordinal, Outcome, Survival
    from cpf_torch.pipeline import select
    from cpf_torch.pipeline.make_knockoffs import make_knockoffs
    from cpf_torch.readers.reader import read_table
    from cpf_torch.result import Result, load
    from cpf_torch.selector import KnockoffSelector
    from cpf_torch.simulation.calibration import calibrate
    from cpf_torch.statistics.filter import knockoff_filter, knockoff_threshold
    from cpf_torch.statistics.kernel import cpf

__all__ = [
    "AnalysisWarning",
    "Categorical",
    "CompetingRisks",
    "Continuous",
    "Counts",
    "InputError",
    "KnockoffSelector",
    "Ordinal",
    "Outcome",
    "Result",
    "Survival",
    "TrainingError",
    "__version__",
    "calibrate",
    "cpf",
    "holdout_test",
    "knockoff_filter",
    "knockoff_threshold",
    "load",
    "make_knockoffs",
    "read_table",
    "select",
    "select_modifiers",
]

# Imported at first use, so that `cpf --help` does not wait for torch.
_HOMES = {
    **dict.fromkeys(("Categorical", "CompetingRisks", "Continuous", "Outcome", "Survival"), "outcomes"),
    **dict.fromkeys(("Counts", "Ordinal"), "outcomes"),
    **dict.fromkeys(("Result", "load"), "result"),
    "KnockoffSelector": "selector",
    "calibrate": "simulation.calibration",
    "cpf": "statistics.kernel",
    "holdout_test": "holdout",
    "knockoff_filter": "statistics.filter",
    "knockoff_threshold": "statistics.filter",
    "make_knockoffs": "pipeline.make_knockoffs",
    "read_table": "readers.reader",
    "select": "pipeline",
    "select_modifiers": "modifiers",
}


def __getattr__(name: str) -> Any:
    if name in ("models", "knockoffs", "statistics"):
        return import_module(f"cpf_torch.{name}")
    if name not in _HOMES:
        return find(__name__, name)
    return getattr(import_module(f"cpf_torch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
