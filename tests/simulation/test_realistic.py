"""Outcomes that are shaped like the real one."""

import numpy as np
import pandas as pd
import pytest
import torch

from cpf_torch import Categorical, CompetingRisks, Continuous, Counts, Ordinal, Survival, calibrate
from cpf_torch.outcomes import as_outcome
from cpf_torch.outcomes.matched import MatchedSets
from cpf_torch.pipeline.problem import prepare
from cpf_torch.pipeline.settings import Settings
from cpf_torch.simulation.realistic import RealisticOutcomes

N = 600
rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(N, 5)), columns=list("abcde"))
SIGNAL = (X.a + X.b).to_numpy()
NOISY, TIME = SIGNAL + rng.logistic(size=N), rng.exponential(np.exp(-SIGNAL))
SETS, AT_RISK = np.arange(N) // 3, rng.uniform(1, 3, N)
OUTCOMES = {
    "continuous": Continuous(NOISY),
    "skewed": np.exp(NOISY),
    "binary": Categorical(NOISY > 0),
    "multiclass": Categorical(np.digitize(NOISY, [-1, 1])),
    "ordinal": Ordinal(np.digitize(NOISY, [-1, 1])),
    "counts": Counts(rng.poisson(AT_RISK * np.exp(SIGNAL / 2)), AT_RISK),
    "matched": MatchedSets(NOISY.reshape(-1, 3).max(1)[SETS] == NOISY, strata=SETS),
    "survival": Survival(
        TIME, rng.random(N) < 0.8, entry=TIME.min() * rng.random(N), strata=np.arange(N) % 2
    ),
    "competing": CompetingRisks(TIME, rng.choice(3, N, p=[0.1, 0.8, 0.1])),
}


def scores_of(outcome):
    """Each column's score test at the null."""
    gradient = outcome.derivatives(outcome.null_eta().expand(len(outcome), -1))[0][:, -1].numpy()
    return X.mul(-gradient, axis=0).sum() / np.linalg.norm(gradient)


@pytest.mark.parametrize("name", OUTCOMES)
def test_a_new_outcome_follows_its_true_column_and_no_other(name):
    problem = prepare(X, OUTCOMES[name], Settings(), log_skewed=True)
    outcomes = RealisticOutcomes(problem, as_outcome(OUTCOMES[name]), effects=1)
    new, (true,) = outcomes.draw(1.0, np.random.default_rng(1))
    real, simulated = scores_of(problem.outcome), scores_of(new)
    assert type(new) is type(problem.outcome) and true in "ab"
    assert simulated[true] == pytest.approx(real[true], rel=0.4)
    assert simulated.drop(true).abs().max() < 3.5 < real[["a", "b"]].min()
    if not new.is_least_squares:
        assert torch.equal(new.targets[0].sort().values, problem.outcome.targets[0].sort().values)
    if name == "matched":
        assert (np.bincount(SETS, new.targets[0].numpy()) == 1).all()


@pytest.mark.parametrize("name", OUTCOMES)
def test_calibration_takes_every_type(name):
    found = calibrate(X, OUTCOMES[name], replicates=2, effects=1, method="crt", progress=False)
    assert found.realistic and found.power == 1 and "like the real one" in found.summary()


def test_calibration_keeps_the_design_and_drops_rows_without_an_outcome():
    y = pd.Series(NOISY + 2 * rng.normal(size=N)[SETS]).mask(np.arange(N) < 9)
    design = {"cluster": SETS, "weights": (np.arange(N) % 50).clip(max=2) / 3}
    assert calibrate(X, y, replicates=2, effects=1, method="crt", progress=False, **design).power == 1


def test_the_noise_that_a_cluster_shares_is_kept():
    y = Continuous(NOISY + 5 * rng.normal(size=N)[SETS])
    problem = prepare(X, y, Settings(cluster=SETS), log_skewed=True)
    new = RealisticOutcomes(problem, y, effects=1).draw(1.0, rng)[0].targets[0].view(-1, 3)
    assert new.T.corrcoef()[0, 1] > 0.5


def test_start_stop_rows_get_planted_effects():
    start = np.arange(N) % 3.0
    y = Survival(start + 1 - 0.5 * rng.random(N) * (start == 2), (start == 2) & (NOISY > 0), entry=start)
    found = calibrate(X, y, cluster=SETS, replicates=2, method="crt", progress=False)
    assert not found.realistic and "planted instead" in found.notices[-1]
