import numpy as np
import pandas as pd
import pytest
import torch

from cpf_torch import InputError
from cpf_torch.knockoffs import GaussianSampler, SequentialSampler, diagnose
from cpf_torch.knockoffs.sampler import check_supported
from cpf_torch.simulation.simulate import ar_features


@pytest.fixture
def frame():
    z = ar_features(300, 3, 0.5, np.random.default_rng(0)).T
    colour = np.array(["red", "blue", "green"])[np.digitize(z[1], [-0.5, 0.5])]
    return pd.DataFrame({"size": z[0], "colour": colour, "flag": z[2] > 0}, index=np.arange(300) * 2)


@pytest.mark.parametrize("sampler", [GaussianSampler(), SequentialSampler()])
def test_a_frame_gives_the_knockoffs_of_its_codes(sampler, frame):
    codes = frame.assign(colour=frame["colour"].map({"blue": 0, "green": 1, "red": 2})).astype(float)
    expected = sampler.fit(torch.tensor(codes.to_numpy()), [0, 3, 0]).draw(5)
    drawn = sampler.fit(frame).draw(seed=5)
    assert drawn.index.equals(frame.index) and drawn.dtypes.equals(frame.dtypes)
    np.testing.assert_allclose(drawn["size"], expected[:, 0])
    assert drawn["colour"].tolist() == [["blue", "green", "red"][int(code)] for code in expected[:, 1]]
    as_tensors = diagnose(torch.tensor(codes.to_numpy()), expected, [0, 3, 0], seed=1)
    torch.testing.assert_close(
        diagnose(frame, drawn.iloc[:, ::-1], seed=1).correlation, as_tensors.correlation
    )


def test_gaps_are_named(frame):
    with_gap = frame.assign(size=frame["size"].mask(frame.index == 4))
    with pytest.raises(InputError, match=r"'size' of X has missing.*make_knockoffs"):
        GaussianSampler().fit(with_gap)
    with pytest.raises(InputError, match="different cells of column 'size'"):
        diagnose(with_gap, frame)


def test_a_sampler_of_the_user_can_refuse_by_name():
    class Own:
        refuses = frozenset({"clusters"})

    check_supported(Own(), "groups")
    with pytest.raises(InputError, match="Own cannot take clusters"):
        check_supported(Own(), "clusters")


def test_clusters_keep_the_diagnostic_at_its_level():
    """Each row comes ten times, so a split by row learns the very rows that it is tested on."""
    failures = np.zeros(2)
    for seed in range(20):
        X, X_tilde = np.random.default_rng(seed).normal(size=(2, 60, 8)).repeat(10, 1)
        failures += [diagnose(X, X_tilde, clusters=labels).failed for labels in (None, np.arange(600) // 10)]
    assert failures[0] == 20 and failures[1] <= 1
    X = np.random.default_rng(0).normal(size=(60, 8)).repeat(10, 0)
    assert diagnose(X, X_tilde + 2, clusters=[f"P{k // 10}" for k in range(600)]).failed
