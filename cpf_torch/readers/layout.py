"""Where the names and the data lie in a grid of cells that was laid out for people."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np

from cpf_torch._utils.spelling import format_option
from cpf_torch.cells import DASHES, MISSING, label_key, listed, tidy
from cpf_torch.errors import InputError
from cpf_torch.readers.grids import Grid
from cpf_torch.tables.limits import check_columns

LOOKED_AT_ROWS, LOOKED_AT_COLUMNS = 80, 300
NUMBER = re.compile(r"[-+\N{MINUS SIGN}$€£¥(]*[\d.,'\u2019]*\d[.,]?(e[-+]?\d+)?[%$€£¥)]?")
SUMMARY = re.compile(r"(grand)?(totals?|sum|mean|average|median|sd|summe|gesamt):?")
COLUMN_TYPES = {"STRING", "NUMBER", "BOOLEAN"}  # in the third row of a cBioPortal table
Row = list[Any]


def _filled(row: Row) -> int:
    first, rest = row[:LOOKED_AT_COLUMNS], row[LOOKED_AT_COLUMNS:]
    return sum(tidy(cell) != "" for cell in first) + len(rest) - rest.count("")


def kind(cell: Any) -> str:
    """Whether a cell is a "gap", a "number" or a "word"."""
    key = label_key(cell)
    return "gap" if key in MISSING or key in DASHES else "number" if NUMBER.fullmatch(key) else "word"


def lay_out(rows: list[Row], header: int | None, wanted: Collection[str]) -> Grid:
    """Split rows into names and data. `header` is the row of names from 1; `wanted` names settle a doubt."""
    numbered = [(number, row) for number, row in enumerate(rows, 1) if any(map(tidy, row))]
    if len(numbered) < 2:
        raise InputError("it has no rows of data.")
    check_columns(max(len(row) for _, row in numbered))
    names, start, notices = find_names(numbered, header, wanted)
    notices += blank_notices([number for number, _ in numbered], start)
    grid = Grid(names, np.empty((0, 0), dtype=object), notices)
    fill(grid, _without_extras(numbered[start:], grid))
    return grid


def find_names(
    numbered: list[tuple[int, Row]], header: int | None, wanted: Collection[str]
) -> tuple[list[str], int, list[str]]:
    """The names, the place of the first row of data among these filled rows, and a notice of skipped rows."""
    top = [row for _, row in numbered[:LOOKED_AT_ROWS]]
    if header is None:
        chosen, start = _find_header(top, [number for number, _ in numbered], wanted)
        names = [tidy(cell) for cell in top[chosen]]
        above = top[chosen - 1] if chosen else []
        if _filled(above) > 1 and not _is_comment(above):  # a name may be merged across both rows
            names = [name or tidy(above[k]) if k < len(above) else name for k, name in enumerate(names)]
    elif header == 0:
        return [f"V{place + 1}" for place in range(max(len(row) for _, row in numbered))], 0, []
    else:
        chosen = next((place for place, (number, _) in enumerate(numbered[:-1]) if number == header), -1)
        if chosen < 0:
            raise InputError(f"row {header} ({format_option('header')}) is blank, or has no data below it.")
        names, start = [tidy(cell) for cell in numbered[chosen][1]], chosen + 1
        start += _header_rows([row for _, row in numbered[start : start + LOOKED_AT_ROWS]])
    skipped = [number for place, (number, _) in enumerate(numbered[:start]) if place != chosen]
    notice = (
        f"the names are in row {numbered[chosen][0]} ({format_option('header')}). "
        f"Skipped as headings: row {listed(skipped)}."
    )
    return names, start, [notice] if skipped else []


def blank_notices(numbers: list[int], start: int) -> list[str]:
    """A notice of the blank rows among the data, from the numbers of the filled rows."""
    blank = numbers[-1] - numbers[min(start, len(numbers)) - 1] - len(numbers[start:]) if start else 0
    return [f"{blank:,} blank rows were skipped."] if blank else []


def _is_comment(row: Row) -> bool:
    return tidy(row[0]).startswith("#")


def _comment_rows(top: list[Row], wanted: Collection[str]) -> int:
    """How many rows come before the names, if the last of them start with #. The names may start with # too."""

    def cells_of(row: Row) -> set[str]:
        return {tidy(cell).lstrip("#") for cell in row} - {""}

    types = (k for k, row in enumerate(top) if _is_comment(row) and set() < cells_of(row) <= COLUMN_TYPES)
    typed = next(types, None)
    count = next((k for k in range(typed or 0, len(top) - 1) if not _is_comment(top[k])), 0)
    if not count or typed is not None:
        return count
    has_wanted = set(wanted) & cells_of(top[count]) - cells_of(top[count - 1])
    return count if has_wanted or _header_rows(top[count:]) else 0


def _header_rows(rows: list[Row]) -> int:
    """How many of the first rows have words, and no number, in the columns that hold numbers below."""
    lower = [row[:LOOKED_AT_COLUMNS] for row in rows[min(len(rows) // 2, 20) :]]
    width = max(map(len, lower), default=0)
    tallies = [Counter(kind(row[k]) for row in lower if k < len(row)) for k in range(width)]
    numeric = {k for k, tally in enumerate(tallies) if tally["number"] > 3 * tally["word"]}
    for count, row in enumerate(rows[: len(rows) // 2]):
        kinds = Counter(kind(cell) for k, cell in enumerate(row) if k in numeric)
        recurs = any(
            kind(cell) == "word" and any(other[k : k + 1] == [cell] for other in lower)
            for k, cell in enumerate(row[:width])
        )
        if kinds["number"] or not kinds["word"] or (recurs and kinds["word"] < 2):
            return count
    return len(rows) // 2


def _find_header(top: list[Row], numbers: list[int], wanted: Collection[str]) -> tuple[int, int]:
    """The position of the row of names, and of the first row of data."""
    filled = [_filled(row) for row in top]
    usual = float(np.median(filled[len(filled) // 2 :]))
    comments = _comment_rows(top, wanted)
    first = next((k for k, count in enumerate(filled) if count >= usual / 2 and k >= comments), comments)
    while _is_comment(top[first]) and first + 2 < len(top) and _header_rows(top[first + 1 :]):
        first += 1  # a comment that happens to hold delimiters
    cells = [tidy(cell) for cell in top[first] if tidy(cell)]
    counts_up = all(map(str.isdecimal, cells)) and len(cells) > 2 and (np.diff([*map(int, cells)]) == 1).all()
    looks_like_data = all(
        kind(cell) != "word" or any(row[k : k + 1] == [cell] for row in top[first + 1 :])
        for k, cell in enumerate(top[first][:LOOKED_AT_COLUMNS])
    ) and any(kind(cell) == "number" for cell in cells)
    if looks_like_data and not counts_up and not set(wanted) & set(cells):
        raise InputError(
            f"row {numbers[first]} looks like data, not names. Give the row of names with "
            f"{format_option('header', 'ROW', and_flag=True)}, or 0 there to name the columns V1, V2 and so on."
        )
    start = first + 1 + _header_rows(top[first + 1 :])

    def merit(k: int) -> tuple[int, int]:
        names = {tidy(cell) for cell in top[k]} - {""}
        return len(names & set(wanted)), sum(name[0] not in "([" for name in names)

    ranked = sorted(range(first, start), key=merit, reverse=True)
    if len(ranked) > 1 and merit(ranked[0]) == merit(ranked[1]) and top[ranked[0]] != top[ranked[1]]:
        one, other = sorted(numbers[k] for k in ranked[:2])
        raise InputError(
            f"the names may be in row {one} or in row {other}. Say which with {format_option('header', 'ROW')}."
        )
    return ranked[0], start


def footer_rows(body: list[tuple[int, Row]], width: int) -> int:
    """How many of the last rows are notes or totals."""
    end = len(body)
    while end > 1:
        cells = [cell for cell in body[end - 1][1] if tidy(cell)]
        is_note = len(cells) == 1 and width > 2 and kind(cells[0]) == "word"
        if not (is_note or (SUMMARY.fullmatch(label_key(cells[0])) and _is_summary(body[:end]))):
            break
        end -= 1
    return len(body) - end


def extras_notices(numbers: list[int]) -> list[str]:
    return [f"skipped as notes, totals or repeats of the header: row {listed(numbers)}."] if numbers else []


def _without_extras(body: list[tuple[int, Row]], grid: Grid) -> list[tuple[int, Row]]:
    """The rows of data, less any repeat of the header and any notes or totals at the foot."""
    end = len(body) - footer_rows(body, len(grid.names))
    same_end = [(number, row) for number, row in body[:end] if [tidy(row[-1])] == grid.names[-1:]]
    repeats = {number for number, row in same_end if [*map(tidy, row)] == grid.names}
    grid.notices += extras_notices(sorted(repeats) + [number for number, _ in body[end:]])
    return [(number, row) for number, row in body[:end] if number not in repeats]


def _is_summary(body: list[tuple[int, Row]]) -> bool:
    """A label such as Total marks a summary only if no row of data has it too."""
    place, label = next((k, cell) for k, cell in enumerate(body[-1][1]) if tidy(cell))
    return not any(row[place : place + 1] == [label] for _, row in body[:-1])


def fill(grid: Grid, body: list[tuple[int, Row]]) -> None:
    if not body:
        raise InputError("it has no rows of data.")
    width = len(grid.names)
    if all(len(row) == width + 1 for _, row in body) and any(tidy(row[-1]) for _, row in body):
        labels = [tidy(row[0]) for _, row in body]
        if len(set(labels)) == len(labels):  # R writes no name over its row names
            grid.names, width = ["", *grid.names], width + 1
    grid.cells, short = np.full((len(body), width), "", dtype=object), []
    named = max((k + 1 for k, name in enumerate(grid.names) if name), default=0)
    for place, (number, row) in enumerate(body):
        if _filled(row[width:]):
            raise InputError(
                f"row {number} has {len(row)} cells, but there are {width} names. If a cell holds the "
                f"delimiter, put it in quotes. Otherwise check {format_option('delimiter')} and "
                f"{format_option('header')}."
            )
        if len(row) < named:
            short.append(number)
        grid.cells[place, : len(row)] = row[:width]
    if short:
        grid.warnings.append(
            f"row {listed(short)} has fewer cells than there are names. The last ones were taken as missing: "
            "check that the file is whole and that no cell has slipped into another column."
        )
    kept = [k for k, name in enumerate(grid.names) if name or any(map(tidy, grid.cells[:, k]))]
    if len(kept) < width:
        grid.names, grid.cells = [grid.names[k] for k in kept], grid.cells[:, kept]
