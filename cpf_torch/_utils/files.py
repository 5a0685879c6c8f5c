"""Writing files so that a reader finds the old ones or the whole new ones, and never some of each."""

import errno
import glob
import os
import secrets
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # a full disk, a quota, or a limit on a file's size


@contextmanager
def _staged(path: Path, data: str | bytes, prefix: str = "") -> Iterator[Path]:
    """A hidden file beside `path` that holds the data, and is removed unless it has been moved."""
    # Not tempfile, whose files only their owner may read.
    partial = path.with_name(f"{prefix}.{secrets.token_hex(8)}.partial")
    try:
        try:
            with partial.open("xb") as file:
                file.write(data.encode() if isinstance(data, str) else data)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            error.filename = str(path)
            raise
        yield partial
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: str | os.PathLike[str], data: str | bytes) -> None:
    """Replace `path` in one step, making its folder if need be. Text is written as UTF-8."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with _staged(path, data) as partial:
        partial.replace(path)


@contextmanager
def _turn_in(folder: Path) -> Iterator[bool]:
    """Wait for any other writer of the folder. False if its file system has no such lock, which a kill releases."""
    with ExitStack() as stack:
        is_locked = False
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                is_locked = True
        yield is_locked


def incomplete_mark(record: Path) -> Path:
    """The file that is there while the files that go with `record` are being exchanged."""
    return record.with_name(f"{record.name}.INCOMPLETE")


def write_together(
    folder: Path, contents: Mapping[str, str | bytes], stale: Iterable[str], check: Callable[[], object]
) -> None:
    """Replace these files and remove the `stale` ones, unless `check` raises once it is this writer's turn.

    All are written in full before any old one is touched, and all the old ones go before a new one appears.
    The last file is the record. It goes first and comes last, so a folder that has it is complete.
    """
    folder.mkdir(parents=True, exist_ok=True)
    *others, record = contents
    with _turn_in(folder) as is_locked, ExitStack() as stack:
        if not others:
            partial = stack.enter_context(_staged(folder / record, contents[record]))
            check()
            partial.replace(folder / record)
            return
        prefix, mark = f".{record}", incomplete_mark(folder / record)
        if is_locked:  # so these are a killed writer's
            for abandoned in folder.glob(f"{glob.escape(prefix)}.*.partial"):
                abandoned.unlink()
        staged = {
            name: stack.enter_context(_staged(folder / name, contents[name], prefix)) for name in contents
        }
        check()
        mark.touch(exist_ok=is_locked)  # with no lock, making the mark is what keeps a second writer out
        for name in (record, *others, *stale):
            (folder / name).unlink(missing_ok=True)
        for name, partial in staged.items():
            partial.replace(folder / name)
        mark.unlink()
