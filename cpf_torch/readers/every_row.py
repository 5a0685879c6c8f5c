"""The layout of a file of rows to predict, in which a row with gaps is still a row, and keeps its number."""

import re

import numpy as np

from cpf_torch.cells import label_key, tidy
from cpf_torch.cells.measurements import Form, split_alone
from cpf_torch.errors import InputError
from cpf_torch.readers.grids import Grid
from cpf_torch.readers.layout import (
    LOOKED_AT_ROWS,
    SUMMARY,
    Row,
    extras_notices,
    fill,
    find_names,
    footer_rows,
)
from cpf_torch.readers.options import FileFormat, Intent
from cpf_torch.tables.limits import check_columns

MOST_WORDS = 3  # of an identifier or a level. A lone cell at the foot with more is a note
_ROW_NAME = re.compile(r'^"[^"\r\n]*",', re.MULTILINE)


def is_one_column(text: str, intent: Intent) -> bool:
    """Whether the first line is just a wanted name, so that a comma below it is no delimiter.

    R's row names, which have no name above them, are in quotes.
    """
    first = re.search(r"[^\r\n]+", text)
    return bool(first and tidy(first[0]).strip('"') in intent.wanted and not _ROW_NAME.search(text))


def ends_in_empty_cells(text: str, delimiter: str) -> bool:
    last = text[-(1 << 20) :].rstrip("\r\n").rpartition("\n")[2]
    return not last.strip(f'{delimiter}" ')


def lay_out_every_row(rows: list[Row], form: FileFormat, intent: Intent, *, is_text: bool) -> Grid:
    """As `lay_out`, but an empty row stays. At the foot, it does only if a text file spells out its cells."""
    numbered = [(number, row) for number, row in enumerate(rows, 1) if any(map(tidy, row))]
    if len(numbered) < 2:
        raise InputError("it has no rows of data.")
    check_columns(max(len(row) for _, row in numbered))
    names, start, notices = find_names(_with_plain_values(numbered, form, intent), form.header, intent.wanted)
    body = numbered[start:]
    foot = body[len(body) - footer_rows(body, len(names)) :]
    above = {_shape(row) for _, row in body[: len(body) - len(foot)][-LOOKED_AT_ROWS:]}
    notes = [number for number, row in foot if _is_note(row) and _shape(row) not in above]
    repeats = [number for number, row in body if tidy(row[0]) == names[0] and [*map(tidy, row)] == names]
    skipped = {*notes, *repeats}
    last = max((number for number, _ in body if number not in skipped), default=0)
    if is_text and not notes:
        last = max(number for number, row in enumerate(rows, 1) if number == last or len(row) > 1)
    first = numbered[start - 1][0] + 1 if start else numbered[0][0]
    kept = [(number, rows[number - 1]) for number in range(first, last + 1) if number not in skipped]
    grid = Grid(names, np.empty((0, 0), dtype=object), notices + extras_notices(sorted(skipped)))
    fill(grid, [(number, row if any(map(tidy, row)) else [""] * len(names)) for number, row in kept])
    return grid


def _shape(row: Row) -> str:
    """The pattern of the first filled cell. An identifier such as #12, or the initials SD, has that of those above."""
    return re.sub(r"\d+", "0", re.sub(r"[A-Z]", "A", next(filter(None, map(tidy, row)))))


def _is_note(row: Row) -> bool:
    text = next(filter(None, map(tidy, row)))
    is_prose = len(text.split()) > MOST_WORDS or ": " in text or text.startswith(("#", "*", "```"))
    return is_prose or bool(SUMMARY.fullmatch(label_key(text)))


def _with_plain_values(
    numbered: list[tuple[int, Row]], form: FileFormat, intent: Intent
) -> list[tuple[int, Row]]:
    """With a number for each BLQ, 5 mg or missing word near the top, which would pass for a second heading."""
    top = numbered[:LOOKED_AT_ROWS]
    named = next((k for k, (_, row) in enumerate(top) if {*map(tidy, row)} & {*intent.numbers}), len(top))
    if named == len(top):
        return numbered
    places = {place for place, cell in enumerate(top[named][1]) if tidy(cell) in intent.numbers}
    missing = set(map(label_key, form.missing))

    def plain(cell: object) -> object:
        is_value = label_key(cell) in missing or (
            tidy(cell) and split_alone(tidy(cell)).form is not Form.WORD
        )
        return "0" if is_value else cell

    below = [
        (number, [plain(cell) if place in places else cell for place, cell in enumerate(row)])
        for number, row in top[named + 1 :]
    ]
    return [*top[: named + 1], *below, *numbered[len(top) :]]
