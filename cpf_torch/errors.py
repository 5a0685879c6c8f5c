"""The errors that cpf_torch raises on purpose."""

from importlib.util import find_spec


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause."""


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""


class TrainingError(RuntimeError):
    """A model could not be fitted, so nothing may be selected from it."""


class AnalysisWarning(UserWarning):
    """The analysis ran, but something should be read before its result is used."""


def require(module: str, extra: str) -> None:
    """Name the install command if an optional dependency is missing."""
    if find_spec(module) is None:
        raise MissingExtraError(f"This needs {module}. In the checkout, run: pip install '.[{extra}]'")
