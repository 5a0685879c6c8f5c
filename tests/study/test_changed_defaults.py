"""Gates and the wider grid are defaults of new runs alone."""

import json

import pytest

from cpf_torch import InputError
from cpf_torch.experiment import Experiment
from cpf_torch.study import runner
from cpf_torch.study.job import arm_configs, run_job

STUDY = {"correlations": None, "workers": 1, "worker": 0, "memory_gb": 1, "retry_failed": False}
SMALL = ["data.n_samples=60", "data.n_features=12", "training.max_epochs=2", "check_fit=false"]
DEFAULTS = ["gates=null", "cpf.J=null"]


def has_gates(settings):
    return "gate" in settings.model.description


def test_the_papers_arms_have_no_gates_and_five_percentiles():
    for config in arm_configs(STUDY | {"arms": "paper"}, []).values():
        settings = Experiment(config).settings
        assert not has_gates(settings) and settings.J == 5


def test_a_study_resumes_with_the_defaults_that_it_began_with(tmp_path, monkeypatch):
    def run(replicates, *overrides):
        options = STUDY | {"arms": ["cox_linear"], "output_dir": tmp_path, "replicates": replicates}
        run_job(options, [*SMALL, *overrides])

    run(1)
    (path,) = tmp_path.glob("*/settings.json")
    record = json.loads(path.read_text())
    del record["settings"]["gates"]  # as an earlier release wrote it
    path.write_text(json.dumps(record))

    seen, analysis = [], runner.Analysis
    monkeypatch.setattr(
        runner, "Analysis", lambda X, y, settings: seen.append(settings) or analysis(X, y, settings)
    )
    run(2, *DEFAULTS)
    assert [(has_gates(settings), settings.J) for settings in seen] == [(False, 5)]
    with pytest.raises(InputError, match="gates was False"):
        run(3, "gates=true")

    path.parent.rename(tmp_path.parent / f"{tmp_path.name}_earlier")
    run(1, *DEFAULTS)
    assert (has_gates(seen[-1]), seen[-1].J) == (True, None)
