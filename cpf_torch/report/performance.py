"""A validation in words."""

import math
from collections import Counter

from cpf_torch._utils.text import aligned, decimals, in_words, number, printable, shorten
from cpf_torch.results.performance import Metric, Performance

# The title of each measure, and how to read it.
WORDS = {
    "concordance": ("Concordance", "0.5 is chance, and 1 is a perfect ranking"),
    "auc": ("AUC", "0.5 is chance, and 1 is a perfect ranking"),
    "calibration_slope": ("Calibration slope", "1 is ideal; below 1, predictions are too extreme"),
    "brier": ("Brier score", "the mean squared error of the probability; 0 is perfect"),
    "scaled_brier": ("Scaled Brier score", "0 is no better than the overall share, and 1 is perfect"),
    "observed_to_expected": ("Observed / predicted", "1 is ideal; above 1, predictions are too low"),
    "r2": ("R²", "0 is no better than the mean, and 1 is perfect"),
    "rmse": ("Root mean squared error", "in the outcome's units"),
    "mean_error": ("Observed - predicted", "0 is ideal; above 0, predictions are too low"),
    "deviance": ("Mean deviance", "less is better"),
}
IN_OWN_UNITS = ("rmse", "mean_error", "deviance")


def title(name: str) -> str:
    return WORDS.get(name, (name, ""))[0]


def meaning(name: str) -> str:
    return WORDS.get(name, (name, ""))[1]


def interval(metric: Metric) -> str:
    places = 3 if metric.name in ("concordance", "auc", "brier") else 2
    is_bounded = metric.name in WORDS and metric.name not in IN_OWN_UNITS
    values = metric.estimate, metric.lower, metric.upper
    estimate, lower, upper = (decimals(each, places) if is_bounded else number(each) for each in values)
    return estimate if math.isnan(metric.estimate + metric.lower) else f"{estimate} ({lower} to {upper})"


def overall(record: Performance) -> list[Metric]:
    return [each for each in record.measures if not each.at]


def by_time_or_class(record: Performance) -> dict[str, list[Metric]]:
    """The measures of each time or class, under the label of its calibration curve."""
    places = dict.fromkeys(each.at for each in record.measures if each.at)
    labelled = zip(places, record.calibration, strict=False)
    return {curve.label: [each for each in record.measures if each.at == at] for at, curve in labelled}


def source(record: Performance) -> str:
    if folds := len(record.fold_features):
        return f"Cross-validated in {folds} folds, with the selection repeated in each"
    return f"Validated on {record.rows:,} new rows"


def headline(record: Performance) -> str:
    shown = [
        each for each in overall(record) if each.name in ("concordance", "auc", "r2", "calibration_slope")
    ]
    return f"{source(record)}. " + " ".join(f"{title(each.name)} {interval(each)}." for each in shown)


def verdicts(record: Performance) -> list[str]:
    """Each fault of calibration that an interval bears out."""
    said, too_low, too_high = [], [], []
    for each in record.measures:
        if each.name == "calibration_slope" and each.upper < 1:
            said.append("The predictions are too extreme: rows differ less than the model says.")
        elif each.name == "calibration_slope" and each.lower > 1:
            said.append("The predictions are too cautious: rows differ more than the model says.")
    ideals = {"observed_to_expected": 1, "mean_error": 0}
    levels = [each for each in record.measures if each.name in ideals]
    for each, curve in zip(levels, record.calibration, strict=True):
        too_low += [curve.label] * (each.lower > ideals[each.name])
        too_high += [curve.label] * (each.upper < ideals[each.name])
    for word, labels in (("low", too_low), ("high", too_high)):
        said += [f"On average the prediction is too {word} for the {in_words(labels)}."] * bool(labels)
    has_slope = any(
        each.name == "calibration_slope" and math.isfinite(each.estimate) for each in record.measures
    )
    return said or ["The intervals show no fault in the size of the predictions."] * has_slope


def stability(record: Performance) -> str:
    """In how many folds each feature reached the final model."""
    counts = Counter(name for names in record.fold_features for name in names).most_common()
    held = in_words([f"{shorten(name, 30)} ({count})" for name, count in counts], 20)
    return f"Folds in which each feature was found: {held}." if counts else "No fold found any feature."


def summary(record: Performance, *, warnings: bool = True) -> str:
    lines, whole = (
        [f"{source(record)}: {printable(record.outcome)}, {printable(record.description)}."],
        overall(record),
    )
    words = {
        "measure": [title(each.name) for each in whole],
        "estimate (95% interval)": [*map(interval, whole)],
    }
    lines += aligned(words | {"how to read it": [meaning(each.name) for each in whole]}, {})
    if rows := by_time_or_class(record):
        columns = {title(own[0].name): [*map(interval, own)] for own in zip(*rows.values(), strict=True)}
        lines += ["", *aligned({"prediction": [*map(printable, rows)]} | columns, {})]
    lines += map(
        printable, [*verdicts(record), *[stability(record)] * bool(record.fold_features), *record.notes]
    )
    return "\n".join(lines + [f"Warning: {printable(each)}" for each in record.warnings if warnings])
