"""Everything that was tested, with its evidence, in the order in which it is shown."""

import math
from collections import defaultdict
from dataclasses import dataclass

from cpf_torch._utils.text import printable, shorten, width
from cpf_torch.results.findings import Findings
from cpf_torch.statistics.filter import ROUNDING
from cpf_torch.tables.names import Name

SHARED_BY_GROUP = (
    *("W", "selected", "lowest_fdr", "frequency", "e_value", "knockoff_correlation"),
    *("p_value", "significant", "rows_tested"),
)
RUNNERS_UP = 5


def label(members: list[Name], limit: int, *, bracketed: bool = False, title: str | None = None) -> str:
    """The name of a feature or a group, at most `limit` columns wide before any brackets around a group.

    A group that the user gave a `title` goes by that.
    """
    if title:
        return shorten(title, limit)
    name = ", ".join(map(printable, members))
    if len(members) == 1:
        return shorten(name, limit)
    if width(name) > limit:
        others = f" (+{len(members) - 1})"
        name = shorten(members[0], limit - len(others)) + others
    return f"({name})" if bracketed else name


@dataclass(frozen=True)
class Candidate:
    """What one W or one p-value tests: a feature, or a group of them."""

    members: list[Name]
    W: float
    selected: bool
    lowest_fdr: float
    frequency: float
    e_value: float
    knockoff_correlation: float
    marginal_distance: float  # the largest among its members
    p_value: float = math.nan
    significant: bool = False
    rows_tested: float = math.nan
    title: str | None = None  # the user's name for the group

    @property
    def found(self) -> bool:
        """Whether it is selected or significant."""
        return self.selected or self.significant

    @property
    def name(self) -> str:
        members = ", ".join(map(printable, self.members))
        return f"{printable(self.title)} ({members})" if self.title else members

    def label(self, limit: int) -> str:
        """A name at most `limit` columns wide."""
        return label(self.members, limit, title=self.title)

    @property
    def lowest_target(self) -> str:
        """Rounded up, so that the figure shown does select it."""
        if math.isnan(self.lowest_fdr):
            return "none"
        return f"{max(1, math.ceil(1000 * self.lowest_fdr / ROUNDING)) / 1000:.3f}"


def candidates(findings: Findings) -> list[Candidate]:
    """Everything that was tested: the significant first, then the selected, and the strongest first in each."""
    by_group = defaultdict(list)
    for feature, row in zip(findings.features, findings.table.to_dict("records"), strict=True):
        if feature.group is not None:
            by_group[feature.group].append(row)
    tested = [
        Candidate(
            members=[row["feature"] for row in rows],
            title=findings.group_names[group],
            marginal_distance=max(row["marginal_distance"] for row in rows),
            **{column: rows[0].get(column, math.nan) for column in SHARED_BY_GROUP},
        )
        for group, rows in by_group.items()
    ]

    def rank(candidate: Candidate) -> tuple[bool, bool, float]:
        if candidate.significant or findings.method != "knockoffs":
            weakness = math.inf if math.isnan(candidate.p_value) else candidate.p_value
        else:
            weakness = -candidate.W
        return not candidate.significant, not candidate.found, weakness

    return sorted(tested, key=rank)


def runners_up(ranked: list[Candidate]) -> list[Candidate]:
    """The best of those that are neither selected nor significant."""
    promising = (each for each in ranked if each.W > 0 or each.lowest_fdr < 1)
    return [candidate for candidate in promising if not candidate.found][:RUNNERS_UP]
