"""The values of a variable at which its effect is reported."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpf_torch.cells import tidy
from cpf_torch.final_model.inputs import Input
from cpf_torch.results.estimates import Variable
from cpf_torch.results.findings import CURVE_QUANTILES

BINS = 24
# Where the quartiles of a number are one value, the first of the wider pairs that differs stands in.
SPANS = {"Q3 vs Q1": (0.25, 0.75), "90th vs 10th percentile": (0.1, 0.9), "high vs low": (0.0, 1.0)}
# Where a curve may be said to turn. On a finer grid, its peak would be wherever the noise is highest.
ANCHORS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
LOW_MIDDLE_HIGH = (0.1, 0.5, 0.9)
MOST_TYPICAL_LEVELS = 6
LEAST_ROWS = 10  # at or beyond a value, for an effect to be reported there
FEW_VALUES, MOST_ROWS = (
    12,
    0.8,
)  # a score with so few values ends at those with LEAST_ROWS, if these hold most rows


@dataclass(frozen=True, eq=False)
class Landmarks:
    """`values` holds codes or numbers in increasing order, and the other fields hold places in it."""

    values: np.ndarray
    shown: list[float] | list[str]  # each value in the user's own units or labels
    labels: list[str]
    counts: list[int]
    typical: list[int]  # at which another feature's effect is shown, in an interaction
    is_discrete: bool  # a category, or a number with two values
    support: list[int]  # the rows at each level, or at and beyond each value
    # For other numbers:
    curve: Sequence[int] = ()
    anchors: Sequence[int] = ()
    base: int = 0  # what the curve is drawn against: the median, or the user's reference
    span: tuple[int, int] = (0, 1)
    span_name: str = ""
    is_per: bool = False  # whether the span is the user's step

    def contrast(self, place: int, reference: int, heights: np.ndarray, is_line: bool) -> str:
        """A comparison in words. `heights` holds the curve at each value."""
        values = f"{self.labels[place]} vs {self.labels[reference]}"
        if self.is_discrete:
            return values
        if (reference, place) == self.span:
            if self.is_per and is_line:  # the same wherever the step starts
                return self.span_name
            return f"{self.span_name} ({values})" if self.span_name else values
        ends = {self.anchors[0]: "low", self.anchors[-1]: "high"}
        turns = ("peak", "trough") if heights[place] > heights[reference] else ("trough", "peak")
        return f"{ends.get(place, turns[0])} vs {ends.get(reference, turns[1])} ({values})"


def _discrete(values: np.ndarray, shown: list, known: np.ndarray) -> Landmarks:
    counts = (known[:, None] == values).sum(0)
    typical = sorted(np.argsort(-counts, kind="stable")[:MOST_TYPICAL_LEVELS].tolist())
    labels = [tidy(each) for each in shown]
    return Landmarks(
        values, shown, labels, counts.tolist(), typical, is_discrete=True, support=counts.tolist()
    )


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


def _supported(known: np.ndarray) -> np.ndarray:
    """Sorted values, with those that next to no rows reach drawn in to the last that enough do."""
    beyond = max(1, min(LEAST_ROWS, len(known) // 10))
    low, high = known[beyond - 1], known[-beyond]
    distinct, counts = np.unique(known, return_counts=True)
    common = distinct[counts >= LEAST_ROWS]
    is_score = len(distinct) <= FEW_VALUES and counts[counts >= LEAST_ROWS].sum() >= MOST_ROWS * len(known)
    if is_score and len(common) > 1:
        low, high = common[0], common[-1]
    return known.clip(low, high) if low < high else known


def _span(known: np.ndarray, median: float, wishes: Input) -> tuple[str, np.ndarray]:
    """The name of a number's main contrast, and its reference and value."""
    if (step := wishes.per) is not None:
        start = max(median - step / 2, known[0]) if wishes.reference is None else wishes.reference
        return f"per {step:g}", np.array([start, start + step])
    spans = zip(SPANS, np.quantile(known, list(SPANS.values())), strict=True)
    name, ends = next((name, ends) for name, ends in spans if ends[0] < ends[1])
    if wishes.reference is None:
        return name, ends
    return "", np.array([wishes.reference, ends[np.abs(ends - wishes.reference).argmax()]])


def landmarks(variable: Variable, column: np.ndarray, wishes: Input) -> Landmarks:
    every = np.sort(column[~np.isnan(column)])
    if variable.levels:
        return _discrete(np.arange(len(variable.levels), dtype=float), variable.levels, every)
    if variable.two_values and wishes.per is None:
        return _discrete(np.array(variable.two_values), variable.two_values, every)
    known = _supported(every)
    distinct = np.unique(known)
    curve = np.unique(np.quantile(known, CURVE_QUANTILES, method="nearest"))
    anchors = np.unique(np.quantile(known, ANCHORS))
    if len(curve) < 3 or len(anchors) < 3:  # nearly all rows share a value
        curve = np.unique(np.quantile(distinct, [0, *CURVE_QUANTILES, 1], method="nearest"))
        anchors = np.unique(np.quantile(distinct, [0, *ANCHORS[2:-2], 1], method="nearest"))
    low, median, high = np.quantile(known, LOW_MIDDLE_HIGH, method="nearest")
    span_name, span = _span(known, median, wishes)
    typical = np.unique([low, median, high] if low < high else distinct[[0, -1]])
    base = median if wishes.reference is None else wishes.reference
    curve = np.union1d(curve, [base])
    values = np.unique(np.concatenate([curve, anchors, span, typical]))
    below, above = np.searchsorted(every, values, side="right"), len(every) - np.searchsorted(every, values)

    def places(some: np.ndarray) -> list[int]:
        return np.searchsorted(values, some).tolist()

    return Landmarks(
        values=values,
        shown=values.tolist(),
        labels=_labels(values.tolist(), abs(span[1] - span[0])),
        counts=_histogram(every, np.unique(every), curve[0], curve[-1]),
        typical=places(typical),
        is_discrete=False,
        support=np.minimum(below, above).tolist(),
        curve=places(curve),
        anchors=places(anchors),
        base=int(np.searchsorted(values, base)),
        span=(places(span)[0], places(span)[1]),
        span_name=span_name,
        is_per=wishes.per is not None,
    )
