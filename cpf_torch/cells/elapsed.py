"""Durations that are written like a clock's time, such as 41:31, as days."""

import datetime
import re

import numpy as np

from cpf_torch.cells.column import Cells
from cpf_torch.cells.text import narrow

SECONDS_A_DAY = 86_400
DURATION_UNIT = "days"
FEW_TIMES = 10  # so few, such as 08:00 and 20:00, may as well be labels
# Python, pandas and SPSS put whole days in front: "1 day, 17:31:12", "1 days 17:31:12" and "1 17:31:12".
ELAPSED = re.compile(
    r"(?:(?P<days>-?\d+)(?: days?,?)? \+?)?(?P<minus>-)?"
    r"(?P<first>\d{1,6}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?(?:[.,](?P<fraction>\d+))?"
)


class Elapsed:
    """The distinct values of a column that are written as durations."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        with_colon = ((place, narrow(text)) for place, text in enumerate(cells.texts) if ":" in narrow(text))
        matches = ((place, ELAPSED.fullmatch(text)) for place, text in with_colon if cells.filled[place])
        self.matches = {place: match for place, match in matches if match}

    def fill_the_column(self) -> bool:
        """Whether most cells are durations, and neither a few labels nor titres such as 1:40."""
        if 2 * self.cells.counts[list(self.matches)].sum() <= self.cells.counts.sum():
            return False
        if any(isinstance(self.cells.raw[place], datetime.timedelta) for place in self.matches):
            return True
        are_titres = all(re.fullmatch(r"1:\d+", match[0]) for match in self.matches.values())
        return len(self.matches) > FEW_TIMES and not are_titres

    def clash(self) -> list[str]:
        """Two values that leave it open whether 59:10 counts hours or minutes, or else none.

        Excel writes 8:38 beside 41:31:00, so seconds that are all zero leave no doubt.
        """
        matches = self.matches.values()
        short = [match[0] for match in matches if not (match["third"] or match["fraction"])]
        finer = [match[0] for match in matches if match["fraction"] or int(match["third"] or 0)]
        return [short[0], finer[0]] if short and finer else []

    def days(self) -> np.ndarray:
        """Each distinct value in days, or NaN if it is no duration. A bare 0 is one in any unit."""
        days = np.where(self.cells.reading(".") == 0, 0.0, np.nan)
        for place, match in self.matches.items():
            days[place] = _seconds(match) / SECONDS_A_DAY
        return days


def _seconds(match: re.Match[str]) -> float:
    fields = [int(match[name] or 0) for name in ("first", "second", "third")]
    if match["fraction"] and not match["third"]:  # a stopwatch's minutes and seconds
        fields = [0, *fields[:2]]
    seconds = 3600 * fields[0] + 60 * fields[1] + fields[2] + float(f"0.{match['fraction'] or 0}")
    return SECONDS_A_DAY * int(match["days"] or 0) + (-seconds if match["minus"] else seconds)


def elapsed_notice(name: str) -> str:
    return f"{name} holds durations, which are read in days: 36:00 is 36 hours, or 1.5."
