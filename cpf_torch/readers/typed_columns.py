"""From a grid of cells to columns: numbers as float64, and anything else as tidy text."""

import re
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from cpf_torch._utils.progress import progress_bar
from cpf_torch._utils.spelling import format_option, option, phrase
from cpf_torch.cells import Cells, ambiguous_number, label_key, listed
from cpf_torch.cells.decimal_marks import COMMA_IN_NUMBER, NewMarks
from cpf_torch.cells.elapsed import DURATION_UNIT, Elapsed, elapsed_notice
from cpf_torch.cells.measurements import Measurements
from cpf_torch.cells.text import is_sas_zero
from cpf_torch.errors import InputError
from cpf_torch.readers.declared_missing import DeclaredMissing
from cpf_torch.readers.grids import Grid, NumberGrid
from cpf_torch.readers.layout import LOOKED_AT_COLUMNS
from cpf_torch.readers.options import FileFormat, Intent
from cpf_torch.readers.table import FileTable
from cpf_torch.tables.names import Name, distinct_names, matching

SAMPLED_ROWS = 200
LARGE_CELLS = 1 << 20  # a table with more keeps its numbers where they are
MOST_PIECES = 50  # pandas slows down on a frame of many more
# What cBioPortal, featureCounts, GCT and the GDC put between a gene's name and the samples.
_ANNOTATION = re.compile(
    r"(entrez|ensembl|ensg|ncbi|hugo|hgnc|gene|transcript|probe|feature)(gene)?(ids?|symbol|names?|(bio)?type|length)?"
    r"|symbol|name|description|biotype|chr|chrom|chromosome|start|end|strand|length|cytoband|locusid"
)


def typed_table(
    grid: Grid | NumberGrid, form: FileFormat, intent: Intent, delimiter: str | None
) -> FileTable:
    """The grid as a table, transposed if asked. One decimal mark serves the whole file."""
    skipped: list[Name] = []
    if form.transpose:
        grid.warnings += _misplaced_names(grid)
        skipped += grid.names[1 : 1 + _annotation_columns(grid, intent)]
        grid = grid.transposed(len(skipped))
    names, repeats = distinct_names([name or f"Unnamed: {place}" for place, name in enumerate(grid.names)])
    numbers, is_plain = grid.plain_numbers()
    verbatim = [place for place, name in enumerate(names) if intent.is_verbatim and intent.is_verbatim(name)]
    is_plain[verbatim] = False
    marks = NewMarks(partial(_number_columns, grid, names, intent), form.decimal, delimiter, form.missing)
    if intent.by_cell and not has_only_points(grid, form, intent):
        is_plain[[place for place, name in enumerate(names) if name in intent.by_cell]] = False
    places = np.flatnonzero(~is_plain).tolist()
    worded = {place: pd.Series(grid.column(place), dtype=object) for place in places}
    labels = set(matching(intent.labels, names))
    lenient = unused_columns(names, intent) | labels | set(matching(intent.numbers, names))

    decimal = form.decimal or (grid.decimal if isinstance(grid, NumberGrid) else None)
    decimal = "." if intent.by_cell else decimal  # their cells will be respelled, and no other number is used
    decimal = decimal or _decimal_mark(grid, names, worded, lenient, form, intent, delimiter)
    if decimal == "," and isinstance(grid, Grid):  # 1.234 was no decimal after all
        worded = {place: pd.Series(grid.column(place), dtype=object) for place in range(len(names))}
    missing, texts, units = DeclaredMissing(form.missing), {}, dict[Name, str]()
    if missing.words:
        numbers[:, list(worded)] = np.nan
        numbers[found := missing.in_numbers(numbers, decimal)] = np.nan
        missing.columns += [names[place] for place in np.flatnonzero(found.any(axis=0))]
    for place, column in progress_bar("Reading columns", over=worded.items(), unit="column"):
        is_row_name = intent.every_row and place in verbatim  # patient 99 is no missing code
        if fitted := intent.by_cell.get(str(name := names[place])):
            column = marks.with_points(column, fitted, f"column {name!r}")
        cells = Cells(column) if is_row_name else missing.cells(column.rename(name), decimal)
        keeps_text = name in labels or (cells.is_multi_select and form.decimal != ",")
        if fitted or place in verbatim or (keeps_text and any("," in text for text in cells.texts)):
            texts[place] = cells.by_row(np.array(cells.texts, dtype=object), None)
        elif cells.are_plain_numbers(decimal):
            numbers[:, place] = cells.by_row(cells.reading(decimal))
            units |= {name: symbol} if (symbol := cells.symbol()) else {}
        elif name not in labels and (days := _plain_durations(cells)) is not None:
            numbers[:, place], units[name] = days, DURATION_UNIT
            grid.notices.append(elapsed_notice(f"column {name!r}"))
        else:
            if name not in lenient:
                _refuse_mixed_marks(cells, name, decimal)
            texts[place] = cells.by_row(np.array(_texts(cells, decimal), dtype=object), None)
    notices = [*grid.notices, *repeats, *missing.notices()]
    if decimal == delimiter == "," and form.decimal is None:
        notices.append(
            f"commas within quoted numbers were read as decimal marks ({format_option('decimal')})."
        )
    if skipped:
        notices.append(f"skipped as notes on the features, and no samples: {listed(skipped)}.")
    numbers[is_sas_zero(numbers)] = 0
    frame = _assemble(names, numbers, texts)
    warnings = [*grid.warnings, *marks.warnings.values()]
    warnings += (
        []
        if intent.only_wanted
        else missing.warnings(frame.drop(columns=list(unused_columns(names, intent))))
    )
    return FileTable(
        frame, notices, warnings, skipped=skipped, found_missing=missing.found(), decimal=decimal, units=units
    )


def has_only_points(grid: Grid | NumberGrid, form: FileFormat, intent: Intent) -> bool:
    """Whether nothing suggests decimal commas in new rows, so that plain numbers need no second look."""
    if form.decimal:
        return form.decimal == "."
    if any(each.decimal == "," for each in intent.by_cell.values()):
        return False
    if isinstance(grid, NumberGrid) and grid.decimal == ",":
        return False
    words = grid.words if isinstance(grid, NumberGrid) else grid.cells.ravel()
    return not any(isinstance(word, str) and "," in word and COMMA_IN_NUMBER.search(word) for word in words)


def _number_columns(grid: Grid | NumberGrid, names: list[Name], intent: Intent) -> Iterator[Cells]:
    """The model's columns of numbers, and the start of the first others."""
    for place, name in enumerate(names):
        if fitted := intent.by_cell.get(str(name)):
            if not fitted.levels:
                yield Cells(pd.Series(grid.column(place), dtype=object))
        elif place < LOOKED_AT_COLUMNS and not (intent.is_verbatim and intent.is_verbatim(name)):
            cells = _first_cells(grid, place)
            if cells.looks_numeric() and not cells.is_multi_select:
                yield cells


def unused_columns(names: list[Name], intent: Intent) -> set[Name]:
    """The columns that the caller will not look at."""
    others = names if intent.only_wanted else matching(intent.unused, names)
    return set(others) - set(matching(intent.wanted, names)) if others else set()


def _first_cells(grid: Grid | NumberGrid, place: int, missing: Iterable[str] = ()) -> Cells:
    return Cells(pd.Series(grid.column(place)[:SAMPLED_ROWS], dtype=object), missing)


def _misplaced_names(grid: Grid | NumberGrid) -> list[str]:
    first, last = _first_cells(grid, 0), _first_cells(grid, len(grid.names) - 1)
    if not first.looks_numeric() or last.looks_numeric() or not last.words().any():
        return []
    return [
        f"the features were named by the first column, {grid.names[0]!r}, which holds numbers. If their names "
        f"are in the last column, {grid.names[-1]!r}, move it to the front."
    ]


def _annotation_columns(grid: Grid | NumberGrid, intent: Intent) -> int:
    """How many columns after the first describe the features, as a gene's length or its other name does."""

    def is_word(place: int) -> np.ndarray:
        cells = _first_cells(grid, place)
        return cells.by_row(cells.words() & cells.words(","), False)

    numeric_rows = ~is_word(len(grid.names) - 1)
    for count, name in enumerate(grid.names[1:-1]):
        is_known = _ANNOTATION.fullmatch(re.sub(r"[\W_]", "", label_key(name))) or name in intent.unused
        is_text = numeric_rows.mean() > 0.5 and is_word(count + 1)[numeric_rows].mean() > 0.5
        if not (is_known or is_text):
            return count
    return max(0, len(grid.names) - 2)


def _plain_durations(cells: Cells) -> np.ndarray | None:
    """Each row in days, if the column holds durations and nothing else."""
    elapsed = Elapsed(cells)
    if not elapsed.fill_the_column() or elapsed.clash():
        return None
    days = elapsed.days()
    return None if np.isnan(days[cells.filled]).any() else cells.by_row(days)


def _texts(cells: Cells, decimal: str) -> list[str]:
    """The distinct values. Those of a measurement get plain numbers, as the file's mark is not known later."""
    if decimal == "," or any("," in text for text in cells.texts):
        measured = Measurements(cells)
        if measured.are_numbers() and measured.bare.evidence() * (1 if decimal == "," else -1) >= 0:
            return measured.with_decimal_points(decimal)
    return cells.texts


def _refuse_mixed_marks(cells: Cells, name: Name, decimal: str) -> None:
    other = "." if decimal == "," else ","
    if not (cells.looks_numeric(decimal) and cells.looks_numeric(other)):
        return
    if len(odd := np.flatnonzero(cells.words(decimal) & ~cells.words(other))):
        raise InputError(
            f"column {name!r} has {cells.texts[odd[0]]!r}, but the file's decimal mark is {decimal!r}. "
            f"Correct it, or give {format_option('decimal')}"
            + phrase("", f". If its values are labels, give {option('categorical', name)}")
        )


def _decimal_mark(
    grid: Grid | NumberGrid,
    names: list[Name],
    worded: dict[int, pd.Series],
    lenient: set[Name],
    form: FileFormat,
    intent: Intent,
    delimiter: str | None,
) -> str:
    """The mark that most numbers need. Columns that were dropped or declared count only if the rest do not."""
    columns = {}
    for place, column in worded.items():
        cells = Cells(column, form.missing)
        if not any(re.search(r"\d[.,]\d", text) for text in cells.texts) or cells.is_multi_select:
            continue
        if cells.looks_numeric():
            columns[place] = cells
        elif (measured := Measurements(cells)).are_numbers():
            columns[place] = measured.bare
    has_commas = any("," in text for cells in columns.values() for text in cells.texts)
    if not (has_commas or delimiter == ";" or "," in (intent.likely.decimal, intent.fitted.decimal)):
        return "."
    for place in set(range(len(names))) - worded.keys():
        columns[place] = _first_cells(grid, place, form.missing)
    used = {place: cells for place, cells in sorted(columns.items()) if names[place] not in lenient}
    labels = set(matching(intent.labels, names))
    others = [cells for place, cells in columns.items() if place not in used and names[place] not in labels]
    for voters in (used.values(), others):
        if evidence := sum(cells.evidence() for cells in voters):
            is_overruled = voters is others and evidence > 0 and delimiter == ","
            return "," if evidence > 0 and not is_overruled else "."
    if intent.likely.decimal:
        return intent.likely.decimal
    # The fit's mark, unless the delimiter suggests the other one.
    if intent.fitted.decimal == "," and (has_commas or delimiter != ","):
        return ","
    if intent.fitted.decimal == "." and not (has_commas and delimiter == ";"):
        return "."
    numbers = set(matching(intent.numbers, names))
    for place, cells in sorted(columns.items()):
        # A file that is cut at commas has decimal points, unless something in it says otherwise.
        if delimiter != "," and (place in used or names[place] in numbers) and (unclear := cells.ambiguous()):
            raise InputError(ambiguous_number(f"column {names[place]!r}", unclear[0]))
    return "."


def _assemble(names: list[Name], numbers: np.ndarray, texts: dict[int, np.ndarray]) -> pd.DataFrame:
    if numbers.size < LARGE_CELLS or len(texts) > MOST_PIECES:
        return pd.DataFrame({name: texts.get(place, numbers[:, place]) for place, name in enumerate(names)})
    pieces, start = [], 0
    for place in [*sorted(texts), len(names)]:
        pieces.append(pd.DataFrame(numbers[:, start:place], columns=names[start:place], copy=False))
        if place in texts:
            pieces.append(pd.DataFrame({names[place]: texts[place]}))
        start = place + 1
    return pd.concat([piece for piece in pieces if piece.shape[1]], axis=1)
