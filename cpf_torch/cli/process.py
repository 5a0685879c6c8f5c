"""What the entry points do to their own process. Library calls do none of it."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from cpf_torch._utils.files import NO_ROOM
from cpf_torch._utils.text import printable
from cpf_torch.errors import InputError, TrainingError, require

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130
PLUGINS = {"launcher": ("joblib", "submitit", "ray"), "sweeper": ("optuna",)}  # Hydra's, each an extra
_started: list[bool] = []


@contextmanager
def as_command() -> Iterator[None]:
    """Turn our errors into one message and an exit status, and leave no cache behind."""
    _started.append(True)
    # Importing Lightning makes a cache folder for torch's compiler, and one for matplotlib if it is installed.
    has_font_cache = any(Path.home().glob(".*/matplotlib")) or Path.home().joinpath(".matplotlib").exists()
    names = {"TORCHINDUCTOR_CACHE_DIR", *["MPLCONFIGDIR"] * (not has_font_cache)} - os.environ.keys()
    try:
        with _reporting_a_full_disk(), _temporary_folder() as caches:
            os.environ.update(dict.fromkeys(names, caches))
            yield
    except (InputError, TrainingError) as error:
        print(f"Error: {printable(error)}", file=sys.stderr)
        raise SystemExit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None
    except KeyboardInterrupt:
        raise SystemExit(INTERRUPTED) from None
    finally:
        for name in names:
            os.environ.pop(name, None)


def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    try:
        return tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    except FileNotFoundError as error:  # what tempfile makes of a full disk
        raise InputError(f"{error.strerror}. The disk may be full: free some space, or set TMPDIR.") from None


@contextmanager
def _reporting_a_full_disk() -> Iterator[None]:
    """Whoever was writing: a study, a logger, or standard output into a file."""
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        try:
            sys.stdout.flush()
        except OSError:  # or Python would try again as it exits, and print that failure too
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), sys.stdout.fileno())
        what = error.filename or "the output"
        raise InputError(
            f"Cannot write {what}: {error.strerror}. Free some space, and run it again."
        ) from None


def launch(application: Callable[[], None]) -> None:
    """Run a Hydra application. Hydra exits with 1 on a mistyped key, where bad input should give 2."""
    for role, extras in PLUGINS.items():
        for plugin in {word.partition("=")[2] for word in sys.argv if word.startswith(f"hydra/{role}=")}:
            if (extra := plugin.partition("_")[0]) in extras:
                with as_command():
                    require("hydra_plugins", extra)
                    require(f"hydra_plugins.hydra_{extra}_{role}", extra)
    try:
        application()
    except SystemExit as stop:
        is_typo = stop.code == FAILED and not _started and not {"-m", "--multirun"} & set(sys.argv)
        raise SystemExit(BAD_INPUT if is_typo else stop.code) from None
