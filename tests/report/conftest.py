import numpy as np
import pytest

from cpf_torch.result import Result
from cpf_torch.results.findings import EffectCurve, Feature

# Knockoff+ at 0.2 selects the first six, with threshold 3.
STATISTICS = (9.0, 8.0, 7.0, 6.0, 5.0, 3.0, -2.0, 1.0, -0.5, 0.0)
OUTCOMES = {
    "continuous": ("predicted outcome", ["predicted outcome"], {"mse": 1.25}),
    "binary": ("class probabilities", ["P(no)", "P(yes)"], {"auc": 0.81, "accuracy": 0.75}),
    "multiclass": ("class probabilities", ["P(a)", "P(b)", "P(c)"], {"auc": 0.81, "accuracy": 0.75}),
    "survival": ("survival probability", None, {"concordance": 0.7}),
    "competing_risks": ("cumulative incidence", None, {"concordance": 0.7}),
}


def effect_curve(feature, components):
    values = ["low", "mid", "top"] if feature.kind == "categorical" else np.linspace(0, 10, 21).tolist()
    risk = np.linspace(0.2, 0.6, len(values))
    if components:
        predictions = np.outer(risk, np.arange(1, len(components) + 1)) / len(components)
        return EffectCurve(feature.name, values, predictions.tolist(), components)
    times = [1.0, 2.0, 3.0, 4.0, 5.0]
    labels = [f"t = {time:g}" for time in times]
    return EffectCurve(feature.name, values, np.exp(-np.outer(risk, times)).tolist(), labels, times)


def build_result(draws=(STATISTICS,), names=None, groups=None, kind="continuous", settings=(), **changes):
    groups = range(len(draws[0])) if groups is None else groups
    names = names or [f"x{place}" for place in range(len(groups))]
    features = [
        Feature(name, "constant", None)
        if group is None
        else Feature(
            name, "categorical" if place == 1 else "continuous", group, 0, 0.3 + place % 7 / 10, 0.02
        )
        for place, (name, group) in enumerate(zip(names, groups, strict=True))
    ]
    prediction, components, metrics = OUTCOMES[kind]
    fields = {
        "features": features,
        "draws": [list(draw) for draw in draws],
        "fdr": 0.2,
        "offset": 1,
        "seed": 7,
        "settings": {
            "statistic": "cpf",
            "model": "sparse",
            "model_description": "a sparse neural network",
            "knockoffs": "sequential",
            "knockoffs_description": "sequential knockoffs",
            "grouping": None,
            "adjust": [],
            "n": 100,
            "J": 5,
            "delta": 0.1,
            "times": None,
            "device": "cpu",
            "by_frequency": False,
            "scaling": "standard",
            **dict(settings),
        },
        "outcome": {"kind": kind, "name": "y", "summary": kind, "prediction": prediction, "rows": 500},
        "fit": {"rows": 100, "model": metrics, "lasso": dict.fromkeys(metrics, 0.6), "constant": metrics},
        "diagnostics": {"classifier_auc": 0.51, "p_value": 0.4, "failed": False},
        "effects": [effect_curve(f, components) for f in features[:200] if f.group is not None],
        "notices": [],
        "warnings": [],
        "versions": {"cpf_torch": "0.1.0"},
        "command": "cpf select data.csv --outcome y",
    }
    return Result(**fields | changes)


@pytest.fixture
def make_result():
    """Builds a result from given W, with no model."""
    return build_result
