"""The values of a variable at which its effect is reported."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpf_torch.cells import tidy
from cpf_torch.results.estimates import Variable
from cpf_torch.results.findings import CURVE_QUANTILES

BINS = 24
# Where the quartiles of a number are one value, the first of the wider pairs that differs stands in.
SPANS = {"Q3 vs Q1": (0.25, 0.75), "90th vs 10th percentile": (0.1, 0.9), "highest vs lowest": (0.0, 1.0)}
# Where a curve may be said to turn. On a finer grid, its peak would be wherever the noise is highest.
ANCHORS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
LOW_MIDDLE_HIGH = (0.1, 0.5, 0.9)
MOST_TYPICAL_LEVELS = 6


@dataclass(frozen=True, eq=False)
class Landmarks:
    """`values` holds codes or numbers in increasing order, and the other fields hold places in it."""

    values: np.ndarray
    shown: list[float] | list[str]  # each value in the user's own units or labels
    labels: list[str]
    counts: list[int]
    typical: list[int]  # at which another feature's effect is shown, in an interaction
    is_discrete: bool  # a category, or a number with two values
    # For other numbers:
    curve: Sequence[int] = ()
    anchors: Sequence[int] = ()
    median: int = 0
    span: tuple[int, int] = (0, 1)
    span_name: str = ""

    def contrast(self, place: int, reference: int, heights: np.ndarray) -> str:
        """A comparison in words. `heights` holds the curve at each value."""
        values = f"{self.labels[place]} vs {self.labels[reference]}"
        if self.is_discrete:
            return values
        if (reference, place) == self.span:
            return f"{self.span_name} ({values})"
        ends = {self.anchors[0]: "low", self.anchors[-1]: "high"}
        turns = ("peak", "trough") if heights[place] > heights[reference] else ("trough", "peak")
        return f"{ends.get(place, turns[0])} vs {ends.get(reference, turns[1])} ({values})"


def _discrete(values: np.ndarray, shown: list, known: np.ndarray) -> Landmarks:
    counts = (known[:, None] == values).sum(0)
    typical = sorted(np.argsort(-counts, kind="stable")[:MOST_TYPICAL_LEVELS].tolist())
    labels = [tidy(each) for each in shown]
    return Landmarks(values, shown, labels, counts.tolist(), typical, is_discrete=True)


def _labels(values: list[float], span: float) -> list[str]:
    """Rounded to about a hundredth of the span, so that years keep four digits, and small values two."""
    decimals = 2 - round(math.log10(span))
    rounded = (round(each, decimals) if abs(each) > span / 10 else float(f"{each:.2g}") for each in values)
    return [f"{value + 0.0:.15g}" for value in rounded]


def _histogram(ordered: np.ndarray, distinct: np.ndarray, start: float, end: float) -> list[int]:
    edges, inside = np.linspace(start, end, BINS + 1), distinct[(distinct >= start) & (distinct <= end)]
    if not BINS < len(inside) < 4 * BINS:
        return np.histogram(ordered, edges)[0].tolist()
    # Rounded values such as ages would make a comb, with one in some bins and two in others.
    ranks = (np.searchsorted(ordered, inside) + np.searchsorted(ordered, inside, side="right")) / 2
    return np.diff(np.interp(edges, inside, ranks)).round().astype(int).tolist()


def landmarks(variable: Variable, column: np.ndarray) -> Landmarks:
    known = np.sort(column[~np.isnan(column)])
    if variable.levels:
        return _discrete(np.arange(len(variable.levels), dtype=float), variable.levels, known)
    distinct = np.unique(known)
    if len(distinct) == 2:
        return _discrete(distinct, distinct.tolist(), known)
    curve = np.unique(np.quantile(known, CURVE_QUANTILES, method="nearest"))
    anchors = np.unique(np.quantile(known, ANCHORS))
    if len(curve) < 3 or len(anchors) < 3:  # nearly all rows share a value
        curve = np.unique(np.quantile(distinct, [0, *CURVE_QUANTILES, 1], method="nearest"))
        anchors = np.unique(np.quantile(distinct, [0, *ANCHORS[2:-2], 1], method="nearest"))
    spans = zip(SPANS, np.quantile(known, list(SPANS.values())), strict=True)
    span_name, span = next((name, ends) for name, ends in spans if ends[0] < ends[1])
    low, median, high = np.quantile(known, LOW_MIDDLE_HIGH, method="nearest")
    typical = np.unique([low, median, high]) if low < high else span
    curve = np.union1d(curve, [median])
    values = np.unique(np.concatenate([curve, anchors, span, typical]))

    def places(some: np.ndarray) -> list[int]:
        return np.searchsorted(values, some).tolist()

    return Landmarks(
        values=values,
        shown=values.tolist(),
        labels=_labels(values.tolist(), span[1] - span[0]),
        counts=_histogram(known, distinct, curve[0], curve[-1]),
        typical=places(typical),
        is_discrete=False,
        curve=places(curve),
        anchors=places(anchors),
        median=int(np.searchsorted(values, median)),
        span=(places(span)[0], places(span)[1]),
        span_name=span_name,
    )
