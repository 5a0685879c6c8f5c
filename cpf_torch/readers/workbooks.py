"""The cells of one sheet of an xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Collection
from itertools import islice
from typing import Any
from xml.etree.ElementTree import ParseError

import openpyxl

from cpf_torch._utils.progress import progress_bar
from cpf_torch._utils.spelling import format_option
from cpf_torch.cells import listed, tidy
from cpf_torch.errors import InputError
from cpf_torch.tables.limits import check_memory
from cpf_torch.tables.names import nearest

HEADING_ROWS = 10


def read_sheet(
    data: bytes, sheet: str | int | None, required: Collection[str] = ()
) -> tuple[list[list[Any]], list[str]]:
    """The rows of a sheet, given by name or by number from 1.

    By default it is the first that is visible and filled, unless only another has a `required` name.
    """
    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        check_memory(3 * unpacked, "the workbook", "Save the sheet as CSV or Parquet.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            names = [each.title for each in book.worksheets]
            visible = [each.title for each in book.worksheets if each.sheet_state == "visible"]
            for each in book.worksheets:
                each.reset_dimensions()  # some writers record a wrong size
            choices = (visible or names) if sheet is None else [_named(sheet, names)]
            fitting = [name for name in choices if required and _has_heading(book[name], required)]
            for name in fitting or choices:
                values = progress_bar("Reading", over=book[name].values, unit="row")
                rows = [["" if cell is None else cell for cell in row] for row in values]
                if any(cell != "" for row in rows for cell in row):
                    break
    except (zipfile.BadZipFile, KeyError, OSError, ParseError):
        raise InputError("it is a damaged workbook or zip file. Save it again.") from None
    others = [other for other in names if other != name] if sheet is None else []
    width = max(map(len, rows), default=0)
    notice = f"sheet {name!r} was read, and not {listed(others)} ({format_option('sheet')})."
    return [row + [""] * (width - len(row)) for row in rows], [notice] if others else []


def _has_heading(sheet: Any, names: Collection[str]) -> bool:
    return any(tidy(cell) in names for row in islice(sheet.values, HEADING_ROWS) for cell in row)


def _named(sheet: str | int, names: list[str]) -> str:
    if isinstance(sheet, str) and sheet in names:
        return sheet
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(
        f"there is no sheet {sheet!r} ({format_option('sheet')}; numbers count from 1). {nearest(sheet, names)}"
    )
