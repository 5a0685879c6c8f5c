"""GEO series matrices: a table of probes by samples, below lines that describe the study and the samples."""

import re
from collections import Counter

import pandas as pd

from cpf_torch.cells import tidy
from cpf_torch.errors import InputError
from cpf_torch.readers.text_files import split_line
from cpf_torch.tables.names import distinct_names

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"
_DESCRIBED = {"!Sample_title": "title", "!Sample_source_name": "source_name"}
_ACCESSION = "!Sample_geo_accession"


def split_series_matrix(text: str) -> tuple[str, str] | None:
    """The table, on its own line numbers, and the lines above it. None if this is no series matrix."""
    if not re.match(r'\s*"?!(series|sample)_', text, re.IGNORECASE) or (begin := text.find(_BEGIN)) < 0:
        return None
    line_end = re.compile(r"[\r\n]|\Z").search(text, begin)
    start, end = line_end.start() if line_end else begin, text.rfind(_END)
    if end < start:
        raise InputError(f"it is a GEO series matrix that stops before {_END}. Download it again")
    table = text[start:end].removesuffix('"')
    if len(table[: 2**22].strip().splitlines()) < 2:
        raise InputError(
            "it is a GEO series matrix with no values. Look among the series' supplementary files"
        )
    above = text[:begin]
    return "\n" * above.count("\n") + table, above


def sample_characteristics(above: str, delimiter: str, header: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """A row for each sample of the table's `header`, and notices.

    There is a column for each "name: value" among the characteristics, and for the titles and sources.
    """
    lines = [
        split_line(line, delimiter) for line in above.splitlines() if line.lstrip('"').startswith("!Sample_")
    ]
    accessions = next(([*map(tidy, cells)] for field, *cells in lines if field == _ACCESSION), [])
    # A table may have been sorted or cut below the lines that describe it.
    is_named = len(set(accessions)) == len(accessions) and bool(set(accessions) & set(header))
    width = len(accessions if is_named else header)
    columns: dict[tuple[str, str, int], list[str]] = {}
    seen = Counter[tuple[str, str, int]]()
    for field, *cells in lines:
        channel = field.rpartition("_")[2] if re.search(r"_ch[2-9]$", field) else ""
        described = _DESCRIBED.get(re.sub(r"_ch\d$", "", field))
        for sample, cell in enumerate(cells[:width]):
            name, colon, value = (described, ":", cell) if described else cell.partition(":")
            if described or (field.startswith("!Sample_characteristics") and colon):
                key = (channel, tidy(name))
                columns.setdefault((*key, seen[*key, sample]), [""] * width)[sample] = value
                seen[*key, sample] += 1
    keys = sorted(columns, key=lambda key: key[0])
    of_first = {name for channel, name, _ in keys if not channel}
    names, notices = distinct_names(
        [f"{name}_{channel}" if channel and name in of_first else name for channel, name, _ in keys]
    )
    frame = pd.DataFrame(
        dict(zip(names, map(columns.get, keys), strict=True)), index=range(width), dtype=object
    )
    if is_named:
        frame = frame.set_axis(accessions).reindex(header, fill_value="").reset_index(drop=True)
    return frame, notices


def sample_names(table: str, delimiter: str) -> list[str]:
    """The names in the first line of the table, after that of the probes."""
    line = re.search(r"[^\r\n]*\w[^\r\n]*", table)
    names = [*map(tidy, split_line(line[0] if line else "", delimiter))][1:]
    while names and not names[-1]:  # a spreadsheet pads its rows
        names.pop()
    return names
