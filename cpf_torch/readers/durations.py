"""A time to an event, from two columns of times or from dates."""

import numpy as np
import pandas as pd

from cpf_torch._utils.spelling import option
from cpf_torch.cells import Cells, is_numeric, listed, parse_numbers, rows_phrase, tidy
from cpf_torch.cells.dates import ORDERS, are_compact_dates, holds_dates, named_as_date, read_date
from cpf_torch.errors import InputError, Remarks

MILLISECONDS_A_DAY = 86_400_000
LONGEST_LIFE = 125 * 365  # days
# Numbers between these are dates spelled as 120702 or 02072012. Others count days, years or seconds.
SPELLED_AS_DIGITS = (1e5, 1e8)
WHOLE_MONTHS = (190_001, 210_012)  # 201207 has no day


def first_filled(first: pd.Series, second: pd.Series) -> tuple[pd.Series, Remarks]:
    """Each row's value from `first`, or else from `second`, under the name of the first."""
    cells = [Cells(column) for column in (first, second)]
    in_first, in_second = (each.by_row(each.filled, False) for each in cells)
    n_first, n_second = in_first.sum(), (in_second & ~in_first).sum()
    said = f"The time is {first.name!r} in {n_first:,} rows, and {second.name!r} in {n_second:,}."
    remarks = Remarks([said])
    if not (is_numeric(first.dtype) and is_numeric(second.dtype)):
        return first.astype(object).where(in_first, second.astype(object)), remarks
    both, later = int((in_first & in_second).sum()), int((second > first).sum())
    if 2 * later > both:
        remarks.warnings.append(
            f"In {later:,} rows {second.name!r} is later than {first.name!r}, which was used. If {second.name!r} "
            f"is the time of the event, name it first in {option('time')}."
        )
    return first.astype(np.float64).where(in_first, second.astype(np.float64)), remarks


def since_origin(
    time: pd.Series, origin: pd.Series, entry: pd.Series | None, order: str | None
) -> tuple[pd.Series, pd.Series | None, Remarks]:
    """The time, and any entry that is a date too, counted from the origin: in days, if they are dates.

    Raises:
        InputError: If a cell is no date, or the order of day and month cannot be told.
    """
    if order not in (None, *ORDERS):
        raise InputError(f"{option('date_order')} must be one of {', '.join(ORDERS)}, not {order!r}.")
    spelled = [_spelled_dates(time), _spelled_dates(origin)]
    if spelled[0] is None and spelled[1] is None:
        start = parse_numbers(origin, f"Column {origin.name!r}")
        if entry is not None and (named_as_date(entry.name) or not (entry < origin).any()):
            entry = _as_duration(parse_numbers(entry, f"Column {entry.name!r}") - start, entry)
        remarks = Remarks([f"The time is {time.name!r} less {origin.name!r}, in the unit of those numbers."])
        end = parse_numbers(time, f"Column {time.name!r}")
        return _as_duration(end - start, time), entry, remarks
    if spelled[0] is None or spelled[1] is None:
        dated, plain = (time, origin) if spelled[1] is None else (origin, time)
        raise InputError(
            f"{option('origin')}: {dated.name!r} holds dates, but {plain.name!r} holds plain numbers. Give both "
            f"as dates. If the time is a duration already, leave out {option('origin')}."
        )
    spelled.append(None if entry is None else _spelled_dates(entry))
    end, start, *entered = _days([column for column in spelled if column is not None], order)
    remarks = Remarks([f"The time is the number of days from {origin.name!r} to {time.name!r}."])
    if (endless := end - start > LONGEST_LIFE).any():
        remarks.warnings.append(
            f"More than 125 years lie between {origin.name!r} and {time.name!r} in {rows_phrase(endless)}. "
            f"If a date such as 9999-12-31 means that there is none, name it in {option('missing')}."
        )
    if entry is not None and entered:
        entry = _as_duration(entered[0] - start, entry)
    return _as_duration(end - start, time), entry, remarks


def _as_duration(days: np.ndarray, like: pd.Series) -> pd.Series:
    """As a timedelta, which is read back in days and is never mistaken for a date."""
    milliseconds = np.round(days * MILLISECONDS_A_DAY).astype("timedelta64[ms]")
    return pd.Series(milliseconds, index=like.index, name=like.name)


def _spelled_dates(column: pd.Series) -> pd.Series | None:
    """The column, with dates that are written as numbers made plain. None if it holds other numbers."""
    cells = Cells(column)
    if column.dtype.kind == "M" or holds_dates(cells) or not cells.looks_numeric():
        return column
    values = cells.by_row(cells.reading("."))
    low, high = np.nanmin(values), np.nanmax(values)
    if are_compact_dates(values) or (WHOLE_MONTHS[0] <= low and high <= WHOLE_MONTHS[1]):
        return column
    if not SPELLED_AS_DIGITS[0] <= high < SPELLED_AS_DIGITS[1]:
        return column if cells.words().any() else None
    width = 6 if high < 1e6 else 8
    digits = column.astype(object).map(lambda cell: tidy(cell).zfill(width), na_action="ignore")
    return digits.map(lambda text: f"{text[:2]}/{text[2:4]}/{text[4:]}", na_action="ignore")


def _days(columns: list[pd.Series], order: str | None) -> list[np.ndarray]:
    """Each column as days since 1970. The first two are the end and the start."""
    cells = [Cells(column) for column in columns]
    readings = [_readings(each, column.name, order) for each, column in zip(cells, columns, strict=True)]
    shared = [way for way in ORDERS if all(way in each for each in readings)]
    if "ymd" in shared and len(shared) > 1:  # 02/07/12 may be in 2002, unless many rows then end too soon
        backwards = {way: (readings[0][way] < readings[1][way]).sum() for way in shared}
        if backwards["ymd"] > min(backwards.values()):
            shared.remove("ymd")
    days = []
    for column, by_order in zip(columns, readings, strict=True):
        ways = shared or list(by_order)
        first = by_order[ways[0]]
        for way in ways[1:]:
            if (differs := np.abs(by_order[way] - first) > 0).any():
                row = int(differs.argmax())
                raise InputError(
                    f"Column {column.name!r} has {tidy(column.iloc[row])!r} in row {row + 1}, and no date shows the "
                    f"order of day, month and year. Give {option('date_order', ways[0])} or "
                    f"{option('date_order', way)}."
                )
        days.append(first)
    return days


def _readings(cells: Cells, name: object, order: str | None) -> dict[str, np.ndarray]:
    """The days of each row, under each order of day, month and year that makes every cell a date."""
    orders = [order] if order else ORDERS
    days = {way: np.array([read_date(text, way) for text in cells.texts], dtype=np.float64) for way in orders}
    faults = {way: cells.filled & np.isnan(values) for way, values in days.items()}
    if valid := [way for way in orders if not faults[way].any()]:
        return {way: cells.by_row(days[way]) for way in valid}
    best = min(orders, key=lambda way: cells.counts[faults[way]].sum())
    rows = cells.by_row(faults[best], False)
    is_ordered = any((faults[best] != other).any() for other in faults.values()) or order
    raise InputError(
        f"Column {name!r} should hold whole dates{f' in the order {best}' if is_ordered else ''}, but has "
        f"{listed([cells.texts[cells.codes[rows.argmax()]]])}. That is so in {rows_phrase(rows)}. "
        f"Correct them, or name them in {option('missing')}."
    )
