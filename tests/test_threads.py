import threading

import numpy as np
import pytest
import scipy.linalg  # noqa: F401
import torch
from sklearn.linear_model import Ridge
from threadpoolctl import ThreadpoolController

from cpf_torch import select
from cpf_torch._utils.threads import one_blas_thread
from cpf_torch.errors import InputError
from cpf_torch.pipeline import analysis

POOLS = ThreadpoolController().select(threading_layer="pthreads")
X = np.random.default_rng(0).normal(size=(60, 6))
QUICK = {"p_values": False, "check_fit": False, "knockoffs": "gaussian"}

pytestmark = [
    pytest.mark.skipif(not len(POOLS), reason="no BLAS here has a pool of its own"),
    pytest.mark.filterwarnings("ignore::cpf_torch.errors.AnalysisWarning"),
]


def sizes():
    return {pool["num_threads"] for pool in POOLS.info()}


@pytest.fixture(autouse=True)
def three_threads():
    with POOLS.limit(limits=3):
        yield


def test_our_steps_have_one_thread_and_the_users_code_has_its_own(monkeypatch):
    seen, record, torch_threads = {}, analysis.record, torch.get_num_threads()

    def our_step(*arguments):
        seen["ours"] = sizes()
        return record(*arguments)

    def statistic(Z, outcome):
        seen["statistic"] = sizes()
        return Z[0]

    class Estimator(Ridge):
        def fit(self, X, y):
            seen["estimator"] = sizes()
            return super().fit(X, y)

    monkeypatch.setattr(analysis, "record", our_step)
    select(X, X[:, 0] + X[:, 1], statistic=statistic, **QUICK)
    select(X, X[:, 0] + X[:, 1], model=Estimator(), **QUICK)
    assert seen == {"ours": {1}, "statistic": {3}, "estimator": {3}}
    assert sizes() == {3} and torch.get_num_threads() == torch_threads


def test_an_error_restores_the_pools():
    with pytest.raises(InputError):
        select(X, X[:5, 0])
    assert sizes() == {3}


def test_calls_that_overlap_in_two_threads_restore_the_pools():
    has_begun, may_end = threading.Event(), threading.Event()

    def other_call():
        with one_blas_thread():
            has_begun.set()
            may_end.wait()

    other = threading.Thread(target=other_call)
    with one_blas_thread():
        other.start()
        has_begun.wait()
        during = sizes()
    may_end.set()
    other.join()
    assert during == {1} and sizes() == {3}
