"""What the data cannot give is said, and never made up."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import log_expit

import cpf_torch
from cpf_torch import InputError, Survival


def test_a_separated_level_has_the_finite_end_of_its_profile_likelihood(fitted):
    carrier, case = np.arange(200) < 12, (np.arange(200) < 12) | (np.arange(200) % 4 == 0)
    (size,) = fitted(pd.DataFrame({"carrier": carrier}), case).effect_sizes.itertuples()

    def least_loss(slope):
        return minimize_scalar(lambda base: -log_expit((2 * case - 1) * (base + slope * carrier)).sum()).fun

    limit = brentq(lambda slope: least_loss(slope) - least_loss(40) - 3.8415 / 2, 0, 10)
    assert math.isnan(size.estimate)
    assert (size.lower, size.upper) == (pytest.approx(math.exp(limit), rel=0.01), math.inf)
    assert "separates" in size.note


def test_a_level_with_no_events_is_open_and_is_not_the_reference(fitted):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"grade": rng.choice(["a", "b", "c"], 300, p=[0.1, 0.6, 0.3])})
    empty, other = fitted(X, Survival(rng.exponential(size=300), X.grade != "a")).effect_sizes.itertuples()
    assert (empty.contrast, other.contrast) == ("a vs b", "c vs b")
    assert math.isnan(empty.estimate) and empty.lower == 0 < empty.upper < 1
    assert other.lower < 1 < other.upper < 2


def test_complete_separation_by_a_curve_is_not_monotone_and_has_no_numbers(fitted):
    X = pd.DataFrame({"x": np.random.default_rng(0).normal(size=300)})
    sizes = fitted(X, X.x.abs() > 1).effect_sizes
    assert set(sizes["shape"]) <= {"U-shaped", "wavy"}
    assert sizes.estimate.isna().all()


def test_copies_of_a_column_have_no_sizes_and_spoil_no_other(fitted):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 300))
    sizes = fitted(pd.DataFrame({"a": a, "copy": 2 * a, "b": b}), a + b + rng.normal(size=300)).effect_sizes
    assert sizes.estimate.isna().tolist() == [True, True, False]


def test_more_features_than_rows_get_a_notice(fitted):
    X = np.random.default_rng(0).normal(size=(30, 40))
    result = fitted(X, X[:, 0])
    assert "40 coefficients are too many for 30 rows" in result.notices[-1]
    assert result.effect_sizes.note.str.startswith("Not available").all()


def test_a_failure_of_any_kind_leaves_the_selection(monkeypatch):
    X = np.random.default_rng(0).normal(size=(100, 4))
    y = X[:, 0] + X[:, 1] + np.sin(np.arange(100))
    sound = cpf_torch.select(X, y, method="crt", check_fit=False, progress=False)
    monkeypatch.setattr("cpf_torch.pipeline.final.fit_final_model", lambda *args, **kwargs: 1 / 0)
    result = cpf_torch.select(X, y, method="crt", check_fit=False, progress=False)
    assert result.selected == sound.selected == sound.final_model.features
    assert "could not be fitted: ZeroDivisionError" in result.notices[-1]
    with pytest.raises(InputError, match="not available"):
        result.predict(X)
