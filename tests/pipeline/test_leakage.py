"""A column that was made by cutting the outcome into bands."""

import numpy as np
import pandas as pd
import pytest
from p_values_alone import crt


def leaks(column, y):
    X = pd.DataFrame(np.random.default_rng(1).normal(size=(len(y), 3))).assign(band=column)
    return [warning for warning in crt(X, y).warnings if "leakage" in warning]


@pytest.mark.parametrize("cuts", [[-1.4], [-0.5, 0.8]])
@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_outcome_in_bands_is_named(cuts, has_gaps):
    y = np.random.default_rng(0).normal(size=600)
    bands = pd.Series(np.array(["low", "usual", "high"])[np.digitize(y, cuts)])
    (warning,) = leaks(bands.mask(has_gaps & (bands.index % 7 == 0)), y)
    assert "'band' seems to be the outcome cut into bands" in warning


@pytest.mark.parametrize("rows", [100, 2000])
@pytest.mark.parametrize("effect", [3, 5, 7, 9])
def test_a_strong_effect_of_a_binary_column_is_no_cut(rows, effect):
    rng = np.random.default_rng(0)
    treated = rng.integers(2, size=rows)
    assert leaks(treated, effect * treated + rng.normal(size=rows)) == []
