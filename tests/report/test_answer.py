import math

import numpy as np
import pandas as pd
import pytest

from cpf_torch import InputError, select
from cpf_torch._utils.text import p_value
from cpf_torch.report.methods import references
from cpf_torch.report.page import page
from cpf_torch.results.findings import Tests

P_VALUES = [0.0, 1e-100, 0.03, 0.08, 0.09, 0.5, 0.6, 0.7, math.nan, 1.0]
CLEAR = Tests(P_VALUES, 0.05, [0, 1], [[5, 6]], [1e-6])
ONLY_A_SET = Tests([0.5] * 10, 0.05, [], [[5, 6, 7]], [0.0])
NOTHING = Tests([0.5] * 10, 0.05, [], [], [])
FAILED = Tests([math.nan] * 10, 0.05, [], [], [])
CRT = {"draws": (), "groups": range(10), "settings": {"method": "crt"}, "diagnostics": {}}


def row_of(name, summary):
    return next(line.split() for line in summary.splitlines() if line.startswith(f"  {name} "))


def test_an_empty_knockoff_list_does_not_hide_what_is_significant(make_result):
    result = make_result(tests=CLEAR, fdr=0.05)
    summary, html = result.summary(), page(result)
    assert summary.startswith("Significant: 2 of 10 features and 1 set")
    assert row_of("x1", summary)[:4] == ["x1", "-", "yes", "1.0e-100"]
    assert "At least one of x5 and x6" in summary
    assert "not evidence that no feature matters" not in summary
    assert repr(result).startswith("<Result. Significant: x0, x1, one of a set of 2.")
    assert html.index("Significant: 2") < html.index("Nothing was selected")


def test_each_list_carries_its_own_promise(make_result):
    summary = make_result(tests=CLEAR).summary()
    assert row_of("x0", summary)[:3] == ["x0", "yes", "<1e-300"]
    assert row_of("x2", summary)[:3] == ["x2", "-", "0.030"]
    assert "even one such feature or set is false is at most 5%" in summary
    assert "at most 20% of the selected features are false" in summary


@pytest.mark.parametrize("tests", [CLEAR, ONLY_A_SET, NOTHING, FAILED])
def test_a_crt_answer_never_speaks_of_knockoffs(make_result, tests):
    result = make_result(**CRT, tests=tests, offset=0)
    for text in (result.summary(), repr(result), result.methods(), page(result).split('id="methods"')[0]):
        assert not any(word in text.lower() for word in ("knockoff", "modified", " nan"))


def test_without_p_values_nothing_is_said_of_them(make_result):
    result = make_result()
    assert not any(
        "ignificant:" in text or "family-wise" in text
        for text in (result.summary(), repr(result), page(result))
    )
    assert "p-value" not in result.methods()
    with pytest.raises(InputError, match="no p-values"):
        result.plot_p_values()


def test_the_methods_paragraph_cites_the_tests_and_the_weight(make_result):
    paragraph = make_result(tests=CLEAR, settings={"weighted": True}).methods()
    assert {"Liu M", "Liu Y", "Meinshausen N"} <= {
        " ".join(r.split()[:2]).strip(",") for r in references(paragraph)
    }
    assert "approximate, not exact" in paragraph
    assert "nearly copies" in paragraph
    assert "nearly copies" not in make_result().methods()


def test_a_p_value_that_underflowed_is_drawn_as_the_longest_bar(make_result):
    bars = make_result(**CRT, tests=CLEAR).plot_statistics().axes[0].patches
    assert sorted(bar.get_width() for bar in bars)[-2:] == [100, 300]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.0, "<1e-300"),
        (1e-300, "1.0e-300"),
        (3.21e-5, "3.2e-5"),
        (0.05, "0.050"),
        (1.0, "1.0"),
        (math.nan, "-"),
    ],
)
def test_p_values_in_print(value, text):
    assert p_value(value) == text


def test_a_comparison_of_two_long_levels_keeps_the_word_between_them():
    rng = np.random.default_rng(0)
    is_technician = rng.random(200) < 0.4
    roles = np.array(["Healthcare_Representative", "Laboratory_Technician"])[is_technician.astype(int)]
    X = pd.DataFrame({"role": roles, "noise": rng.normal(size=200)})
    result = select(X, is_technician + rng.normal(size=200), method="crt")
    assert "Laborato...hnician vs Healthca...ntative" in result.summary()
