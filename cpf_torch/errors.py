"""The errors that cpf_torch raises on purpose, and what it says short of an error."""

from dataclasses import dataclass, field
from importlib.util import find_spec


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause.

    Examples:
        >>> import cpf_torch
        >>> try:
        ...     cpf_torch.knockoff_threshold([1.0, 2.0], fdr=20)
        ... except cpf_torch.InputError as error:
        ...     print(error)
        fdr must lie strictly between 0 and 1, not 20. For 20%, give 0.2.
    """


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""


class FolderTakenError(InputError):
    """A folder holds another result, which was not to be replaced."""


class TrainingError(RuntimeError):
    """A model could not be fitted, so nothing may be selected from it.

    Examples:
        >>> import numpy as np, cpf_torch
        >>> X = np.random.default_rng(0).normal(size=(100, 3))
        >>> try:
        ...     cpf_torch.select(X, X[:, 0] + X[:, 1], statistic=lambda Z, outcome: Z[0] * np.nan)
        ... except cpf_torch.TrainingError as error:
        ...     print(error)
        statistic returned NaN or infinite importances, so nothing can be selected.
    """


class AnalysisWarning(UserWarning):
    """The analysis ran, but something should be read before its result is used.

    Each of them is also in the result's `warnings`.

    Examples:
        >>> import warnings, numpy as np, cpf_torch
        >>> X = np.random.default_rng(0).normal(size=(100, 3))
        >>> with warnings.catch_warnings(action="ignore", category=cpf_torch.AnalysisWarning):
        ...     result = cpf_torch.select(X, np.sin(np.arange(100)), p_values=False)
        >>> any("no better than a constant" in message for message in result.warnings)
        True
    """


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
