"""The final model's sizes for the features that a result now lists, as tables and in words."""

import math
from collections import defaultdict
from typing import Protocol

import pandas as pd

from cpf_torch._utils.spelling import option
from cpf_torch._utils.text import in_words, number, printable, shorten, width
from cpf_torch.cells import tidy
from cpf_torch.results.estimates import EffectSize, FinalModel
from cpf_torch.results.findings import Findings
from cpf_torch.results.retarget import first_choice
from cpf_torch.tables.names import Name

COLUMNS = (
    *("feature", "contrast", "measure", "estimate", "lower", "upper", "shape", "borderline"),
    *("value", "reference", "given", "outcome_class", "standard_error", "note"),
)
NUMBERS = ("estimate", "lower", "upper", "standard_error")
BORDERLINE_NOTE = (
    "The evidence is borderline, so the size is probably overstated: a feature like this is found more "
    "often when chance has enlarged it (the winner's curse)."
)
RESPONSES = {
    "multinomial logistic": "each class's chance, against the first class's,",
    "proportional odds": "the chance of a higher grade",
    "Poisson": "the rate",
    "negative binomial": "the rate",
    "Andersen-Gill": "the rate of events",
    "Cox": "the hazard",
    "Fine-Gray": "the cumulative incidence",
}


def found(findings: Findings) -> list[Name]:
    """The features that are selected or significant, or that lead a further credible set, in column order."""
    names = {*findings.selected, *findings.significant, *(each.lead for each in findings.further_sets)}
    return [feature.name for feature in findings.features if feature.name in names]


def reported(findings: Findings) -> list[Name]:
    """Any treatment, and then what was found."""
    treatment = findings.settings.treatment
    return ([] if treatment is None else [treatment]) + found(findings)


def main_rows(own: list[EffectSize]) -> list[EffectSize]:
    """Of one feature's sizes: the first contrast of a number, or that of each level, averaged over all else."""
    main = (own[0].value, own[0].reference)
    averages = (size for size in own if not size.given)
    return [size for size in averages if isinstance(size.value, str) or (size.value, size.reference) == main]


def by_feature(findings: Findings, *, main: bool = False) -> dict[Name, list[EffectSize]]:
    """The sizes, or only the main ones, of each column that is reported and that the final model holds."""
    sizes, wanted = defaultdict(list), set(reported(findings))
    for size in findings.final_model.sizes if findings.final_model else []:
        if size.feature in wanted:
            sizes[size.feature].append(size)
    return {name: main_rows(own) if main else own for name, own in sizes.items()}


def modelled(model: FinalModel) -> str:
    """Whose odds an odds ratio is of, where every row has the same. Empty for other measures."""
    labels = model.predictor.labels
    if len(labels) < 2 or model.predictor.outputs > 1:
        return ""
    if len(labels) == 2:
        return f"class {labels[1]} against {labels[0]}"
    return f"a higher grade, from {labels[0]} to {labels[-1]}"


def measure_label(model: FinalModel) -> str:
    """The measure, with the class that is modelled."""
    return ", ".join(filter(None, [model.measure, shorten(modelled(model), 56)]))


def response(model: FinalModel) -> str:
    """What goes up when an effect is "increasing"."""
    if model.family in ("logistic", "conditional logistic"):
        return f"the chance of {printable(model.predictor.labels[-1])}"
    return RESPONSES.get(model.family, "the outcome")


def predates_final_model(findings: Findings) -> bool:
    """Whether release 0.2.0 made this result. It named no method, and every later one does."""
    return "method" not in findings.settings


def why_no_model(findings: Findings) -> str:
    """A clause that says why a result holds no final model."""
    if predates_final_model(findings):
        return "this result was saved by a release that fitted no final model; run the analysis again"
    return "no final model was fitted in this run"


def _why_unavailable(findings: Findings) -> str:
    if not findings.final_model:
        return why_no_model(findings)
    if findings.method == "combined" and not first_choice(findings):
        return f"the final model was fitted to the knockoff list; repeat the run with {option('method', 'combined')}"
    return "the final model was fitted before the result was filtered again; repeat the run at this target"


def availability(findings: Findings) -> list[str]:
    """Sentences on what the final model lacks, or holds beyond what is now listed."""
    names, held = reported(findings), findings.final_model.features if findings.final_model else []
    sentences = []
    if lacking := [name for name in names if name not in held]:
        reason = _why_unavailable(findings)
        sentences.append(f"Effect sizes are not available for {in_words(lacking)}: {reason}.")
    if dropped := [name for name in held if name not in names]:
        sentences.append(f"The final model still holds {in_words(dropped)}, which the first run listed.")
    return sentences


def shape_word(sizes: list[EffectSize]) -> str:
    """One feature's direction or shape."""
    words = {size.shape for size in sizes if not size.given}
    word = "by class" if len(words) > 1 else words.pop()
    return f"{word} at {shorten(tidy(sizes[0].value), 16)}" if word in ("higher", "lower") else word


def shapes(findings: Findings) -> dict[Name, str]:
    """A word for each feature that has sizes, with an asterisk if its evidence is borderline."""
    sizes = by_feature(findings)
    return {name: shape_word(own) + "*" * any(size.borderline for size in own) for name, own in sizes.items()}


class Estimated(Protocol):
    """Such as an effect size, or a treatment's effect in a subgroup."""

    @property
    def estimate(self) -> float: ...
    @property
    def lower(self) -> float: ...
    @property
    def upper(self) -> float: ...


def limits(size: Estimated, is_ratio: bool) -> tuple[float, float]:
    """The interval, with an open end at the measure's own bound."""
    lowest = 0.0 if is_ratio else -math.inf
    lower = lowest if math.isnan(size.lower) else size.lower
    return lower, math.inf if math.isnan(size.upper) else size.upper


def drawn_limits(size: Estimated, is_ratio: bool) -> tuple[float, float]:
    """`limits`; or NaN where both ends are open, since a line across the whole plot would say too much."""
    is_open = math.isnan(size.lower) and math.isnan(size.upper)
    return (math.nan, math.nan) if is_open else limits(size, is_ratio)


def interval_text(size: Estimated, is_ratio: bool) -> str:
    """The estimate and its interval, as a paper prints them."""
    if math.isnan(size.lower) and math.isnan(size.upper):
        return "no estimate"
    lower, upper = limits(size, is_ratio)
    values, span = (size.estimate, lower, upper), upper - lower
    if 1e-6 < span < 1e6 and not (is_ratio and lower < span / 10):
        # The same decimals for all three: enough for two digits of the span, and two at least for a ratio.
        decimals = max(1 - math.floor(math.log10(span)), 2 * is_ratio)
        texts = [f"{value:z,.{decimals}f}" for value in values]
    else:
        texts = ["infinity" if value == math.inf else number(value) for value in values]
    return "{} ({} to {})".format("none" if math.isnan(size.estimate) else texts[0], *texts[1:])


def comparison(size: EffectSize, own: list[EffectSize]) -> str:
    """A row's contrast among a feature's `own` rows for one class, less what they all share."""
    if size.given and len({(each.value, each.reference) for each in own}) == 1:
        return size.given
    return size.contrast.replace(f", {size.outcome_class}", "", 1) if size.outcome_class else size.contrast


def short_contrast(text: str, limit: int = 64) -> str:
    """Each side is cut by itself, or the middle that goes would be the word between them."""
    first, versus, second = printable(text).partition(" vs ")
    if width(printable(text)) <= limit or not versus:
        return shorten(text, limit)
    room = limit - len(versus)
    first = shorten(first, max(room // 2, room - width(second)))
    return first + versus + shorten(second, room - width(first))


def effect_table(findings: Findings, *, main: bool = False) -> pd.DataFrame:
    """See `Result.effect_sizes`, and `Result.main_effects`."""
    model, sizes, rows = findings.final_model, by_feature(findings, main=main), []
    for name in reported(findings):
        if model is None or name not in sizes:
            blank = dict.fromkeys(COLUMNS, "") | dict.fromkeys(NUMBERS, math.nan)
            note = f"Not available: {_why_unavailable(findings)}."
            rows.append(blank | {"feature": name, "borderline": False, "note": note})
            continue
        for size in sizes[name]:
            lower, upper = limits(size, model.is_ratio)
            note = " ".join(filter(None, [size.note, BORDERLINE_NOTE * size.borderline]))
            words = {
                "measure": model.measure,
                "outcome_class": size.outcome_class or modelled(model),
                "note": note,
            }
            rows.append(vars(size) | words | {"lower": lower, "upper": upper})
    types = dict.fromkeys(NUMBERS, float) | {"borderline": bool, "value": object, "reference": object}
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(types)


def interaction_table(findings: Findings) -> pd.DataFrame:
    """See `Result.interactions`."""
    interactions = findings.final_model.interactions if findings.final_model else []
    rows = [(tuple(each.features), each.strength, each.p_value) for each in interactions]
    table = pd.DataFrame(rows, columns=["features", "strength", "p_value"])
    return table.astype({"strength": float, "p_value": float})
