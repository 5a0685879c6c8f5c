"""What the user must be told where gaps make an answer weak, or unsafe."""

from collections.abc import Iterable, Sequence

from cpf_torch._utils.text import percent
from cpf_torch.cells import listed
from cpf_torch.significance.gaps import MOST_MISSING, Gaps, RowsUsed
from cpf_torch.tables.features import Column
from cpf_torch.tables.names import Name

WAY_OUT = "If a gap there means 'none' or 'does not apply', fill it with a level or a number of its own."


def gap_warnings(
    gaps: Gaps, unfound: dict[int, RowsUsed], groups: Sequence[Sequence[Name]], columns: list[Column]
) -> list[str]:
    """`unfound` has the rows of each group that was tested and is not significant."""

    def named(places: Iterable[int]) -> str:
        return listed([columns[place].name for place in sorted(places)])

    warnings = []
    if sparse := gaps.too_sparse():
        warnings.append(
            f"These columns bear on the outcome, but are missing in over {percent(MOST_MISSING)} of the rows: "
            f"{named(sparse)}. A feature that correlates with one may be selected as its stand-in, so the error "
            f"rates may be above their targets. {WAY_OUT} Otherwise check the list on the rows that have a value."
        )
    if weakened := {group: rows for group, rows in unfound.items() if 2 * rows.used < rows.known}:
        features = [name for group in weakened for name in groups[group]]
        lenders = {column for rows in weakened.values() for column in rows.lenders}
        advice = "" if sparse else f" {WAY_OUT}"  # it is given once
        warnings.append(
            f"The p-values of {listed(features)} rest on under half of their rows, and may miss real effects. In "
            f"the other rows they could stand in for a missing value of {named(lenders)}.{advice}"
        )
    return warnings
