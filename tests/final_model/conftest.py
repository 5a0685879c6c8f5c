from dataclasses import replace

import pytest

from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.final import with_final_model
from cpf_torch.pipeline.recording import record
from cpf_torch.pipeline.settings import Settings
from cpf_torch.results.findings import Tests


def build_fitted(X, y, found=None, **options):
    settings = Settings(method="crt", progress=False, **{"cluster": False} | options)
    problem = Analysis(X, y, settings).problem
    result = record(problem, settings, [])
    p_values = [0.0 if found is None or members[0] in found else 1.0 for members in result.groups]
    return with_final_model(problem, replace(result, tests=Tests(p_values, 0.05, [], [], [])))


@pytest.fixture
def fitted():
    """A result with its final model, as if the features `found`, or by default all, had been selected."""
    return build_fitted
