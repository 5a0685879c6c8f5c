"""Measures of each column's importance: the CPF kernel and the lasso baselines."""

from cpf_torch.statistics.kernel import cpf, mean_response

__all__ = ["cpf", "mean_response"]
