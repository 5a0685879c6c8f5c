"""The user's X and y as checked tensors, with each column's type and group."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cpf_torch.cells import listed
from cpf_torch.data.features import Column, Features, prepare_features
from cpf_torch.data.leakage import leakage_warnings
from cpf_torch.data.names import find_column
from cpf_torch.errors import InputError
from cpf_torch.findings import Name
from cpf_torch.knockoffs.clusters import cluster_features
from cpf_torch.knockoffs.missing import complete
from cpf_torch.knockoffs.sampler import ADJUST
from cpf_torch.outcomes import Continuous, Outcome, as_outcome
from cpf_torch.outcomes.infer import outcome_notices
from cpf_torch.outcomes.survival import TimeToEvent
from cpf_torch.pipeline.settings import Settings

LEAST_ROWS = 20


@dataclass(frozen=True, eq=False)
class Covariates:
    """What knockoffs are made from. The outcome decides only which rows are kept."""

    features: Features
    columns: list[Column]  # the usable ones, as in X
    X: Tensor  # (N, p) float64, with random draws where values are missing
    missing: Tensor | None  # (N, p)
    levels: list[int]  # 0 for a numeric column
    groups: Tensor  # (p,) from 0, in order of first appearance; ADJUST for a column that is not tested

    def names(self, which: Tensor) -> list[Name]:
        return [column.name for column, keep in zip(self.columns, which.tolist(), strict=True) if keep]


def prepare_covariates(X: Any, rows: Any, settings: Settings) -> Covariates:
    given: Any = settings.adjust
    adjust = [] if given is None else list(given) if pd.api.types.is_list_like(given) else [given]
    features = prepare_features(
        X, rows=rows, types=settings.types, protect=adjust, top_variance=settings.top_variance
    )
    columns = [column for column in features.columns if column.usable]
    values = torch.from_numpy(features.values).to(settings.torch_device())
    if len(values) < LEAST_ROWS:
        raise InputError(f"X has {len(values)} rows with an outcome, and at least {LEAST_ROWS} are needed.")
    levels, missing = [len(column.levels) for column in columns], None
    if gaps := [column.name for column in columns if column.missing]:
        if not hasattr(X, "columns"):
            raise InputError(
                f"X has NaN in column {listed(gaps)}, counting from 0. If these are missing values, pass X "
                "as a DataFrame, and they will be handled by the documented rule."
            )
        missing = values.isnan()
        values = complete(values, levels, settings.generator("missing"))

    every = [column.name for column in features.columns]
    adjusted = {find_column(name, every, "adjust (--adjust)") for name in adjust}
    if aside := [column for column in features.columns if column.name in adjusted and column.kind == "date"]:
        raise InputError(
            f"adjust (--adjust): {aside[0].name!r} holds dates. Give it as a number, such as days."
        )
    is_adjusted = torch.tensor([column.name in adjusted for column in columns], device=values.device)
    if is_adjusted.all():
        raise InputError("Every usable column is in adjust (--adjust), so none is left to test.")
    if isinstance(settings.groups, str) and settings.groups == "auto":
        labels = cluster_features(values, levels, is_adjusted).tolist()
    else:
        named = _named_groups(settings.groups, every)
        if both := [name for name in named if name in adjusted]:
            raise InputError(f"{listed(both)} cannot be in both groups and adjust.")
        labels = [named.get(column.name, -2 - place) for place, column in enumerate(columns)]
    numbers: dict[Any, int] = {}
    pairs = zip(labels, is_adjusted.tolist(), strict=True)
    groups = [ADJUST if fixed else numbers.setdefault(label, len(numbers)) for label, fixed in pairs]
    return Covariates(features, columns, values, missing, levels, torch.tensor(groups, device=values.device))


def _named_groups(groups: Any, names: list[Name]) -> dict[Name, int]:
    """The number of the group of each column that the user put in one."""
    if groups is None:
        return {}
    if not pd.api.types.is_list_like(groups) and not isinstance(groups, Tensor):
        raise InputError(
            f'groups must be "auto", lists of columns or a label for each column, not {groups!r}.'
        )
    if isinstance(groups, pd.Series) and not isinstance(groups.index, pd.RangeIndex):
        groups = groups.to_dict()
    items = (
        list(groups.values())
        if isinstance(groups, Mapping)
        else list(getattr(groups, "tolist", lambda: groups)())
    )
    if all(map(pd.api.types.is_list_like, items)):
        pairs = [(name, number) for number, members in enumerate(items) for name in members]
    else:
        if any(map(pd.api.types.is_list_like, items)):
            raise InputError(
                "groups mixes lists with single values. Put a column that is alone in a list too."
            )
        if not isinstance(groups, Mapping) and len(items) != len(names):
            raise InputError(f"groups has {len(items)} labels, but X has {len(names)} columns.")
        codes = pd.factorize(pd.Series(items, dtype=object))[0].tolist()
        labelled = zip(groups if isinstance(groups, Mapping) else names, codes, strict=True)
        pairs = [(name, code) for name, code in labelled if code >= 0]
    found: dict[Name, int] = {}
    known = set(names)
    for name, number in pairs:
        column = name if name in known else find_column(name, names, "groups")
        if found.setdefault(column, number) != number:
            raise InputError(f"Column {column!r} is in two groups.")
    return found


@dataclass(frozen=True, eq=False)
class Problem:
    covariates: Covariates
    outcome: Outcome
    rows: np.ndarray  # which of the input's rows are analysed
    notices: list[str]
    warnings: list[str]


def prepare(X: Any, y: Any, settings: Settings, *, log_skewed: bool) -> Problem:
    """With `log_skewed`, a very skewed outcome is logged, unless the user has stated its type."""
    outcome = as_outcome(y, settings.outcome_type)
    notices = outcome_notices(y) if settings.outcome_type is None else []
    if outcome.gaps and not hasattr(X, "columns"):
        raise InputError(
            f"{outcome.gaps[0]} has NaN in row {outcome.observed.argmin() + 1}. Remove such rows, or pass X "
            "as a DataFrame, and they will be dropped and counted."
        )
    if isinstance(X, pd.DataFrame) and outcome.index is not None and len(X) == len(outcome.index):
        _check_alignment(X.index, outcome.index)
    if isinstance(outcome, TimeToEvent):
        outcome.times(settings.times)
    elif settings.times is not None:
        raise InputError(f"times applies to survival and competing risks, not to a {outcome.kind} outcome.")
    if dropped := int((~outcome.observed).sum()):
        notices.append(f"{dropped:,} of {len(outcome.observed):,} rows have no outcome, and were dropped.")
    covariates = prepare_covariates(X, outcome.observed, settings)
    notices += covariates.features.notices
    if covariates.missing is not None:
        gaps = covariates.missing
        notices.append(
            f"{int(gaps.sum()):,} missing values in {listed(covariates.names(gaps.any(0)))} were set to the "
            "column's median or commonest level, in the knockoffs as well."
        )
    warnings = covariates.features.warnings + leakage_warnings(covariates.features, outcome)
    is_inferred = settings.outcome_type is None and not isinstance(y, Outcome)
    if log_skewed and is_inferred and isinstance(outcome, Continuous) and (logged := outcome.logged()):
        outcome = logged
        notices.append(
            f"The outcome is very skewed, so {outcome.title} was modelled. The same features matter on "
            "either scale. --outcome-type continuous (Continuous(y) in Python) keeps its own."
        )
    return Problem(covariates, outcome.to(covariates.X.device), outcome.observed, notices, warnings)


def _check_alignment(rows: pd.Index, outcome_rows: pd.Index) -> None:
    """Rows are matched by position, so labels that say otherwise are an error. Default labels say nothing."""
    default = pd.RangeIndex(len(rows))
    if rows.equals(outcome_rows):
        return
    if set(rows) == set(outcome_rows) or not (rows.equals(default) or outcome_rows.equals(default)):
        raise InputError(
            "X and y have different row labels, or the same ones in another order. Align them, "
            "as with y.loc[X.index], or pass y.to_numpy() to match rows by position."
        )
