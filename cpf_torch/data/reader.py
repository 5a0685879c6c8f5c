"""A CSV, TSV, xlsx or Parquet file as a DataFrame."""

import contextlib
import gzip
import io
import os
import re
import warnings
import zlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from cpf_torch.cells import Cells, ambiguous_number, is_numeric, tidy
from cpf_torch.data.layout import Grid, lay_out
from cpf_torch.data.limits import MAX_COLUMNS, check_memory
from cpf_torch.data.names import distinct_names
from cpf_torch.data.options import FileFormat, Source
from cpf_torch.data.text_files import decode, split_cells
from cpf_torch.errors import AnalysisWarning, InputError

BYTES_PER_BYTE = 12  # of memory, while a text file's cells are held as strings
SMALLER = "Keep fewer rows or columns, or save it as Parquet."
OTHER_FORMATS = {b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file", b"BZh": "bzip2", b"\xfd7zXZ": "xz"}


@dataclass
class Table:
    frame: pd.DataFrame
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_table(
    path: Source,
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Sequence[str] = (),
    transpose: bool = False,
) -> pd.DataFrame:
    """Read a file as `cpf select` does. Whatever is not given is detected, and a doubt is an error.

    Args:
        sheet: The name of a workbook's sheet, or its number from 1.
        header: The row of column names, counted from 1. With 0, the columns are V1, V2 and so on.
        decimal: "." or ",".
        missing: More words that mean a missing value.
        transpose: The file has a row for each feature, with its name in the first column.

    `attrs["notices"]` of the result says what was skipped or assumed.
    """
    words = [missing] if isinstance(missing, str) else missing
    table = read(path, FileFormat(sheet, header, delimiter, decimal, encoding, words, transpose))
    for message in table.warnings:
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    table.frame.attrs["notices"] = table.notices
    return table.frame


def read(path: Source, form: FileFormat, wanted: Collection[str] = ()) -> Table:
    """`read_table`, with the names that the caller is looking for. Every message names the file."""
    path = Path(os.path.expanduser(path))
    if form.decimal not in (None, ".", ","):
        raise InputError(f"decimal (--decimal) must be . or , and not {form.decimal!r}.")
    try:
        table = _parse(_contents(path), form, wanted)
    except (OSError, EOFError, zlib.error, InputError) as error:
        cause = str(getattr(error, "strerror", None) or error).removesuffix(".")
        raise InputError(f"Cannot read {path}: {cause}.".replace("?.", "?")) from None
    notes = ([f"{path.name}: {note}" for note in notes] for notes in (table.notices, table.warnings))
    return Table(table.frame, *notes)


def _contents(path: Path) -> bytes:
    check_memory(2 * path.stat().st_size, "the file", SMALLER)
    with path.open("rb") as file:
        start = file.peek(4)[:4]
        if start[:2] != b"\x1f\x8b":
            check_memory(
                path.stat().st_size * (2 if start == b"PAR1" else BYTES_PER_BYTE), "the file", SMALLER
            )
            return file.read()
        data, unpacked = bytearray(), gzip.GzipFile(fileobj=file)
        while part := unpacked.read(2**24):
            data += part
            check_memory(BYTES_PER_BYTE * len(data), "the unpacked file", SMALLER)
    return bytes(data)


def _parse(data: bytes, form: FileFormat, wanted: Collection[str]) -> Table:
    for mark, name in OTHER_FORMATS.items():
        if data.startswith(mark) and not data[:64].isascii():
            raise InputError(f"it is {name}. Save it as CSV, TSV, xlsx or Parquet")
    is_workbook, delimiter = data.startswith(b"PK\x03\x04"), None
    if form.sheet is not None and not is_workbook:
        raise InputError("it is not a workbook, so leave out --sheet")
    if data.startswith(b"PAR1") and not data[:64].decode("latin-1").isprintable():
        frame = _parquet(data)
        if not (form.transpose or form.missing or form.decimal):
            return Table(frame)
        grid = Grid([*map(str, frame.columns)], frame.astype(object).where(frame.notna(), "").to_numpy())
    else:
        if is_workbook:
            from cpf_torch.data.workbooks import read_sheet  # openpyxl is slow to import

            rows, notices = read_sheet(data, form.sheet)
        else:
            text, notices = decode(data, form.encoding)
            rows, delimiter = split_cells(text, form.delimiter)
        grid = lay_out(rows, form.header, wanted)
        grid.notices[:0] = notices
    if form.transpose:
        samples = np.array(grid.names[1:], dtype=object)[:, None]
        grid.names = [grid.names[0], *map(tidy, grid.cells[:, 0])]
        grid.cells = np.hstack([samples, grid.cells[:, 1:].T])
    names, repeats = distinct_names([name or f"Unnamed: {place}" for place, name in enumerate(grid.names)])
    columns = _typed(grid.cells, [*map(str, names)], form, delimiter)
    return Table(pd.DataFrame(dict(zip(names, columns, strict=True))), grid.notices + repeats, grid.warnings)


def _parquet(data: bytes) -> pd.DataFrame:
    import pyarrow
    from pyarrow.parquet import ParquetFile

    try:
        file = ParquetFile(io.BytesIO(data))
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        if columns > MAX_COLUMNS:
            raise InputError(f"it has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Keep fewer")
        check_memory(
            24 * rows * columns, f"a table of {rows:,} by {columns:,}", "Keep fewer rows or columns."
        )
        frame = file.read().to_pandas()
    except pyarrow.ArrowException as error:
        raise InputError(f"it is a damaged Parquet file ({error})") from None
    is_numbered = frame.index.name is None and is_numeric(frame.index.dtype)
    return frame.reset_index(drop=is_numbered, allow_duplicates=True).rename(columns=tidy)


def _plain_numbers(cells: np.ndarray) -> np.ndarray | None:
    """The quick way to read a column of numbers with a decimal point."""
    with contextlib.suppress(ValueError, TypeError):
        numbers = np.where((cells == "") | (cells == "NA"), np.nan, cells).astype(np.float64)
        # Python reads 1_2 as twelve, and a long identifier would lose its last digits.
        if not (np.abs(numbers) >= 2**53).any() and "_" not in "".join(map(str, cells.tolist())):
            return numbers
    return None


def _typed(cells: np.ndarray, names: list[str], form: FileFormat, delimiter: str | None) -> list[np.ndarray]:
    """Numbers as float64, and anything else as tidy text. One decimal mark serves the whole file."""
    plain = [_plain_numbers(column) for column in cells.T]
    parsed = {k: Cells(pd.Series(cells[:, k]), form.missing) for k, done in enumerate(plain) if done is None}
    decimal = form.decimal
    if decimal is None:
        suspect = delimiter == ";" or any(
            column.looks_numeric() and any("," in text for text in column.texts) for column in parsed.values()
        )
        decimal = _decimal_mark(cells, names, plain, parsed, delimiter) if suspect else "."
    columns = []
    for k, numbers in enumerate(plain):
        if numbers is not None and decimal == "." and not form.missing:
            columns.append(numbers)
            continue
        column = parsed.get(k) or Cells(pd.Series(cells[:, k]), form.missing)
        is_long = any(re.fullmatch(r"\d{16,}", text) for text in column.texts)
        if column.looks_numeric(decimal) and not column.words(decimal).any() and not is_long:
            columns.append(column.numbers(names[k], decimal))
        else:
            if column.looks_numeric(decimal) and column.looks_numeric(other := ",."[decimal == ","]):
                _refuse_mixed_marks(column, names[k], decimal, other)
            columns.append(column.by_row(np.array(column.texts, dtype=object), None))
    return columns


def _refuse_mixed_marks(column: Cells, name: str, decimal: str, other: str) -> None:
    if len(odd := np.flatnonzero(column.words(decimal) & ~column.words(other))):
        raise InputError(
            f"column {name!r} has {column.texts[odd[0]]!r}, but the file's decimal mark is {decimal!r}. "
            "Correct it, or give --decimal"
        )


def _decimal_mark(
    cells: np.ndarray,
    names: list[str],
    plain: list[np.ndarray | None],
    parsed: dict[int, Cells],
    delimiter: str | None,
) -> str:
    columns = {k: column for k, column in parsed.items() if column.looks_numeric()}
    columns |= {k: Cells(pd.Series(cells[:200, k])) for k, done in enumerate(plain) if done is not None}
    evidence = [column.evidence() for column in columns.values()]
    if sum(evidence):
        return "," if sum(evidence) > 0 else "."
    for k, column in columns.items():
        # A file that is cut at commas has decimal points, unless something in it says otherwise.
        if delimiter != "," and (unclear := column.ambiguous()):
            raise InputError(ambiguous_number(f"column {names[k]!r}", unclear[0]))
    return "."
