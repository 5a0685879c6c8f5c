"""The knockoffs of one analysis: where they come from, and what their diagnostics say."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cpf_torch._utils.spelling import option
from cpf_torch.cells import as_array, label_key, listed, parse_labels, parse_numbers
from cpf_torch.cells.flags import as_flag_levels
from cpf_torch.errors import InputError
from cpf_torch.knockoffs import Diagnostics, Sampler, diagnose
from cpf_torch.knockoffs.auto import make_sampler
from cpf_torch.knockoffs.blockwise import for_width
from cpf_torch.knockoffs.conditioned import FitSampler, FittedGiven
from cpf_torch.knockoffs.fixed import FixedXSampler
from cpf_torch.knockoffs.grouped_rows import GroupedRows
from cpf_torch.knockoffs.one_hot import join_one_hot, one_hot_blocks
from cpf_torch.knockoffs.sampler import ADJUST, FittedSampler, check_supported
from cpf_torch.knockoffs.two_level import FittedTwoLevel
from cpf_torch.knockoffs.wide_gaps import blank_in_blocks
from cpf_torch.options.analysis import SamplerOptions
from cpf_torch.outcomes.study_design import StudyDesign
from cpf_torch.pipeline.conditioning import given_columns, goes_by_means
from cpf_torch.pipeline.covariates import Covariates
from cpf_torch.regression.columns import normal_scores

UNFINDABLE = 0.95  # correlation with the knockoff
LOST_DEPENDENCE = 0.1  # of a column's variance, moved from between clusters to within them


class GivenKnockoffs:
    """The user's own matrix, with the columns and rows of their X."""

    name = "given"
    description = "knockoffs supplied by the analyst"

    def __init__(self, matrix: Any, covariates: Covariates, rows: np.ndarray) -> None:
        every = covariates.features.columns
        frame = matrix if isinstance(matrix, pd.DataFrame) else None
        if frame is None and (array := as_array(matrix, "knockoffs")).ndim == 2:
            frame = pd.DataFrame(array, copy=False)
        if frame is None or frame.shape != (len(rows), len(every)):
            raise InputError(
                f"knockoffs must be a sampler, its name, or a table of the shape of X, {len(rows), len(every)}, "
                f"but its shape is {np.shape(matrix)}."
            )
        names = [column.name for column in every]
        if set(frame.columns) == set(names):
            frame = frame[names]
        cells = [frame.iloc[:, place][rows] for place, column in enumerate(every) if column.usable]
        values = [_encode(*pair) for pair in zip(cells, covariates.columns, strict=True)]
        self.matrix = torch.from_numpy(np.stack(values)).T.to(covariates.X)
        if covariates.missing is not None:
            self.matrix = torch.where(covariates.missing, covariates.X, self.matrix)
        if faulty := covariates.names(~self.matrix.isfinite().all(0)):
            raise InputError(
                f"knockoffs has NaN, infinity or a level that X lacks in column {listed(faulty)}."
            )
        # Blocks that stay one-hot in the knockoffs were drawn together, and are swapped together.
        blocks = one_hot_blocks(torch.cat([covariates.X, self.matrix]), covariates.groups)
        self.one_hot, self.groups = join_one_hot(blocks, covariates.groups)
        self.warnings = _dependence_warnings(self.matrix, covariates)

    def draw(self, generator: torch.Generator) -> Tensor:
        return self.matrix


def _dependence_warnings(X_tilde: Tensor, covariates: Covariates) -> list[str]:
    """A warning for knockoffs that were drawn row by row, though the rows are in clusters."""
    if covariates.design.clusters is None:
        return []
    rows = GroupedRows(covariates.design.clusters.cpu().numpy())
    own, theirs = (
        rows.within_variance(normal_scores(table.cpu()).numpy()).mean() for table in (covariates.X, X_tilde)
    )
    # The standard error of a variance of at most 1, as if all columns were one.
    if theirs - own < max(LOST_DEPENDENCE, 2 * (2 / len(rows.later)) ** 0.5):
        return []
    return [
        "The knockoffs that you gave vary more within clusters than the features do (variances of "
        f"{theirs:.2f} and {own:.2f}, in normal scores), so the false discovery rate may be far above its target. "
        f"Draw them with make_knockoffs and {option('cluster')}, or let the analysis draw its own."
    ]


def _encode(cells: pd.Series, column: Any) -> np.ndarray:
    if not column.levels:
        return parse_numbers(cells, f"Column {column.name!r} of knockoffs")
    cells = as_flag_levels(cells, column.levels)
    codes, labels = parse_labels(cells)
    known = {label_key(level): code for code, level in enumerate(column.levels)}
    return np.array([*(known.get(label_key(label), np.nan) for label in labels), np.nan])[codes]


def fit_sampler(covariates: Covariates, rows: np.ndarray, options: SamplerOptions) -> FittedSampler:
    choice = options.knockoffs
    if isinstance(choice, str):
        choice = make_sampler(choice, progress=options.progress)
    if isinstance(choice, Sampler):
        return _fit_by_design(for_width(choice, covariates.levels, options.progress), covariates, options)
    return GivenKnockoffs(choice, covariates, rows)


def _fit_by_design(sampler: Sampler, covariates: Covariates, options: SamplerOptions) -> FittedSampler:
    """Fit so that the knockoffs keep the clusters' dependence, and are drawn given the rest of the design."""
    X, design = covariates.X, covariates.design
    if isinstance(sampler, FixedXSampler) and design.weights is not None:
        raise InputError(
            f"{sampler.title} cannot take weights, which would break its guarantee. "
            f"The default, {option('knockoffs', 'auto')}, can."
        )
    fit: FitSampler = sampler.fit
    two_level = partial(FittedTwoLevel, sampler, generator=options.generator("latent variables"))
    # Matched sets are too many for a column each, and keeping each set's means conditions on it as well.
    by_means = goes_by_means(design) and _strata_hold_clusters(design)
    if design.present_strata is not None and by_means:
        _check_fits_parts(sampler, "clusters", "so many strata")
        fit = partial(two_level, clusters=design.present_strata, keep_means=True)
    elif design.found_by and getattr(sampler, "covariance", None) is not None:
        # The user asked for no clusters, and may know that the rows are independent.
        fit = partial(_fit_despite_clusters, sampler)
    elif design.clusters is not None:
        way_out = f" (or give {option('cluster', False)}, if the rows are independent)"
        _check_fits_parts(sampler, "clusters", "clusters of rows" + (way_out if design.found_by else ""))
        fit = partial(two_level, clusters=design.clusters, starts=design.entry if design.start_stop else None)
    given, given_levels, names = given_columns(design, X, strata=not by_means)
    if not names:
        return fit(X, covariates.levels, covariates.groups)
    _check_fits_parts(sampler, "adjustment", " and ".join(names))
    if max(given_levels) > 2:
        check_supported(sampler, "categories", "three or more strata")
    fitted = FittedGiven(fit, X, covariates.levels, covariates.groups, given, given_levels)
    fitted.description += f", all given the {' and '.join(names)}"
    return fitted


def _fit_despite_clusters(sampler: Sampler, X: Tensor, levels: list[int], groups: Tensor) -> FittedSampler:
    fitted: Any = sampler.fit(X, levels, groups)
    fitted.warnings = [
        *getattr(fitted, "warnings", ()),
        "A sampler with a given covariance draws each row alone, so these knockoffs ignore the clusters that were "
        f"found. If the rows do depend on each other, the selection is not valid: use {option('knockoffs', 'auto')}.",
    ]
    return fitted


def _strata_hold_clusters(design: StudyDesign) -> bool:
    """Whether there are no clusters but the strata themselves."""
    if design.clusters is None or design.present_strata is None:
        return True
    pairs = design.clusters * design.n_strata + design.present_strata
    return len(pairs.unique()) == design.n_strata == design.n_clusters


def _check_fits_parts(sampler: Sampler, need: str, wording: str) -> None:
    check_supported(sampler, need, wording)
    if getattr(sampler, "covariance", None) is not None:
        raise InputError(
            f"{type(sampler).__name__} with a given covariance describes independent rows of X alone, so it "
            f"cannot take {wording}. The default, {option('knockoffs', 'auto')}, can."
        )


def draw_pair(
    sampler: FittedSampler, covariates: Covariates, options: SamplerOptions, draw: int, *, diagnosed: bool
) -> tuple[Tensor, Tensor, Diagnostics | None]:
    """X and its knockoffs, with missing values treated alike in both; and, if asked, their diagnostics."""
    X, levels, groups = covariates.X, covariates.levels, covariates.groups
    clusters = covariates.design.clusters
    X_tilde = sampler.draw(options.generator("knockoffs", draw))
    if X_tilde.shape != X.shape or not X_tilde.sum().isfinite():
        raise InputError("knockoffs: the sampler must draw finite values in the shape of X.")
    diagnostics = None
    if diagnosed:
        swapped_together = getattr(sampler, "groups", groups)
        generator = options.generator("diagnostics")
        diagnostics = diagnose(X, X_tilde, levels, swapped_together, generator, clusters=clusters)
    if covariates.missing is not None:
        X, X_tilde = blank_in_blocks(
            X, X_tilde, covariates.missing, levels, groups, clusters, options.progress
        )
    return X, X_tilde, diagnostics


def knockoff_notices(sampler: FittedSampler, covariates: Covariates) -> list[str]:
    notices = [f"Knockoffs: {sampler.description}."]
    if blocks := getattr(sampler, "one_hot", []):
        names = [covariates.columns[j].name for block in blocks for j in block]
        notices.append(
            f"These columns form one-hot blocks: {listed(names)}. Each block's knockoffs were drawn together. "
            "A selected column says that its block matters; which level carries the effect is not guaranteed. "
            f"{option('groups', 'auto')} tests each block as one feature."
        )
    return notices


def knockoff_warnings(
    diagnostics: Diagnostics, covariates: Covariates, sampler: str, *, grouped: bool
) -> list[str]:
    warnings = []
    if diagnostics.failed:
        advice = (
            "Measure it on these covariates with cpf calibrate before you rely on the selection."
            if sampler in ("sequential", "blockwise")
            else f"Try {option('knockoffs', 'sequential')}."
        )
        warnings.append(
            f"The knockoffs can be told from the real features (AUC {diagnostics.classifier_auc:.2f}, "
            f"p = {diagnostics.p_value:.1g}), so the false discovery rate may be above its target. {advice}"
        )
    is_tested = covariates.groups.cpu() != ADJUST
    if hidden := covariates.names((diagnostics.group_correlation.cpu() > UNFINDABLE) & is_tested):
        advice = "Drop redundant columns, or test larger groups."
        if not grouped:
            advice = f"Test correlated features together with {option('groups', 'auto')}."
        warnings.append(
            f"Nearly equal to their knockoffs, and so hard or impossible to find even if they matter: "
            f"{listed(hidden)}. Other columns all but determine them. {advice}"
        )
    return warnings
