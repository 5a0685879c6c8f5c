import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

from cpf_torch import KnockoffSelector
from cpf_torch.data.simulate import draw_cox


def test_it_works_in_a_survival_pipeline_and_keeps_names():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(400, 15))).add_prefix("x")
    outcome = draw_cox(X.iloc[:, :6].sum(axis=1).to_numpy(), rng)
    y = Surv.from_arrays(outcome.event.numpy() == 1, outcome.time.numpy())
    selector = KnockoffSelector(adjust=["x14"]).set_output(transform="pandas")
    pipeline = clone(make_pipeline(selector, CoxPHSurvivalAnalysis())).fit(X, y)
    names = pipeline[0].get_feature_names_out().tolist()
    assert names == [*pipeline[0].result_.selected, "x14"] and names[:6] == [f"x{k}" for k in range(6)]
    assert pipeline.score(X, y) > 0.8


def test_it_passes_the_estimator_checks():
    selector = KnockoffSelector(check_fit=False, statistic="lcd", knockoffs="gaussian")
    results = check_estimator(selector, on_fail=None, on_skip=None)
    failures = {each["check_name"]: str(each["exception"]) for each in results if each["status"] == "failed"}
    # Some checks fit fewer than the 20 rows that the method needs.
    assert {name: cause for name, cause in failures.items() if "a minimum of 20" not in cause} == {}
    assert sum(each["status"] == "passed" for each in results) >= 35
