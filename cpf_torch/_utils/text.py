"""Users' text made safe to show, and numbers made easy to read."""

import math
import re
import unicodedata

# Control codes, line separators, marks that reorder text, and what UTF-8 or XML cannot hold.
UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
SMALLEST_P = 1e-300  # near the end of float64, below which digits are lost


def printable(text: object) -> str:
    """`text` on one line, with whatever would steer a terminal spelt as a backslash escape."""
    return UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def spreadsheet_cell(text: object) -> str:
    """A quoted CSV field that a spreadsheet will not run as a formula."""
    cell = printable(text)
    if unicodedata.normalize("NFKC", cell).lstrip().startswith(("=", "+", "-", "@")):
        cell = "'" + cell
    return '"' + cell.replace('"', '""') + '"'


def width(text: str) -> int:
    """How many terminal columns `text` fills."""
    spacing = (letter for letter in text if unicodedata.category(letter) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in spacing)


def shorten(text: object, limit: int) -> str:
    """`text`, printable and at most `limit` columns wide. The middle goes, as names differ at the ends."""
    whole = printable(text)
    if width(whole) <= limit:
        return whole
    head, tail = whole[:limit], whole[-limit:]
    while width(tail) > (limit - 3) // 2:
        tail = tail[1:]
    while width(head) > limit - 3 - width(tail):
        head = head[:-1]
    return f"{head}...{tail}"


def number(value: float | None, digits: int = 3) -> str:
    """`value` to some significant digits, with no exponent at everyday sizes; a dash when there is none."""
    if value is None or not math.isfinite(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value + 0.0:.{digits}g}"


def p_value(value: float) -> str:
    """Two significant digits. A p-value that underflowed to 0 is shown as a bound."""
    if math.isnan(value):
        return "-"
    if value < SMALLEST_P:
        return f"<{SMALLEST_P:g}"
    return f"{value:#.2g}" if value >= 0.001 else f"{value:.1e}".replace("e-0", "e-")


def decimals(value: float | None, places: int = 2) -> str:
    return "-" if value is None or not math.isfinite(value) else f"{value:z.{places}f}"


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def in_words(items: list, limit: int = 8) -> str:
    """A list in words, cut after `limit` items."""
    words = [printable(item) for item in items[:limit]]
    if len(items) > limit:
        words.append(f"{len(items) - limit:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def aligned(words: dict[str, list[str]], numbers: dict[str, list[str]]) -> list[str]:
    """The lines of an indented table, from its columns by title. Words align left, and numbers right.

    A cell may have several lines.
    """
    columns, split = (
        [],
        {title: [cell.split("\n") for cell in cells] for title, cells in (words | numbers).items()},
    )
    heights = [max(map(len, row)) for row in zip(*split.values(), strict=True)]
    for title, by_row in split.items():
        cells = [
            line
            for own, height in zip(by_row, heights, strict=True)
            for line in own + [""] * (height - len(own))
        ]
        widest = max(map(width, [title, *cells]))
        padded = [(cell, " " * (widest - width(cell))) for cell in [title, *cells]]
        columns.append([cell + gap if title in words else gap + cell for cell, gap in padded])
    return ["  " + "  ".join(row).rstrip() for row in zip(*columns, strict=True)]
