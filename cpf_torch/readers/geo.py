"""GEO series matrices: a table of probes by samples, below lines that describe the study and the samples."""

import re

import pandas as pd

from cpf_torch.cells import tidy
from cpf_torch.errors import InputError
from cpf_torch.readers.text_files import split_line

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"
_DESCRIBED = {"!Sample_title": "title", "!Sample_source_name_ch1": "source_name"}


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


def sample_characteristics(above: str, delimiter: str, samples: int) -> pd.DataFrame:
    """A column for each "name: value" among the samples' characteristics, and for their titles and sources."""
    columns: dict[str, list[str]] = {}
    for line in above.splitlines():
        if not line.lstrip('"').startswith("!Sample_"):
            continue
        field, *cells = split_line(line, delimiter)
        for sample, cell in enumerate(cells[:samples]):
            name, colon, value = cell.partition(":")
            if field in _DESCRIBED:
                columns.setdefault(_DESCRIBED[field], [""] * samples)[sample] = cell
            elif field.startswith("!Sample_characteristics") and colon:
                columns.setdefault(tidy(name), [""] * samples)[sample] = value
    return pd.DataFrame(columns, index=range(samples), dtype=object)
