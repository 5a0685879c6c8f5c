"""The `cpf` command. Torch is imported only after the arguments have been accepted."""

import gc
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from cpf_torch._utils.spelling import spelled_for
from cpf_torch.cli.parser import parse
from cpf_torch.cli.process import as_command


@contextmanager
def _kept_for_good() -> Iterator[None]:
    """Hide what is made here from the garbage collector, whose walks over torch's modules cost a second."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def main(arguments: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if arguments is None else arguments)
    options = parse(words)
    with as_command(), spelled_for("command"):
        # A caller that passes arguments has a process of its own, which is not ours to tune.
        with _kept_for_good() if arguments is None else nullcontext():
            from cpf_torch.cli.commands import COMMANDS

        COMMANDS[options.command](options, shlex.join(["cpf", *words]))
