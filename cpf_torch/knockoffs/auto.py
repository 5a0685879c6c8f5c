"""Samplers by name, and the choice between them from X alone."""

from importlib import import_module

import torch
from torch import Tensor

from cpf_torch.errors import InputError
from cpf_torch.knockoffs.diagnostics import TRIAL_LEVEL, diagnose
from cpf_torch.knockoffs.elliptical import FittedElliptical, split_off_scale
from cpf_torch.knockoffs.fixed import FixedXSampler
from cpf_torch.knockoffs.gaussian import GaussianSampler
from cpf_torch.knockoffs.normality import passes_for_normal
from cpf_torch.knockoffs.s_matrix import SOLVERS
from cpf_torch.knockoffs.sampler import BaseFitted, BaseSampler
from cpf_torch.knockoffs.sequential import SequentialSampler

LEVEL = 1e-3  # of each test: Gaussian knockoffs are the stronger, so they are given up only on clear evidence
LEAST_ROWS, MOST_ROWS = 20, 20_000  # for the tests of normality
LEARNT = {"deep": "DeepSampler", "gan": "GANSampler", "vae": "VAESampler"}
TRIAL_SEED = 104729  # any that a user is unlikely to have simulated X with


class AutoSampler(BaseSampler):
    """Gaussian knockoffs if X passes for Gaussian, as it is or given each row's scale; otherwise sequential."""

    title = "The default sampler"

    def __init__(self, *, progress: bool = False) -> None:
        self.progress = progress

    def _fit(self, X: Tensor, levels: list[int], groups: Tensor) -> BaseFitted:
        sample = _sample_of(X)
        candidate: BaseFitted | None = None
        if any(levels) or _has_discrete_column(sample):
            reason = "some columns are discrete"
        elif len(sample) < LEAST_ROWS:
            reason = "there are too few rows to test normality"
        elif passes_for_normal(sample.numpy(), LEVEL):
            candidate = GaussianSampler().fit(X, levels, groups)
        elif (rows := split_off_scale(X)) and passes_for_normal(_sample_of(rows.unscaled).numpy(), LEVEL):
            candidate = FittedElliptical(rows, groups)
        else:
            reason = "some columns are not normal"
        if candidate is not None:
            generator = torch.Generator().manual_seed(TRIAL_SEED)
            if diagnose(X, candidate.draw(generator), levels, groups, generator).p_value >= TRIAL_LEVEL:
                candidate.description += ", chosen because the columns passed tests of joint normality"
                return candidate
            reason = "a trial of Gaussian knockoffs failed its diagnostic"
        fitted = SequentialSampler(progress=self.progress).fit(X, levels, groups)
        fitted.description += f", chosen because {reason}"
        return fitted


def _has_discrete_column(sample: Tensor) -> bool:
    ordered = sample[:500].sort(0).values
    return bool(((ordered.diff(dim=0) != 0).sum(0) < len(ordered) / 4).any())


def _sample_of(X: Tensor) -> Tensor:
    return X[:: -(-len(X) // MOST_ROWS)].cpu()


def make_sampler(name: str, *, progress: bool = False) -> BaseSampler:
    if name in ("auto", "sequential"):
        return (AutoSampler if name == "auto" else SequentialSampler)(progress=progress)
    if name == "gaussian":
        return GaussianSampler()
    if name == "fixed":
        return FixedXSampler()
    if name in LEARNT:
        return learnt_sampler(name)(progress=progress)
    if name in SOLVERS:
        return GaussianSampler(method=name)
    names = ", ".join(["auto", "sequential", "gaussian", *SOLVERS, "fixed", *LEARNT])
    raise InputError(f"knockoffs must be one of {names}, not {name!r}.")


def learnt_sampler(name: str) -> type:
    """The class of a learnt sampler, which is imported only now, since it needs Lightning."""
    return getattr(import_module(f"cpf_torch.knockoffs.learnt.{name}"), LEARNT[name])
