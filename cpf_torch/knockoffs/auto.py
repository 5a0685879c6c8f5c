"""Samplers by name, and the choice between them from X alone."""

import torch
from scipy.stats import chi2, kurtosistest, skewtest
from torch import Tensor

from cpf_torch.errors import InputError
from cpf_torch.knockoffs.diagnostics import diagnose
from cpf_torch.knockoffs.gaussian import GaussianSampler
from cpf_torch.knockoffs.s_matrix import SOLVERS
from cpf_torch.knockoffs.sampler import BaseFitted, BaseSampler, Sampler
from cpf_torch.knockoffs.sequential import SequentialSampler

LEVEL = 1e-3  # of each test: Gaussian knockoffs are the stronger, so they are given up only on clear evidence
MOST_ROWS = 20_000


class AutoSampler(BaseSampler):
    """Gaussian knockoffs if X passes for Gaussian, and otherwise sequential ones."""

    def __init__(self, *, progress: bool = False) -> None:
        self.progress = progress

    def _fit(self, X: Tensor, levels: list[int], groups: Tensor) -> BaseFitted:
        fitted: BaseFitted
        if (reason := _not_normal(X, levels)) is None:
            fitted, generator = (
                GaussianSampler().fit(X, levels, groups),
                torch.Generator().manual_seed(104729),
            )
            if diagnose(X, fitted.draw(generator), levels, groups, generator).p_value >= LEVEL:
                fitted.description += ", chosen because the columns passed tests of joint normality"
                return fitted
            reason = "a trial of Gaussian knockoffs failed its diagnostic"
        fitted = SequentialSampler(progress=self.progress).fit(X, levels, groups)
        fitted.description += f", chosen because {reason}"
        return fitted


def _not_normal(X: Tensor, levels: list[int]) -> str | None:
    """Why the columns, taken one by one, are not normal; None if they may be."""
    sample = X[:: -(-len(X) // MOST_ROWS)].cpu()
    ordered = sample[:500].sort(0).values
    if any(levels) or ((ordered.diff(dim=0) != 0).sum(0) < len(ordered) / 4).any():
        return "some columns are discrete"
    if len(sample) < 20:
        return "there are too few rows to test normality"
    values = sample.double().numpy()
    skew, kurtosis = skewtest(values).statistic, kurtosistest(values).statistic
    # One column far from normal, or many a little. The bounds allow for slow convergence in the far tails.
    evidence, p = skew**2 + kurtosis**2, values.shape[1]
    if evidence.max() < 1.5 * chi2.isf(LEVEL / p, 2) and evidence.sum() < 1.1 * chi2.isf(LEVEL, 2 * p):
        return None
    return "some columns are not normal"


def make_sampler(name: str, *, progress: bool = False) -> Sampler:
    if name in ("auto", "sequential"):
        return (AutoSampler if name == "auto" else SequentialSampler)(progress=progress)
    if name == "gaussian":
        return GaussianSampler()
    if name in SOLVERS:
        return GaussianSampler(method=name)
    raise InputError(
        f"knockoffs must be one of auto, sequential, gaussian, {', '.join(SOLVERS)}, not {name!r}."
    )
