"""A file as a DataFrame, whatever its format."""

import gzip
import io
import os
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO

import pandas as pd

from cpf_torch._utils.spelling import format_option
from cpf_torch.cells import tidy
from cpf_torch.errors import AnalysisWarning, InputError, MissingExtraError
from cpf_torch.readers import geo
from cpf_torch.readers.binary_files import read_anndata, read_parquet
from cpf_torch.readers.declared_missing import DeclaredMissing, unmatched_warnings
from cpf_torch.readers.every_row import ends_in_empty_cells, is_one_column, lay_out_every_row
from cpf_torch.readers.formats import START_BYTES, check_zip, format_of
from cpf_torch.readers.genotypes import read_plink, read_vcf
from cpf_torch.readers.grids import Grid, NumberGrid, grid_of
from cpf_torch.readers.layout import Row, lay_out
from cpf_torch.readers.options import FileFormat, Intent, Source
from cpf_torch.readers.statistical_files import PROGRAMS, read_statistical
from cpf_torch.readers.table import FileTable
from cpf_torch.readers.text_files import UndecodableError, decode, find_delimiter, split_cells
from cpf_torch.readers.typed_columns import has_only_points, typed_table, unused_columns
from cpf_torch.tables.limits import check_memory

# Bytes of memory for each byte of a text file: if it is read quickly, and if each cell becomes a string.
QUICK_BYTES, CAREFUL_BYTES = 5, 12
LARGE_TEXT = 1 << 20  # characters. A shorter file takes a moment either way
SMALLER = "Keep fewer rows or columns, or save it as Parquet."
REPLACEMENT = "\N{REPLACEMENT CHARACTER}"


def read_table(
    path: Source,
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Sequence[str | float] | str | float = (),
    transpose: bool = False,
) -> pd.DataFrame:
    """Read a file as `cpf select` does. Whatever is not given is detected, and a doubt is an error.

    Args:
        path: A CSV or TSV file (gzipped or not), a GEO series matrix, an xlsx workbook, or a Parquet, SPSS,
            Stata, SAS, AnnData, PLINK .bed or VCF file.
        sheet: The name of a workbook's sheet, or its number from 1.
        header: The row of column names, counted from 1. With 0, the columns are V1, V2 and so on.
        delimiter: One character, "tab" or "space".
        decimal: "." or ",".
        encoding: The name of a text encoding, such as "cp1250".
        missing: More words or numbers that mean a missing value. Numbers match by value.
        transpose: The file has a row for each feature, with its name in the first column.

    Returns:
        The table. Columns of plain numbers are numeric, and the rest is tidy text, which `select` types.
        `attrs["notices"]` says what was skipped or assumed, and `attrs["reading"]` lets a result read new
        rows in the same way. For an AnnData file, the columns of `obs` come
        before those of `X`. Genotypes are counts of an allele, after `IID` and a .fam file's `FID`, `sex` and
        `phenotype`. For a transposed series matrix, `attrs["characteristics"]` maps the name of each
        sample characteristic to its values.

    Raises:
        InputError: If the file cannot be read, or can be read in more than one way.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "labs.csv")
    ...     _ = path.write_text("crp;site\\n1,5;Bern\\n-999,0;Chur\\n")
    ...     read_table(path, missing=[-999]).crp.tolist()
    [1.5, nan]
    """
    words = [*map(tidy, [missing] if isinstance(missing, str | int | float) else missing)]
    table = read(path, FileFormat(sheet, header, delimiter, decimal, encoding, words, transpose))
    for message in table.warnings + unmatched_warnings(words, table.found_missing):
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    frame = table.frame
    if table.matrix is not None:
        values = table.matrix.frame(range(len(table.matrix.names)))
        frame = pd.concat([frame, table.annotations, values], axis=1)
    elif table.annotations is not None:
        frame.attrs["characteristics"] = table.annotations.to_dict("list")
    frame.attrs["notices"] = table.notices
    return table.reading(words).attach(frame)


def read(path: Source, form: FileFormat, intent: Intent | None = None) -> FileTable:
    """`read_table`, for a caller that knows what it will do with the columns. Every message names the file."""
    path = Path(os.path.expanduser(path))
    if form.decimal not in (None, ".", ","):
        raise InputError(f"{format_option('decimal')} must be . or , and not {form.decimal!r}.")
    intent = intent or Intent()
    form = replace(form, missing=list(dict.fromkeys([*form.missing, *intent.fitted.missing])))
    try:
        table = _read(path, form, intent)
    except (OSError, EOFError, zlib.error, InputError) as error:
        cause = str(getattr(error, "strerror", None) or error).removesuffix(".")
        kind = MissingExtraError if isinstance(error, MissingExtraError) else InputError
        ending = "" if cause.endswith(("?", "]'")) else "."
        raise kind(f"Cannot read {path}: {cause}{ending}") from None
    table.notices = [f"{path.name}: {notice}" for notice in table.notices]
    table.warnings = [f"{path.name}: {warning}" for warning in table.warnings]
    return table


def _read(path: Path, form: FileFormat, intent: Intent) -> FileTable:
    with path.open("rb") as file:
        start = file.peek(START_BYTES)[:START_BYTES]
        data = _unpacked(file) if start.startswith(b"\x1f\x8b") else None
        kind = format_of(start if data is None else data[:START_BYTES])
        if form.sheet is not None and kind != "workbook":
            raise InputError(f"it is not a workbook, so leave out {format_option('sheet')}")
        if kind == "h5ad":
            return read_anndata(path if data is None else io.BytesIO(data), form)
        if kind == "bed":
            if data is not None:
                raise InputError("it is a gzipped PLINK .bed file. Unpack it")
            return read_plink(path, form)
        if data is None:
            check_memory(path.stat().st_size * (QUICK_BYTES if kind == "text" else 2), "the file", SMALLER)
            data = file.read()
    if kind == "text":
        return _text_file(data, form, intent)
    if kind == "vcf":
        return read_vcf(data, form)
    if kind == "workbook":
        from cpf_torch.readers.workbooks import read_sheet  # openpyxl is slow to import

        check_zip(data)
        rows, notices = read_sheet(data, form.sheet, () if form.transpose else intent.required)
        grid = _grid(rows, form, intent, is_text=False)
        grid.notices[:0] = notices
        return typed_table(grid, form, intent, None)
    is_retyped = form.transpose or (form.decimal is not None and kind not in PROGRAMS)
    missing = DeclaredMissing(() if is_retyped else form.missing)
    if kind in PROGRAMS:
        table = read_statistical(data, kind, path, form.encoding, missing, intent)
    else:
        table = FileTable(missing.blank(read_parquet(data, None if form.transpose else intent)))
    if is_retyped:
        return typed_table(grid_of(table.frame), form, intent, None)
    table.warnings += [] if intent.only_wanted else missing.warnings(table.frame)
    return replace(table, notices=table.notices + missing.notices(), found_missing=missing.found())


def _unpacked(file: IO[bytes]) -> bytes:
    parts, size, packed = [], 0, gzip.GzipFile(fileobj=file)
    while part := packed.read(2**24):
        parts.append(part)
        size += len(part)
        check_memory(QUICK_BYTES * size, "the unpacked file", SMALLER)
    return b"".join(parts)


def _text_file(data: bytes, form: FileFormat, intent: Intent) -> FileTable:
    try:
        text, notices = decode(data, form.encoding, intent.likely.encoding)
    except UndecodableError as error:
        if not (intent.unused or intent.only_wanted):
            raise
        # The bytes at fault may all lie in columns that will not be used.
        table = _text_table(data.decode(error.encoding, "replace").lstrip("\ufeff"), form, intent)
        used = table.frame.drop(columns=list(unused_columns(list(table.frame.columns), intent)))
        cells = [*used.columns, *used.select_dtypes(exclude="number").to_numpy().ravel()]
        if any(REPLACEMENT in str(cell) for cell in cells) or used.empty:
            raise
        return table
    table = _text_table(text, form, intent)
    table.notices[:0] = notices
    return table


def _grid(rows: list[Row], form: FileFormat, intent: Intent, *, is_text: bool) -> Grid:
    if intent.every_row and not form.transpose:
        return lay_out_every_row(rows, form, intent, is_text=is_text)
    return lay_out(rows, form.header, intent.wanted)


def _text_table(text: str, form: FileFormat, intent: Intent) -> FileTable:
    text, above = geo.split_series_matrix(text) or (text, None)
    if intent.every_row:
        text = text.replace("\r\r\n", "\r\n")  # a line ending that was converted twice is no empty row
    is_uncut = intent.every_row and is_one_column(text, intent)
    text, delimiter = find_delimiter(text, form.delimiter or (";" if is_uncut else None))
    grid: Grid | NumberGrid | None = None
    if len(text) > LARGE_TEXT:
        from cpf_torch.readers.large_files import read_quickly  # Arrow's kernels are slow to import

        grid = read_quickly(text, delimiter, form, intent)
        if grid and intent.every_row and (grid.notices or ends_in_empty_cells(text, delimiter)):
            grid = None  # it has skipped rows
        if grid and intent.by_cell and not (form.decimal or has_only_points(grid, form, intent)):
            grid = None  # its first rows have chosen the decimal mark of the others
    if grid is None:
        check_memory(CAREFUL_BYTES * len(text), "the file", SMALLER)
        grid = _grid(split_cells(text, delimiter), form, intent, is_text=True)
    table = typed_table(grid, form, intent, delimiter)
    if above is not None and not form.transpose:
        table.notices.append(
            f"a GEO series matrix has a row for each probe. For a row for each sample, give "
            f"{format_option('transpose', True)}."
        )
    elif above is not None:
        samples, repeats = geo.sample_characteristics(above, delimiter, geo.sample_names(text, delimiter))
        table.notices += repeats
        # The table's first columns may have been skipped.
        cells = grid_of(samples.reindex(range(len(table.skipped), len(table.skipped) + len(table.frame))))
        described = typed_table(cells, FileFormat(missing=form.missing), Intent(only_wanted=True), ",")
        table.annotations = described.frame if cells.names else None
        table.found_missing |= described.found_missing
    return table
