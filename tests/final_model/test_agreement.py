"""Straight effects in a large sample get the usual fits' sizes. reference.R made the stored values."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cpf_torch import CompetingRisks, Survival

COLUMNS = ["age", "crp", "grade"]
Z = 1.959964


def study(rows=5000):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.normal(60, 10, rows), "crp": rng.lognormal(0, 1, rows)})
    table["grade"] = rng.choice(["a", "b", "c"], rows)
    eta = 0.04 * (table.age - 60) + 0.15 * (table.crp - 1.6) + 0.5 * (table.grade == "c")
    table["y"] = eta + rng.normal(size=rows)
    table["yes"] = (eta + rng.logistic(size=rows) > 0).astype(int)
    table["kind"] = (np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(rows, 3))).argmax(1)
    table["site"], table["patient"] = rng.choice(["north", "south"], rows), np.arange(rows) // 5
    wait = rng.exponential(np.exp(-eta) * np.where(table.site == "north", 1, 2))
    censoring = rng.exponential(3, rows)
    table["time"], table["event"] = np.minimum(wait, censoring), (wait < censoring).astype(int)
    table["entry"], table["w"] = rng.uniform(0, 0.3, rows), rng.uniform(0.5, 3, rows)
    # Fine and Gray's design, in which the subdistribution hazards are proportional.
    reached = (1 - rng.random(rows) ** np.exp(-eta)) / 0.6
    first = np.where(reached < 1, -np.log1p(-reached.where(reached < 1, 0)), rng.exponential(1, rows))
    table["first"] = np.minimum(first, censoring)
    table["cause"] = np.where(first < censoring, np.where(reached < 1, 1, 2), 0)
    return table


def late_entry(table):
    table = table[table.time > table.entry]
    outcome = Survival(table.time, table.event, entry=table.entry, strata=table.site)
    return table, outcome, {"cluster": table.patient, "weights": table.w}


FITS = {
    "lm": lambda table: (table, table.y, {}),
    "glm": lambda table: (table, table.yes, {}),
    "multinom": lambda table: (table, table.kind.astype(str), {"outcome_type": "categorical"}),
    "coxph": lambda table: (table, Survival(table.time, table.event, strata=table.site), {}),
    "coxph_design": late_entry,
    "crr": lambda table: (table, CompetingRisks(table["first"], table.cause), {}),
}


@pytest.fixture(scope="module")
def reference():
    return json.loads(Path(__file__).with_name("reference.json").read_text())


def analysed(name, fitted):
    table, y, options = FITS[name](study())
    return fitted(table[COLUMNS], y, **options)


@pytest.mark.parametrize("name", FITS)
def test_sizes_and_intervals_are_those_of_r(name, fitted, reference):
    sizes = analysed(name, fitted).effect_sizes.sort_values("outcome_class", kind="stable")
    steps = np.array(
        [1 if row.feature == "grade" else row.value - row.reference for row in sizes.itertuples()]
    )
    ours = sizes[["estimate", "lower", "upper"]].to_numpy()
    ours = (ours if name == "lm" else np.log(ours)) / steps[:, None]
    slope, error = (np.array(reference[name][key])[:, None] for key in ("slope", "error"))
    np.testing.assert_allclose((ours - slope) / error, np.tile([0, -Z, Z], (len(ours), 1)), atol=0.05)


@pytest.mark.parametrize("name", ["coxph", "coxph_design", "crr"])
def test_predicted_curves_are_those_of_r(name, fitted, reference):
    new = pd.DataFrame({"age": [50, 70], "crp": [1, 3], "grade": ["a", "c"], "site": ["north", "south"]})
    curves = analysed(name, fitted).predict(new, [0.5, 1, 2])
    np.testing.assert_allclose(curves.to_numpy().ravel(), reference[name]["curves"], atol=0.003)


def test_a_number_is_compared_between_its_quartiles(fitted):
    sizes = analysed("lm", fitted).effect_sizes.set_index("feature")
    assert [sizes.reference.crp, sizes.value.crp] == study().crp.quantile([0.25, 0.75]).tolist()


def test_clustered_errors_are_the_sandwich_of_a_literal_loop(fitted):
    rng, patient = np.random.default_rng(1), np.arange(3000) // 6
    x = (rng.random(500) < 0.5)[patient]
    y = x + rng.normal(size=500)[patient] + rng.normal(size=3000)
    basis = np.column_stack([np.ones(3000), x])
    inverse = np.linalg.inv(basis.T @ basis)
    residual = y - basis @ inverse @ basis.T @ y
    influence = [inverse @ basis[patient == g].T @ residual[patient == g] for g in range(500)]
    (error,) = fitted(pd.DataFrame({"x": x}), y, cluster=patient).effect_sizes.standard_error
    assert error == pytest.approx(np.linalg.norm(influence, axis=0)[1], rel=0.005)


if __name__ == "__main__":
    study().to_csv("study.csv", index=False)
