import numpy as np
import pytest
import torch
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import GradientBoostingSurvivalAnalysis
from sksurv.linear_model import CoxPHSurvivalAnalysis, IPCRidge
from sksurv.metrics import as_concordance_index_ipcw_scorer
from sksurv.svm import FastSurvivalSVM

from cpf_torch import InputError, Survival, select
from cpf_torch.models.choice import as_learner
from cpf_torch.models.learners import Task
from cpf_torch.simulation.simulate import draw_cox

rng = np.random.default_rng(0)
X = rng.normal(size=(300, 4))
OUTCOME = draw_cox(1.5 * X[:, 0], rng)


class OwnCox(CoxPHSurvivalAnalysis):
    pass


def searched(estimator):
    pipeline = make_pipeline(StandardScaler(), estimator)
    return GridSearchCV(pipeline, {f"{pipeline.steps[-1][0]}__alpha": [0.1, 1]}, cv=2)


@pytest.mark.parametrize(
    ("estimator", "prediction"),
    [
        (IPCRidge(), "predicted log time"),
        (FastSurvivalSVM(rank_ratio=0, fit_intercept=True), "predicted log time"),
        (GradientBoostingSurvivalAnalysis(loss="ipcwls", n_estimators=10), "predicted log time"),
        (searched(IPCRidge()), "predicted log time"),
        (FastSurvivalSVM(), "risk score"),
        (OwnCox(), "risk score"),
        (searched(CoxPHSurvivalAnalysis()), "risk score"),
        (
            GridSearchCV(
                as_concordance_index_ipcw_scorer(
                    IPCRidge(), tau=float(OUTCOME.time.median() / OUTCOME.time.min())
                ),
                {},
                cv=2,
            ),
            "predicted log time",
        ),
    ],
)
def test_times_and_risks_are_read_the_right_way_round(estimator, prediction):
    outcome = Survival(OUTCOME.time / OUTCOME.time.min(), OUTCOME.event)  # boosting refuses times below 1
    fit = as_learner(estimator).fit(Task(torch.from_numpy(X), outcome, 0), False)
    assert fit.prediction == prediction
    assert OUTCOME.metrics(fit.eta(torch.from_numpy(X)))["concordance"] > 0.75


def test_a_model_of_the_time_gets_no_false_warning():
    result = select(X, OUTCOME, model=IPCRidge(), p_values=False)
    assert result.fit["model"]["concordance"] > 0.7
    assert not any("held-out" in warning for warning in result.warnings)


def test_entry_times_are_refused_by_name():
    outcome = Survival(OUTCOME.time, OUTCOME.event, OUTCOME.time / 2)
    with pytest.raises(InputError, match="CoxPHSurvivalAnalysis cannot take entry"):
        as_learner(searched(CoxPHSurvivalAnalysis())).check_design(outcome)
