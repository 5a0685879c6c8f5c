"""Curves, products and changes with time are found, named and given contrasts that show them."""

import numpy as np
import pandas as pd
import pytest

from cpf_torch import Survival
from cpf_torch.final_model.shapes import simultaneous_bar


def normals(rows, names, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(rows, len(names))), columns=list(names)), rng


def errors(sizes, effect):
    """How far each difference is from the truth, in its standard errors."""
    truth = effect(sizes.value.astype(float)) - effect(sizes.reference.astype(float))
    return ((sizes.estimate - truth) / sizes.standard_error).abs()


@pytest.mark.parametrize(
    ("effect", "shape"),
    [
        (lambda x: -x, "decreasing"),
        (np.tanh, "increasing"),
        (lambda x: x**2, "U-shaped"),
        (lambda x: -np.abs(x - 0.5), "inverted U"),
        (lambda x: np.sin(2 * x), "wavy"),
        (lambda x: 3 * np.maximum(x - 1, 0), "increasing"),
    ],
)
def test_a_shape_is_named_and_some_contrast_shows_it(fitted, effect, shape):
    X, rng = normals(800, "x")
    sizes = fitted(X, effect(X.x) + rng.normal(size=800), outcome_type="continuous").effect_sizes
    assert set(sizes["shape"]) == {shape}
    assert (sizes.estimate.abs() / sizes.standard_error).max() > 5
    assert errors(sizes, effect).max() < 3


def test_both_arms_of_a_u_are_compared_with_its_trough(fitted):
    X, rng = normals(800, "x")
    sizes = fitted(X, X.x**2 - 1 + rng.logistic(size=800) > 0).effect_sizes
    assert [contrast.split(" (")[0] for contrast in sizes.contrast[1:]] == ["low vs trough", "high vs trough"]
    assert (sizes.lower[1:] > 5).all()


def test_a_skewed_column_may_act_through_its_logarithm(fitted):
    X, rng = normals(3000, "x")
    sizes = fitted(np.exp(1.5 * X), 1.5 * X.x + rng.normal(size=3000)).effect_sizes
    assert errors(sizes, np.log).max() < 3


def test_one_wild_value_does_not_flatten_an_effect(fitted):
    X, rng = normals(400, "x")
    y = X.x + rng.normal(size=400)
    X.loc[0, "x"] = 1e7
    assert errors(fitted(X, y).effect_sizes, lambda x: x).max() < 3


def test_the_units_of_a_column_change_no_size(fitted):
    X, rng = normals(400, "ab")
    y = X.a + X.b**2 + rng.normal(size=400)
    plain, rescaled = (fitted(table, y).effect_sizes for table in (X, X * [1e3, 1e-12] + [1.7e9, 0]))
    np.testing.assert_allclose(rescaled[["lower", "upper"]], plain[["lower", "upper"]], rtol=1e-5)


def test_products_are_listed_with_their_strength(fitted):
    X, rng = normals(2000, "abcdefg")
    result = fitted(X, 0.3 * X.a * X.b + 0.5 * X.c * X.d * X.e + 0.4 * X.f * X.g**2 + rng.normal(size=2000))
    strengths = dict(zip(result.interactions.features, result.interactions.strength, strict=True))
    assert strengths == pytest.approx({("a", "b"): 0.3, ("c", "d", "e"): 0.5, ("f", "g"): 0.57}, rel=0.2)


def test_a_member_of_a_product_has_a_size_at_each_level_of_the_other(fitted):
    X, rng = normals(1000, "x")
    X["arm"] = rng.choice(["drug", "placebo"], 1000)
    y = np.where(X.arm == "drug", X.x, -X.x) + rng.normal(size=1000)
    sizes = fitted(X, y, adjust="arm").effect_sizes.set_index("given")
    assert sizes["shape"].to_dict() == {
        "": "interaction",
        "at arm = drug": "increasing",
        "at arm = placebo": "decreasing",
    }
    assert errors(sizes.loc[["at arm = drug"]], lambda x: x).max() < 3


def test_curves_of_correlated_columns_do_not_pass_for_a_product(fitted):
    X, rng = normals(6000, "ab")
    X["b"] = 0.9 * X.a + 0.44 * X.b
    assert fitted(X, X.a + X.b + 0.03 * (X.a**2 + X.b**2) + rng.normal(size=6000)).interactions.empty


def test_repeated_rows_do_not_pass_for_curves_or_products(fitted):
    X, rng = normals(300, "abcde")
    copies, y = np.arange(6000) // 20, X.sum(axis=1) + rng.normal(size=300)
    model = fitted(X.iloc[copies], y.iloc[copies], cluster=copies).final_model
    assert (model.splines, model.interactions) == ([], [])


def reversing(seed):
    """The log hazard ratio is 0.6 until time 0.6, and then -0.6."""
    X, rng = normals(1500, "x", seed)
    draw, early = rng.exponential(size=1500), np.exp(0.6 * X.x)
    time = np.where(draw < 0.6 * early, draw / early, 0.6 + (draw - 0.6 * early) * early)
    return X, Survival(time, np.ones(1500))


@pytest.mark.slow
def test_the_intervals_of_the_first_and_last_windows_cover_an_effect_that_reverses(fitted):
    seeds, covered = 200, []
    for seed in range(seeds):
        first, *_, last = fitted(*reversing(seed)).effect_sizes.query("given != ''").itertuples()
        truth = np.exp(0.6 * (first.value - first.reference))
        covered.append([first.lower < truth < first.upper, last.lower < 1 / truth < last.upper])
    standard_error = (0.95 * 0.05 / seeds) ** 0.5
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=3 * standard_error)


def test_an_effect_that_reverses_gets_a_hazard_ratio_for_each_window(fitted):
    result = fitted(*reversing(0))
    first, *_, last = result.effect_sizes.query("given != ''").itertuples()
    assert result.effect_sizes["shape"][0] == "time-varying"
    assert last.upper < 1 < first.lower
    assert "changes with time for x" in result.summary()
    survival = result.predict(pd.DataFrame({"x": [1.0]}), [0.3, 2.0]).iloc[0]
    expected = np.exp(-np.array([0.3 * np.exp(0.6), 0.6 * np.exp(0.6) + 1.4 * np.exp(-0.6)]))
    np.testing.assert_allclose(survival, expected, atol=0.04)


def test_gaps_neither_shrink_a_slope_nor_move_it_to_a_neighbour(fitted):
    X, rng = normals(6000, "ab")
    X["b"] = 0.7 * X.a + 0.7 * X.b
    y = X.a + rng.normal(size=6000)
    sizes = fitted(X.assign(a=X.a.where(rng.random(6000) < 0.6)), y).effect_sizes
    assert errors(sizes[sizes.feature == "a"], lambda x: x).max() < 3
    assert errors(sizes[sizes.feature == "b"], lambda x: 0 * x).max() < 3


def test_a_logged_outcome_gives_ratios(fitted):
    X, rng = normals(3000, "x")
    (size,) = fitted(X, np.exp(0.5 * X.x + rng.normal(size=3000))).effect_sizes.itertuples()
    assert size.measure == "ratio"
    assert size.lower < np.exp(0.5 * (size.value - size.reference)) < size.upper


def test_only_weak_evidence_is_marked_borderline(fitted):
    X, rng = normals(500, "ab")
    result = fitted(X, X.a + 0.12 * X.b + rng.normal(size=500))
    assert result.effect_sizes.groupby("feature").borderline.all().to_dict() == {"a": False, "b": True}
    assert "winner's curse" in result.effect_sizes.note.iloc[-1]


@pytest.mark.parametrize("rows", [1500, 3000])
def test_a_plateau_is_covered_or_has_a_note_that_its_line_may_bend(fitted, rows):
    silent_misses = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame({"dose": rng.normal(size=rows)})
        size = fitted(X, 0.55 * np.tanh(X.dose) + rng.normal(size=rows)).effect_sizes.iloc[0]
        truth = 0.55 * (np.tanh(size.value) - np.tanh(size.reference))
        silent_misses += not (size.lower <= truth <= size.upper or "bend" in size.note)
    assert silent_misses <= 3


@pytest.mark.parametrize("effect", [lambda x: 2.0 * (x > 0), lambda x: np.maximum(x, 0)])
def test_a_step_or_a_hinge_is_increasing_and_covered(fitted, effect):
    sizes = []
    for seed in range(10):
        X, rng = normals(1500, "x", seed)
        sizes.append(fitted(X, effect(X.x) + rng.normal(size=1500)).main_effects)
    sizes = pd.concat(sizes)
    assert (sizes["shape"] == "increasing").sum() >= 9
    assert (errors(sizes, effect) < 1.96).sum() >= 8


def test_no_contrast_rests_on_a_few_rows(fitted):
    score = np.repeat([0, 9, 26, 44, 61, 100], [840, 25, 22, 6, 4, 3])
    y = np.where(score > 30, -2, score / 26) + np.random.default_rng(0).normal(size=900)
    result = fitted(pd.DataFrame({"score": score}), y)
    assert max(*result.effect_sizes.value, *result.final_model.curves[0].values) == 26
    assert result.main_effects.lower.item() > 0


def test_a_rare_level_is_said_to_be_rare(fitted):
    X = pd.DataFrame({"site": np.repeat(["a", "b", "c"], [100, 100, 3])})
    notes = fitted(X, np.random.default_rng(0).normal(size=203)).main_effects.note
    assert notes.str.contains("only 3 rows at c").tolist() == [False, True]


def test_the_simultaneous_bar_of_two_points_is_the_normal_quantile():
    assert simultaneous_bar(np.eye(2)) == pytest.approx(1.645, abs=0.07)
