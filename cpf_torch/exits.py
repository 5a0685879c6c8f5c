"""Errors as one message and an exit status."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from cpf_torch.errors import InputError, TrainingError
from cpf_torch.report.text import printable

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130


@contextmanager
def exiting_on_error() -> Iterator[None]:
    try:
        yield
    except (InputError, TrainingError) as error:
        print(f"Error: {printable(error)}", file=sys.stderr)
        raise SystemExit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None
    except KeyboardInterrupt:
        raise SystemExit(INTERRUPTED) from None
