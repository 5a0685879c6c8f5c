import runpy
from pathlib import Path

import pytest
import torch

from cpf_torch.pipeline.problem import prepare_covariates
from cpf_torch.pipeline.settings import Settings

TABLES = Path(__file__).parents[2] / "scripts" / "benchmarks" / "scenarios" / "table_shapes.py"


@pytest.mark.slow
def test_a_seed_fills_the_gaps_of_a_tall_table_alike_every_time():
    X = runpy.run_path(str(TABLES))["cohort"](2).X  # its fill turns on the last digit of a regression
    first, *others = (prepare_covariates(X, None, Settings(seed=2)).X for _ in range(12))
    assert all(torch.equal(first, other) for other in others)
