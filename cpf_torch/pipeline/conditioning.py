"""What knockoffs and tests are conditioned on beside X, because of the study's design."""

import torch
from torch import Tensor

from cpf_torch.outcomes.study_design import StudyDesign
from cpf_torch.regression.columns import expand_categories, normal_scores

MOST_STRATA_COLUMNS = 100  # past this, as with matched sets, indicators would grow with the rows


def given_columns(
    design: StudyDesign, X: Tensor, *, strata: bool = True
) -> tuple[Tensor, list[int], list[str]]:
    """The columns (N, c) to condition on beside X, their levels as a sampler takes them, and their names.

    Weights that follow the outcome are left out, since knockoffs must not see it.
    """
    weights = None if design.weights_follow_outcome else design.weights
    columns, levels, names = [X[:, :0]], [], []
    for name, values in (("entry times", design.entry), ("weights", weights), ("offsets", design.offset)):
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
    """(N, c): `given_columns` as numbers. Strata are indicators, or are left out if there are very many."""
    given, levels, _ = given_columns(design, X, strata=design.n_strata <= MOST_STRATA_COLUMNS)
    return expand_categories(given, levels)[0] if levels else given
