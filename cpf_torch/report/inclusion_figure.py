"""The inclusion probabilities, in column order."""

import numpy as np

from cpf_torch._utils.text import shorten
from cpf_torch.report.chart import Axis, Chart, Series
from cpf_torch.report.figures import GREY, PALETTE
from cpf_torch.results.findings import Findings
from cpf_torch.results.inclusion import Inclusion

MOST_POINTS = 1000  # outside the sets. Of each run of neighbouring columns, the likeliest is drawn
LEAST_TIP = 0.01  # the probability below which a point goes unnamed, to keep the page small


def inclusion_chart(findings: Findings, inclusion: Inclusion) -> Chart:
    """The strongest sets have a colour each, and any others share the last."""
    names = [feature.name for feature in findings.features]
    column, heights = {name: j for j, name in enumerate(names)}, np.array(inclusion.probabilities)

    def points(places: list[int], colour: str, label: str) -> Series:
        tips = [f"{shorten(names[j], 120)}: {heights[j]:.2f}" * bool(heights[j] >= LEAST_TIP) for j in places]
        return Series("points", np.array(places) + 1, heights[places], colour, label, tips)

    coloured = len(PALETTE) - (len(inclusion.sets) > len(PALETTE))
    parts = [(each.members, f"set of {shorten(each.lead, 24)}") for each in inclusion.sets[:coloured]]
    if others := [name for each in inclusion.sets[coloured:] for name in each.members]:
        parts.append((others, "other sets"))
    in_sets = [
        points([column[name] for name in members[:MOST_POINTS]], colour, label)
        for (members, label), colour in zip(parts, PALETTE, strict=False)
    ]
    is_rest = np.isfinite(heights)
    is_rest[[column[name] for members, _ in parts for name in members]] = False
    runs = np.array_split(np.flatnonzero(is_rest), MOST_POINTS)
    rest = [int(run[heights[run].argmax()]) for run in runs if len(run)]
    series = [points(rest, GREY, "in no set")] if rest else []
    axes = Axis.around("column", [1, len(names)]), Axis.around("inclusion probability", [0, 1])
    return Chart("Where the effects may lie", *axes, series + in_sets)
