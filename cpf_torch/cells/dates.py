"""Dates in their usual spellings, as days since 1970."""

import datetime
import re

import numpy as np

from cpf_torch.cells.column import Cells
from cpf_torch.cells.text import name_words, narrow

ORDERS = ("dmy", "mdy", "ymd")
SPREADSHEET_DAYS = (10_000, 60_000)  # a spreadsheet's count of days, from 1927 to 2064

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY, _YEAR = r"[0-3]?\d", r"(1[89]|20)\d\d"
_DATE = re.compile(
    rf"\W*({_YEAR}[-/.][01]?\d[-/.]{_DAY}|{_DAY}[-/.]{_DAY}[-/.]{_YEAR}|{_DAY}/{_DAY}/\d\d"
    rf"|[0-3]\d[-.][0-3]\d[-.]\d\d|{_DAY}(st|nd|rd|th|\.)?[- /]?{_MONTH}[- /,]*({_YEAR}|\d\d)"
    rf"|{_MONTH} {_DAY}(st|nd|rd|th)?,? {_YEAR}|{_MONTH}[- ]{_YEAR}|{_YEAR}-[01]\d|\d\d?:\d\d:\d\d(?= )"
    rf"|{_YEAR}[- /]{_MONTH}[- /]{_DAY}|{_YEAR}年\d\d?月\d\d?日|[a-z]{{3,9}}, (\d\d? )?{_MONTH} .*{_YEAR})"
    r"(t\d.*|[ ,:'\"].*)?",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(?:t|,? |:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt|(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?$"
)
_FILLER = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\bof\b|[年月日]")
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EPOCH = datetime.date(1970, 1, 1)


def holds_dates(cells: Cells) -> bool:
    """Whether most cells are dates, in any common spelling."""
    dates = np.array([bool(_DATE.fullmatch(text)) for text in cells.texts], dtype=bool)
    return cells.counts[dates].sum() > cells.counts.sum() / 2


def named_as_date(name: object) -> bool:
    """Whether the name is one such as last_date, or CDISC's ADT. Not days_to_date."""
    words = set(name_words(name))
    is_duration = words & {"days", "months", "years", "weeks", "since", "age", "time", "duration"}
    is_cdisc = re.fullmatch(r"[A-Z]{1,6}DT[CM]?", str(name))
    return bool((words & {"date", "dt", "datum", "fecha", "dod"} or is_cdisc) and not is_duration)


def are_compact_dates(values: np.ndarray) -> bool:
    """Whether all of the numbers are dates written as 20120702."""
    filled = values[~np.isnan(values)]
    if not len(filled) or filled.min() < 18e6 or filled.max() > 22e6 or (filled != filled.round()).any():
        return False
    month, day = filled // 100 % 100, filled % 100
    # Registries write 00 or 99 for a part that is not known, so a few need not be valid.
    return ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).mean() > 0.8


def end_in_years(values: np.ndarray) -> bool:
    """Whether numbers of some variety are all dates written as 02072012, with the day or the month first."""
    distinct = np.unique(values[np.isfinite(values)])
    fields = np.stack([distinct // 1e6, distinct // 1e4 % 100])
    are_days = (fields.min(axis=0) >= 1) & (fields.min(axis=0) <= 12) & (fields.max(axis=0) <= 31)
    return len(distinct) > 2 and bool((are_days & (distinct % 1e4 >= 1900) & (distinct % 1e4 < 2100)).all())


def read_date(text: str, order: str) -> float:
    """Days since 1970, or NaN. `order` applies only where the spelling leaves it open."""
    text, fraction = narrow(text).casefold().strip("'\" "), 0.0
    if clock := _CLOCK.search(text):
        text, fraction = text[: clock.start()], _day_fraction(clock)
    fields = re.findall(r"\d+|[^\W\d_]+", _FILLER.sub(" ", text))
    if len(fields) == 1 and len(fields[0]) == 8:
        fields = [fields[0][:4], fields[0][4:6], fields[0][6:]]
    if len(fields) != 3:
        return np.nan
    if len(fields[0]) == 4 and fields[0].isdecimal():
        order = "ymd"
    elif fields[0].isalpha() or fields[1].isalpha():
        order = "mdy" if fields[0].isalpha() else "dmy"
    year, month, day = (fields[order.index(part)] for part in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return np.nan
    try:
        month_number = _MONTH_NAMES.index(month[:3]) + 1 if month.isalpha() else int(month)
        now = datetime.date.today().year  # a year of two digits is the latest that is not in the future
        full_year = int(year) if len(year) == 4 else now - (now - int(year)) % 100
        return (datetime.date(full_year, month_number, int(day)) - _EPOCH).days + fraction
    except (ValueError, OverflowError):
        return np.nan


def _day_fraction(clock: re.Match[str]) -> float:
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "pm")
    zone = 60 * int(clock["zone_hours"] or 0) + int(clock["zone_minutes"] or 0)
    minutes = 60 * hour + int(clock["minute"]) + float(clock["second"] or 0) / 60
    return (minutes - (-zone if clock["sign"] == "-" else zone)) / (24 * 60)
