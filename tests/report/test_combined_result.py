import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cpf_torch import InputError, KnockoffSelector, calibrate, load, select
from cpf_torch.cli import main
from cpf_torch.report.methods import references
from cpf_torch.report.page import page
from cpf_torch.results.findings import Tests
from cpf_torch.results.record import to_json
from cpf_torch.results.scoring import scored

# The knockoffs select x0 to x5. Beside them, x6 has strong evidence and x8 has none at all.
TESTS = Tests([1e-9, 1e-8, 0.03, 0.08, 0.09, 0.5, 1e-5, 0.7, math.nan, 1.0], 0.05, [0, 1, 6], [], [])
QUICK = {"method": "combined", "check_fit": False, "progress": False}


@pytest.fixture
def default(make_result):
    return make_result(tests=TESTS)


@pytest.fixture
def combined(make_result):
    return make_result(tests=TESTS, settings={"method": "combined"})


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 6)), columns=list("abcdef"))
    return X, X.a + X.c + rng.normal(size=200)


def test_the_default_names_in_one_line_what_combined_would_add(default, combined):
    assert combined.selected == [*default.selected, "x6"]
    (line,) = (line for line in default.summary().splitlines() if "combined" in line)
    assert line.endswith("would add x6.") and "would add x6." in page(default)
    assert "would add" not in combined.summary()


def test_the_answer_is_one_table_with_one_mark(combined):
    lines = combined.summary().splitlines()
    assert lines[0].startswith("Selected 7 of 10") and lines[1].startswith("Also significant: 3 of them")
    assert lines[3].split()[:3] == ["feature", "significant", "p-value"]
    answer = page(combined).split('id="p-values"')[0].split('id="effects"')[0]
    for name in combined.selected:
        assert combined.summary().count(name) == answer.count(f">{name}<") == 1


def test_the_guarantee_is_called_approximate(combined):
    assert "guarantee is approximate" in combined.summary() and "guarantee is approximate" in page(combined)
    paragraph = combined.methods()
    assert "selected 6 features (W ≥ 3)" in paragraph and "added 1 feature, for 7 in all" in paragraph
    assert "rate is approximate" in paragraph and any(r.startswith("Luo Y") for r in references(paragraph))


def test_features_with_no_p_value_are_named(default):
    assert "No p-value for x8." in default.summary()


def test_refiltering_to_combined_warns_only_of_a_new_target(default, combined):
    moved = default.refilter(0.2, method="combined")
    assert (moved.summary(), moved.methods()) == (combined.summary(), combined.methods())
    assert "Warning" in default.refilter(0.1, method="combined").summary()
    assert "Warning" in moved.refilter(0.2, method="crt").summary()
    assert "Warning" in combined.refilter(0.2, method="knockoffs").summary()


def test_refiltering_to_combined_needs_both_kinds_of_evidence(make_result):
    with pytest.raises(InputError, match="this result has none"):
        make_result().refilter(0.2, method="combined")
    crt = make_result(draws=(), groups=range(10), settings={"method": "crt"}, tests=TESTS)
    with pytest.raises(InputError, match="no knockoffs were drawn"):
        crt.refilter(0.2, method="combined")


@pytest.mark.parametrize("draws", [1, 3])
def test_the_lowest_target_selects_each_feature_and_agrees_with_the_list(make_result, draws):
    rng = np.random.default_rng(draws)
    W = rng.normal(size=(draws, 30)) + 2 * (np.arange(30) < 12)
    tests = Tests((rng.random(30) ** 5).tolist(), 0.05, [], [], [])
    result = make_result(W, tests=tests, settings={"method": "combined"})
    table = result.table
    assert (table.selected == (table.lowest_fdr <= 0.2)).all() and 0 < table.selected.sum() < 30
    for row in table.dropna(subset="lowest_fdr").itertuples():
        assert row.feature in result.refilter(row.lowest_fdr).selected


def test_a_simulation_scores_all_three_lists(combined):
    methods = scored(combined, ["x0", "x6"]).simulation.methods
    assert [methods[name]["power"] for name in ("CPF+", "CRT", "Combined")] == [0.5, 1, 1]


def test_rows_are_shown_only_where_a_test_lost_some(default, tmp_path):
    whole = replace(default, tests=replace(TESTS, rows=[500] * 10))
    gaps = load(replace(default, tests=replace(TESTS, rows=[500, 321] + [500] * 8)).save(tmp_path))
    assert "rows" not in json.loads(to_json(default))["tests"] and "rows tested" not in whole.summary()
    assert gaps.table.rows_tested.tolist()[:2] == [500, 321]
    assert "rows tested" in gaps.summary() and "321" in gaps.summary() and "<td>321</td>" in page(gaps)
    (tmp_path / "result.json").write_text(to_json(replace(default, tests=replace(TESTS, rows=[500]))))
    with pytest.raises(InputError, match="number of rows"):
        load(tmp_path)


def test_a_stored_combined_result_opens():
    """Never regenerate this file."""
    result = load(Path(__file__).with_name("result_v3.json"))
    assert (result.method, result.selected) == ("combined", [f"x{j}" for j in range(7)])
    assert json.loads(to_json(result))["format_version"] == 3


@pytest.mark.parametrize(
    ("options", "least"),
    [({}, "ac"), ({"groups": [["a", "b"]]}, "abc"), ({"draws": 2}, "ac"), ({"offset": 0}, "ac")],
)
def test_select_holds_the_knockoff_list_and_has_no_floor(table, options, least):
    result = select(*table, fdr=0.05, **QUICK, **options)
    listed = select(*table, fdr=0.05, **QUICK | {"method": "knockoffs"}, **options)
    np.testing.assert_array_equal(result.W, listed.W)
    assert {*least, *listed.selected} <= set(result.selected) and len(result.selected) < 6
    assert result.final_model.features == result.selected
    assert not any("discoveries or none" in notice for notice in result.notices)
    assert any("method='combined'" in notice for notice in listed.notices)


def test_every_entry_point_takes_it(table, tmp_path):
    X, y = table
    assert list(KnockoffSelector(0.001, method="combined").fit(X, y).get_feature_names_out()) == ["a", "c"]
    assert calibrate(X, replicates=2, effects=2, fdr=0.05, **QUICK).power == 1
    X.assign(y=y).to_csv(path := tmp_path / "table.csv", index=False)
    main(["select", str(path), "--outcome", "y", "--method", "combined", "--out", str(tmp_path)])
    assert load(tmp_path).method == "combined"
    with pytest.raises(InputError, match="cannot go with p_values=False"):
        select(X, y, method="combined", p_values=False)


def test_a_feature_that_refiltering_adds_is_told_how_to_get_its_size(table):
    result = select(*table, fdr=0.05, alpha=1e-300, **QUICK | {"method": "knockoffs"})
    summary = result.refilter(0.05, method="combined").summary()
    assert "repeat the run with method='combined'" in summary and "filtered again" not in summary


def test_the_terminal_names_what_got_no_p_value_and_why(table, tmp_path, capsys):
    X, y = table
    X.assign(total=X.d + X.e, y=y).to_csv(path := tmp_path / "table.csv", index=False)
    main(["select", str(path), "--outcome", "y", "--method", "crt", "--out", str(tmp_path)])
    printed = capsys.readouterr()
    assert "No p-value for d, e and total." in printed.out and "determined exactly by others" in printed.err
