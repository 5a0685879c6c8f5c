import re

import pytest
import torch
from simulated_cuda import SimulatedCuda

from cpf_torch.cli import doctor


@pytest.mark.slow
def test_every_check_passes_on_the_cpu_and_on_a_device(capsys):
    with SimulatedCuda():
        passed = doctor.run_doctor()
    report = capsys.readouterr().out
    assert passed, report
    assert f"torch {torch.__version__}" in report and "cuda:0: Simulated CUDA" in report
    assert len(re.findall(r"cuda:0 +ok +[\d.]+ s, differs from the CPU", report)) == 3


@pytest.mark.parametrize(
    ("fault", "remark"),
    [
        (lambda U: 1.1 * U, "differs from the CPU by 1.0e-01"),
        (lambda U: U * torch.nan, "differs from plain calls by nan"),
        (lambda U: U.cuda() + torch.ones(len(U)), "RuntimeError at doctor.py"),
    ],
)
def test_a_faulty_device_is_reported(fault, remark, monkeypatch, capsys):
    def kernel(network, X, **options):
        U = X.abs().mean(0).cpu()
        return fault(U) if X.is_cuda else U

    monkeypatch.setattr(doctor, "cpf", kernel)
    monkeypatch.setattr(doctor, "CHECKS", [check for check in doctor.CHECKS if check.name == "kernel"])
    with SimulatedCuda():
        assert not doctor.run_doctor()
    report = capsys.readouterr().out
    assert remark in report and "1 of 2 checks failed" in report
