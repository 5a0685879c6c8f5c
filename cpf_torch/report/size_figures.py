"""What the figures of the final model show: the forest plot, and curves with their bands."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpf_torch._utils.text import in_words, shorten
from cpf_torch.report import sizes
from cpf_torch.report.candidates import candidates
from cpf_torch.report.chart import Axis, Chart, Rule, Series
from cpf_torch.report.figures import BLUE, GREY, PALETTE
from cpf_torch.results.estimates import EffectSize, FinalModel, FittedCurve, Interaction
from cpf_torch.results.findings import Findings
from cpf_torch.results.modification import Modification

AMBER = "#b45309"
# An axis reaches at most this many times the span of its estimates, or a typical limit, beyond them, so that
# one very wide interval does not flatten the rest.
REACH = 2.0
DODGE = 0.5  # of a row, over which the points of several bands are spread


Measuring = FinalModel | Modification  # what has a measure of effect


def no_effect(model: Measuring) -> float:
    return 1.0 if model.is_ratio else 0.0


def _measure_axis(model: Measuring, label: str, estimates: np.ndarray, limits: np.ndarray) -> Axis:
    with np.errstate(divide="ignore"):
        spaced = [np.log(each) if model.is_ratio else each for each in (estimates, limits)]
    centres, ends = (np.append(each[np.isfinite(each)], 0.0) for each in spaced)
    reach = REACH * max(np.ptp(centres), np.median(np.abs(ends[ends != 0])) if ends.any() else 0)
    shown = np.append(centres, ends.clip(centres.min() - reach, centres.max() + reach))
    return Axis.of_ratios(label, shown) if model.is_ratio else Axis.around(label, shown)


def forest_rows(findings: Findings, *, main: bool = True) -> list[list[EffectSize]]:
    """The sizes of any treatment, and then of each feature that has any, the strongest first."""
    by_feature = sizes.by_feature(findings, main=main)
    names = [findings.settings.treatment, *(name for each in candidates(findings) for name in each.members)]
    return [by_feature[name] for name in names if name is not None and name in by_feature]


def detail_rows(findings: Findings) -> list[list[EffectSize]]:
    """All the sizes of the features that have more than their main ones."""
    return [own for own in forest_rows(findings, main=False) if len(own) > len(sizes.main_rows(own))]


def by_class(features: list[list[EffectSize]]) -> dict[str, list[list[EffectSize]]]:
    """The same, for each class of a multiclass outcome. Other outcomes have one entry, with an empty name."""
    classes = dict.fromkeys(size.outcome_class for size in features[0])
    return {name: [[row for row in own if row.outcome_class == name] for own in features] for name in classes}


def forest_axis(model: Measuring, rows: Sequence[sizes.Estimated]) -> Axis:
    estimates = np.array([size.estimate for size in rows])
    # The one finite end of an open interval is all that there is to show of it.
    open_ends = [end for size in rows if np.isnan(size.estimate) for end in (size.lower, size.upper)]
    limits = np.array([[size.lower, size.upper] for size in rows]).ravel()
    return _measure_axis(model, model.measure, np.append(estimates, open_ends), limits)


def forest_chart(model: FinalModel, rows: list[EffectSize]) -> Chart:
    series = []
    for borderline, colour, label in ((False, BLUE, ""), (True, AMBER, "borderline: probably overstated")):
        if places := [place for place, size in enumerate(rows) if size.borderline == borderline]:
            limits = [sizes.drawn_limits(rows[place], model.is_ratio) for place in places]
            low, high = zip(*limits, strict=True)
            estimates = [rows[place].estimate for place in places]
            series.append(Series("points", estimates, places, colour, label, low=low, high=high))
    labels = [f"{shorten(size.feature, 24)}: {sizes.short_contrast(size.contrast)}" for size in rows]
    names = Axis.of_levels(labels)
    axis, rules = (
        replace(forest_axis(model, rows), label=sizes.measure_label(model)),
        [Rule("x", no_effect(model), GREY)],
    )
    intervals = [sizes.interval_text(size, model.is_ratio) for size in rows]
    return Chart("Effect sizes with 95% intervals", axis, names, series, rules, margin=intervals)


def curve_chart(model: FinalModel, curve: FittedCurve) -> Chart:
    """A number's effect against its median, above its histogram; or each level's, with its count."""
    estimates = np.array([band.estimate for band in curve.bands]).ravel()
    limits = np.array([[band.lower, band.upper] for band in curve.bands]).ravel()
    measure = model.measure.replace("subdistribution", "subdist.")
    title, axis = shorten(curve.feature, 40), _measure_axis(model, measure, estimates, limits)
    looks = [(band, PALETTE[k % len(PALETTE)], shorten(band.label, 60)) for k, band in enumerate(curve.bands)]
    if isinstance(curve.values[0], str):
        pairs = zip(curve.values, curve.counts, strict=True)
        levels = Axis.of_levels([f"{shorten(level, 16)} (n = {count:,})" for level, count in pairs])
        shifts = np.linspace(-DODGE / 2, DODGE / 2, len(looks)) * (len(looks) > 1)
        rows = np.arange(len(curve.values))
        points = [
            Series("points", band.estimate, rows + shift, colour, label, low=band.lower, high=band.upper)
            for (band, colour, label), shift in zip(looks, shifts, strict=True)
        ]
        return Chart(title, axis, levels, points, [Rule("x", no_effect(model), GREY)])
    values = np.array(curve.values, dtype=float)
    lines = [
        Series("line", values, band.estimate, colour, label, low=band.lower, high=band.upper)
        for band, colour, label in looks
    ]
    rules = [Rule("y", no_effect(model), GREY)]
    histogram = np.linspace(values[0], values[-1], len(curve.counts) + 1), curve.counts
    return Chart(title, Axis.around(title, values), axis.with_room_below(), lines, rules, histogram)


def without_estimate(curve: FittedCurve) -> list[str]:
    """The levels that a chart has no mark for."""
    gaps = np.isnan([band.estimate for band in curve.bands]).sum(0)
    return [level for level, gap in zip(curve.values, gaps, strict=True) if gap and isinstance(level, str)]


def interaction_chart(model: FinalModel, interaction: Interaction) -> Chart:
    title = in_words([shorten(name, 24) for name in interaction.features])
    return replace(curve_chart(model, interaction.curve), title=title)
