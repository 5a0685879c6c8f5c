"""SPSS, Stata and SAS files, with their value labels and the missing values that they declare."""

import io
import struct
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpf_torch._utils.foreign import stata_label_sets
from cpf_torch._utils.spelling import option, phrase
from cpf_torch.cells import is_numeric, listed, tidy
from cpf_torch.cells.measurements import is_non_answer
from cpf_torch.errors import InputError, require
from cpf_torch.readers.declared_missing import DeclaredMissing
from cpf_torch.readers.options import Intent
from cpf_torch.readers.table import FileTable
from cpf_torch.tables.names import Name, matching

PROGRAMS = {"sav": "SPSS", "dta": "Stata", "sas7bdat": "SAS", "xpt": "SAS transport"}
LEAST_UNLABELLED = 3  # so many values without a label, as 2 to 4 between "never" and "always", make a scale
Labels = dict[Name, dict[Any, str]]


def read_statistical(
    data: bytes, kind: str, path: Path, encoding: str | None, missing: DeclaredMissing, intent: Intent
) -> FileTable:
    """A file of one of the `PROGRAMS`. A column with labels for most of its values holds those labels."""
    frame, labels = _stata(data) if kind == "dta" else _through_readstat(data, kind, path, encoding)
    table = FileTable(missing.blank(frame))  # before labels replace the codes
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
            spelled = {code: tidy(named.get(code, code)) or tidy(code) for code in sorted(codes)}
            table.value_labels[name] = {tidy(code): label for code, label in spelled.items()}
            in_code_order = pd.CategoricalDtype(list(dict.fromkeys(spelled.values())))
            table.frame[name] = column.astype(object).map(spelled).astype(in_code_order)
    if table.value_labels:
        way_back = phrase("", f" ({option('continuous', 'COL')} keeps the numbers)")
        table.notices.append(f"value labels replace the codes in {listed(table.value_labels)}{way_back}.")
    if scales:
        table.notices.append(f"read as numbers, without their value labels: {listed(scales)}.")
    return table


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


def _stata(data: bytes) -> tuple[pd.DataFrame, Labels]:
    try:
        with warnings.catch_warnings(), pd.read_stata(io.BytesIO(data), iterator=True) as reader:
            warnings.simplefilter("ignore", UnicodeWarning)
            frame, label_sets = reader.read(convert_categoricals=False), reader.value_labels()
            set_names = stata_label_sets(reader)
    except (ValueError, struct.error, KeyError, IndexError, StopIteration) as error:
        raise InputError(f"it is a damaged Stata file ({error})") from None
    pairs = zip(frame.columns, set_names, strict=True)
    labels = {name: label_sets[own] for name, own in pairs if own in label_sets}
    # By way of text, so that Stata's default float of 0.1 becomes 0.1 and not 0.10000000149.
    for name in frame.columns[frame.dtypes == np.float32]:
        frame[name] = frame[name].to_numpy().astype(str).astype(np.float64)
    return frame, labels


def _through_readstat(
    data: bytes, kind: str, path: Path, encoding: str | None
) -> tuple[pd.DataFrame, Labels]:
    require("pyreadstat", "stats", f"it is in {PROGRAMS[kind]} format, which")
    import pyreadstat

    read = getattr(pyreadstat, "read_xport" if kind == "xpt" else f"read_{kind}")
    try:
        with tempfile.TemporaryDirectory() as folder:  # the file may have been gzipped, or a pipe
            (copy := Path(folder, f"table.{kind}")).write_bytes(data)
            frame, about = read(str(copy), encoding=encoding)
        labels = dict(about.variable_value_labels)
        # SAS keeps value labels in a catalog of their own.
        places = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
        catalogs = [place for place in places if place.exists()]
        if kind != "sav" and catalogs:
            label_sets = pyreadstat.read_sas7bcat(str(catalogs[0]), encoding=encoding)[1].value_labels
            set_names = about.variable_to_label
            labels = {name: label_sets[own] for name, own in set_names.items() if own in label_sets}
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
        raise InputError(
            f"it is a damaged {PROGRAMS[kind]} file, or not in its stated encoding ({error})"
        ) from None
    return frame, labels
