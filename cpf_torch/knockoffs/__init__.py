"""Knockoff samplers, their S solvers and diagnostics. Nothing here sees the outcome."""

from cpf_torch.knockoffs.auto import make_sampler
from cpf_torch.knockoffs.clusters import cluster_features
from cpf_torch.knockoffs.diagnostics import Diagnostics, diagnose
from cpf_torch.knockoffs.gaussian import GaussianSampler
from cpf_torch.knockoffs.s_matrix import solve_s
from cpf_torch.knockoffs.sampler import FittedSampler, Sampler

__all__ = [
    "Diagnostics",
    "FittedSampler",
    "GaussianSampler",
    "Sampler",
    "cluster_features",
    "diagnose",
    "make_sampler",
    "solve_s",
]
