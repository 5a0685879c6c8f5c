"""SPSS, Stata and SAS files, with their value labels and the missing values that they declare."""

import datetime
import io
import re
import struct
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpf_torch._utils.foreign import stata_label_sets
from cpf_torch._utils.spelling import format_option, option, phrase
from cpf_torch.cells import is_numeric, listed, tidy
from cpf_torch.cells.elapsed import DURATION_UNIT, SECONDS_A_DAY, elapsed_notice
from cpf_torch.cells.measurements import is_non_answer
from cpf_torch.errors import InputError, require
from cpf_torch.readers.declared_missing import DeclaredMissing
from cpf_torch.readers.options import Intent
from cpf_torch.readers.table import FileTable
from cpf_torch.readers.value_labels import kept_apart
from cpf_torch.tables.names import Name, matching

PROGRAMS = {"sav": "SPSS", "dta": "Stata", "sas7bdat": "SAS", "xpt": "SAS transport"}
LEAST_UNLABELLED = 3  # so many values without a label, as 2 to 4 between "never" and "always", make a scale
RECORD_BYTES = 80  # a transport file is made of these
_ROWS_HEADER, _MEMBER_HEADER = b"HEADER RECORD*******OBS", b"HEADER RECORD*******MEMB"
_DURATION = re.compile(r"([DM]?TIME|HHMM|MMSS|HOUR|(E|B|IS)8601TM)[\d.]*", re.IGNORECASE)  # stored in seconds
_STATA_14 = re.compile(rb"<stata_dta><header><release>1(1[89]|2)")
Labels = dict[Name, dict[Any, str]]


def read_statistical(
    data: bytes, kind: str, path: Path, encoding: str | None, missing: DeclaredMissing, intent: Intent
) -> FileTable:
    """A file of one of the `PROGRAMS`. A column with labels for most of its values holds those labels."""
    table, labels = _stata(data, encoding) if kind == "dta" else _through_readstat(data, kind, path, encoding)
    frame = table.frame = missing.blank(table.frame)  # before labels replace the codes
    as_numbers, scales = matching(intent.numbers, frame.columns), []
    for name, named in labels.items():
        column = table.frame[name]
        declared = [code for code, label in named.items() if missing.is_declared(label, column == code)]
        column = column.mask(column.isin(declared))
        codes = column.dropna().unique().tolist()
        unlabelled = [code for code in codes if code not in named]
        if len(unlabelled) == len(codes):
            table.frame[name] = column
        elif is_numeric(column.dtype) and (name in as_numbers or len(unlabelled) >= LEAST_UNLABELLED):
            table.frame[name] = _without_non_answers(column, named, table)
            scales.append(name)
        else:
            plain = {code: tidy(named.get(code, code)) or tidy(code) for code in [*named, *codes]}
            apart = kept_apart(plain)
            spelled = {code: apart[code] for code in sorted(codes)}
            if renamed := [label for code, label in spelled.items() if label != plain[code]]:
                table.notices.append(f"in {name!r}, codes that share a label stay apart: {listed(renamed)}.")
            table.value_labels[name] = {tidy(code): label for code, label in spelled.items()}
            in_code_order = pd.CategoricalDtype(list(dict.fromkeys(spelled.values())))
            table.frame[name] = column.astype(object).map(spelled).astype(in_code_order)
        if name not in table.value_labels:
            declared += [code for code, label in named.items() if is_non_answer(label)]
        _note_missing(table, name, [(code, code) for code in declared])
    if table.value_labels:
        way_back = phrase("", f" ({option('continuous', 'COL')} keeps the numbers)")
        table.notices.append(f"value labels replace the codes in {listed(table.value_labels)}{way_back}.")
    if scales:
        table.notices.append(f"read as numbers, without their value labels: {listed(scales)}.")
    return table


def _note_missing(table: FileTable, name: Name, runs: list[tuple[Any, Any]]) -> None:
    """Keep the runs of numbers for new rows. An open end gets the largest float, which JSON can hold."""
    for run in runs:
        if not isinstance(run[0], str):
            table.missing_codes.setdefault(name, []).append(np.nan_to_num(np.array(run, float)).tolist())


def _without_non_answers(column: pd.Series, named: dict[Any, str], table: FileTable) -> pd.Series:
    """Among numbers, a code labelled Refused is no value, whether or not the file declares that."""
    codes = [code for code, label in named.items() if is_non_answer(label) and (column == code).any()]
    if codes:
        shown = ", ".join(f"{tidy(code)} ({named[code]})" for code in codes)
        table.warnings.append(
            f"column {column.name!r} has {shown}, which the file does not declare as missing. "
            "Going by the label, it was read as missing."
        )
    return column.mask(column.isin(codes))


def _stata(data: bytes, encoding: str | None) -> tuple[FileTable, Labels]:
    try:
        with (
            warnings.catch_warnings(record=True) as said,
            pd.read_stata(io.BytesIO(data), iterator=True) as reader,
        ):
            warnings.simplefilter("always", UnicodeWarning)
            frame, label_sets = reader.read(convert_categoricals=False), reader.value_labels()
            set_names = stata_label_sets(reader)
        _restore_years(frame, data)
    except (ValueError, struct.error, KeyError, IndexError, StopIteration) as error:
        raise InputError(f"it is a damaged Stata file ({error})") from None
    pairs = zip(frame.columns, set_names, strict=True)
    labels = {name: label_sets[own] for name, own in pairs if own in label_sets}
    # By way of text, so that Stata's default float of 0.1 becomes 0.1 and not 0.10000000149.
    for name in frame.columns[frame.dtypes == np.float32]:
        frame[name] = frame[name].to_numpy().astype(str).astype(np.float64)
    # Files are UTF-8 from Stata 14 on. pandas takes any other text for Latin-1.
    is_utf8 = _STATA_14.match(data) and not any(each.category is UnicodeWarning for each in said)
    if encoding and not is_utf8:
        frame, labels = _recoded(frame, labels, encoding)
    return FileTable(frame), labels


def _restore_years(frame: pd.DataFrame, data: bytes) -> None:
    """pandas makes a date of a year in %ty, the one format in which the stored number is the date's year."""
    firsts = {name: frame[name].dropna().iloc[:1].tolist() for name in frame.select_dtypes(exclude="number")}
    dated = [name for name, first in firsts.items() if first and isinstance(first[0], datetime.date)]
    if not dated:
        return
    stored = pd.read_stata(io.BytesIO(data), columns=dated, convert_dates=False, convert_categoricals=False)
    for name in dated:
        if all(
            date.year == number
            for date, number in zip(frame[name].dropna(), stored[name].dropna(), strict=False)
        ):
            frame[name] = stored[name].astype(np.float64)


def _recoded(frame: pd.DataFrame, labels: Labels, encoding: str) -> tuple[pd.DataFrame, Labels]:
    def recode(cell: Any) -> Any:
        is_latin = isinstance(cell, str) and max(cell, default="") <= "\xff"
        return cell.encode("latin-1").decode(encoding) if is_latin else cell

    try:
        for name in frame.select_dtypes(exclude=["number", "datetime"]):
            frame[name] = frame[name].map(recode)
        labels = {
            recode(name): {code: recode(text) for code, text in named.items()}
            for name, named in labels.items()
        }
        return frame.rename(columns=recode), labels
    except (LookupError, UnicodeError) as error:
        raise InputError(f"its text is not {encoding} ({format_option('encoding')}): {error}") from None


def _through_readstat(data: bytes, kind: str, path: Path, encoding: str | None) -> tuple[FileTable, Labels]:
    require("pyreadstat", "stats", f"it is in {PROGRAMS[kind]} format, which")
    import pyreadstat

    read = getattr(pyreadstat, "read_xport" if kind == "xpt" else f"read_{kind}")
    failures = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError)
    notices = []
    try:
        with tempfile.TemporaryDirectory() as folder:  # the file may have been gzipped, or a pipe
            (copy := Path(folder, f"table.{kind}")).write_bytes(data)
            try:
                frame, about = read(str(copy), encoding=encoding)
            except failures:
                if encoding or kind != "xpt":  # the other formats state their encoding
                    raise
                encoding = "WINDOWS-1252"
                frame, about = read(str(copy), encoding=encoding)
                notices.append(
                    f"it is not UTF-8, and was read as Windows-1252 ({format_option('encoding')})."
                )
            # pyreadstat reports SPSS's missing codes only when it is told not to apply them.
            marked = (
                read(str(copy), encoding=encoding, metadataonly=True, user_missing=True)[1].missing_ranges
                if kind == "sav"
                else {}
            )
            formats = about.original_variable_types
            timed = [name for name in frame.columns if _DURATION.fullmatch(formats.get(name) or "")]
            # pyreadstat makes a time of day of some formats, and so loses the whole days.
            if wrapped := [name for name in timed if not is_numeric(frame[name].dtype)]:
                seconds = read(
                    str(copy), encoding=encoding, usecols=wrapped, disable_datetime_conversion=True
                )[0]
                frame[wrapped] = seconds[wrapped].astype(np.float64) / SECONDS_A_DAY
    except failures as error:
        raise InputError(
            f"it is a damaged {PROGRAMS[kind]} file, or not in its stated encoding ({error})"
        ) from None
    if kind == "xpt":
        _check_whole(data, sum(about.variable_storage_width.values()))
    for name in timed:
        title = f"column {name!r}"
        notices.append(elapsed_notice(title) if name in wrapped else f"{title} holds durations, in seconds.")
    table, labels = FileTable(frame, notices), dict(about.variable_value_labels)
    table.units = {name: DURATION_UNIT if name in wrapped else "seconds" for name in timed}
    for name, runs in marked.items():
        _note_missing(table, name, [(run["lo"], run["hi"]) for run in runs])
    # SAS keeps value labels in a catalog of their own.
    places = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
    for catalog in [place for place in places if place.exists() and kind != "sav"]:
        try:
            label_sets = pyreadstat.read_sas7bcat(str(catalog), encoding=encoding)[1].value_labels
        except (*failures, OSError) as error:
            table.warnings.append(
                f"the catalog {catalog.name} cannot be read ({error}), so its labels are not used."
            )
            continue
        by_name = {_format_name(own): named for own, named in label_sets.items()}
        names = {name: _format_name(own) for name, own in (formats | about.variable_to_label).items() if own}
        return table, {name: by_name[own] for name, own in names.items() if own in by_name}
    return table, labels


def _format_name(spelled: str) -> str:
    """A SAS format without its width: $A6. is $A. A name cannot end in a digit."""
    return spelled.upper().rstrip("0123456789.")


def _check_whole(data: bytes, row_bytes: int) -> None:
    """A transport file does not count its rows, but it ends in a whole row and blanks that fill a record."""
    start = data.find(_ROWS_HEADER) + RECORD_BYTES
    end = data.find(_MEMBER_HEADER, start)
    rows = data[start:] if end < 0 else data[start:end]
    rest = rows[len(rows) - len(rows) % max(1, row_bytes) :]
    is_padded = any(len(each) % RECORD_BYTES == 0 for each in (rows, rows.rstrip(b"\r\n\x1a")))
    if rest.strip(b" \0\r\n\x1a") or not is_padded:
        raise InputError("it is a SAS transport file that was cut short. Copy or download it again")
