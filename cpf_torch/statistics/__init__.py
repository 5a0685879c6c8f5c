"""Measures of each column's importance: the CPF kernel, the lasso baselines, and the protocol for others."""

from cpf_torch.knockoffs.blinding import Layout
from cpf_torch.statistics.kernel import cpf, mean_response
from cpf_torch.statistics.knockpy_adapter import KnockpyStatistic
from cpf_torch.statistics.protocol import Statistic

__all__ = ["KnockpyStatistic", "Layout", "Statistic", "cpf", "mean_response"]
