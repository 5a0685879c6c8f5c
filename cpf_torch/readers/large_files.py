"""The quick way through a large text file that is regular and mostly numbers.

No cell becomes a Python object unless it is a word. Lines are joined into one Arrow column, a few hundred
thousand cells at a time, so that wide and tall files cost the same. Anything irregular is left to `layout.lay_out`.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from cpf_torch._utils.progress import progress_bar
from cpf_torch.cells import MISSING, Cells, tidy
from cpf_torch.readers import layout
from cpf_torch.readers.grids import EXACT_INTEGERS, NumberGrid, refuse_too_wide
from cpf_torch.readers.options import FileFormat, Intent
from cpf_torch.readers.text_files import split_line
from cpf_torch.tables.limits import check_columns

CHUNK_CELLS = 1 << 18
HEAD_CELLS = 1 << 18  # that are split up front, to find the names and the decimal mark
LEAST_HEAD_ROWS = 12  # enough to find the names in a very wide file
SAMPLED_CELLS = 30  # of each feature, to see that it varies
PROOF_OF_COMMAS = 20  # distinct values such as 1,25. Fewer might be lists of answers
SEPARATOR = "\x1f"  # ASCII's unit separator, which stands between cells once quotes are resolved
_MISSING = sorted({spell(word) for word in MISSING for spell in (str.lower, str.upper, str.title)} | {"NaN"})
_NUMBER = {mark: rf"^[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?$" for mark in ".,"}
Line = tuple[int, str]  # its number in the file, and its text


class _Irregular(Exception):
    """The file needs the careful reader."""


def read_quickly(text: str, delimiter: str, form: FileFormat, intent: Intent) -> NumberGrid | None:
    """What `lay_out` would give for this text, or None if the file is not regular.

    Raises:
        InputError: If the names cannot be found, or the table is past a limit.
    """
    try:
        return _read(text, delimiter, form, intent)
    except _Irregular:
        return None


def _read(text: str, delimiter: str, form: FileFormat, intent: Intent) -> NumberGrid:
    lines = _lines(text, delimiter)
    widest = max(line.count(delimiter) + 1 for _, line in lines[:LEAST_HEAD_ROWS])
    if delimiter != " ":  # spaces may pad the cells
        check_columns(widest)
    head_rows = min(2 * layout.LOOKED_AT_ROWS, max(LEAST_HEAD_ROWS, HEAD_CELLS // widest))
    head_rows += form.header or 0
    head = [(number, split_line(line, delimiter)) for number, line in lines[:head_rows]]
    if len(head) < 2 or (form.header == 0 and len({len(row) for _, row in head}) > 1):
        raise _Irregular
    names, start, notices = layout.find_names(head, form.header, intent.wanted)
    body, sample = [line for _, line in lines[start:]], [row for _, row in head[start:]]
    if not sample:
        raise _Irregular
    notices += layout.blank_notices([number for number, _ in lines], start)
    footer = _footer(lines[start:], delimiter, len(names))
    del body[len(body) - len(footer) :], sample[len(body) :]
    notices += layout.extras_notices(footer)
    _refuse_too_wide(names, sample, body, delimiter, form.transpose, intent)

    is_shifted = len(sample[0]) == len(names) + 1
    has_row_names = is_shifted and any(tidy(row[-1]) for row in sample)  # R writes no name over them
    names = ["", *names] if has_row_names else [*names, ""] if is_shifted else names
    if any(line in body for _, line in lines[:start]):  # the names again
        raise _Irregular
    decimal = form.decimal or _decimal_mark(sample)
    verbatim = [place for place, name in enumerate(names) if intent.is_verbatim and intent.is_verbatim(name)]
    grid = _parse(names, body, delimiter, decimal, _text_columns(sample) + verbatim)
    grid.notices = notices
    if has_row_names and len(set(grid.column(0))) < len(body):
        raise _Irregular
    if decimal is None:
        has_commas = any(re.search(r"\d,\d", word) for word in set(grid.words))
        if has_commas or ((delimiter == ";" or intent.likely.decimal) and any("." in line for line in body)):
            raise _Irregular
    return _without_empty_columns(grid, is_shifted and not has_row_names)


def _lines(text: str, delimiter: str) -> list[Line]:
    """The lines that are not blank."""
    ending = "\n" if "\n" in text else "\r"
    lines, is_filled = [], re.compile(rf'[^{re.escape(delimiter)} \t"]').search
    for number, line in enumerate(text.split(ending), 1):
        line = line.removesuffix("\r")
        if "\r" in line or SEPARATOR in line or ('"' in line and line.count('"') % 2):
            raise _Irregular
        if is_filled(line):
            lines.append((number, line))
    if not lines:
        raise _Irregular
    return lines


def _footer(body: list[Line], delimiter: str, width: int) -> list[int]:
    """The numbers of the lines of notes and totals at the foot."""
    tail = [(number, split_line(line, delimiter)) for number, line in body[-LEAST_HEAD_ROWS:]]
    count = layout.footer_rows(tail, width)
    footer = tail[len(tail) - count :]
    labels = [next(filter(tidy, row)) for _, row in footer]
    # The footer may go on further up, or "Total" may be a label that rows of data have too.
    if count == len(tail) - 1 or any(label in line for label in labels for _, line in body[:-count]):
        raise _Irregular
    return [number for number, _ in footer]


def _refuse_too_wide(
    names: list[str],
    sample: list[list[str]],
    body: list[str],
    delimiter: str,
    transpose: bool,
    intent: Intent,
) -> None:
    """Constant columns do not count towards the limit, so look at a few cells of each."""
    count = len(body) if transpose else len(names)
    if intent.most_features is None or count <= intent.most_features:
        return
    features: Iterator[tuple[str, list[str]]]
    if transpose:
        rows = (line.split(delimiter, SAMPLED_CELLS)[:SAMPLED_CELLS] for line in body)
        features = ((tidy(row[0].strip('"')), row[len(row) // 2 :]) for row in rows)  # past any annotations
    else:
        features = zip(names, map(list, zip(*sample[:SAMPLED_CELLS], strict=False)), strict=False)
    varying = [name for name, cells in features if len(set(cells).difference(_MISSING)) > 1]
    refuse_too_wide(varying, count, intent)


def _decimal_mark(sample: list[list[str]]) -> str | None:
    """The mark that the first rows prove, if any."""
    texts = [cell for row in sample for cell in row[: layout.LOOKED_AT_COLUMNS]]
    cells = Cells(pd.Series(texts, dtype=object))
    points = int((cells.words(",") & ~cells.words(".")).sum())
    commas = int((cells.words(".") & ~cells.words(",")).sum())
    if points > PROOF_OF_COMMAS * commas:
        return "."
    if commas > PROOF_OF_COMMAS * max(1, points):
        return ","
    if commas:
        raise _Irregular
    return None


def _text_columns(sample: list[list[str]]) -> list[int]:
    """The columns to keep as text throughout: the first, which may name the rows, and those of words."""
    places = []
    for place, cells in enumerate(zip(*(row[: layout.LOOKED_AT_COLUMNS] for row in sample), strict=False)):
        words = sum(layout.kind(cell) == "word" for cell in cells[:SAMPLED_CELLS])
        if place == 0 or 4 * words > len(cells[:SAMPLED_CELLS]):
            places.append(place)
    return places


def _separated(line: str, delimiter: str) -> str:
    """The line with its quotes resolved, and `SEPARATOR` between its cells."""
    if delimiter == " " and ("  " in line or line[0] == " "):
        cut = -1
    elif '"' in line:  # often only around the row's name
        cut = line.find(delimiter, line.rindex('"'))
    else:
        cut = 0
    start, rest = (line, "") if cut < 0 else (line[:cut], line[cut:])
    resolved = SEPARATOR.join(split_line(start, delimiter)) if start else ""
    return resolved + rest.replace(delimiter, SEPARATOR)


def _as_column(lines: list[str], delimiter: str, width: int) -> pyarrow.Array:
    """All of the cells of these lines as one Arrow array."""
    if delimiter == " " or not delimiter.isascii() or any('"' in line for line in lines):
        lines, delimiter = [_separated(line, delimiter) for line in lines], SEPARATOR
    encoded, mark = [line.encode(errors="replace") for line in lines], delimiter.encode()
    data = mark.join([*encoded, b""])
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord(mark))
    line_ends = np.cumsum([len(line) + 1 for line in encoded]) - 1
    if len(ends) != width * len(lines) or (ends[width - 1 :: width] != line_ends).any():
        raise _Irregular
    offsets = np.zeros(len(ends) + 1, dtype=np.int64)
    np.subtract(ends, np.arange(len(ends)), out=offsets[1:])  # once the delimiters are gone
    contents = data.translate(None, mark)
    cells = pyarrow.LargeStringArray.from_buffers(len(ends), *map(pyarrow.py_buffer, (offsets, contents)))
    return compute.ascii_trim_whitespace(cells) if b" " in contents else cells


def _values(cells: pyarrow.Array, skipped: np.ndarray) -> np.ndarray:
    """The cells as numbers, with NaN for the skipped ones. Arrow raises if any other is no number."""
    validity = pyarrow.py_buffer(np.packbits(~skipped, bitorder="little"))
    masked = pyarrow.Array.from_buffers(cells.type, len(cells), [validity, *cells.buffers()[1:]])
    return masked.cast(pyarrow.float64()).to_numpy(zero_copy_only=False)


class _NumberReader:
    """Reads chunks of cells. Each search, for gaps and for stray words, starts once a chunk has needed it."""

    def __init__(self, decimal: str | None) -> None:
        self.has_commas = decimal == ","
        self.number = _NUMBER[decimal or "."]
        self.finds_gaps = self.finds_words = self.has_commas

    def read(self, cells: pyarrow.Array, is_text: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells' values, and a mask of those that are words."""
        is_word, is_gap = is_text, np.zeros_like(is_text)
        if self.finds_gaps:
            is_gap = np.asarray(compute.is_in(cells, pyarrow.array(_MISSING, cells.type)))
        if self.finds_words:
            is_number = np.asarray(compute.match_substring_regex(cells, self.number))
            is_word = is_text | ~(is_number | is_gap)
        try:
            pointed = compute.replace_substring(cells, ",", ".") if self.has_commas else cells
            values = _values(pointed, is_word | is_gap)
        except pyarrow.ArrowInvalid:
            if self.finds_words:
                raise _Irregular from None
            self.finds_gaps, self.finds_words = True, self.finds_gaps
            return self.read(cells, is_text)
        return values, is_word | (np.abs(values) >= EXACT_INTEGERS)


def _parse(
    names: list[str], body: list[str], delimiter: str, decimal: str | None, text_columns: list[int]
) -> NumberGrid:
    width = len(names)
    numbers, step = np.empty((1 + len(body), width)), max(1, CHUNK_CELLS // width)
    numbers[0] = np.nan
    is_text = np.tile(np.isin(np.arange(width), text_columns), step)
    reader, places, words = _NumberReader(decimal), [], []
    with progress_bar("Reading", len(body), unit="row") as bar:
        for start in range(0, len(body), step):
            lines = body[start : start + step]
            cells = _as_column(lines, delimiter, width)
            values, is_word = reader.read(cells, is_text[: len(cells)])
            numbers[1 + start : 1 + start + len(lines)] = values.reshape(-1, width)
            found = np.flatnonzero(is_word)
            places.append(found + (1 + start) * width)
            words.append(cells.take(found).to_numpy(zero_copy_only=False))
            bar.update(len(lines))
    rows, columns = np.divmod(np.concatenate(places), width)
    return NumberGrid(names, numbers, rows, columns, np.concatenate(words), decimal)


def _without_empty_columns(grid: NumberGrid, has_extra_cell: bool) -> NumberGrid:
    """A delimiter at the end of each line makes a column with no name and no values."""
    empty = [k for k, name in enumerate(grid.names) if not name and not any(map(tidy, grid.column(k)))]
    width = len(grid.names) - len(empty)
    if empty != list(range(width, len(grid.names))) or (has_extra_cell and not empty):
        raise _Irregular
    kept = grid.word_columns < width
    words = grid.word_rows[kept], grid.word_columns[kept], grid.words[kept]
    return NumberGrid(grid.names[:width], grid.numbers[:, :width], *words, grid.decimal, grid.notices)
