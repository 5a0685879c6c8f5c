"""The final fit as what a paper reports: sizes with intervals, curves with bands, and interactions."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, product

import numpy as np

from cpf_torch._utils.text import counted, number
from cpf_torch.final_model.contrasts import Difference, Profile, Profiles
from cpf_torch.final_model.inputs import Input
from cpf_torch.final_model.landmarks import LEAST_ROWS, Landmarks, landmarks
from cpf_torch.final_model.shapes import confirmed_turns, contrary_share
from cpf_torch.regression.parameters import Parameter
from cpf_torch.results.estimates import Band, EffectSize, FittedCurve, Interaction, is_ratio

CONTRARY = (
    0.5  # of a curve's range. With so large a move against it, a direction would not agree with the plot
)
MOST_PROFILED = 6  # open intervals that get a finite end, each of which takes several fits
UNCLEAR, BY_LEVEL = "unclear", "by level"
MAY_BEND = "Fitted as a straight line, but there are signs of a bend, which the interval does not allow for."
MAY_TURN = "The fitted curve turns, but the data do not bear out every turn."
PART_ONLY = "A curve, whose direction is clear over part of its range, and not in the main comparison."
OPPOSITES = ({"increasing", "decreasing"}, {"higher", "lower"}, {"U-shaped", "inverted U"})
SEPARATED = "No finite estimate: it separates the outcome (no events, or only events)."
UNDETERMINED = "No estimate: columns repeat each other, or another term separates the outcome."


@dataclass(frozen=True, eq=False)
class View:
    """Where an effect is read: the weight of each class or time window, and the values of other variables."""

    outputs: np.ndarray
    outcome_class: str = ""
    given: str = ""
    others: Mapping[int, float] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return ", ".join(filter(None, [self.outcome_class, self.given]))


@dataclass(frozen=True)
class Scale:
    """From a difference in eta to the measure."""

    factor: float
    is_ratio: bool

    def __call__(self, differences: Sequence[float]) -> list[float]:
        """NaN for what is not finite."""
        scaled = self.factor * np.array(differences)
        with np.errstate(over="ignore"):
            measures = np.exp(scaled) if self.is_ratio else scaled
        return np.where(np.isfinite(measures), measures, math.nan).tolist()


def _window_views(cuts: Sequence[float]) -> list[View]:
    if not (times := [number(cut) for cut in cuts]):
        return []
    middle = [f"time {start} to {end}" for start, end in pairwise(times)]
    spans = [f"up to time {times[0]}", *middle, f"after time {times[-1]}"]
    return [View(own, given=span) for own, span in zip(np.eye(len(spans)), spans, strict=True)]


def _hides(shape: str, particular: list[EffectSize]) -> bool:
    """Whether the shape of an average would hide that of the effects that it averages."""
    shapes = {shape, *(size.shape for size in particular)}
    is_reversed = any(pair <= shapes for pair in OPPOSITES)
    return bool(particular) and (shape in (UNCLEAR, BY_LEVEL) or is_reversed)


class Sizes:
    """`averages` has a view for each class, or just one. `windows` has one for each window of time."""

    def __init__(self, contrasts: Profiles, inputs: Sequence[Input], may_bend: Mapping[int, bool]) -> None:
        self.inputs, self.may_bend = inputs, may_bend
        self.contrasts, self.fit, self.table = contrasts, contrasts.fit, contrasts.table
        outcome = self.fit.likelihood.outcome
        self.scale = Scale(outcome.scale, is_ratio(outcome.measure))
        self.averages = [View(outputs, label) for label, outputs in outcome.comparisons().items()]
        self.windows = _window_views(outcome.cuts)
        self.marks = list(map(landmarks, self.table.variables, self.table.values.T, inputs))
        self.names = [variable.name for variable in self.table.variables]
        self.products: dict[tuple[int, ...], list[Parameter]] = defaultdict(list)
        self.curved: set[int] = set()
        self.timed: set[int] = set()
        for parameter in self.fit.parameters:
            self.curved |= {j for j, k in parameter.factors if k and not self.table.variables[j].levels}
            if len(parameter.factors) > 1:
                self.products[parameter.variables].append(parameter)
            elif self.windows and parameter.output >= 0:
                self.timed.update(parameter.variables)
        self._profiled = 0

    def _profile(self, j: int, view: View) -> Profile:
        return self.contrasts.profile(j, self.marks[j].values, view.others, view.outputs)

    def _reference(self, j: int, profile: Profile) -> int:
        """The user's; or the median; or the first level, unless it is rare or every comparison with it is open."""
        marks, chosen = self.marks[j], self.inputs[j].reference
        if marks.is_discrete and chosen is not None:
            return int(np.abs(marks.values - chosen).argmin())
        if not marks.is_discrete or len(marks.values) == 2:
            return marks.base
        commonest = np.argsort(-np.array(marks.counts), kind="stable").tolist()
        for level in [0] * (marks.counts[0] >= LEAST_ROWS) + commonest:
            if any(each.error > 0 for each in profile.against(range(len(marks.values)), level)):
                return level
        return commonest[0]

    def _shape(self, j: int, profile: Profile, reference: int) -> tuple[str, list[tuple[int, int]], str]:
        """A word; the pairs of values (compared, reference) that show the effect, the main ones first; and a note."""
        marks = self.marks[j]
        if marks.is_discrete:
            pairs = [(level, reference) for level in range(len(marks.values)) if level != reference]
            if len(pairs) > 1:
                return BY_LEVEL, pairs, ""
        else:
            pairs = [(marks.span[1], marks.span[0])]
        main = profile.between(*pairs[0])
        is_clear = main.evidence >= self.fit.critical_value
        if marks.is_discrete:
            return ("lower", "higher")[main.point > 0] if is_clear else UNCLEAR, pairs, ""
        rises = (main.point > 0) == (marks.span[1] > marks.span[0])
        turns = confirmed_turns(profile, marks.anchors) if j in self.curved else []
        stretches = [(end, start) for start, end in pairwise(turns)]
        if stretches:
            rises = profile.between(*stretches[0]).point > 0
        elif not is_clear:
            return UNCLEAR, pairs, ""
        if len(stretches) > 2:
            return "wavy", pairs + stretches, ""
        if len(stretches) == 2:
            shape, pairs = ("U-shaped", "inverted U")[rises], [*pairs, (turns[0], turns[1]), stretches[1]]
        else:  # a curve may be flat between the quartiles, and steep beyond them
            shape, pairs = ("decreasing", "increasing")[rises], pairs + stretches * (not is_clear)
        if j in self.curved and contrary_share(profile, marks.anchors, turns[1:-1], rises) > CONTRARY:
            return UNCLEAR, pairs, MAY_TURN
        return shape, pairs, PART_ONLY * (len(stretches) == 1 and not is_clear)

    def _sparse_note(self, j: int, place: int, base: int) -> str:
        """A contrast rests on the rows at its ends, unless it is a step that the user chose along a line."""
        marks = self.marks[j]
        fewer = min(place, base, key=marks.support.__getitem__)
        rows, label = marks.support[fewer], marks.labels[fewer]
        is_chosen = self.inputs[j].per is not None or self.inputs[j].reference is not None
        is_pooled = is_chosen and not marks.is_discrete and j not in self.curved
        if is_pooled or rows >= min(LEAST_ROWS, len(self.table) // 10):
            return ""
        where = "at" if marks.is_discrete else "at or beyond"
        return f"Not to be relied on, with only {counted(rows, 'row')} {where} {label}."

    def _interval(self, difference: Difference) -> tuple[float, float, float]:
        """The estimate and its limits on the scale of eta, with NaN for what is open."""
        if math.isnan(difference.error):
            return math.nan, math.nan, math.nan
        reach = self.fit.critical_value * difference.error
        return difference.point, difference.point - reach, difference.point + reach

    def _finite_end(self, marks: Landmarks, difference: Difference) -> float:
        """A likelihood-ratio limit holds only for independent, unweighted rows."""
        if self.fit.likelihood.has_design or not marks.is_discrete or self._profiled >= MOST_PROFILED:
            return math.nan
        self._profiled += 1
        return self.fit.profile_limit(difference.weights)

    def _rows(self, j: int, view: View, reference: int, borderline: bool) -> Iterator[EffectSize]:
        marks, profile = self.marks[j], self._profile(j, view)
        shape, pairs, remark = self._shape(j, profile, reference)
        for place, base in dict.fromkeys(pairs):
            difference, note = profile.between(place, base), self._sparse_note(j, place, base) or remark
            point, lower, upper = self._interval(difference)
            if math.isnan(point):
                note = SEPARATED if difference.evidence else UNDETERMINED
                end = self._finite_end(marks, difference) if difference.evidence else math.nan
                lower, upper = (end, upper) if difference.point > 0 else (lower, end)
            words = marks.contrast(place, base, profile.heights, j not in self.curved)
            estimate, lower, upper = self.scale([point, lower, upper])
            yield EffectSize(
                feature=self.names[j],
                contrast=", ".join(filter(None, [words, view.label])),
                estimate=estimate,
                lower=lower,
                upper=upper,
                shape=shape,
                borderline=borderline and not math.isnan(point),
                value=marks.shown[place],
                reference=marks.shown[base],
                given=view.given,
                outcome_class=view.outcome_class,
                standard_error=self.scale.factor * difference.error,
                note=note,
            )

    def _at_partners(self, partners: Sequence[int], view: View) -> list[View]:
        """`view` at typical values of the other members of a product: of two, only at their extremes."""
        choices = [self.marks[other].typical for other in partners]
        if len(partners) > 1:
            choices = [[places[0], places[-1]] for places in choices]
        views = []
        for places in product(*choices):
            at = [(other, self.marks[other], place) for other, place in zip(partners, places, strict=True)]
            words = (f"{self.names[other]} = {marks.labels[place]}" for other, marks, place in at)
            others = {other: float(marks.values[place]) for other, marks, place in at}
            views.append(replace(view, given=f"at {' and '.join(words)}", others=others))
        return views

    def effect_sizes(self, j: int, borderline: bool) -> list[EffectSize]:
        """The average effect of a variable first, and then its effect wherever the model lets that differ."""
        partners = [[other for other in members if other != j] for members in self.products if j in members]
        names = dict.fromkeys(str(self.names[other]) for others in partners for other in others)
        reasons = [f"depends on {', '.join(names)}"] * bool(names) + ["changes with time"] * (j in self.timed)
        note = f"An average: the effect {', and '.join(reasons)}." if reasons else ""
        if self.may_bend.get(j):
            note = f"{note} {MAY_BEND}".lstrip()
        reference, sizes = self._reference(j, self._profile(j, self.averages[0])), []

        def rows(views: Sequence[View]) -> list[EffectSize]:
            return [row for view in views for row in self._rows(j, view, reference, borderline)]

        for average in self.averages:
            overall, by_time = rows([average]), rows(self.windows * (j in self.timed))
            by_partner = rows([view for others in partners for view in self._at_partners(others, average)])
            shape = overall[0].shape
            if _hides(shape, by_time):
                shape = "time-varying"
            elif _hides(shape, by_partner):
                shape = "interaction"
            sizes += [
                replace(
                    row,
                    shape=shape,
                    note=row.note if math.isnan(row.estimate) else f"{note} {row.note}".strip(),
                )
                for row in overall
            ]
            sizes += by_partner + by_time
        return sizes

    def curve(self, j: int, views: Sequence[View] = ()) -> FittedCurve:
        marks = self.marks[j]
        views = views or (self.windows if j in self.timed else self.averages)
        places = range(len(marks.values)) if marks.is_discrete else marks.curve
        reference, bands = self._reference(j, self._profile(j, self.averages[0])), []
        for view in views:
            intervals = map(self._interval, self._profile(j, view).against(places, reference))
            bands.append(Band(view.label, *map(self.scale, zip(*intervals, strict=True))))
        if marks.is_discrete:
            return FittedCurve(self.names[j], marks.labels, marks.labels[reference], bands, marks.counts)
        values = marks.values[list(places)].tolist()
        return FittedCurve(self.names[j], values, marks.shown[reference], bands, marks.counts)

    def interactions(self, is_feature: Sequence[bool]) -> list[Interaction]:
        """The strongest first. Each is drawn along a number if it has one, and for its strongest class."""
        found = []
        for members, parameters in self.products.items():
            places = [self.fit.place[parameter] for parameter in parameters]
            weights = self.fit.coefficients[places, None] * self.fit.pattern[places]
            terms = self.fit.matrix[:, places] @ weights
            spreads = [float((terms @ view.outputs).std()) for view in self.averages]
            is_open = self.fit.unidentified(np.eye(len(self.fit.parameters))[places]).any()
            along = min(members, key=lambda j: (self.marks[j].is_discrete, not is_feature[j]))
            views = self._at_partners([j for j in members if j != along], self.averages[np.argmax(spreads)])
            strength = math.nan if is_open else self.scale.factor * max(spreads)
            p_value = math.nan if is_open else self.fit.p_value(parameters)
            features = [self.names[j] for j in members]
            found.append(Interaction(features, strength, p_value, self.curve(along, views)))
        return sorted(found, key=lambda each: -np.nan_to_num(each.strength, nan=math.inf))
