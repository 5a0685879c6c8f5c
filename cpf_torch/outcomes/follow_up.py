"""Checks that a time and an event mean what a survival analysis takes them to mean."""

import numpy as np
import pandas as pd

from cpf_torch._utils.spelling import option, phrase
from cpf_torch.cells import Cells, is_numeric, read_numbers, tidy
from cpf_torch.cells.column import missing_advice
from cpf_torch.cells.dates import are_compact_dates, end_in_years, holds_dates, named_as_date
from cpf_torch.cells.flags import LEAST_BLANK_SHARE, flag_mark, flag_notice, is_marked
from cpf_torch.cells.missing_codes import code_warnings, suspect_codes
from cpf_torch.errors import InputError, Remarks
from cpf_torch.outcomes.events import coding_warnings

TEN_YEARS = 3650  # days. Counts of days from a program's epoch all lie beyond it
# Durations start near zero, so times that all lie within one of these are likely to be dates.
CALENDARS = {
    "years": (1900, 2100),
    "a spreadsheet's days": (29_221, 60_000),  # from 1980. As a duration, that is 80 years
    "years and months": (190_001, 210_012),
    "seconds since 1970": (3e8, 4e9),
}
LEAST_LOST = 3  # fewer censored rows than this may all lack a time by chance


def read_durations(column: pd.Series, name: str, *, calendar: bool = False) -> np.ndarray:
    """Times to an event or to censoring, as float64 with NaN where missing.

    With `calendar`, rows have entry times, so a count of days from any epoch is a valid time.

    Raises:
        InputError: If the column holds dates, words or negative times.
    """
    is_text = not is_numeric(column.dtype) and column.dtype.kind != "m"
    if is_text and (column.dtype.kind == "M" or _holds_written_dates(Cells(column))):
        raise InputError(f"{name} holds dates, but a duration is needed. {_origin_advice()}")
    values = read_numbers(column, name)[0]
    filled = values[~np.isnan(values)]
    is_day_count = not calendar and named_as_date(column.name) and len(filled) and filled.min() > TEN_YEARS
    if column.dtype.kind != "m" and (are_compact_dates(values) or end_in_years(values) or is_day_count):
        raise InputError(
            f"{name} holds dates written as numbers, such as {tidy(filled[0])}, but a duration is needed. "
            + _origin_advice()
        )
    _refuse_negative(values, name, column.name)
    return values


def _holds_written_dates(cells: Cells) -> bool:
    return holds_dates(cells) and not cells.looks_numeric()


def _origin_advice() -> str:
    return phrase(
        "Subtract each row's starting date: pd.to_datetime(end) - pd.to_datetime(start).",
        f"Name the column of starting dates with {option('origin', 'COL')}.",
    )


def _refuse_negative(values: np.ndarray, name: str, label: object) -> None:
    negative = values < 0
    if not negative.any():
        return
    row, count = int(negative.argmax()), int(negative.sum())
    condition = f"{label}>=0"
    way_out = phrase(
        "keep the rows with time >= 0, or set these times to NaN",
        f"give --where {condition!r}",
        f'give "data.where=[{condition!r}]"',
    )
    codes = [tidy(code) for code in suspect_codes(values) if code < 0]
    raise InputError(
        f"{name} is negative in row {row + 1}: {values[row]:g}. In all, {count:,} of {len(values):,} rows "
        f"{'has' if count == 1 else 'have'} a negative time. Correct them, or to leave them out, {way_out}."
        + (f" If {codes[0]} is a missing code, {missing_advice(*codes)}." if codes else "")
    )


def follow_up_remarks(
    time: pd.Series,
    event: pd.Series,
    durations: np.ndarray,
    codes: np.ndarray,
    *,
    censored: object = None,
    competing: bool = False,
    calendar: bool = False,
) -> Remarks:
    """What to tell the user about a time and an event. `codes` are 0 if censored and NaN if missing.

    Raises:
        InputError: If the rows that have no time are all of the censored ones.
    """
    if len(durations) != len(codes):  # the outcome reports this itself
        return Remarks()
    name = "The time" if time.name is None else f"The time {time.name!r}"
    remarks = Remarks(read_numbers(time, name)[1], coding_warnings(event, codes, censored, competing))
    if (mark := flag_mark(event)) is not None:
        is_blank = ~is_marked(event)
        if np.isnan(durations[is_blank]).all() and is_blank.mean() < LEAST_BLANK_SHARE:
            codes = np.where(is_blank, np.nan, codes)  # a few rows that have no outcome at all
        else:
            title = "The event" if event.name is None else f"The event {event.name!r}"
            meaning = "an event" if codes[is_blank].any() else "censored"
            remarks.notices.append(flag_notice(title, event, mark, meaning))
    remarks.warnings += _lost_follow_up(name, np.isnan(durations), codes)
    remarks.warnings += code_warnings(name, durations)
    filled = durations[~np.isnan(durations)]
    if len(filled) and not calendar and time.dtype.kind != "m":
        remarks.warnings += [
            f"{name} runs only from {filled.min():.10g} to {filled.max():.10g}, as dates would in {unit}, but "
            f"was used as a duration. Does it hold dates? {_origin_advice()}"
            for unit, (low, high) in CALENDARS.items()
            if low <= filled.min() and filled.max() <= high
        ]
    return remarks


def _lost_follow_up(name: str, has_no_time: np.ndarray, codes: np.ndarray) -> list[str]:
    """Registries often keep the day of death and the last day of follow-up in two columns."""
    is_censored, is_event = codes == 0, codes > 0
    advice = "If their time is in another column, " + phrase(
        "fill it in from there: time.fillna(other).",
        "give both, as --time A B: each row takes the first that is filled.",
        "give both, as data.time=[A,B]: each row takes the first that is filled.",
    )
    for kind, rows, others in (("censored rows", is_censored, is_event), ("events", is_event, is_censored)):
        lost, total = int(has_no_time[rows].sum()), int(rows.sum())
        if not lost or has_no_time[others].all():
            continue
        if lost == total and (lost >= LEAST_LOST or 10 * lost >= len(codes)):
            raise InputError(
                f"{name} is empty for all {total:,} {kind}, and dropping them would bias the analysis. {advice}"
            )
        if lost == total or (lost >= LEAST_LOST and lost / total > has_no_time[others].mean() + 0.25):
            return [
                f"{name} is empty for {lost:,} of the {total:,} {kind}, far more often than for the other "
                f"rows. They were dropped, which biases the analysis. {advice}"
            ]
    return []
