"""A result's folder: result.json, features.csv and report.html."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from cpf_torch.errors import InputError
from cpf_torch.files import write_atomically
from cpf_torch.findings import Findings
from cpf_torch.report.page import page
from cpf_torch.report.record import from_json, to_json
from cpf_torch.report.text import in_words, spreadsheet_cell

Folder = str | os.PathLike[str]
RECORD = "result.json"


def features_csv(findings: Findings) -> str:
    table = findings.table
    header, *rows = table.drop(columns="feature").to_csv(index=False).splitlines()
    names = (spreadsheet_cell(feature.name) for feature in findings.features)
    text = f"feature,{header}\n" + "".join(f"{name},{row}\n" for name, row in zip(names, rows, strict=True))
    # Without a byte-order mark, Excel reads UTF-8 as its own code page.
    return text if text.isascii() else "\ufeff" + text


# result.json goes last, so a folder that has one is complete.
WRITERS = {"features.csv": features_csv, "report.html": page, RECORD: to_json}


def _unwritable(folder: Path, cause: object) -> InputError:
    return InputError(f"Cannot write to the folder {folder}: {cause}. Choose another folder.")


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
        raise _unwritable(path, getattr(error, "strerror", None) or error) from None
    if taken and not overwrite:
        raise InputError(
            f"The folder {path} already holds {in_words(taken)}. Choose another folder, or ask to overwrite "
            "(--overwrite; overwrite=True in Python; overwrite=true in Hydra)."
        )
    return path


def _is_there(path: Path) -> bool:
    return path.exists() or path.is_symlink()


def write_folder(findings: Findings, folder: Folder, overwrite: bool) -> Path:
    # Nothing is replaced until all three files have been composed.
    contents = {name: compose(findings) for name, compose in WRITERS.items()}
    path = check_folder(folder, overwrite)
    try:
        for name, text in contents.items():
            write_atomically(path / name, text)
    except OSError as error:
        raise _unwritable(path, error.strerror) from None
    return path


def read_folder(folder: Folder) -> Findings:
    path = Path(os.path.expanduser(folder))
    try:
        path = path if path.is_file() else path / RECORD
        data = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Give the folder of a saved result."
        ) from None
    return from_json(data, path)
