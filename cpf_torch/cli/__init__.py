"""The `cpf` command. Torch is imported only after the arguments have been accepted."""

import shlex
import sys
from collections.abc import Sequence

from cpf_torch.cli.parser import parse
from cpf_torch.process import as_command
from cpf_torch.spelling import spelled_for


def main(arguments: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if arguments is None else arguments)
    options = parse(words)
    with as_command(), spelled_for("command"):
        from cpf_torch.cli.commands import COMMANDS

        COMMANDS[options.command](options, shlex.join(["cpf", *words]))
