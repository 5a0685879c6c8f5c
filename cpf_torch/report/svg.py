"""A chart as inline SVG. Its text stays text, set in the browser's fonts."""

from collections.abc import Iterator, Sequence

import numpy as np
from markupsafe import Markup, escape

from cpf_torch._utils.text import width
from cpf_torch.report.chart import HISTOGRAM_SHARE, Axis, Chart, Series

LETTER, ROW = 7.2, 19  # pixels for one column of text, and for one named row
TOP, RIGHT, BOTTOM = 8, 18, 42
STRIP_WIDTH, STRIP_HEIGHT, STRIP_MARGIN = 300, 26, 14  # of one row of the forest plot


def _line(style: str, x1: float, y1: float, x2: float, y2: float, colour: str = "") -> str:
    stroke = f' stroke="{colour}"' if colour else ""
    return f'<path class="{style}" d="M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}"{stroke}/>'


def _text(style: str, x: float, y: float, text: str, turn: int = 0) -> str:
    place = f"translate({x:.1f} {y:.1f}) rotate({turn})"
    return f'<text class="{style}" transform="{place}">{escape(text)}</text>'


def _marks(series: Series, xs: np.ndarray, ys: np.ndarray, zero: float) -> Iterator[str]:
    drawn = np.flatnonzero(np.isfinite(xs + ys)).tolist()
    if series.style == "line":
        points = " ".join(f"{xs[k]:.1f},{ys[k]:.1f}" for k in drawn)
        yield f'<polyline points="{points}" stroke="{series.colour}"/>'
        return
    yield f'<g fill="{series.colour}">'
    for k in drawn:
        x, y, tip = xs[k], ys[k], f"<title>{escape(series.tips[k])}</title>" if series.tips else ""
        if series.style == "bars":
            box = f'x="{min(x, zero):.1f}" y="{y - 6:.1f}" width="{max(abs(x - zero), 1):.1f}" height="12"'
            yield f"<rect {box}>{tip}</rect>"
        else:
            yield f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{4 if len(drawn) < 200 else 2.5}">{tip}</circle>'
    yield "</g>"


def _band(xs: np.ndarray, lows: np.ndarray, highs: np.ndarray, colour: str) -> str:
    drawn = np.flatnonzero(np.isfinite(lows + highs))
    outline = np.concatenate([np.column_stack([xs, lows])[drawn], np.column_stack([xs, highs])[drawn[::-1]]])
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in outline)
    return f'<polygon class="band" points="{points}" fill="{colour}"/>'


def _whisker(low: float, high: float, y: float, left: float, right: float, colour: str) -> str:
    """An interval, with an arrowhead at an end that runs past `left` or `right`."""
    if np.isnan(low) or np.isnan(high):
        return ""
    path = f"M{min(max(low, left), right):.1f} {y:.1f}H{max(min(high, right), left):.1f}"
    path += f"M{left + 5:.1f} {y - 4:.1f}l-5 4l5 4" * bool(low < left)
    path += f"M{right - 5:.1f} {y - 4:.1f}l5 4l-5 4" * bool(high > right)
    return f'<path class="whisker" d="{path}" stroke="{colour}"/>'


def _histogram(edges: np.ndarray, counts: Sequence[int], bottom: float, tallest: float) -> str:
    heights = tallest * np.array(counts) / max(1, *counts)
    steps = "".join(f"V{bottom - high:.1f}H{edge:.1f}" for high, edge in zip(heights, edges[1:], strict=True))
    return f'<path class="histogram" d="M{edges[0]:.1f} {bottom}{steps}V{bottom}Z"/>'


def _fitting_ticks(axis: Axis, pixels: float, most: int) -> dict[float, str]:
    longest = max(map(len, axis.ticks().values()), default=0)
    return axis.ticks(int(np.clip(pixels / (LETTER * longest + 14), 3, most)))


def _along_strip(axis: Axis, values: Sequence[float]) -> np.ndarray:
    return STRIP_MARGIN + (STRIP_WIDTH - 2 * STRIP_MARGIN) * axis.share(values)


def _strip(parts: list[str]) -> Markup:
    box = f'viewBox="0 0 {STRIP_WIDTH} {STRIP_HEIGHT}" width="{STRIP_WIDTH}"'
    return Markup("".join([f'<svg class="strip" {box} aria-hidden="true">', *parts, "</svg>"]))


def forest_strip(
    axis: Axis, no_effect: float, estimate: float, limits: Sequence[float], colour: str
) -> Markup:
    """One row of a forest plot, for a cell of a table."""
    zero, point, low, high = _along_strip(axis, [no_effect, estimate, *limits])
    middle, parts = STRIP_HEIGHT / 2, [_line("frame", zero, 0, zero, STRIP_HEIGHT)]
    parts.append(_whisker(low, high, middle, STRIP_MARGIN, STRIP_WIDTH - STRIP_MARGIN, colour))
    if np.isfinite(point):
        parts.append(f'<rect x="{point - 4:.1f}" y="{middle - 4}" width="8" height="8" fill="{colour}"/>')
    return _strip(parts)


def forest_rule(axis: Axis, *values: float) -> str:
    """A cell's style that carries lines, such as that of no effect, through a row taller than its strip."""
    places = _along_strip(axis, values) - STRIP_WIDTH / 2
    return "background-position:" + ",".join(f"calc(50% + {place:.1f}px) 0" for place in places)


def forest_scale(axis: Axis) -> Markup:
    """The axis that the rows of a forest plot share."""
    ticks = _fitting_ticks(axis, STRIP_WIDTH, most=8)
    parts = [_line("frame", STRIP_MARGIN, 0, STRIP_WIDTH - STRIP_MARGIN, 0)]
    for x, label in zip(_along_strip(axis, list(ticks)), ticks.values(), strict=True):
        parts += [_line("frame", x, 0, x, 5), _text("tick", x, 18, label)]
    return _strip(parts)


def svg(chart: Chart, wide: int, high: int) -> Markup:
    """`chart` in a box of that many pixels, made taller if its named rows need it."""
    side_by_side = sum(bool(series.low) for series in chart.series)
    high = max(high, TOP + BOTTOM + max(ROW, ROW * side_by_side // 2) * len(chart.y.levels))
    y_ticks = chart.y.ticks(max(5, high // 45))
    left = 10 + LETTER * max(map(width, y_ticks.values()), default=0) + (20 if chart.y.label else 4)
    right, bottom = wide - RIGHT, high - BOTTOM
    x_ticks = _fitting_ticks(chart.x, right - left, most=9)

    def across(values: object) -> np.ndarray:
        return left + (right - left) * chart.x.share(np.ravel(np.array(values)))

    def up(values: object) -> np.ndarray:
        return bottom + (TOP - bottom) * chart.y.share(np.ravel(np.array(values)))

    box = f'viewBox="0 0 {wide} {high}" width="{wide}"'
    parts = [f'<svg {box} role="img" aria-label="{escape(chart.title)}">']
    for x, label in zip(across(list(x_ticks)), x_ticks.values(), strict=True):
        parts += [_line("grid", x, TOP, x, bottom), _text("tick", x, bottom + 16, label)]
    for y, label in zip(up(list(y_ticks)), y_ticks.values(), strict=True):
        style = "level end" if chart.y.levels else "tick end"
        parts += [_line("grid", left, y, right, y), _text(style, left - 6, y + 4, label)]
    parts += [_line("frame", left, bottom, right, bottom), _line("frame", left, TOP, left, bottom)]
    parts.append(_text("label", (left + right) / 2, high - 7, chart.x.label))
    parts.append(_text("label", 13, (TOP + bottom) / 2, chart.y.label, turn=-90))
    if chart.histogram:
        edges, counts = chart.histogram
        parts.append(_histogram(across(edges), counts, bottom, 0.9 * HISTOGRAM_SHARE * (bottom - TOP)))
    for series in chart.series:
        if series.low and series.style == "line":
            lows, highs = (up(ends).clip(TOP, bottom) for ends in (series.low, series.high))
            parts.append(_band(across(series.x), lows, highs, series.colour))
        elif series.low:
            intervals = zip(across(series.low), across(series.high), up(series.y), strict=True)
            parts += [_whisker(*interval, left, right, series.colour) for interval in intervals]
        parts += _marks(series, across(series.x), up(series.y), across(0)[0])
    for rule in chart.rules:
        x, y = across(rule.value)[0], up(rule.value)[0]
        x1, y1, x2, y2 = (x, TOP, x, bottom) if rule.axis == "x" else (left, y, right, y)
        parts.append(_line("rule", x1, y1, x2, y2, rule.colour))
    return Markup("".join([*parts, "</svg>"]))
