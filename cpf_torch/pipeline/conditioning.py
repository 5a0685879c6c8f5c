"""What knockoffs and tests are conditioned on beside X, because of the study's design."""

from dataclasses import replace

import torch
from torch import Tensor

from cpf_torch.outcomes.study_design import StudyDesign
from cpf_torch.regression.columns import expand_categories, normal_scores

MOST_STRATA_COLUMNS = 100  # past this, indicators would grow with the rows


def goes_by_means(design: StudyDesign) -> bool:
    """Whether strata are conditioned on through each one's means, and not through an indicator for each."""
    return design.matched or design.n_strata > MOST_STRATA_COLUMNS


def _known_entry(design: StudyDesign) -> Tensor | None:
    """The entry times. A patient's later ones are the times of recurrent events, so there it is the first."""
    entry, clusters = design.entry, design.clusters
    if entry is None or clusters is None or not design.recurrent:
        return entry
    first = entry.new_zeros(design.n_clusters).scatter_reduce(0, clusters, entry, "amin", include_self=False)
    return first[clusters]


def given_columns(
    design: StudyDesign, X: Tensor, *, strata: bool = True
) -> tuple[Tensor, list[int], list[str]]:
    """The columns (N, c) to condition on beside X, their levels as a sampler takes them, and their names.

    Weights that follow the outcome are left out, since knockoffs must not see it.
    """
    weights = None if design.weights_follow_outcome else design.weights
    columns, levels, names = [X[:, :0]], [], []
    numbers = {"entry times": _known_entry(design), "weights": weights, "offsets": design.offset}
    for name, values in numbers.items():
        if values is not None and values.min() < values.max():
            columns.append(normal_scores(values[:, None].to(X)))
            levels.append(0)
            names.append(name)
    if strata and design.present_strata is not None and design.n_strata > 1:
        columns.append(design.present_strata[:, None].to(X))
        levels.append(design.n_strata)
        names.append("strata")
    return torch.cat(columns, 1), levels, names


def given_numbers(design: StudyDesign, X: Tensor) -> Tensor:
    """(N, c): `given_columns` for the tests. Strata are indicators, or are left out if they go by their means.

    The offset is left out too. A test needs only residuals of mean zero, which the likelihood's offset gives, and
    would lose the effect of any feature that predicts it. Knockoffs need all that bears on the outcome's spread.
    """
    given, levels, _ = given_columns(replace(design, offset=None), X, strata=not goes_by_means(design))
    return expand_categories(given, levels)[0] if levels else given
