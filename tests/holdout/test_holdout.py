import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from torch import nn

from cpf_torch import (
    AnalysisWarning,
    Categorical,
    CompetingRisks,
    Continuous,
    Counts,
    InputError,
    Ordinal,
    Survival,
    holdout_test,
)
from cpf_torch.holdout.randomization import PredictionScore, upper_tail
from cpf_torch.models import DeepSurv
from cpf_torch.models.training import Schedule, train

rng = np.random.default_rng(0)
X = rng.normal(size=(600, 4))
X[:, 1] = 0.8 * X[:, 0] + 0.6 * X[:, 1]  # a null that stands in for the true column
Y = 1.5 * X[:, 0] + rng.normal(size=600)
TIME, EVENT = rng.exponential(np.exp(-1.5 * X[:, 0])), rng.random(600) < 0.7
SEEN, NEW = slice(300), slice(300, None)


def leans_on_the_null(x):
    return x[:, 0] + x[:, 1] + 0.3 * x[:, 2]


@pytest.mark.parametrize(
    "y",
    [
        Y,
        Y > 0,
        Ordinal(np.digitize(Y, [-1, 0, 1])),
        Counts(np.random.default_rng(1).poisson(np.exp(X[:, 0]))),
        Survival(TIME, EVENT),
        Survival(TIME, EVENT, strata=X[:, 3] > 0),
        CompetingRisks(TIME, np.where(EVENT, 1, 2)),
    ],
)
def test_a_null_that_the_model_leans_on_is_not_selected(y):
    result = holdout_test(leans_on_the_null, X, y, fdr=0.01)
    assert result.selected == [0]
    assert result.p_values[0] < 1e-5 and result.p_values[3] == 1


def test_the_score_is_the_correlation_times_the_root_of_the_rows():
    predictions = torch.tensor(X.T[:, :, None])
    scores, _ = PredictionScore(Continuous(Y)).of_rows(5 + 3 * predictions)
    np.testing.assert_allclose(scores, np.corrcoef(Y, X.T)[0, 1:] * 599**0.5)


@pytest.mark.parametrize("rate", [0.5, 0.01])
def test_the_tail_is_near_that_of_a_binomial(rate):
    parts = torch.tensor(np.random.default_rng(0).random((1001, 500)) < rate).double()
    count = int(stats.binom.isf(1e-4, 500, rate))
    parts[0] = (torch.arange(500) < count).double()
    assert 1 / 3 < upper_tail(parts.sum(1), parts) / stats.binom.sf(count - 1, 500, rate) < 3


def test_null_p_values_are_uniform():
    table = stats.lognorm.rvs(0.5, size=(200, 61), random_state=0)
    y = table[:, 0] + np.random.default_rng(1).normal(size=200)
    nulls = holdout_test(lambda x: 3 * x[:, 0] + x.sum(1), table, y).p_values[1:]
    assert stats.kstest(nulls, "uniform").pvalue > 0.05


def test_a_pipeline_gets_its_own_columns_and_classes():
    frame = pd.DataFrame(X[:, 1:], columns=["a", "b", "c"], index=np.arange(600)[::-1])
    frame.insert(0, "stage", np.array(["I", "II", "III"])[np.digitize(X[:, 0], [-0.5, 0.5])])
    frame.insert(0, "site", "one")
    y, before = pd.Series(np.where(Y > 0, "dead", "alive"), frame.index), frame.copy()
    encoder = make_column_transformer((OneHotEncoder(), ["site", "stage"]), remainder="passthrough")
    model = make_pipeline(encoder, LogisticRegression()).fit(frame[SEEN], y[SEEN])
    first, second = (
        holdout_test(model, frame[NEW], Categorical(y[NEW], positive=label), adjust="a")
        for label in ("dead", "alive")
    )
    assert first.selected[0] == "stage" and first.p_values[["site", "a"]].isna().all()
    pd.testing.assert_series_equal(first.p_values, second.p_values)
    pd.testing.assert_frame_equal(frame, before)


def test_three_classes():
    y = np.array([10, 2, 33])[np.digitize(Y, [-1, 1])]
    model = LogisticRegression().fit(X[SEEN], y[SEEN])
    assert holdout_test(model, X[NEW], Categorical(y[NEW]), fdr=0.01).selected == [0]


def test_a_module_is_evaluated_and_keeps_its_mode():
    module = nn.Sequential(nn.Dropout(0.5), nn.Linear(4, 1, bias=False))
    module[1].weight.data = torch.tensor([[1.0, 1.0, 0.3, 0.0]])
    found = holdout_test(module, torch.tensor(X), Y)
    np.testing.assert_allclose(found.p_values, holdout_test(leans_on_the_null, X, Y).p_values, rtol=1e-2)
    assert module.training


def test_our_own_network_gives_its_risk():
    model, outcome = DeepSurv(4, [8], learning_rate=0.03, seed=0), Survival(TIME[SEEN], EVENT[SEEN])
    train(model, X[SEEN], outcome, Schedule(60, 3, 0.2, 10), seed=0)
    assert holdout_test(model, X[NEW], Survival(TIME[NEW], EVENT[NEW]), fdr=0.01).selected == [0]


def test_a_group_shares_one_test_and_the_seed_decides():
    first, again, other = (
        holdout_test(leans_on_the_null, X, Y, seed=seed, groups=[[0, 1]]) for seed in (0, 0, 1)
    )
    assert first.selected[:2] == [0, 1] and first.p_values[0] == first.p_values[1]
    assert first.q_values[0] == pytest.approx(3 * first.p_values[0], abs=0)
    assert first.p_values.equals(again.p_values) and not first.p_values.equals(other.p_values)


def test_rows_without_an_outcome_are_dropped():
    frame, y = pd.DataFrame(X), np.where(np.arange(600) < 300, np.nan, Y)
    model = LinearRegression().fit(frame[SEEN], Y[SEEN])
    assert holdout_test(model, frame, y).p_values.equals(holdout_test(model, frame[NEW], Y[NEW]).p_values)


def test_what_empties_the_answer_is_said():
    with pytest.warns(AnalysisWarning, match="do not rise"):
        assert holdout_test(lambda x: -x[:, 0], X, Y).selected == []
    with pytest.warns(AnalysisWarning, match="could not be tested"):
        result = holdout_test(leans_on_the_null, np.column_stack([X, X[:, 2] + X[:, 3]]), Y)
    assert result.p_values.isna().tolist() == [False, False, True, True, True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"predict": "model"}, "torch module"),
        ({"predict": lambda x: x[:5, 0]}, "one prediction a row"),
        ({"predict": lambda x: x}, "4 values a row"),
        ({"predict": lambda x: x[:, 0] * np.nan}, "NaN"),
        ({"predict": lambda x: ["yes"] * len(x)}, "numbers"),
        ({"predict": LogisticRegression().fit(X, Y > 0), "y": np.where(Y > 0, "a", "b")}, "knows only"),
        ({"X": pd.DataFrame(X).mask(X > 2.5)}, "gaps"),
        ({"X": X.tolist()}, "DataFrame"),
        ({"y": Continuous(Y).with_design(cluster=np.arange(600) // 3)}, "clusters"),
        ({"fdr": 20}, "fdr"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        holdout_test(**{"predict": leans_on_the_null, "X": X, "y": Y} | change)
