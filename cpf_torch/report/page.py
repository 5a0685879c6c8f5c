"""report.html."""

from html import escape

from cpf_torch.findings import Findings
from cpf_torch.report.answer import summary


def page(findings: Findings) -> str:
    return f'<!doctype html><meta charset="utf-8"><pre>{escape(summary(findings))}</pre>'
