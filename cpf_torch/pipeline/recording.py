"""An analysis written down as a result."""

from importlib.metadata import version

from cpf_torch.findings import Feature
from cpf_torch.knockoffs import Diagnostics
from cpf_torch.knockoffs.sampler import ADJUST, FittedSampler
from cpf_torch.pipeline.negative_controls import knockoff_warnings
from cpf_torch.pipeline.problem import Covariates, Problem
from cpf_torch.pipeline.settings import Settings
from cpf_torch.result import Result
from cpf_torch.version import __version__

LIBRARIES = ("torch", "lightning", "numpy", "pandas", "scikit-learn")


def record(
    problem: Problem,
    settings: Settings,
    sampler: FittedSampler,
    diagnostics: Diagnostics | None,
    draws: list[list[float]],
) -> Result:
    """A result with W and its circumstances, but as yet no fit check or effect curves."""
    covariates, outcome, warnings, checks = problem.covariates, problem.outcome, problem.warnings, {}
    if diagnostics:
        warnings = warnings + knockoff_warnings(diagnostics, covariates, sampler.name, settings)
        checks = {name: getattr(diagnostics, name) for name in ("classifier_auc", "p_value", "failed")}
    grouping = "auto" if isinstance(settings.groups, str) else "given"
    return Result(
        features=_features(covariates, diagnostics),
        draws=draws,
        fdr=float(settings.fdr),
        offset=int(settings.offset),
        seed=int(settings.seed),
        settings={
            "statistic": settings.statistic,
            "knockoffs": sampler.name,
            "knockoffs_description": sampler.description,
            "draws": settings.draws,
            "grouping": None if settings.groups is None else grouping,
            "adjust": covariates.names(covariates.groups == ADJUST),
            "test_fraction": settings.test_fraction,
            "device": str(covariates.X.device),
        },
        outcome={
            "kind": outcome.kind,
            "name": outcome.title,
            "summary": outcome.summary(),
            "prediction": outcome.prediction,
            "rows": len(outcome),
        },
        fit={},
        diagnostics=checks,
        effects=[],
        notices=problem.notices,
        warnings=warnings,
        versions={"cpf_torch": __version__, **{name: version(name) for name in LIBRARIES}},
    )


def _features(covariates: Covariates, diagnostics: Diagnostics | None) -> list[Feature]:
    groups, features, j = covariates.groups.tolist(), [], -1
    for column in covariates.features.columns:
        j += column.usable
        if not column.usable:
            features.append(Feature(column.name, column.kind, None, column.missing))
        elif groups[j] != ADJUST:
            figures = (
                [diagnostics.group_correlation[j], diagnostics.marginal_distance[j]] if diagnostics else []
            )
            features.append(
                Feature(column.name, column.kind, groups[j], column.missing, *map(float, figures))
            )
    return features
