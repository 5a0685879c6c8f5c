"""Options, spelled in messages as the caller would type them: in Python, as a flag, or as a Hydra key."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

from cpf_torch.options import declared
from cpf_torch.options.analysis import AnalysisOptions
from cpf_torch.options.tables import TableOptions

Interface = Literal["python", "command", "hydra"]

_INTERFACE: ContextVar[Interface] = ContextVar("interface", default="python")
_FILE_PREFIX: ContextVar[str] = ContextVar("file_prefix", default="")
_HYDRA_GROUPS = {name: each.hydra for name, each in declared(AnalysisOptions, TableOptions).items()}


@contextmanager
def spelled_for(interface: Interface) -> Iterator[None]:
    """Within this block, messages spell options for `interface`. Entry points call it."""
    token = _INTERFACE.set(interface)
    try:
        yield
    finally:
        _INTERFACE.reset(token)


@contextmanager
def reading_outcomes_file() -> Iterator[None]:
    """Within this block, `format_option` names the outcomes file's own options."""
    token = _FILE_PREFIX.set("outcomes_")
    try:
        yield
    finally:
        _FILE_PREFIX.reset(token)


def is_python_caller() -> bool:
    """Whether the data came from a program, and not from a file by way of flags or keys."""
    return _INTERFACE.get() == "python"


def phrase(python: str, command: str, hydra: str | None = None) -> str:
    """The wording that suits the caller. Hydra gets that of the command line, unless it has its own."""
    return {"python": python, "command": command, "hydra": hydra or command}[_INTERFACE.get()]


def option(name: str, value: object = None, *, python: str | None = None) -> str:
    """An option by its Python name, with a value if one is given.

    A value in capitals is a placeholder. `python` replaces the Python spelling, where that is no
    argument of the same name.

    >>> option("top_variance", "K"), option("method", "crt"), option("cluster", False)
    ('top_variance=K', "method='crt'", 'cluster=False')
    >>> with spelled_for("command"):
    ...     option("top_variance", "K"), option("method", "crt"), option("cluster", False)
    ('--top-variance K', '--method crt', '--no-cluster')
    """
    return phrase(python or _argument(name, value), _flag(name, value), _key(name, value))


def option_and_flag(name: str, value: object = None, *, python: str | None = None) -> str:
    """`option`, which also gives a Python caller the flag, for messages that programs match on."""
    in_python = f"{python or _argument(name, value)} ({_flag(name, value)} on the command line)"
    return option(name, value, python=in_python)


def format_option(name: str, value: object = None, *, and_flag: bool = False) -> str:
    """An option of the file that is being read. In Python it is an argument of `read_table`."""
    spell = option_and_flag if and_flag else option
    in_python = f"read_table's {_argument(name, value)}"
    return spell(_FILE_PREFIX.get() + name, value, python=in_python)


def _argument(name: str, value: object) -> str:
    if value is None:
        return f"{name}="
    is_literal = isinstance(value, str) and not value.isupper()
    return f"{name}={value!r}" if is_literal else f"{name}={value}"


def _flag(name: str, value: object) -> str:
    words = name.replace("_", "-")
    if value is False:
        return f"--no-{words}"
    return f"--{words}" if value is None or value is True else f"--{words} {value}"


def _key(name: str, value: object) -> str:
    key = f"{group}.{name}" if (group := _HYDRA_GROUPS.get(name)) else name
    if value is None:
        return key
    return f"{key}={str(value).lower() if isinstance(value, bool) else value}"
