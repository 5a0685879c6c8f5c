"""What was selected and what that promises, in the words that the terminal and the page share."""

import math
from collections import defaultdict
from dataclasses import dataclass

from cpf_torch.filter import ROUNDING
from cpf_torch.findings import Findings, Name
from cpf_torch.report.text import counted, number, percent, printable, shorten, width

SIGN_NOTE = "W compares a feature with its knockoff. Its sign is not the direction of the effect."
SHARED_BY_GROUP = ("W", "selected", "lowest_fdr", "frequency", "e_value", "knockoff_correlation")
RUNNERS_UP = 5
LISTED_IN_TERMINAL = 30


@dataclass(frozen=True)
class Candidate:
    """What one W tests: a feature, or a group of them."""

    members: list[Name]
    W: float
    selected: bool
    lowest_fdr: float
    frequency: float
    e_value: float
    knockoff_correlation: float
    marginal_distance: float  # the largest among its members

    @property
    def name(self) -> str:
        return ", ".join(map(printable, self.members))

    def label(self, limit: int) -> str:
        """A name at most `limit` columns wide."""
        if len(self.members) == 1 or width(self.name) <= limit:
            return shorten(self.name, limit)
        others = f" (+{len(self.members) - 1})"
        return shorten(self.members[0], limit - len(others)) + others

    @property
    def lowest_target(self) -> str:
        """Rounded up, so that the figure shown does select it."""
        if math.isnan(self.lowest_fdr):
            return "none"
        return f"{math.ceil(1000 * self.lowest_fdr / ROUNDING) / 1000:.3f}"


def candidates(findings: Findings) -> list[Candidate]:
    """Everything that was tested: the selected first, then by decreasing W."""
    by_group = defaultdict(list)
    for feature, row in zip(findings.features, findings.table.to_dict("records"), strict=True):
        if feature.group is not None:
            by_group[feature.group].append(row)
    tested = [
        Candidate(
            members=[row["feature"] for row in rows],
            marginal_distance=max(row["marginal_distance"] for row in rows),
            **{column: rows[0].get(column, math.nan) for column in SHARED_BY_GROUP},
        )
        for rows in by_group.values()
    ]
    return sorted(tested, key=lambda candidate: (not candidate.selected, -candidate.W))


def runners_up(ranked: list[Candidate]) -> list[Candidate]:
    """The best of those that were not selected."""
    return [candidate for candidate in ranked if not candidate.selected and candidate.W > 0][:RUNNERS_UP]


def unit(findings: Findings) -> str:
    """What the error rate counts."""
    tested = sum(feature.group is not None for feature in findings.features)
    return "group" if tested > len(findings.groups) else "feature"


def error_rate(findings: Findings) -> str:
    rate = "false discovery rate" if findings.offset else "modified false discovery rate"
    return f"{rate} of {percent(findings.fdr)}" + (" by group" if unit(findings) == "group" else "")


def procedure(findings: Findings) -> str:
    if len(findings.draws) > 1:
        return f"e-BH over {len(findings.draws)} knockoff draws"
    return "knockoff+" if findings.offset else "knockoff, offset 0"


def headline(findings: Findings) -> str:
    found, tested = len(findings.selected_groups), counted(len(findings.groups), unit(findings))
    opening = f"Selected {found:,} of {tested}" if found else f"Nothing was selected from {tested}"
    return f"{opening} at a {error_rate(findings)}"


def promise(findings: Findings) -> str:
    """What the target means for a selection."""
    target, noun = percent(findings.fdr), unit(findings)
    if findings.offset:
        meaning = (
            f"On average at most {target} of the selected {noun}s are false, if the knockoffs are valid."
        )
    else:
        meaning = (
            f"Offset 0 controls only the modified FDR, the mean of "
            f"false / (selected + {1 / findings.fdr:.3g}). The FDR itself can be well above {target}."
        )
    if noun == "group":
        meaning += " A selected group says that at least one of its members matters, not which."
    return meaning


def why_nothing(findings: Findings) -> str:
    """Why the selection is empty."""
    noun, W = unit(findings), [sum(draws) for draws in zip(*findings.draws, strict=True)]
    needed = math.ceil(1 / findings.fdr / ROUNDING) if findings.offset or len(findings.draws) > 1 else 0
    positive = sum(value > 0 for value in W)
    if len(W) < needed:
        cause = f"With only {counted(len(W), noun)} to test, no data could give a selection at this target."
    elif not positive:
        cause = f"No {noun} did better than its knockoff."
    elif positive < needed:
        cause = (
            f"Only {counted(positive, noun)} did better than {'its' if positive == 1 else 'their'} knockoff"
        )
        cause += "." if positive == 1 else "s."
    elif len(findings.draws) > 1:
        cause = f"Too few {noun}s stood clear of the knockoffs in the draws, each judged at half the target."
    else:
        cause = f"At every threshold, too few {noun}s stood clear of the knockoffs."
    rule = "Knockoff+" if len(findings.draws) == 1 else "The e-BH procedure"
    floor = (
        f"{rule} needs at least {needed:,} discoveries (1/{findings.fdr:g}) to make any. " if needed else ""
    )
    return f"{floor}{cause} This is not evidence that no {noun} matters."


def cautions(findings: Findings) -> list[str]:
    """The warnings of the run, and one more if the target was changed afterwards."""
    first = findings.settings.get("refiltered_from")
    if not first:
        return findings.warnings
    changed = (
        f"This result was filtered again after a run at fdr {first['fdr']:g}, offset {first['offset']}. "
        "The guarantee does not cover a target that was chosen by looking at the results."
    )
    return [*findings.warnings, changed]


def _aligned(findings: Findings, shown: list[Candidate]) -> list[str]:
    columns = {
        unit(findings): [candidate.label(48) for candidate in shown],
        "W": [number(candidate.W) for candidate in shown],
        "lowest FDR" if findings.offset else "lowest modified FDR": [c.lowest_target for c in shown],
    }
    if len(findings.draws) > 1:
        columns["frequency"] = [f"{candidate.frequency:.0%}" for candidate in shown]
    lines = [""] * (len(shown) + 1)
    for place, (title, cells) in enumerate(columns.items()):
        widest = max(map(width, [title, *cells]))
        for row, cell in enumerate([title, *cells]):
            gap = " " * (widest - width(cell))
            lines[row] += f"  {gap}{cell}" if place else f"  {cell}{gap}"
    return lines


def summary(findings: Findings, *, warnings: bool = True) -> str:
    """The short answer for a terminal."""
    ranked = candidates(findings)
    chosen = [candidate for candidate in ranked if candidate.selected]
    lines = [f"{headline(findings)} ({procedure(findings)})."]
    if chosen:
        lines += ["", *_aligned(findings, chosen[:LISTED_IN_TERMINAL])]
        if len(chosen) > LISTED_IN_TERMINAL:
            lines.append(f"  and {len(chosen) - LISTED_IN_TERMINAL:,} more, in the table of features")
        lines += ["", promise(findings), SIGN_NOTE]
    else:
        lines.append(why_nothing(findings))
        if nearest := runners_up(ranked):
            lines += ["", f"The top {unit(findings)}s, with the lowest target that would select each:"]
            lines += [*_aligned(findings, nearest), "", SIGN_NOTE]
    if "power" in findings.simulation:
        scores = findings.simulation.get("methods") or {"this selection": findings.simulation}
        figures = (f"{name} {number(s['power'], 2)} / {number(s['fdp'], 2)}" for name, s in scores.items())
        lines.append(printable(f"Power / false discovery proportion: {', '.join(figures)}."))
    lines += [f"Warning: {printable(warning)}" for warning in cautions(findings) if warnings]
    return "\n".join(lines)
