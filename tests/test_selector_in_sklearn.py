"""The selector where scikit-learn splits our outcomes, or meets a column that is no number."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.model_selection import KFold, cross_validate

from cpf_torch import Categorical, CompetingRisks, Continuous, KnockoffSelector, Survival

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(150, 4)), columns=list("abcd"), index=np.arange(150)[::-1])
TIME = pd.Series(RNG.exponential(np.exp(-2 * X.a)), X.index).mask(np.arange(150) % 30 == 3)
EVENT = pd.Series(RNG.integers(3, size=150), X.index)
SITE = pd.Series(np.arange(150) // 50, X.index)
OUTCOMES = {
    "survival": lambda rows: Survival(TIME.iloc[rows], EVENT.iloc[rows] > 0, strata=SITE.iloc[rows]),
    "competing": lambda rows: CompetingRisks(TIME.iloc[rows], EVENT.iloc[rows], 1),
    "continuous": lambda rows: Continuous(np.log(TIME.iloc[rows])),
    "classes": lambda rows: Categorical(X.a.iloc[rows] > 0),
}


@pytest.mark.parametrize("kind", OUTCOMES)
def test_a_fold_of_an_outcome_is_the_outcome_of_that_fold(kind):
    make, selector = (
        OUTCOMES[kind],
        KnockoffSelector(statistic="lsm", knockoffs="equicorrelated", p_values=False, check_fit=False),
    )
    folds = list(KFold(3).split(X))[:1]
    ((training, test),) = folds
    found = cross_validate(
        selector,
        X,
        make(slice(None)),
        cv=folds,
        scoring=lambda _, X, y: len(y),
        return_estimator=True,
        error_score="raise",
    )
    assert found["test_score"].tolist() == [len(make(test))]
    assert (
        pytest.approx(selector.fit(X.iloc[training], make(training)).W_, rel=1e-4) == found["estimator"][0].W_
    )


def test_rows_of_an_outcome_count_those_without_a_value():
    part = Survival([1, np.nan, 3, 4], [1, 1, 0, 0])[[3, 1, 2]]
    assert part.observed.tolist() == [True, False, True] and torch.equal(
        part.targets[0], torch.tensor([4.0, 3]).double()
    )


@pytest.mark.parametrize(
    "dates", [pd.date_range("2020", periods=150), pd.date_range("2020", periods=150, tz="UTC")]
)
def test_transform_passes_over_a_date_column(dates):
    table = X.assign(seen=dates)
    selector = KnockoffSelector(0.01, method="crt", check_fit=False).fit(
        table, 3 * X.b + RNG.normal(size=150)
    )
    assert selector.get_feature_names_out().tolist() == ["b"]
    np.testing.assert_array_equal(selector.transform(table), X[["b"]].to_numpy(), strict=True)
    selector.support_[-1] = True
    assert selector.transform(table)[:, 1].tolist() == list(dates)
    pd.testing.assert_frame_equal(
        selector.set_output(transform="pandas").transform(table), table[["b", "seen"]]
    )
