"""The cells of one sheet of an xlsx workbook."""

import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection
from itertools import islice
from typing import Any

import openpyxl
from openpyxl.utils.datetime import MAC_EPOCH, to_excel

from cpf_torch._utils.progress import progress_bar
from cpf_torch._utils.spelling import format_option
from cpf_torch.cells import listed, tidy
from cpf_torch.cells.dates import SPREADSHEET_DAYS
from cpf_torch.cells.elapsed import SECONDS_A_DAY
from cpf_torch.errors import InputError
from cpf_torch.readers.workbook_repair import is_strict, repaired
from cpf_torch.tables.limits import check_memory
from cpf_torch.tables.names import nearest

HEADING_ROWS = 10
LEAP_DAY = 60  # Excel's 29 February 1900, which never was
# What openpyxl raises at XML that it does not accept. The parsers' errors are SyntaxErrors.
REFUSALS = (LookupError, TypeError, ValueError, AttributeError, SyntaxError)
_LITERAL = re.compile(r'"[^"]*"|\\.|\[[^\]]*\]')  # the parts of a number format that show no value


def read_sheet(
    data: bytes, sheet: str | int | None, required: Collection[str] = ()
) -> tuple[list[list[Any]], list[str]]:
    """The rows of a sheet, given by name or by number from 1.

    By default it is the first that is visible and filled, unless only another has a `required` name.
    """
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        unpacked = sum(part.file_size for part in archive.infolist())
        check_memory(3 * unpacked, "the workbook", "Save the sheet as CSV or Parquet.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = _open(data, archive)
            names = [each.title for each in book.worksheets]
            if not names:
                raise InputError("it is a workbook with no sheet of cells")
            visible = [each.title for each in book.worksheets if each.sheet_state == "visible"]
            for each in book.worksheets:
                each.reset_dimensions()  # some writers record a wrong size
            choices = (visible or names) if sheet is None else [_named(sheet, names)]
            fitting = [name for name in choices if required and _has_heading(book[name], required)]
            for name in fitting or choices:
                rows = _rows(book, name)
                if any(cell != "" for row in rows for cell in row):
                    break
            _mend_leap_day(rows, book, name)
    except InputError:
        raise
    except (zipfile.BadZipFile, OSError, *REFUSALS):
        raise InputError("it is a damaged workbook or zip file. Save it again.") from None
    others = [other for other in names if other != name] if sheet is None else []
    width = max(map(len, rows), default=0)
    notice = f"sheet {name!r} was read, and not {listed(others)} ({format_option('sheet')})."
    return [row + [""] * (width - len(row)) for row in rows], [notice] if others else []


def _open(data: bytes, archive: zipfile.ZipFile) -> Any:
    if not is_strict(archive):
        with contextlib.suppress(*REFUSALS):  # most often of a style
            return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    return openpyxl.load_workbook(io.BytesIO(repaired(archive)), read_only=True, data_only=True)


def _rows(book: Any, name: str) -> list[list[Any]]:
    rows = progress_bar("Reading", over=book[name].iter_rows(), unit="row")
    return [[_value(cell, book.epoch) for cell in row] for row in rows]


def _mend_leap_day(rows: list[list[Any]], book: Any, name: str) -> None:
    """Durations of 59 and of 60 days come out as one date. From the other epoch, they stay apart."""

    def is_in_doubt(cell: Any) -> bool:
        return isinstance(cell, datetime.timedelta) and cell.days in (LEAP_DAY - 1, LEAP_DAY)

    if any(is_in_doubt(cell) for row in rows for cell in row):
        book.epoch = MAC_EPOCH
        for row, again in zip(rows, _rows(book, name), strict=True):
            row[:] = [new if is_in_doubt(new) else old for old, new in zip(row, again, strict=True)]


def _value(cell: Any, epoch: datetime.datetime) -> Any:
    """A cell's value. Under a format such as h:mm, openpyxl makes 41 hours a date, and 17 a time of day."""
    value = cell.value
    if isinstance(value, datetime.time | datetime.datetime):
        shown = _LITERAL.sub("", cell.number_format).lower()
        if (
            "y" not in shown
            and re.search("[hs]", shown)
            and (days := to_excel(value, epoch)) < SPREADSHEET_DAYS[0]
        ):
            return datetime.timedelta(milliseconds=round(days * SECONDS_A_DAY * 1000))
    return "" if value is None else value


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
