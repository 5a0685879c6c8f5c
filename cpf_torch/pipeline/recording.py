"""An analysis written down as a result."""

from dataclasses import replace
from importlib.metadata import version

from cpf_torch.knockoffs import Diagnostics
from cpf_torch.knockoffs.sampler import ADJUST
from cpf_torch.pipeline.knockoff_draws import Comparison, KnockoffDraws
from cpf_torch.pipeline.problem import Covariates, Problem
from cpf_torch.pipeline.sampling import knockoff_warnings
from cpf_torch.pipeline.settings import Settings
from cpf_torch.result import Result
from cpf_torch.results.circumstances import (
    DesignSummary,
    HeldOutFit,
    KnockoffCheck,
    OutcomeSummary,
    UsedSettings,
)
from cpf_torch.results.findings import Feature
from cpf_torch.version import __version__

LIBRARIES = ("torch", "lightning", "numpy", "pandas", "scikit-learn")


def record(problem: Problem, settings: Settings, notices: list[str]) -> Result:
    """A result with the circumstances of the analysis, but as yet no evidence."""
    covariates, outcome = problem.covariates, problem.outcome
    treatment = problem.reporting.treatment
    grouping = "auto" if isinstance(settings.groups, str) else "given"
    return Result(
        features=_features(covariates),
        draws=[],
        fdr=float(settings.fdr),
        offset=int(settings.offset),
        seed=int(settings.seed),
        settings=UsedSettings(
            method=settings.method,
            grouping=None if settings.groups is None else grouping,
            adjust=covariates.names(covariates.groups == ADJUST),
            treatment=None if treatment is None else covariates.columns[treatment].name,
            test_fraction=settings.study.test_fraction,
            device=str(covariates.X.device),
        )
        | ({} if settings.times is None else {"times": outcome.chosen_times(settings.times)}),
        outcome=OutcomeSummary(
            kind=outcome.kind,
            name=outcome.title,
            summary=outcome.summary(),
            prediction=outcome.prediction,
            rows=len(outcome),
            design=DesignSummary.of(covariates.design.describe()),
        ),
        fit=HeldOutFit(),
        diagnostics=KnockoffCheck(),
        effects=[],
        notices=notices,
        warnings=problem.warnings,
        versions={"cpf_torch": __version__, **{name: version(name) for name in LIBRARIES}},
    )


def with_knockoffs(result: Result, knockoffs: KnockoffDraws, comparison: Comparison) -> Result:
    """`result` with W, and with how the knockoffs were drawn and measured."""
    sampler, problem, fit = knockoffs.sampler, knockoffs.problem, comparison.fit
    details = knockoffs.statistic.details(problem.outcome, fit) | {
        "knockoffs": sampler.name,
        "knockoffs_description": sampler.description,
        "draws": knockoffs.options.draws,
        **({"floored": True} if knockoffs.is_floored else {}),
    }
    result = replace(
        result,
        draws=comparison.W.tolist(),
        warnings=[*result.warnings, *getattr(sampler, "warnings", ())],
        importances=comparison.importances.tolist(),
        settings=result.settings | details,
        outcome=result.outcome | ({"prediction": fit.prediction} if fit and fit.prediction else {}),
    )
    if (diagnostics := knockoffs.diagnostics) is None:
        return result
    grouped = result.settings.grouping is not None
    cautions = knockoff_warnings(diagnostics, problem.covariates, sampler.name, grouped=grouped)
    return replace(
        result,
        features=_features(problem.covariates, diagnostics),
        diagnostics=KnockoffCheck(
            classifier_auc=diagnostics.classifier_auc, p_value=diagnostics.p_value, failed=diagnostics.failed
        ),
        warnings=result.warnings + cautions,
    )


def _features(covariates: Covariates, diagnostics: Diagnostics | None = None) -> list[Feature]:
    groups = covariates.groups.tolist()
    figures = (
        [diagnostics.group_correlation.cpu(), diagnostics.marginal_distance.cpu()] if diagnostics else []
    )
    features, j = [], -1  # j counts the usable columns
    for column in covariates.features.columns:
        j += column.usable
        if not column.usable:
            features.append(Feature(column.name, column.kind, None, column.missing))
        elif groups[j] != ADJUST:
            own = [float(figure[j]) for figure in figures]
            title = covariates.group_names.get(groups[j])
            features.append(
                Feature(column.name, column.kind, groups[j], column.missing, *own, group_name=title)
            )
    return features
