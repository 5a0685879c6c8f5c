import shlex
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

from cpf_torch._utils.spelling import spelled_for
from cpf_torch.cli.commands import _load
from cpf_torch.cli.parser import parse
from cpf_torch.pipeline.problem import prepare
from cpf_torch.pipeline.settings import Settings


class Loaded:
    """What `cpf select` would analyse, and all that it would say first."""

    def __init__(self, flags):
        with spelled_for("command"):
            options = parse(["select", *shlex.split(flags)])
            data, method = _load(options, needs_outcome=True)
            settings = Settings(**method, outcome_type=options.outcome_type)
            problem = prepare(data.X, data.y, settings, log_skewed=False)
        features = problem.covariates.features
        self.columns = {column.name: column for column in features.columns}
        self.X = pd.DataFrame(features.values, columns=[c.name for c in features.columns if c.usable])
        self.outcome, self.y = problem.outcome, problem.outcome.targets[0].tolist()
        self.notices = " ".join([*data.notices, *problem.notices])
        self.warnings = " ".join([*data.warnings, *problem.warnings])


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Load with these flags, after saving each keyword's table as NAME.csv."""
    monkeypatch.chdir(tmp_path)

    def load(flags, **tables):
        for name, table in tables.items():
            table.to_csv(f"{name}.csv", index=False)
        return Loaded(flags)

    return load


@pytest.fixture
def cohort():
    """60 rows: three covariates and an outcome."""
    return pd.DataFrame(np.random.default_rng(0).normal(size=(60, 4)).round(3), columns=["a", "b", "c", "y"])


@pytest.fixture
def anndata():
    """Its later releases write the strings of pandas 3 only when asked to."""
    anndata = pytest.importorskip("anndata")
    asks = hasattr(getattr(anndata, "settings", None), "allow_write_nullable_strings")
    with anndata.settings.override(allow_write_nullable_strings=True) if asks else nullcontext():
        yield anndata
