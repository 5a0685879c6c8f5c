"""The user's X as a checked tensor, with each column's type and group, and the design of its rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cpf_torch._utils.devices import device_for
from cpf_torch._utils.spelling import option
from cpf_torch.cells import listed
from cpf_torch.errors import InputError
from cpf_torch.knockoffs.near_duplicates import group_near_duplicates
from cpf_torch.knockoffs.sampler import ADJUST, Sampler
from cpf_torch.knockoffs.wide_gaps import complete_in_blocks
from cpf_torch.options.analysis import CovariateOptions
from cpf_torch.outcomes import Outcome
from cpf_torch.outcomes.study_design import StudyDesign
from cpf_torch.pipeline.design_input import DesignInput
from cpf_torch.pipeline.grouping import named_groups
from cpf_torch.tables.features import Column, Features, prepare_features
from cpf_torch.tables.frames import as_frame
from cpf_torch.tables.matrices import as_table
from cpf_torch.tables.names import Name, find_column

LEAST_ROWS = 20


@dataclass(frozen=True, eq=False)
class Covariates:
    """What knockoffs are made from. The outcome decides only which rows are kept, and gives its design."""

    features: Features  # its notices and warnings include those of the design
    columns: list[Column]  # the usable ones, as in X
    X: Tensor  # (N, p) float64, with random draws where values are missing
    missing: Tensor | None  # (N, p)
    levels: list[int]  # 0 for a numeric column
    groups: Tensor  # (p,) from 0, in order of first appearance; ADJUST for a column that is not tested
    design: StudyDesign
    rows: np.ndarray  # which of the input's rows these are
    group_names: dict[int, str] = field(default_factory=dict)  # of the groups that the user named

    def names(self, which: Tensor) -> list[Name]:
        return [column.name for column, keep in zip(self.columns, which.tolist(), strict=True) if keep]


def as_dense(X: Any, y: Any, options: CovariateOptions) -> tuple[Any, Any]:
    """`as_table`, which keeps the columns that the options name."""
    named = [
        options.adjust,
        options.treatment,
        options.cluster,
        options.weights,
        options.frequency,
        list(options.types or ()),
    ]
    return as_table(X, y, named=named, top_variance=options.top_variance)


def prepare_covariates(
    X: Any, rows: np.ndarray | None, options: CovariateOptions, outcome: Outcome | None = None
) -> Covariates:
    """The rows of X in the mask `rows`, less those of weight zero. `outcome` is that of the mask's rows."""
    X = as_dense(X, None, options)[0]
    frame, names, notices = as_frame(X)
    frame = frame.copy(deep=False)
    frame.columns, frame.attrs = pd.Index(names, dtype=object), {}
    if rows is not None and len(rows) != len(frame):
        raise InputError(f"The lengths differ: X has {len(frame)} rows and the outcome has {len(rows)}.")
    observed = np.ones(len(frame), dtype=bool) if rows is None else np.asarray(rows, dtype=bool)
    given: Any = options.adjust
    adjust = [] if given is None else list(given) if pd.api.types.is_list_like(given) else [given]
    adjusted = {find_column(name, names, option("adjust")) for name in adjust}
    if options.treatment is not None:
        adjusted.add(find_column(options.treatment, names, option("treatment")))

    design_input = DesignInput(frame, observed, options, outcome)
    features = _features(frame, design_input.rows, design_input.set_aside(adjusted), adjusted, options)
    if len(features.values) < LEAST_ROWS:
        raise InputError(
            f"X has {len(features.values)} rows with an outcome, and at least {LEAST_ROWS} are needed."
        )
    device = device_for(*features.values.shape) if options.device is None else torch.device(options.device)
    analysed = None if outcome is None else on_rows(outcome, observed, design_input.rows)
    design = design_input.resolve(features, analysed, device)
    features = replace(
        features,
        notices=notices + features.notices + design_input.remarks.notices,
        warnings=features.warnings + design_input.remarks.warnings,
    )

    columns = [column for column in features.columns if column.usable]
    values = torch.from_numpy(features.values).to(device)
    levels, missing = [len(column.levels) for column in columns], None
    if gaps := [column.name for column in columns if column.missing]:
        if not hasattr(X, "columns"):
            raise InputError(
                f"X has NaN in column {listed(gaps)}, counting from 0. If these are missing values, pass X "
                "as a DataFrame, and they will be handled by the documented rule."
            )
        missing = values.isnan()
        values = complete_in_blocks(
            values, levels, options.generator("missing"), design.clusters, options.progress
        )
    groups, group_names = _groups(features, values, levels, adjusted, options)
    return Covariates(
        features, columns, values, missing, levels, groups, design, design_input.rows, group_names
    )


def on_rows(outcome: Outcome, observed: np.ndarray, rows: np.ndarray) -> Outcome:
    """The outcome of the mask `observed`, cut to the mask `rows`."""
    if rows.sum() == len(outcome):
        return outcome
    try:
        return outcome.restricted(torch.from_numpy(np.flatnonzero(rows[observed])))
    except InputError as error:
        raise InputError(f"Rows of weight zero are dropped. {error}") from None


def _features(
    frame: pd.DataFrame, rows: np.ndarray, aside: list[Name], adjusted: set[Name], options: CovariateOptions
) -> Features:
    """The typed columns. Those `aside` keep their places among them, with the kind "design"."""
    types = options.types
    if aside and isinstance(types, dict):
        types = {name: kind for name, kind in types.items() if name not in aside}
    features = prepare_features(
        frame.drop(columns=aside) if aside else frame,
        rows=rows,
        types=types,
        protect=adjusted.difference(aside),
        top_variance=options.top_variance,
        limited=isinstance(options.knockoffs, str | Sampler),
    )
    described = {column.name: column for column in features.columns}
    described |= {name: Column(name, "design") for name in aside}
    return replace(features, columns=[described[name] for name in frame.columns if name in described])


def _groups(
    features: Features, values: Tensor, levels: list[int], adjusted: set[Name], options: CovariateOptions
) -> tuple[Tensor, dict[int, str]]:
    """The group of each usable column, and the names of any groups."""
    if dates := [
        column.name for column in features.columns if column.name in adjusted and column.kind == "date"
    ]:
        raise InputError(f"{option('adjust')}: {dates[0]!r} holds dates. Give it as a number, such as days.")
    usable = [column.name for column in features.columns if column.usable]
    is_adjusted = [name in adjusted for name in usable]
    if all(is_adjusted):
        raise InputError(f"Every usable column is in {option('adjust')}, so none is left to test.")
    titles: dict[int, str] = {}
    if isinstance(options.groups, str) and options.groups == "auto":
        mask = torch.tensor(is_adjusted, device=values.device)
        labels = group_near_duplicates(values, levels, mask).tolist()
    else:
        named, titles = named_groups(options.groups, [column.name for column in features.columns])
        if both := [name for name in named if name in adjusted]:
            raise InputError(f"{listed(both)} cannot be in both groups and adjust, or be the treatment.")
        labels = [named.get(name, -2 - place) for place, name in enumerate(usable)]
    numbers: dict[Any, int] = {}
    pairs = zip(labels, is_adjusted, strict=True)
    groups = [ADJUST if fixed else numbers.setdefault(label, len(numbers)) for label, fixed in pairs]
    group_names = {numbers[label]: title for label, title in titles.items() if label in numbers}
    return torch.tensor(groups, device=values.device), group_names
