"""The final model in the terminal, the page, the files and the figures."""

import csv
import io
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cpf_torch import InputError, Survival, load, select
from cpf_torch.report.page import page

HOSTILE = ["<script>alert(1)</script>", "=SUM(A1)", "$x^$"]


@pytest.fixture
def result(fitted):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(600, 4)), columns=["line", "bowl", "partner", "spare"])
    eta = X.line + X.bowl**2 - 1 + X.line * X.partner
    return fitted(X, eta + rng.logistic(size=600) > 0, ["line", "bowl", "partner"])


def test_the_terminal_names_each_shape(result):
    rows = {line.split()[0]: line.split()[1] for line in result.summary().splitlines()[4:7]}
    assert rows == {"line": "interaction", "bowl": "U-shaped", "partner": "interaction"}
    assert "Interactions: line x partner." in result.summary()


@pytest.mark.parametrize("details", [False, True])
def test_the_forest_plot_shows_the_table(result, details):
    table = result.effect_sizes if details else result.main_effects
    sizes, (ax,) = table.query("feature == 'bowl'"), result.plot_forest("bowl", details=details).axes
    np.testing.assert_allclose(ax.lines[0].get_xdata(), sizes.estimate)
    np.testing.assert_allclose(
        [ends[:, 0] for ends in ax.collections[0].get_segments()], sizes[["lower", "upper"]]
    )
    assert ax.get_xscale() == "log"


def test_the_page_has_a_band_for_each_curve_and_a_histogram_for_each_number(result):
    html = page(result)
    assert html.count('<polygon class="band"') == 3 + 3  # the features, and one at three values of another
    assert html.count('class="histogram"') == 3 + 1
    assert len(result.plot_interactions().axes[0].collections) == 3


def test_a_band_passes_through_the_intervals_of_the_table(result):
    size = result.effect_sizes.query("feature == 'bowl'").iloc[-1]
    curve = result.final_model.curves[1]
    assert np.interp(size.value, curve.values, curve.bands[0].lower) == pytest.approx(size.lower, rel=0.1)


def test_after_refiltering_a_new_feature_is_said_to_have_no_size(result):
    tests = replace(result.tests, p_values=[0.0, 0.0, 0.1, 0.5])
    wider, narrower = (replace(result, tests=tests).refilter(fdr) for fdr in (0.6, 0.01))
    new = wider.effect_sizes.iloc[-1]
    assert new.feature == "spare" and np.isnan(new.estimate) and "filtered again" in new.note
    assert all("not available for spare" in text for text in (wider.summary(), page(wider)))
    assert set(narrower.effect_sizes.feature) == {"line", "bowl"}
    assert "still holds partner" in narrower.summary()


def test_a_result_of_release_0_2_says_that_it_has_no_sizes(result, tmp_path):
    old = load(Path(__file__).parents[1] / "report" / "result_v1.json")
    assert old.effect_sizes.note.str.contains("release that fitted no final model").all()
    assert "Effect sizes are not available" in old.summary()
    with pytest.raises(InputError, match="run the analysis again"):
        old.plot_forest()
    old.save(result.save(tmp_path), overwrite=True)
    assert not (tmp_path / "effects.csv").exists()


@pytest.mark.slow
def test_names_and_labels_stay_text(fitted, tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({HOSTILE[0]: rng.normal(size=300), HOSTILE[1]: rng.choice(HOSTILE, 300)})
    signal = X[HOSTILE[0]] * np.where(X[HOSTILE[1]] == "$x^$", 2, -2)
    result = fitted(X, np.array(HOSTILE)[np.digitize(signal + rng.normal(size=300), [-1, 1])])
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append(tag)
    parser.feed((result.save(tmp_path) / "report.html").read_text("utf-8"))
    assert "script" not in tags
    rows = csv.reader(io.StringIO((tmp_path / "effects.csv").read_text("utf-8-sig")))
    assert not any(cell.startswith("=") for row in rows for cell in row)
    assert result.plot_forest()._repr_png_().startswith(b"\x89PNG")  # as mathematics, it would not parse


def test_the_methods_paragraph_and_the_page_state_the_design(fitted):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=200), "id": np.arange(200) // 2, "w": rng.uniform(1, 2, 200)})
    site = pd.Series(X.id % 3, name="site")
    y = Survival(1 + rng.exponential(np.exp(-X.x)), np.ones(200), entry=rng.random(200), strata=site)
    result = fitted(X, y, cluster="id", weights="w")
    for words in (
        "100 clusters (id)",
        "3 strata (site)",
        "entry time",
        "weighted (w)",
        "Cox",
        "cluster-robust",
    ):
        assert words in result.methods()
    assert "100 (id), of 2 rows" in page(result)


def test_the_sizes_allow_for_a_significant_set(monkeypatch):
    monkeypatch.setattr("cpf_torch.pipeline.analysis.with_credible_sets", lambda result, *_: result)
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 2)), columns=["dose", "age"])
    y = X.dose + X.age + rng.normal(size=300)
    result = select(X.assign(twin=X.age + 0.001 * rng.normal(size=300)), y, method="crt", progress=False)
    assert result.significant_sets == [["age", "twin"]]
    assert {"age", "twin"} & set(result.final_model.adjusted_for)
