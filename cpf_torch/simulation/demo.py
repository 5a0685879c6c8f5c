"""A simulated cohort for a first try."""

import numpy as np
import pandas as pd

from cpf_torch.simulation.simulate import ar_features

ROWS, MARKERS = 1000, 30


def demo_table() -> tuple[pd.DataFrame, list[str]]:
    """Mixed columns with a censored survival time, and the columns that it depends on."""
    rng = np.random.default_rng(2310)
    z = dict(zip("abcdef", rng.standard_normal((6, ROWS)), strict=True))
    markers = ar_features(ROWS, MARKERS, 0.3, rng)
    table = pd.DataFrame(
        {
            "patient_id": [f"P{number:04d}" for number in range(1, ROWS + 1)],
            "age": (62 + 10 * z["a"]).round(),
            "sex": rng.choice(["female", "male"], ROWS),
            "stage": rng.choice(["I", "II", "III"], ROWS),
            "site": rng.choice(["north", "east", "south", "west"], ROWS),
            "bmi": (26 * np.exp(0.15 * z["b"])).round(1),
            "sodium": (140 + 3 * z["c"]).round(1),
            "crp": np.exp(1 + z["d"]).round(2),
            "pulse": (72 + 11 * z["e"]).round(),
            "albumin": (42 + 4 * z["f"]).round(1),
            **{f"marker_{number + 1}": column.round(3) for number, column in enumerate(markers.T)},
        }
    )
    effects = {
        "age": 0.5 * z["a"],
        "stage": table["stage"].map({"I": -0.5, "II": 0.0, "III": 0.6}).to_numpy(),
        "bmi": 0.35 * z["b"] ** 2,
        "sodium": 0.35 * z["c"] ** 2,
        "crp": 0.7 * np.tanh(2 * z["d"]),
        "marker_7": 0.6 * np.sin(2 * markers[:, 6]),
        "marker_12": 0.5 * markers[:, 11] * markers[:, 20],
        "marker_21": 0.0,
    }
    time, end = 12 * rng.standard_exponential(ROWS) * np.exp(-sum(effects.values())), rng.uniform(3, 15, ROWS)
    table["years"], table["status"] = np.minimum(time, end).round(3), np.where(time <= end, "dead", "alive")
    return table, list(effects)
