"""Knockoff samplers, their S solvers and diagnostics. Nothing here sees the outcome."""

from typing import TYPE_CHECKING

from cpf_torch.knockoffs.auto import LEARNT, learnt_sampler
from cpf_torch.knockoffs.diagnostics import Diagnostics, diagnose
from cpf_torch.knockoffs.fixed import FixedXSampler
from cpf_torch.knockoffs.gaussian import GaussianSampler
from cpf_torch.knockoffs.metropolis import MetropolisSampler
from cpf_torch.knockoffs.s_matrix import solve_s
from cpf_torch.knockoffs.sampler import FittedSampler, Sampler
from cpf_torch.knockoffs.sequential import SequentialSampler

if TYPE_CHECKING:
    from cpf_torch.knockoffs.learnt.deep import DeepSampler
    from cpf_torch.knockoffs.learnt.gan import GANSampler
    from cpf_torch.knockoffs.learnt.vae import VAESampler

__all__ = [
    "DeepSampler",
    "Diagnostics",
    "FittedSampler",
    "FixedXSampler",
    "GANSampler",
    "GaussianSampler",
    "MetropolisSampler",
    "Sampler",
    "SequentialSampler",
    "VAESampler",
    "diagnose",
    "solve_s",
]


def __getattr__(name: str) -> type:
    for short_name, class_name in LEARNT.items():
        if name == class_name:
            return learnt_sampler(short_name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
