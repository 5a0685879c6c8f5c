"""The errors that cpf_torch raises on purpose, and what it says short of an error."""

from dataclasses import dataclass, field
from importlib.util import find_spec


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause."""


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""


class TrainingError(RuntimeError):
    """A model could not be fitted, so nothing may be selected from it."""


class AnalysisWarning(UserWarning):
    """The analysis ran, but something should be read before its result is used."""


@dataclass
class Remarks:
    """Notices say what was assumed. Warnings say what may make the answer wrong."""

    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, other: "Remarks") -> None:
        self.notices += other.notices
        self.warnings += other.warnings


def require(module: str, extra: str, subject: str = "This") -> None:
    """Name the install command if an optional dependency, which `subject` needs, is missing."""
    if find_spec(module) is None:
        raise MissingExtraError(f"{subject} needs {module}. In the checkout, run: pip install '.[{extra}]'")
