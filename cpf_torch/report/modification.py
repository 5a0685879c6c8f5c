"""A search for modifiers in words, and its forest plot."""

import math
from itertools import groupby

import numpy as np

from cpf_torch._utils.text import aligned, in_words, p_value, percent, printable, shorten
from cpf_torch.report.chart import Axis, Chart, Rule, Series
from cpf_torch.report.figures import BLUE, GREY
from cpf_torch.report.size_figures import forest_axis, no_effect
from cpf_torch.report.sizes import drawn_limits, interval_text
from cpf_torch.results.modification import Modification, Subgroup
from cpf_torch.tables.names import Name

CLEAR = 0.05  # the level at which the global test is put in words
LISTED = 8  # features in the terminal's table, or more if more are selected


def headline(record: Modification) -> str:
    found, target = record.selected, f"at an FDR of {percent(record.fdr)}"
    effect = f"the effect of {shorten(record.treatment, 40)}"
    if not found:
        return f"No feature was found to change {effect}, {target}."
    names = in_words([shorten(name, 30) for name in found], 12)
    return f"Selected as changing {effect}, {target}: {names}."


def findings(record: Modification) -> list[str]:
    """The global test, and how it bears on the list."""
    test = f"(global test, p = {p_value(record.global_p_value)})".replace("= <", "< ")
    if not record.global_p_value <= CLEAR:
        caution = (
            "Take the list as a lead to confirm."
            if record.selected
            else "That does not show that it is the same for all: such tests need many rows."
        )
        return [f"There is no clear evidence that the effect varies {test}. {caution}"]
    lines = [f"The effect varies between rows {test}."]
    if not record.selected:
        alone = [
            name for name, q in zip(record.features, record.marginal_q_values, strict=True) if q <= CLEAR
        ]
        lines.append(
            f"It varies with {in_words(alone)}, but that cannot be told apart from the features that go with them."
        )
    return lines


def scale(record: Modification) -> str:
    other = "difference" if record.is_ratio else "ratio"
    return f"The scale is the {record.measure}. An effect that is constant on it may still vary as a {other}."


def comparison(record: Modification, arm: str) -> str:
    name = shorten(record.treatment, 30)
    return (
        f"{name}: {shorten(arm, 30)} against {shorten(record.arms[0], 30)}"
        if arm
        else f"{name}: for each unit more"
    )


def arm_title(record: Modification, arm: str) -> str:
    """A code such as 1 means nothing without its column's name."""
    return shorten(arm, 18) if len(arm) > 2 else f"{shorten(record.treatment, 14)} = {arm}"


def direction(record: Modification) -> str:
    lower = f"the {record.measure.removesuffix(' ratio')}" if record.is_ratio else record.outcome
    return f"To its left, the treatment lowers {lower}."


def cautions(record: Modification) -> list[str]:
    """What a reader of the subgroups must know."""
    notes = list(record.notes)
    if record.adjusted_for:
        notes.append(f"The effects are adjusted for {in_words(record.adjusted_for, 12)}.")
    if record.confounders:
        notes.append(
            f"The treatment depends on {in_words(record.confounders)}. That is allowed for, but a confounder that is "
            "not in the table is not."
        )
    if record.selected:
        notes.append(
            "The selected features were picked for their differences, which are probably overstated."
        )
    return notes


def by_arm(record: Modification) -> dict[str, list[list[Subgroup]]]:
    """For each arm, the subgroups of all rows and then of each feature."""
    arms = dict.fromkeys(each.arm for each in record.effects)
    own = {arm: [each for each in record.effects if each.arm == arm] for arm in arms}
    return {arm: [list(rows) for _, rows in groupby(own[arm], lambda each: each.feature)] for arm in arms}


def counts(subgroup: Subgroup) -> list[str]:
    """In each arm: events / rows, or the rows."""
    if subgroup.events:
        return [f"{events:,} / {rows:,}" for events, rows in zip(subgroup.events, subgroup.rows, strict=True)]
    return [f"{rows:,}" for rows in subgroup.rows]


def ranked(record: Modification) -> list[tuple[Name, float, float, float]]:
    """Each feature with its p-value, its q-value and its p-value alone, the strongest first."""
    rows = zip(
        record.features, record.conditional_p_values, record.q_values, record.marginal_p_values, strict=True
    )
    return sorted(rows, key=lambda row: math.inf if math.isnan(row[1]) else row[1])


def _effect_lines(record: Modification, arm: str, features: list[list[Subgroup]]) -> list[str]:
    rows = [
        each for own in features for each in own if each.feature is None or each.feature in record.selected
    ]
    words = {"subgroup": [row_name(each) for each in rows]}
    words[f"{record.measure} (95% interval)"] = [interval_text(each, record.is_ratio) for each in rows]
    return ["", comparison(record, arm), *aligned(words, {"rows": [f"{sum(each.rows):,}" for each in rows]})]


def summary(record: Modification, *, warnings: bool = True) -> str:
    lines = [headline(record), *map(printable, findings(record)), scale(record), ""]
    names, *columns = zip(*ranked(record)[: max(LISTED, len(record.selected))], strict=True)
    words = {
        "feature": [shorten(name, 30) for name in names],
        "selected": ["yes" * (name in record.selected) for name in names],
    }
    lines += aligned(
        words,
        {title: [*map(p_value, own)] for title, own in zip(("p", "q", "p alone"), columns, strict=True)},
    )
    for arm, features in by_arm(record).items():
        lines += _effect_lines(record, arm, features)
    lines += map(printable, cautions(record))
    return "\n".join(lines + [f"Warning: {printable(each)}" for each in record.warnings if warnings])


def row_name(subgroup: Subgroup) -> str:
    label = shorten(subgroup.label, 30)
    return label if subgroup.feature is None else f"{shorten(subgroup.feature, 24)}: {label}"


def forest_chart(record: Modification, rows: list[Subgroup]) -> Chart:
    """The subgroups of one arm, the first of which is all rows. Features that were not selected are grey."""
    series = []
    for is_strong, colour in ((True, BLUE), (False, GREY)):
        places = [k for k, each in enumerate(rows) if (each.feature in [None, *record.selected]) == is_strong]
        if places:
            low, high = zip(*(drawn_limits(rows[k], record.is_ratio) for k in places), strict=True)
            series.append(
                Series("points", [rows[k].estimate for k in places], places, colour, low=low, high=high)
            )
    rules = [Rule("x", no_effect(record), GREY)]
    rules += [Rule("x", rows[0].estimate, BLUE)] * bool(np.isfinite(rows[0].estimate))
    names, intervals = (
        Axis.of_levels([*map(row_name, rows)]),
        [interval_text(each, record.is_ratio) for each in rows],
    )
    return Chart(
        comparison(record, rows[0].arm), forest_axis(record, rows), names, series, rules, margin=intervals
    )
