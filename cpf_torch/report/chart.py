"""A figure as plain data, drawn by `svg` for the page and by `plotting` for matplotlib.

The page does without matplotlib because it may hold hundreds of curves, and names in any script.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from cpf_torch._utils.text import number

HISTOGRAM_SHARE = 0.14  # of a chart's height
LARGEST_LOG = 200.0  # of a ratio on an axis, whose ends must stay within float64


def signed_root(values: np.ndarray) -> np.ndarray:
    return np.sign(values) * np.sqrt(np.abs(values))


def signed_square(values: np.ndarray) -> np.ndarray:
    return values * np.abs(values)


@dataclass(frozen=True)
class Axis:
    label: str
    start: float
    end: float
    levels: Sequence[str] = ()  # names for the positions 0, 1, 2, ...
    root: bool = False  # spaced by the signed square root
    log: bool = False  # spaced by the logarithm

    @classmethod
    def around(cls, label: str, values: Sequence[float] | np.ndarray, root: bool = False) -> "Axis":
        """An axis that holds the finite `values`, with a margin."""
        spaced = np.asarray(values, dtype=float)
        spaced = spaced[np.isfinite(spaced)]
        spaced = signed_root(spaced) if root else spaced
        low, high = (spaced.min(), spaced.max()) if spaced.size else (0.0, 1.0)
        flat = high - low <= 1e-7 * abs(high)
        margin = (abs(high) / 10 or 1.0) if flat else (high - low) / 20
        ends = np.array([low - margin, high + margin])
        start, end = signed_square(ends) if root else ends
        return cls(label, float(start), float(end), root=root)

    @classmethod
    def of_ratios(cls, label: str, logarithms: np.ndarray) -> "Axis":
        """A logarithmic axis that holds the ratios with these logarithms."""
        spaced = cls.around(label, logarithms.clip(-LARGEST_LOG, LARGEST_LOG))
        return cls(label, math.exp(spaced.start), math.exp(spaced.end), log=True)

    def with_room_below(self) -> "Axis":
        """The axis, extended for a histogram at its foot."""
        extra = HISTOGRAM_SHARE / (1 - HISTOGRAM_SHARE)
        if self.log:
            return replace(self, start=self.start * (self.start / self.end) ** extra)
        return replace(self, start=self.start - extra * (self.end - self.start))

    @classmethod
    def of_levels(cls, levels: Sequence[str]) -> "Axis":
        """A vertical axis with the first level at the top."""
        return cls("", len(levels) - 0.4, -0.6, levels)

    def share(self, values: Sequence[float] | np.ndarray) -> np.ndarray:
        """How far along the axis each value lies, from 0 to 1."""
        spaced = np.array([self.start, self.end, *values], dtype=float)
        if self.log:
            spaced = np.log(spaced.clip(min=np.finfo(float).tiny))
        spaced = signed_root(spaced) if self.root else spaced
        return (spaced[2:] - spaced[0]) / (spaced[1] - spaced[0])

    def _ratio_ticks(self, most: int) -> list[float]:
        """The finest of the usual series of ratios that fits."""
        powers = range(math.floor(math.log10(self.start)), math.ceil(math.log10(self.end)) + 1)
        for factors in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
            ratios = (factor * 10.0**power for power in powers for factor in factors)
            if len(inside := [ratio for ratio in ratios if self.start <= ratio <= self.end]) <= most:
                return inside
        stride = math.ceil(len(inside) / most)
        return [ratio for ratio in inside if round(math.log10(ratio)) % stride == 0]

    def ticks(self, most: int = 7) -> dict[float, str]:
        """Round values along the axis, with their labels."""
        if self.levels:
            return dict(enumerate(self.levels))
        if self.log and self.end > 3 * self.start:  # over a shorter range, even steps serve
            return {ratio: f"{ratio:g}" for ratio in self._ratio_ticks(most)}
        ends = np.array([self.start, self.end])
        low, high = signed_root(ends) if self.root else ends
        power = 10.0 ** math.floor(math.log10((high - low) / most))
        step = next(power * factor for factor in (1, 2, 5, 10, 20) if high - low <= most * power * factor)
        values = np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step
        if not self.root:
            return {float(value): f"{value:.10g}" for value in values}
        rounded = (float(f"{value:.2g}") for value in signed_square(values))
        return {value: number(value) for value in rounded if self.start <= value <= self.end}


@dataclass(frozen=True)
class Series:
    style: Literal["line", "points", "bars"]  # bars run sideways from x = 0
    x: Sequence[float] | np.ndarray
    y: Sequence[float] | np.ndarray
    colour: str
    label: str = ""  # in the legend
    tips: Sequence[str] = ()  # what the page shows when a mark is pointed at
    # An interval for each mark: a band about a line, or whiskers along x from points. NaN where there is none.
    low: Sequence[float] = ()
    high: Sequence[float] = ()


@dataclass(frozen=True)
class Rule:
    """A dashed line across the chart."""

    axis: Literal["x", "y"]
    value: float
    colour: str
    label: str = ""


@dataclass(frozen=True)
class Chart:
    title: str
    x: Axis
    y: Axis
    series: list[Series]
    rules: list[Rule] = field(default_factory=list)
    histogram: tuple[np.ndarray, Sequence[int]] | None = None  # edges along x and counts, drawn at the foot
    margin: Sequence[str] = ()  # text to the right of each named row, in matplotlib
