"""Metropolized knockoffs, for rows with a known density."""

from cpf_torch.knockoffs.metropolis.sampler import MetropolisSampler

__all__ = ["MetropolisSampler"]
