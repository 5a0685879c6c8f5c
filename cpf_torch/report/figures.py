"""What each figure shows."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from cpf_torch._utils.text import SMALLEST_P, number, p_value, printable, shorten
from cpf_torch.report.answer import unit
from cpf_torch.report.candidates import Candidate
from cpf_torch.report.chart import Axis, Chart, Rule, Series
from cpf_torch.results.findings import EffectCurve, Findings

# From Okabe and Ito's palette, which survives colour blindness.
BLUE, RED, GREY = "#0072b2", "#d55e00", "#9aa3ad"
NAVY = "#0b2545"
PALETTE = (BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", RED, "#222222", "#8c6d31")
LOW_TO_HIGH = (BLUE, "#6b7280", RED)
# The colour and the legend of a feature, by whether it is significant and whether it is selected.
STATUSES = {
    (False, False): (GREY, "not selected"),
    (False, True): (BLUE, "selected"),
    (True, False): ("#009e73", "significant, not selected"),
    (True, True): (NAVY, "selected and significant"),
}
NAMED_BARS = 30
TALLEST_PLAIN_BAR = 20  # beyond p = 1e-20, a linear scale hides the p-values near the thresholds
MOST_POINTS, POINT_GRID = 3000, (150, 50)  # the grid's cells are about as large as a point
MOST_TIME_CURVES = 6
METRICS = {"mse": "mean squared error", "auc": "AUC", "accuracy": "accuracy", "concordance": "concordance"}
FITTED = {"model": "Model", "lasso": "Lasso", "constant": "Constant"}


def _by_selection(
    style: Literal["points", "bars"], shown: list[Candidate], place: Callable[[int], tuple[float, float]]
) -> list[Series]:
    series = []
    for status, (colour, label) in STATUSES.items():
        if rows := [row for row, each in enumerate(shown) if (each.significant, each.selected) == status]:
            if style == "points" and not any(status):
                rows = _thinned(rows, place)
            x, y = zip(*map(place, rows), strict=True)
            series.append(Series(style, x, y, colour, label, [_tip(shown[row]) for row in rows]))
    return series


def _thinned(rows: list[int], place: Callable[[int], tuple[float, float]]) -> list[int]:
    """Of very many points, one from each cell of a grid, which draws the same cloud in a small file."""
    if len(rows) <= MOST_POINTS:
        return rows
    points = np.array([place(row) for row in rows])
    points[:, 1] = np.sign(points[:, 1]) * np.sqrt(
        np.abs(points[:, 1])
    )  # the finest scale that an axis takes
    cells = ((points - points.min(0)) / np.ptp(points, axis=0).clip(min=1e-300) * POINT_GRID).round()
    return [rows[first] for first in np.sort(np.unique(cells, axis=0, return_index=True)[1])]


def _tip(candidate: Candidate) -> str:
    evidence = [f"W = {number(candidate.W)}"] * math.isfinite(candidate.W)
    evidence += [f"p-value {p_value(candidate.p_value)}"] * math.isfinite(candidate.p_value)
    return f"{candidate.label(120)}: {', '.join(evidence)}"


def p_value_chart(findings: Findings, ranked: list[Candidate], top: int | None = NAMED_BARS) -> Chart:
    """The `top` smallest p-values by name; or, with None, every one in column order."""
    shown = sorted((each for each in ranked if math.isfinite(each.p_value)), key=lambda each: each.p_value)
    heights = [-math.log10(max(each.p_value, SMALLEST_P)) for each in shown]
    root = max(heights, default=0) > TALLEST_PLAIN_BAR
    axis = Axis.around("-log10 of the p-value" + " (square-root scale)" * root, [0, 2, *heights], root)
    axis, noun = replace(axis, start=0.0), unit(findings)
    if top is None:
        column = {feature.name: place for place, feature in enumerate(findings.features, 1)}
        points = _by_selection("points", shown, lambda row: (column[shown[row].members[0]], heights[row]))
        return Chart(f"Every {noun}", Axis.around("column", [1, len(column)]), axis, points)
    title = f"The {top} {noun}s with the smallest p-values" if top < len(shown) else f"p-value of each {noun}"
    names = Axis.of_levels([candidate.label(34) for candidate in shown[:top]])
    return Chart(title, axis, names, _by_selection("bars", shown[:top], lambda row: (heights[row], row)))


def statistics_chart(findings: Findings, ranked: list[Candidate], top: int | None = NAMED_BARS) -> Chart:
    """The `top` largest |W| by name against the threshold; or, with None, every W in column order."""
    threshold, noun = findings.threshold, unit(findings)
    limits = {}
    if math.isfinite(threshold):
        limits = {threshold: (RED, f"threshold, {number(threshold)}"), -threshold: (GREY, "its mirror image")}
    # The CPF grows with the square of an effect, so one strong feature would flatten the rest.
    root = findings.settings.statistic == "cpf"
    label = ("W" if len(findings.draws) == 1 else "mean W") + (" (square-root scale)" if root else "")
    W = Axis.around(label, [0, *limits, *(candidate.W for candidate in ranked)], root)
    rules = [Rule("x" if top else "y", value, *look) for value, look in limits.items()]
    if top is None:
        column = {feature.name: place for place, feature in enumerate(findings.features, 1)}
        points = _by_selection("points", ranked, lambda row: (column[ranked[row].members[0]], ranked[row].W))
        return Chart(f"Every {noun}", Axis.around("column", [1, len(column)]), W, points, rules)
    shown = sorted(sorted(ranked, key=lambda each: -abs(each.W))[:top], key=lambda each: -each.W)
    title = f"The {top} {noun}s with the largest |W|" if top < len(ranked) else f"W of each {noun}"
    names = Axis.of_levels([candidate.label(34) for candidate in shown])
    return Chart(title, W, names, _by_selection("bars", shown, lambda row: (shown[row].W, row)), rules)


def _has_levels(curve: EffectCurve) -> bool:
    return len(curve.values) <= 2 or isinstance(curve.values[0], str)


def _value_labels(curve: EffectCurve) -> list[str]:
    if isinstance(curve.values[0], str):
        return [shorten(level, 20) for level in curve.values]
    # As few digits as keep the values apart: years need four.
    for digits in range(3, 16):
        labels = [number(float(value), digits) for value in curve.values]
        if len(set(labels)) == len(labels):
            break
    return labels


def effect_chart(findings: Findings, curve: EffectCurve, time: float | None = None) -> Chart:
    """The prediction against the feature. For a censored outcome, at the stored time nearest to `time`."""
    predictions, label = np.array(curve.predictions, dtype=float).T, findings.outcome.prediction
    names = [shorten(component, 28) for component in curve.components]
    if curve.times:
        wanted = curve.times[len(curve.times) // 2] if time is None else time
        nearest = int(np.abs(np.array(curve.times) - wanted).argmin())
        predictions, names, label = predictions[[nearest]], [""], f"{label} at {number(curve.times[nearest])}"
    elif len(names) <= 2:  # of two class probabilities, the second says all
        predictions, names, label = predictions[-1:], [""], names[-1]
    axis, title = Axis.around(printable(label), predictions.ravel()), shorten(curve.feature, 40)
    looks = [(row, PALETTE[k % len(PALETTE)], names[k]) for k, row in enumerate(predictions)]
    if _has_levels(curve):
        points = [Series("points", row, range(len(row)), colour, name) for row, colour, name in looks]
        return Chart(title, axis, Axis.of_levels(_value_labels(curve)), points)
    values = np.array(curve.values, dtype=float)
    lines = [Series("line", values, row, colour, name) for row, colour, name in looks]
    return Chart(title, Axis.around(title, values), axis, lines)


def time_chart(findings: Findings, curve: EffectCurve) -> Chart:
    """Survival or incidence over time, at a low, a middle and a high value of the feature, or by level."""
    predictions, times = np.array(curve.predictions, dtype=float), curve.times or []
    last = len(predictions) - 1
    if not _has_levels(curve):
        rows = [round(share * last) for share in (0.1, 0.5, 0.9)]
    else:  # all the levels, or some that span them from the lowest curve to the highest
        ranks = np.linspace(0, last, min(MOST_TIME_CURVES, last + 1)).round().astype(int)
        rows = sorted(predictions.mean(1).argsort()[ranks])
    looks = zip(rows, PALETTE if _has_levels(curve) else LOW_TO_HIGH, strict=False)
    labels = _value_labels(curve)
    lines = [Series("line", times, predictions[row], colour, labels[row]) for row, colour in looks]
    y = Axis.around(printable(findings.outcome.prediction), predictions[rows].ravel())
    return Chart(shorten(curve.feature, 40), Axis.around("time", times), y, lines)


def metric_names(findings: Findings) -> dict[str, str]:
    """The measures of fit that were taken, the one that models are compared on first."""
    names = {key: METRICS.get(key, key) for model in FITTED for key in getattr(findings.fit, model)}
    if "concordance" in names and findings.outcome.kind == "competing_risks":
        names["concordance"] = "cause-specific concordance"
    return names


def fit_chart(findings: Findings) -> Chart | None:
    """The held-out fit of the model, the lasso and a constant; None if it was not measured."""
    metric, name = next(iter(metric_names(findings).items()), ("", ""))
    scores = {label: getattr(findings.fit, model).get(metric) for model, label in FITTED.items()}
    known = {label: score for label, score in scores.items() if score is not None and math.isfinite(score)}
    if not known:
        return None
    x, is_error = list(known.values()), metric == "mse" or findings.fit.lower_is_better
    axis = Axis.around(f"{name} ({'lower' if is_error else 'higher'} is better)", [*x, 0 if is_error else 1])
    points = Series("points", x, range(len(x)), BLUE)
    return Chart("Fit on held-out rows", axis, Axis.of_levels(list(known)), [points])


def diagnostics_chart(ranked: list[Candidate]) -> Chart | None:
    """How closely each knockoff follows its original, by row and in distribution; None if not measured."""
    shown = [each for each in ranked if math.isfinite(each.knockoff_correlation + each.marginal_distance)]
    if not shown:
        return None
    x, y = [each.knockoff_correlation for each in shown], [each.marginal_distance for each in shown]
    across = Axis.around("correlation with the knockoff", [0, 1, *x])
    up = Axis.around("marginal distance", [0, 0.1, *y])
    points = _by_selection("points", shown, lambda row: (x[row], y[row]))
    return Chart("Originals against their knockoffs", across, up, points)
