"""A study's folder: for each cell its settings, and one small file for each finished replicate."""

import json
import os
import re
from pathlib import Path
from typing import Any

from cpf_torch._utils.files import write_atomically
from cpf_torch.errors import InputError
from cpf_torch.study.grid import flat

FORMAT_VERSION = 1
SETTINGS = "settings.json"
# They say where and how fast the work is done, and change no result.
INCIDENTAL = ("output_dir", "overwrite", "device", "logger")
GRID = "grid"  # in a configuration and in settings.json: the cell's point of the grid


def read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_text("utf-8"))
        version = record["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or is not part of a study ({error}). Remove it.") from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this cpf_torch reads {FORMAT_VERSION}. Upgrade."
        )
    return record


def _deciding(config: dict[str, Any]) -> dict[str, Any]:
    """The settings that decide the results, as they will be read back."""
    return json.loads(json.dumps({key: config[key] for key in config if key not in (*INCIDENTAL, GRID)}))


class Cell:
    """The replicates of one experiment under one set of settings."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.name = folder, folder.name

    def claim(self, config: dict[str, Any], defaults: dict[str, Any] | None = None) -> None:
        """Record the settings, or refuse if the cell already holds others.

        A key that did not exist when the cell was started counts as having had its value in `defaults`.
        """
        path, own = self.folder / SETTINGS, self.folder / f".{os.urandom(8).hex()}.settings"
        try:
            record = {"format_version": FORMAT_VERSION, "settings": _deciding(config)}
            record |= {GRID: config[GRID]} if GRID in config else {}
            write_atomically(own, json.dumps(record, indent=1))
            os.link(own, path)  # which fails if the file is there, so of two workers that race only one wins
        except FileExistsError:
            pass
        except OSError as error:
            if not own.exists():
                raise InputError(f"Cannot write to {self.folder}: {error.strerror}.") from None
            if not path.exists():  # a file system with no hard links
                own.replace(path)
        finally:
            if own.exists():
                own.unlink()
        if changes := self.changes(config, defaults):
            said = f"{self.folder} was started with other settings: {'; '.join(changes[:4])}."
            raise InputError(f"{said} Give a new output_dir, or list the values in 'grid={{KEY:[A,B]}}'.")

    def changes(self, config: dict[str, Any], defaults: dict[str, Any] | None = None) -> list[str]:
        """Each way in which `config` differs from the recorded settings."""
        old, new = flat(self.settings()), flat(_deciding(config))
        old = {key: value for key, value in flat(defaults or {}).items() if key in new} | old
        changed = [key for key in sorted(old.keys() | new.keys()) if old.get(key) != new.get(key)]
        return [f"{key} was {old.get(key)!r} and is now {new.get(key)!r}" for key in changed]

    def settings(self) -> dict[str, Any]:
        return read_record(self.folder / SETTINGS)["settings"]

    def point(self) -> dict[str, Any]:
        """Its value of each key of the grid that began it."""
        return read_record(self.folder / SETTINGS).get(GRID, {})

    def logs(self, replicate: int) -> Path:
        """The folder for what a Trainer's loggers and callbacks write."""
        return self._path(replicate).with_suffix("")

    def _path(self, replicate: int) -> Path:
        return self.folder / f"replicate_{replicate:05d}.json"

    def write(self, replicate: int, record: dict[str, Any]) -> None:
        whole = {"format_version": FORMAT_VERSION, "replicate": replicate, **record}
        write_atomically(self._path(replicate), json.dumps(whole, allow_nan=False) + "\n")

    def is_done(self, replicate: int, retry_failed: bool) -> bool:
        path = self._path(replicate)
        return path.exists() and not (retry_failed and "error" in read_record(path))

    def files(self) -> list[Path]:
        return sorted(self.folder.glob("replicate_*.json"))

    def records(self) -> list[dict[str, Any]]:
        return [read_record(path) for path in self.files()]


def cells_in(folder: Path) -> list[Cell]:
    if not (found := sorted(folder.glob(f"*/{SETTINGS}"))):
        raise InputError(f"{folder} holds no study.")
    return sorted((Cell(path.parent) for path in found), key=_by_name_and_numbers)


def _by_name_and_numbers(cell: Cell) -> list[Any]:
    """So that a grid's 250 comes before its 1000."""
    parts = re.split(r"(\d+(?:\.\d+)?)", cell.name)
    return [float(part) if place % 2 else part for place, part in enumerate(parts)]
