import inspect

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

from cpf_torch import KnockoffSelector, select
from cpf_torch.simulation.simulate import draw_cox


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


@pytest.mark.slow
def test_it_passes_the_estimator_checks():
    selector = KnockoffSelector(check_fit=False, statistic="lcd", knockoffs="gaussian")
    results = check_estimator(selector, on_fail=None, on_skip=None)
    failures = {each["check_name"]: str(each["exception"]) for each in results if each["status"] == "failed"}
    # Some checks fit fewer than the 20 rows that the method needs.
    assert {name: cause for name, cause in failures.items() if "a minimum of 20" not in cause} == {}
    assert sum(each["status"] == "passed" for each in results) >= 35


def visits():
    rng = np.random.default_rng(0)
    patient = np.arange(60).repeat(3)
    X = pd.DataFrame(rng.normal(size=(60, 5))[patient] + rng.normal(size=(180, 5))).add_prefix("x")
    return X, X.x1 + rng.normal(size=180), patient, rng.uniform(0.5, 2, 180)


def test_it_takes_every_option_of_select():
    options = set(inspect.signature(select).parameters) - {"X", "y", "seed"}
    assert set(KnockoffSelector().get_params()) == options | {"random_state"}


def test_weights_and_clusters_reach_the_analysis_from_fit_or_from_columns():
    X, y, patient, weights = visits()
    options = {"method": "crt", "check_fit": False}
    expected = select(X, y, cluster=patient, weights=weights, **options).p_values
    by_fit = KnockoffSelector(**options).fit(X, y, sample_weight=weights, cluster=patient)
    np.testing.assert_array_equal(by_fit.pvalues_, expected)
    by_name = KnockoffSelector(cluster="who", weights="w", **options).fit(X.assign(who=patient, w=weights), y)
    np.testing.assert_array_equal(by_name.pvalues_, [*expected, np.nan, np.nan])


def test_metadata_routing_passes_the_weights():
    X, y, _, weights = visits()
    with config_context(enable_metadata_routing=True):
        selector = KnockoffSelector(method="crt", check_fit=False).set_fit_request(sample_weight=True)
        pipeline = make_pipeline(selector).fit(X, y, sample_weight=weights)
    assert "weights" in pipeline[0].result_.outcome["design"]


def test_a_polars_frame_keeps_its_names():
    polars = pytest.importorskip("polars")
    X, y, *_ = visits()
    selector = KnockoffSelector(0.01, method="crt", check_fit=False).fit(polars.from_pandas(X), y)
    assert selector.result_.selected == selector.get_feature_names_out().tolist() == ["x1"]
