import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control

from cpf_torch import InputError, load
from cpf_torch.results.findings import Tests
from cpf_torch.results.record import to_json

HERE = Path(__file__).parent
P_VALUES = [0.0, 1e-300, 0.03, 0.08, 0.09, 0.5, 0.6, 0.7, math.nan, 1.0]
TESTS = Tests(P_VALUES, 0.05, [0, 1], [[5, 6]], [1e-6])
NEW_COLUMNS = ["p_value", "q_value", "significant", "importance", "knockoff_importance"]


@pytest.fixture
def crt(make_result):
    return make_result(draws=(), groups=range(10), settings={"method": "crt"}, tests=TESTS, diagnostics={})


def reopened(result, folder, change=()):
    (folder / "result.json").write_text(json.dumps(json.loads(to_json(result)) | dict(change)))
    return load(folder)


def test_q_values_are_benjamini_and_hochbergs_with_a_failed_test_counted(crt):
    expected = [0, 5e-300, 0.1, 0.18, 0.18, 5 / 6, 6 / 7, 7 / 8, math.nan, 1]
    np.testing.assert_allclose(crt.table.q_value, expected)
    np.testing.assert_allclose(crt.table.lowest_fdr, expected)


def test_crt_selects_by_q_value_and_has_no_W(crt):
    assert crt.selected == ["x0", "x1", "x2", "x3", "x4"]
    assert np.isnan(crt.W).all()
    assert math.isnan(crt.threshold)


def test_members_of_a_group_share_its_test(make_result):
    tests = Tests([1e-9, 0.4, 0.5], 0.05, [0], [[1, 2]], [1e-4])
    result = make_result(
        [[3, 2, 1]], groups=[0, None, 1, 0, 2], tests=tests, importances=[[4, 3, 2], [1, 1, 1]]
    )
    np.testing.assert_array_equal(result.p_values, [1e-9, math.nan, 0.4, 1e-9, 0.5])
    assert result.significant == ["x0", "x3"]
    assert result.significant_sets == [["x2", "x4"]]
    np.testing.assert_array_equal(result.table.importance - result.table.knockoff_importance, result.W)


def test_p_values_leave_the_knockoff_selection_and_the_old_columns_alone(make_result):
    plain, tested = make_result(), make_result(tests=TESTS)
    assert plain.p_values is None
    assert list(tested.table.columns[-5:]) == NEW_COLUMNS
    pd.testing.assert_frame_equal(tested.table.iloc[:, :-5], plain.table.iloc[:, :-5])


def test_a_crt_result_comes_back_whole(crt, tmp_path):
    again = reopened(crt, tmp_path)
    pd.testing.assert_frame_equal(again.table, crt.table, check_exact=True)
    assert again.significant_sets == [["x5", "x6"]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tests": None}, "no p-values"),
        ({"tests": vars(TESTS) | {"p_values": [0.5]}}, "one p-value"),
        ({"tests": vars(TESTS) | {"p_values": [2.0] * 10}}, "between 0 and 1"),
        ({"tests": vars(TESTS) | {"sets": [[5, 60]]}}, "not tested"),
        ({"significant": ["x9"]}, "does not follow"),
        ({"importances": [[1.0]]}, "two values"),
    ],
)
def test_damaged_tests_are_refused(crt, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        reopened(crt, tmp_path, change)


def test_version_1_opens_with_no_p_values_and_is_saved_again_whole(tmp_path):
    old = load(HERE / "result_v1.json")
    assert (old.p_values, old.significant, old.significant_sets) == (None, [], [])
    stored, again = json.loads((HERE / "result_v1.json").read_text()), json.loads(to_json(old))
    assert {key: again[key] for key in stored} == stored


def test_q_values_equal_scipys_with_ties(make_result):
    p_values = (np.random.default_rng(0).random(200) ** 4).round(2)
    result = make_result([np.zeros(200)], tests=Tests(p_values.tolist(), 0.05, [], [], []))
    np.testing.assert_allclose(result.table.q_value, false_discovery_control(p_values))


@pytest.mark.parametrize(
    ("name", "version", "predicted"),
    [
        ("result_v1_with_final_model.json", 1, [0.260966, 0.832149]),
        (
            "result_v2.json",
            2,
            [[0.701786, 0.51047, 0.257825, 0.077444], [0.490334, 0.265284, 0.101565, 0.012951]],
        ),
    ],
)
def test_a_stored_result_opens_and_predicts_as_it_did(name, version, predicted):
    """Never regenerate these files."""
    result = load(HERE / name)
    new = pd.DataFrame({"age": [45, 60], "crp": [np.nan, 2.0], "stage": ["I", "III"], "site": ["a", "b"]})
    assert result.significant == ["age", "crp", "stage"]
    assert json.loads(to_json(result))["format_version"] == version
    np.testing.assert_allclose(result.predict(new), predicted, atol=1e-6)
