"""Knockoff samplers, their S solvers and diagnostics. Nothing here sees the outcome."""

from cpf_torch.knockoffs.diagnostics import Diagnostics, diagnose
from cpf_torch.knockoffs.fixed import FixedXSampler
from cpf_torch.knockoffs.gaussian import GaussianSampler
from cpf_torch.knockoffs.metropolis import MetropolisSampler
from cpf_torch.knockoffs.s_matrix import solve_s
from cpf_torch.knockoffs.sampler import FittedSampler, Sampler
from cpf_torch.knockoffs.sequential import SequentialSampler

__all__ = [
    "Diagnostics",
    "FittedSampler",
    "FixedXSampler",
    "GaussianSampler",
    "MetropolisSampler",
    "Sampler",
    "SequentialSampler",
    "diagnose",
    "solve_s",
]
