"""A result's folder: result.json, features.csv, report.html and, with a final model, its two tables."""

import os
import tempfile
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path

import pandas as pd

from cpf_torch._utils.files import NO_ROOM, incomplete_mark, write_together
from cpf_torch._utils.spelling import option
from cpf_torch._utils.text import in_words, spreadsheet_cell
from cpf_torch.errors import FolderTakenError, InputError
from cpf_torch.report.page import page
from cpf_torch.report.sizes import effect_table
from cpf_torch.results.findings import Findings
from cpf_torch.results.record import from_json, to_json

Folder = str | os.PathLike[str]
RECORD, EFFECTS, MAIN_EFFECTS = "result.json", "effects.csv", "main_effects.csv"
OF_THE_FINAL_MODEL = (MAIN_EFFECTS, EFFECTS)


def features_csv(findings: Findings) -> str:
    table = findings.table
    header, *rows = (
        table.drop(columns=["feature", "group_name"], errors="ignore").to_csv(index=False).splitlines()
    )
    if "group_name" in table:  # the user's text, like the features' names, so it is quoted in the same way
        titles = (spreadsheet_cell(each.group_name) if each.group_name else "" for each in findings.features)
        header, rows = (
            f"{header},group_name",
            [f"{row},{title}" for row, title in zip(rows, titles, strict=True)],
        )
    names = (spreadsheet_cell(feature.name) for feature in findings.features)
    lines = (f"{name},{row}\n" for name, row in zip(names, rows, strict=True))
    return _for_excel(f"feature,{header}\n" + "".join(lines))


def table_csv(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        if isinstance(value, str):
            return spreadsheet_cell(value) if value else ""
        return "" if value != value else str(value)  # NaN is an empty cell

    rows = [table.columns, *(map(cell, row) for row in table.itertuples(index=False))]
    return _for_excel("".join(",".join(row) + "\n" for row in rows))


def effects_csv(findings: Findings, main: bool = False) -> str:
    return table_csv(effect_table(findings, main=main))


def _for_excel(text: str) -> str:
    # Without a byte-order mark, Excel reads UTF-8 as its own code page.
    return text if text.isascii() else "\ufeff" + text


# result.json goes last, so a folder that has one is complete.
WRITERS: dict[str, Callable[[Findings], str]] = {
    "features.csv": features_csv,
    MAIN_EFFECTS: partial(effects_csv, main=True),
    EFFECTS: effects_csv,
    "report.html": page,
    RECORD: to_json,
}


def file_names(findings: Findings) -> list[str]:
    """The files that saving this result writes."""
    return [name for name in WRITERS if findings.final_model or name not in OF_THE_FINAL_MODEL]


def _unwritable(folder: Path, error: Exception) -> InputError:
    is_full = getattr(error, "errno", None) in NO_ROOM
    way_out = "Free some space, or choose a folder on another disk." if is_full else "Choose another folder."
    return InputError(
        f"Cannot write to the folder {folder}: {getattr(error, 'strerror', None) or error}. {way_out}"
    )


def check_folder(folder: Folder, overwrite: bool = False, files: Iterable[str] = tuple(WRITERS)) -> Path:
    """Refuse a folder that a result could not be saved in. It writes nothing: call it before training."""
    path = Path(os.path.expanduser(folder))
    try:
        nearest = next(place for place in (path, *path.absolute().parents) if _is_there(place))
        if not nearest.is_dir():
            raise NotADirectoryError(f"{nearest} is not a folder")
        taken = [name for name in files if _is_there(path / name)]
        if blocked := [name for name in taken if (path / name).is_dir()]:
            raise IsADirectoryError(f"it has a folder called {blocked[0]}")
        tempfile.TemporaryFile(dir=nearest).close()
    except (OSError, ValueError) as error:
        raise _unwritable(path, error) from None
    if taken and not overwrite:
        way_out = f"Choose another folder, or ask to overwrite with {option('overwrite', True)}."
        raise FolderTakenError(f"The folder {path} already holds {in_words(taken)}. {way_out}")
    return path


def _is_there(path: Path) -> bool:
    return path.exists() or path.is_symlink()


def write_files(
    contents: Mapping[str, str | bytes], folder: Folder, overwrite: bool, stale: Iterable[str] = ()
) -> Path:
    """Write all the files or none, and remove the `stale` ones. The last is the sign that all are there."""
    stale = list(stale)
    check = partial(check_folder, folder, overwrite, [*contents, *stale])
    path = check()
    try:
        write_together(path, contents, stale, check)
    except FileExistsError as error:
        raise FolderTakenError(
            f"Another run is saving in {path}, or was stopped while it did. Choose another folder, or "
            f"delete {error.filename} if no run is left."
        ) from None
    except OSError as error:
        raise _unwritable(path, error) from None
    return path


def write_folder(
    findings: Findings,
    folder: Folder,
    overwrite: bool,
    beside: Mapping[str, str | bytes | None] | None = None,
) -> Path:
    """`beside` has more files that belong to the result, with None for one that must not stay."""
    own = file_names(findings)
    # Those of the result that is being replaced would pass for this one's.
    files = {**(beside or {}), **{name: WRITERS[name](findings) if name in own else None for name in WRITERS}}
    contents = {name: data for name, data in files.items() if data is not None}
    return write_files(contents, folder, overwrite, stale=[name for name in files if name not in contents])


def read_folder(folder: Folder) -> Findings:
    path = Path(os.path.expanduser(folder))
    try:
        path = path if path.is_file() or (path.name == RECORD and not path.is_dir()) else path / RECORD
        if not path.exists() and incomplete_mark(path).exists():
            raise InputError(
                f"The result in {path.parent} is incomplete: its save was cut short, or is still going on. "
                f"Repeat the run with {option('overwrite', True)}."
            )
        data = path.read_bytes()
    except OSError as error:
        message = f"Cannot read {path}: {error.strerror}. Give the folder of a saved result."
        raise InputError(message) from None
    return from_json(data, path)
