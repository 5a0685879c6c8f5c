"""The errors that cpf_torch raises on purpose."""


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause."""


class TrainingError(RuntimeError):
    """A model could not be fitted, so nothing may be selected from it."""


class AnalysisWarning(UserWarning):
    """The analysis ran, but something should be read before its result is used."""
