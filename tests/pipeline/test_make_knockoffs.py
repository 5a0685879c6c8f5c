import numpy as np
import pandas as pd
import pytest
import torch

from cpf_torch import InputError, select
from cpf_torch.knockoffs import diagnose
from cpf_torch.pipeline.make_knockoffs import make_knockoffs
from cpf_torch.simulation.simulate import ar_features

QUICK = {"statistic": "lcd", "p_values": False, "check_fit": False, "progress": False}


@pytest.fixture(scope="module")
def clinical():
    """A table with every kind of column, and an outcome."""
    rng = np.random.default_rng(0)
    z = ar_features(400, 9, 0.6, rng).T
    stage = np.array(["I", "II", "III"])[np.digitize(z[3], [-0.5, 0.5])]
    X = pd.DataFrame(
        {
            "patient_id": [f"P{k:03}" for k in range(400)],
            "age": (60 + 9 * z[0]).astype("int16"),
            "marker": np.exp(z[1]).astype("float32"),
            "smoker": z[2] > 0,
            "stage": pd.Categorical(stage, ["III", "II", "I", "IV"], ordered=True),
            "site": pd.Series(np.array(["lung", "colon", "skin"])[np.digitize(z[4], [-1, 0])], dtype=object),
            "nodes": pd.array(np.exp(z[5]).round(), dtype="Int64"),
            "share": [f"{50 + 10 * value:.1f}%" for value in z[6]],
            "stay": pd.to_timedelta(np.exp(2 + z[7]).round(), unit="D"),
            "seen": pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(400), unit="D"),
            "ward": 1,
        }
    ).set_axis(rng.permutation(400) + 1000)
    for name in ("marker", "site", "nodes"):
        X[name] = X[name].mask(rng.random(400) < 0.15)
    return X, z[0] + z[2] + rng.normal(size=400)


def test_a_table_keeps_its_labels_types_and_gaps(clinical):
    X, before = clinical[0], clinical[0].copy()
    X_tilde = make_knockoffs(X, adjust="age")
    pd.testing.assert_frame_equal(X, before)
    pd.testing.assert_series_equal(X_tilde.dtypes, X.dtypes)
    pd.testing.assert_frame_equal(X_tilde.isna(), X.isna())
    copied = [name for name in X if X_tilde[name].equals(X[name])]
    assert copied == ["patient_id", "age", "seen", "ward"]
    assert not diagnose(X, X_tilde).failed


def test_select_makes_the_same_statistics_from_them(clinical):
    X, y = clinical
    given = select(X, y, knockoffs=make_knockoffs(X, seed=3), seed=3, **QUICK)
    np.testing.assert_allclose(given.draws, select(X, y, seed=3, **QUICK).draws)


def test_they_pass_the_diagnostic_of_a_select_with_another_seed(clinical):
    X, y = clinical
    assert not select(X, y, knockoffs=make_knockoffs(X, seed=1), seed=2, **QUICK).diagnostics["failed"]


def test_gaussian_knockoffs_of_a_mixed_table_go_through_select(clinical):
    X, y = clinical
    X_tilde = make_knockoffs(X, "gaussian")
    assert X_tilde["age"].dtype == float and X_tilde["stage"].dtype == X["stage"].dtype
    given = select(X, y, knockoffs=X_tilde, **QUICK)
    np.testing.assert_allclose(given.draws, select(X, y, knockoffs="gaussian", **QUICK).draws, atol=1e-3)


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.astype("float32"),
        lambda X: (100 * X).astype(int),
        lambda X: X > 0,
        lambda X: torch.tensor(X).float().requires_grad_(),
        lambda X: torch.tensor(X).to(torch.bfloat16),
        lambda X: torch.tensor(X).round().long(),
    ],
)
def test_an_array_or_tensor_comes_back_as_it_went_in(convert):
    X = convert(ar_features(200, 4, 0.3, np.random.default_rng(0)))
    X_tilde = make_knockoffs(X)
    assert (type(X_tilde), X_tilde.dtype, X_tilde.shape) == (type(X), X.dtype, X.shape)
    assert (X_tilde != X).sum() > 200


def test_a_seed_repeats_and_does_not_replay_the_numbers_that_made_x():
    X = torch.randn(300, 5, generator=torch.Generator().manual_seed(0))
    first = make_knockoffs(X, seed=0)
    assert torch.equal(first, make_knockoffs(X, seed=0)) and not torch.equal(first, make_knockoffs(X, seed=1))
    assert (first * X).mean().abs() < 0.15


def test_clusters_and_rows_of_weight_zero():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        rng.normal(size=(60, 4)).repeat(4, 0) + 0.3 * rng.normal(size=(240, 4)), columns=[*"abcd"]
    )
    X["person"], X["w"] = np.arange(240) // 4, np.r_[np.zeros(4), np.ones(236)]
    X_tilde = make_knockoffs(X, cluster="person", weights="w")
    pd.testing.assert_frame_equal(X_tilde[["person", "w"]], X[["person", "w"]])
    pd.testing.assert_frame_equal(X_tilde[:4], X[:4])
    assert X_tilde.groupby("person")["a"].std().mean() < 0.4


def test_what_cannot_be_drawn_is_named(clinical):
    X = clinical[0]
    with pytest.raises(InputError, match="gaps in 'marker'"):
        make_knockoffs(X[["age", "marker"]], "fixed")
    with pytest.raises(InputError, match=r"fixed-X.*categories"):
        make_knockoffs(X[["age", "stage"]], "fixed")
    with pytest.raises(InputError, match="a sampler or its name"):
        make_knockoffs(X, X)
