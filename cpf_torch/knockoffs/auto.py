"""Samplers by name."""

from cpf_torch.errors import InputError
from cpf_torch.knockoffs.gaussian import GaussianSampler
from cpf_torch.knockoffs.s_matrix import SOLVERS
from cpf_torch.knockoffs.sampler import Sampler


def make_sampler(name: str) -> Sampler:
    if name in SOLVERS:
        return GaussianSampler(method=name)
    if name in ("auto", "gaussian"):
        return GaussianSampler()
    raise InputError(f"knockoffs must be one of auto, gaussian, {', '.join(SOLVERS)}, not {name!r}.")
