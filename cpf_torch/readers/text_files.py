"""The cells of a delimited text file, whatever its encoding and delimiter."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

from cpf_torch._utils.progress import progress_bar
from cpf_torch._utils.spelling import format_option
from cpf_torch.errors import InputError

# The longer marks come first, since UTF-32's starts with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
DELIMITERS = ("\t", ";", "|", ",")  # a comma is the likeliest to occur by chance, so it loses a tie
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
SNIFFED_ROWS = 60
SNIFFED_LETTERS, LEAST_SNIFFED_ROWS = 1 << 20, 8
NOT_TEXT = "it is not text, nor in a binary format that is known. Save it as CSV, TSV, xlsx or Parquet."


class UndecodableError(InputError):
    """Some bytes are not text in the encoding that was tried."""

    def __init__(self, message: str, encoding: str = "utf-8") -> None:
        super().__init__(message)
        self.encoding = encoding


def decode(data: bytes, encoding: str | None, likely: str | None = None) -> tuple[str, list[str]]:
    """The text of a file, and a notice if its encoding had to be assumed. `likely` is tried after UTF-8."""
    marked = next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if not marked and max(even, odd) > len(data[:2000]) / 4:
        marked = "utf-16-be" if even > odd else "utf-16-le"
    is_wide = (marked or encoding or "").lower().startswith(("utf-16", "utf-32", "utf_16", "utf_32", "utf16"))
    if not is_wide and b"\0" in data[: 2**16].rstrip(b"\x1a\0"):
        raise InputError(NOT_TEXT)
    chosen, notices = marked or encoding or "utf-8", []
    try:
        text = data.decode(chosen)
    except LookupError:
        raise InputError(
            f"there is no encoding {encoding!r} ({format_option('encoding')}). Try utf-8 or cp1252."
        ) from None
    except UnicodeDecodeError as error:
        if likely and not (marked or encoding):
            return decode(data, likely)
        if marked and not data.startswith(tuple(BYTE_ORDER_MARKS)):  # the zeros were not UTF-16's
            raise InputError(NOT_TEXT) from None
        line = data.count(b"\n", 0, error.start) + 1
        name_it = format_option("encoding", and_flag=True)
        advice = f"Name its encoding, such as cp1250, cp1251, shift_jis or gbk, with {name_it}."
        # Western text has accents here and there. Other scripts come in runs, and so does damaged UTF-8.
        runs = re.findall(rb"[\x80-\xff]+", data)
        is_mostly_utf8 = 2 * len(data.decode(errors="ignore").encode()) > 2 * len(data) - sum(map(len, runs))
        is_other_script = 2 * sum(len(run) for run in runs if len(run) > 2) > sum(map(len, runs))
        if marked or encoding or is_mostly_utf8 or is_other_script:
            raise UndecodableError(f"line {line} is not {chosen} text. {advice}", chosen) from None
        try:
            text = data.decode("cp1252")
        except UnicodeDecodeError:
            raise UndecodableError(f"line {line} is neither UTF-8 nor Windows-1252 text. {advice}") from None
        doubt = f"If names look wrong, give {format_option('encoding')}."
        notices = [f"it is not UTF-8, and was read as Windows-1252. {doubt}"]
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(NOT_TEXT)
    return text, notices


def find_delimiter(text: str, delimiter: str | None) -> tuple[str, str]:
    """The text without any hint of its delimiter, and the delimiter that was given, hinted or detected."""
    if declared := re.match(r'"?sep=(.)"?[ \t,;]*(?=[\r\n])', text):  # Excel's hint
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = DELIMITER_NAMES.get(delimiter, delimiter) if delimiter else _sniff(text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"{format_option('delimiter')} must be one character, or tab, not {delimiter!r}.")
    return text, delimiter


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line."""
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"a row cannot be read ({error}). Is a quote left open?") from None


def split_cells(text: str, delimiter: str) -> list[list[str]]:
    """The rows of cells, blank ones included."""
    rows: list[list[str]] = []
    reader = _reader(text, delimiter)
    try:
        for row in progress_bar("Reading", text.count("\n"), over=reader, unit="row"):
            rows.append(row)
    except csv.Error as error:
        raise InputError(f"row {len(rows) + 1} cannot be read ({error}). Is a quote left open?") from None
    if reader.line_num > len(rows):
        _check_quotes(rows, delimiter)
    return rows


def _reader(text: str, delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _check_quotes(rows: list[list[str]], delimiter: str) -> None:
    """A stray quote swallows the rows up to the next one."""
    width = Counter(map(len, rows[:SNIFFED_ROWS])).most_common(1)[0][0]
    for number, row in enumerate(rows, 1):
        if any("\n" in cell and cell.count(delimiter) >= max(2, width - 1) for cell in row):
            raise InputError(f'in row {number} a quote (") is left open, and takes in the rows after it.')


def _sniff(text: str) -> str:
    """The delimiter that cuts the most rows into one number of cells."""
    line_ends = [line.end() for line in islice(re.finditer(r"[^\r\n]+", text), LEAST_SNIFFED_ROWS)]
    start = text[: min(2**24, max([SNIFFED_LETTERS, *line_ends]))]

    def agreement(delimiter: str) -> int:
        try:
            rows = list(islice(filter(None, _reader(start, delimiter)), SNIFFED_ROWS))
        except csv.Error:
            return 0
        return max((count for width, count in Counter(map(len, rows)).items() if width > 1), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if 2 * scores[best] >= agreement(" ") else " "
