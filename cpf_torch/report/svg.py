"""A chart as inline SVG. Its text stays text, set in the browser's fonts."""

from collections.abc import Iterator

import numpy as np
from markupsafe import Markup, escape

from cpf_torch.report.chart import Chart, Series
from cpf_torch.report.text import width

LETTER, ROW = 7.2, 19  # pixels for one column of text, and for one named row
TOP, RIGHT, BOTTOM = 8, 18, 42


def _line(style: str, x1: float, y1: float, x2: float, y2: float, colour: str = "") -> str:
    stroke = f' stroke="{colour}"' if colour else ""
    return f'<path class="{style}" d="M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}"{stroke}/>'


def _text(style: str, x: float, y: float, text: str, turn: int = 0) -> str:
    return (
        f'<text class="{style}" transform="translate({x:.1f} {y:.1f}) rotate({turn})">{escape(text)}</text>'
    )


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


def svg(chart: Chart, wide: int, high: int) -> Markup:
    """`chart` in a box of that many pixels, made taller if its named rows need it."""
    high = max(high, TOP + BOTTOM + ROW * len(chart.y.levels))
    y_ticks = chart.y.ticks(max(5, high // 45))
    left = 10 + LETTER * max(map(width, y_ticks.values()), default=0) + (20 if chart.y.label else 4)
    right, bottom = wide - RIGHT, high - BOTTOM
    longest = max(map(len, chart.x.ticks().values()), default=0)
    x_ticks = chart.x.ticks(int(np.clip((right - left) / (LETTER * longest + 14), 3, 9)))

    def across(values: object) -> np.ndarray:
        return left + (right - left) * chart.x.share(np.ravel(np.array(values)))

    def up(values: object) -> np.ndarray:
        return bottom + (TOP - bottom) * chart.y.share(np.ravel(np.array(values)))

    parts = [
        f'<svg viewBox="0 0 {wide} {high}" width="{wide}" role="img" aria-label="{escape(chart.title)}">'
    ]
    for x, label in zip(across(list(x_ticks)), x_ticks.values(), strict=True):
        parts += [_line("grid", x, TOP, x, bottom), _text("tick", x, bottom + 16, label)]
    for y, label in zip(up(list(y_ticks)), y_ticks.values(), strict=True):
        style = "level end" if chart.y.levels else "tick end"
        parts += [_line("grid", left, y, right, y), _text(style, left - 6, y + 4, label)]
    parts += [_line("frame", left, bottom, right, bottom), _line("frame", left, TOP, left, bottom)]
    parts.append(_text("label", (left + right) / 2, high - 7, chart.x.label))
    parts.append(_text("label", 13, (TOP + bottom) / 2, chart.y.label, turn=-90))
    for series in chart.series:
        parts += _marks(series, across(series.x), up(series.y), across(0)[0])
    for rule in chart.rules:
        x, y = across(rule.value)[0], up(rule.value)[0]
        x1, y1, x2, y2 = (x, TOP, x, bottom) if rule.axis == "x" else (left, y, right, y)
        parts.append(_line("rule", x1, y1, x2, y2, rule.colour))
    return Markup("".join([*parts, "</svg>"]))
