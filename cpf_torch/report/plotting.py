"""Charts as matplotlib figures. Neither pyplot nor rcParams is touched."""

import io
import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpf_torch.report.chart import HISTOGRAM_SHARE, Axis, Chart, Series, signed_root, signed_square

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # a $ in a name is a dollar
COLUMNS = 3
LETTER = 0.08  # inches


class NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def _marks(ax: Axes, series: Series) -> Any:
    if series.style == "bars":
        return ax.barh(series.y, series.x, height=0.65, color=series.colour)
    style = "-" if series.style == "line" else "o" if len(series.x) < 200 else "."
    return ax.plot(series.x, series.y, style, color=series.colour, markersize=5)[0]


def _intervals(ax: Axes, series: Series, x: Axis) -> None:
    if series.style == "line":
        ax.fill_between(series.x, series.low, series.high, color=series.colour, alpha=0.18, linewidth=0)
        return
    low, high, rows = np.array(series.low), np.array(series.high), np.array(series.y)
    ax.hlines(rows, low.clip(x.start, x.end), high.clip(x.start, x.end), color=series.colour)
    for runs_on, edge, arrow in ((low < x.start, x.start, "<"), (high > x.end, x.end, ">")):
        if runs_on.any():
            ax.scatter([edge] * runs_on.sum(), rows[runs_on], 20, series.colour, marker=arrow, clip_on=False)


def _extras(chart: Chart, ax: Axes) -> None:
    for series in chart.series:
        if series.low:
            _intervals(ax, series, chart.x)
    if chart.histogram:
        edges, counts = chart.histogram
        heights = 0.9 * HISTOGRAM_SHARE * np.array(counts) / max(1, *counts)
        ax.stairs(heights, edges, fill=True, color="#cfd5db", transform=ax.get_xaxis_transform())
    for row, text in enumerate(chart.margin):
        ax.text(1.02, row, text, transform=ax.get_yaxis_transform(), va="center", **LITERAL)


def draw(chart: Chart, ax: Axes) -> None:
    drawn: list[tuple[Artist, str]] = [(_marks(ax, series), series.label) for series in chart.series]
    for rule in chart.rules:
        across = ax.axvline if rule.axis == "x" else ax.axhline
        drawn.append((across(rule.value, color=rule.colour, linestyle="--", linewidth=1.2), rule.label))
    _extras(chart, ax)
    for axis, side, set_scale in ((chart.x, ax.xaxis, ax.set_xscale), (chart.y, ax.yaxis, ax.set_yscale)):
        if axis.root:
            set_scale("function", functions=(signed_root, signed_square))
        if axis.log:
            set_scale("log")
            side.set_ticks([], minor=True)
        if axis.root or axis.log or axis.levels:
            ticks = axis.ticks()
            side.set_ticks(list(ticks), list(ticks.values()), **LITERAL)
        side.set_label_text(axis.label, **LITERAL)
    ax.set(xlim=(chart.x.start, chart.x.end), ylim=(chart.y.start, chart.y.end), axisbelow=True)
    if chart.title != chart.x.label:
        ax.set_title(chart.title, **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e8ebee")
    if named := {handle: label for handle, label in drawn if label}:
        # The labels go in afterwards, since matplotlib hides those that start with an underscore.
        legend = ax.legend(list(named), [" "] * len(named), loc="best", fontsize="small")
        for text, label in zip(legend.get_texts(), named.values(), strict=True):
            text.set(text=label, **LITERAL)


def figure(charts: list[Chart], ax: Axes | None = None) -> Figure:
    """A new figure with a panel for each chart; or the figure of `ax`, with the one chart drawn on it."""
    if ax is not None:
        draw(charts[0], ax)
        return ax.figure.figure  # the second step leaves a subfigure
    columns, rows = min(len(charts), COLUMNS), math.ceil(len(charts) / COLUMNS)
    height = max(3.2, 1.2 + 0.22 * max(len(chart.y.levels) for chart in charts))
    texts = (text for chart in charts if chart.margin for text in chart.y.levels)
    width = max(7, 4.2 * columns, 6 + LETTER * max(map(len, texts), default=0))
    new = NotebookFigure(figsize=(width, height * rows), layout="constrained")
    for place, chart in enumerate(charts, 1):
        draw(chart, new.add_subplot(rows, columns, place))
    return new
