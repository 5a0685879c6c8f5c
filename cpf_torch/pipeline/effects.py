"""The fitted effect of a feature: the mean prediction as it moves through its own values."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cpf_torch.knockoffs.blinding import Blinded
from cpf_torch.models.learners import Fit
from cpf_torch.outcomes import Outcome
from cpf_torch.pipeline.problem import Covariates
from cpf_torch.results.findings import CURVE_QUANTILES, EffectCurve
from cpf_torch.statistics.kernel import mean_response
from cpf_torch.statistics.predictor import as_predictor
from cpf_torch.tables.names import Name

ROWS = 100  # that a curve is averaged over


def effect_curves(
    fit: Fit,
    blinded: Blinded,
    covariates: Covariates,
    outcome: Outcome,
    features: Iterable[int],
    generator: torch.Generator,
) -> list[EffectCurve]:
    sample = blinded.Z[torch.randperm(len(blinded.Z), generator=generator)[:ROWS].to(blinded.Z.device)]
    times = None if fit.prediction else outcome.curve_times()
    components = [fit.prediction] if fit.prediction else outcome.head_labels(times)
    curves, features = [], list(features)
    originals = torch.where(blinded.sign == 1, blinded.source, -1).cpu()
    X = covariates.X[:, features].cpu()
    if covariates.missing is not None:
        X[covariates.missing[:, features].cpu()] = torch.nan
    predictor: Any
    with as_predictor(fit.predictor, times, None) as predictor:  # once, since a baseline hazard is costly
        for j, x in zip(features, X.T, strict=True):
            columns, levels = (originals == j).nonzero()[:, 0], covariates.columns[j].levels
            present = (~x.isnan()).nonzero()[:, 0]
            # Rows that hold the wanted values also hold those values on the model's scale.
            rows = present[_representatives(x[present], every=bool(levels))]
            M = mean_response(predictor, sample, columns.tolist(), blinded.Z[rows[:, None], columns])
            values = [levels[int(code)] for code in x[rows]] if levels else x[rows].tolist()
            curves.append(EffectCurve(covariates.columns[j].name, values, M.tolist(), components, times))
    return curves


def time_varying(fit: Fit, blinded: Blinded, covariates: Covariates) -> list[Name]:
    """The features whose effect surely changes with time, in the order of X."""
    changing = getattr(fit.predictor, "changing_inputs", [])
    if not changing:
        return []
    source, sign = blinded.source.tolist(), blinded.sign.tolist()
    return [covariates.columns[j].name for j in sorted({source[k] for k in changing if sign[k] == 1})]


def _representatives(x: Tensor, every: bool) -> Tensor:
    """A row for each value to show, in increasing order: all of a few values, or quantiles of many."""
    values = x.cpu().numpy()
    shown = distinct = np.unique(values)
    if not every and len(distinct) > len(CURVE_QUANTILES):
        shown = np.unique(np.quantile(values, CURVE_QUANTILES, method="nearest"))
        if len(shown) < 3:  # nearly all rows share a value
            shown = np.unique(np.quantile(distinct, [0, *CURVE_QUANTILES], method="nearest"))
    return torch.tensor([int((values == value).argmax()) for value in shown], device=x.device)
