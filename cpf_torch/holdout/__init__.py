"""`holdout_test`: which features a trained model rightly relies on."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import false_discovery_control
from sklearn.base import BaseEstimator
from torch import Tensor, nn

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch._utils.progress import progress_bar
from cpf_torch.cells import listed
from cpf_torch.errors import AnalysisWarning, InputError
from cpf_torch.holdout.predictions import Predictions
from cpf_torch.holdout.randomization import PredictionScore, p_value
from cpf_torch.knockoffs.resampling import Resampler
from cpf_torch.knockoffs.sampler import ADJUST, MOST_AT_ONCE, numpy_generator, regression_width
from cpf_torch.outcomes import Outcome
from cpf_torch.pipeline.argument_types import Groups, Values
from cpf_torch.pipeline.conditioning import MOST_STRATA_COLUMNS, given_columns
from cpf_torch.pipeline.covariates import Covariates
from cpf_torch.pipeline.problem import Problem, prepare
from cpf_torch.pipeline.settings import Settings
from cpf_torch.tables.names import Name


@dataclass(frozen=True, eq=False)
class HoldoutResult:
    """What `holdout_test` found.

    Attributes:
        selected: The features that Benjamini and Hochberg's procedure selects at `fdr`, strongest first.
        p_values: One for each column of X, by name, and NaN where it was not tested. A group shares one.
        q_values: The lowest target at which each would be selected.
        fdr: The target.
        warnings: What may make the answer wrong or empty.

    Examples:
        >>> X = np.random.default_rng(0).normal(size=(100, 2))
        >>> float(holdout_test(lambda x: x[:, 0], X, X.sum(1)).p_values[1])  # the model ignores this column
        1.0
    """

    selected: list[Name]
    p_values: pd.Series
    q_values: pd.Series
    fdr: float
    warnings: list[str]


@cpu_by_default()
def holdout_test(
    predict: nn.Module | BaseEstimator | Callable[..., Any],
    X: pd.DataFrame | np.ndarray | Tensor,
    y: Outcome | Values,
    fdr: float = 0.2,
    seed: int = 0,
    *,
    groups: Groups = None,
    adjust: Sequence[Name] | Name | None = None,
    types: Mapping[Name, str] | None = None,
    cluster: bool | None = None,
    progress: bool = True,
) -> HoldoutResult:
    """Test each feature with a model that is already trained, on rows that it has never seen.

    Each feature is drawn anew given the others. If the predictions then fit y less well, the feature matters to y
    given the others. A poor model loses power, and the p-values stay valid.

    Args:
        predict: A torch module, a fitted estimator, or a function of a table like X. It gives the predicted value,
            each class's probability or logit, or a risk score that is higher for an earlier event.
        X: A DataFrame, array or tensor without gaps, as the model takes it. No row may have been used to train,
            tune or stop the model.
        y: The outcome of those rows, as in `select`.
        fdr: The target false discovery rate.
        seed: Fixes the draws.
        groups: As in `select`. A group's columns are drawn and tested together, as a one-hot block's always are.
        adjust: Columns to condition on and never test.
        types: As in `select`.
        cluster: False says that the rows are independent, though they seem to be clustered.
        progress: Show a bar on standard error when the work is long.

    Returns:
        A `HoldoutResult`, with `selected` and `p_values`.

    Raises:
        InputError: If X has gaps or clusters, or the predictions do not suit the outcome.

    Warns:
        AnalysisWarning: Once for each of the result's `warnings`.

    References:
        Tansey W, Veitch V, Zhang H, Rabadan R, Blei DM (2022). The holdout randomization test for feature selection
        in black box models. Journal of Computational and Graphical Statistics 31, 151-162.

    Examples:
        >>> from sklearn.linear_model import LinearRegression
        >>> rng = np.random.default_rng(0)
        >>> X = pd.DataFrame(rng.normal(size=(400, 4)), columns=["age", "bmi", "dose", "noise"])
        >>> y = 2 * X["age"] + X["dose"] + rng.normal(size=400)
        >>> model = LinearRegression().fit(X[:200], y[:200])
        >>> holdout_test(model, X[200:], y[200:], fdr=0.05).selected
        ['age', 'dose']
    """
    if not isinstance(X, pd.DataFrame | np.ndarray | Tensor):
        raise InputError(f"X must be a pandas DataFrame, an array or a tensor, not a {type(X).__name__}.")
    options: dict[str, Any] = {"groups": groups, "adjust": adjust, "types": types, "cluster": cluster}
    settings = Settings(fdr=fdr, seed=seed, progress=progress, device="cpu", **options)
    problem = prepare(X, y, settings, log_skewed=False)
    covariates = problem.covariates
    _check_supported(covariates)
    rows = np.flatnonzero(problem.rows)
    predictions = Predictions(
        predict, X.iloc[rows] if isinstance(X, pd.DataFrame) else X[rows], problem.outcome
    )
    tests, cautions = _test_each(problem, predictions, settings)

    names = [column.name for column in covariates.features.columns]
    p_values, q_values = np.full((2, len(names)), np.nan)
    adjusted = false_discovery_control(list(tests.values())) if tests else []
    for (places, own), q_value in zip(tests.items(), adjusted, strict=True):
        p_values[list(places)], q_values[list(places)] = own, q_value
    selected = [names[place] for place in np.argsort(p_values, kind="stable") if q_values[place] <= fdr]
    cautions = problem.warnings + cautions
    for message in cautions:
        warnings.warn(message, AnalysisWarning, stacklevel=3)
    by_name = partial(pd.Series, index=pd.Index(names, name="feature", tupleize_cols=False))
    return HoldoutResult(
        selected, by_name(p_values, name="p_value"), by_name(q_values, name="q_value"), fdr, cautions
    )


def _check_supported(covariates: Covariates) -> None:
    if covariates.missing is not None:
        raise InputError(
            f"X has gaps in {listed(covariates.names(covariates.missing.any(0)))}. Fill them as the model would, "
            "or drop those rows."
        )
    if covariates.design.clusters is not None or covariates.design.n_strata > MOST_STRATA_COLUMNS:
        raise InputError(
            "holdout_test draws each row alone, but these rows are in clusters or matched sets. Keep one row of each, "
            "or use select. If the rows are independent, give cluster=False."
        )
    if (width := regression_width(covariates.levels)) > MOST_AT_ONCE:
        raise InputError(
            f"holdout_test takes {MOST_AT_ONCE:,} columns at most, and X has {width:,}. Use select."
        )


def _resampler(covariates: Covariates) -> Resampler:
    """Of the usable columns, given any entry times, strata and weights too."""
    X, levels, groups = covariates.X, covariates.levels, covariates.groups
    given, given_levels, names = given_columns(covariates.design, X, strata=True)
    if names:
        X, levels = torch.cat([X, given], 1), levels + given_levels
        groups = torch.cat([groups, groups.new_full((len(given_levels),), ADJUST)])
    return Resampler(X, levels, groups, progress=False)


def _test_each(
    problem: Problem, predictions: Predictions, settings: Settings
) -> tuple[dict[tuple[int, ...], float], list[str]]:
    """The p-value of each group, by the places of its columns in the user's table; and any warnings."""
    covariates, score, real = problem.covariates, PredictionScore(problem.outcome), predictions([{}])
    place_of = [place for place, column in enumerate(covariates.features.columns) if column.usable]
    resampler, tests = _resampler(covariates), {}
    is_left = covariates.groups != ADJUST

    def redrawn(draw: Any, count: int) -> Tensor:
        return predictions([{place_of[j]: donors for j, donors in draw().items()} for _ in range(count)])

    with progress_bar("Holdout test", len(resampler.to_draw), show=settings.progress, unit="feature") as bar:
        for columns, draw in resampler.conditionals(numpy_generator(settings.generator("holdout"))):
            tests[tuple(place_of[j] for j in columns)] = p_value(score, real, partial(redrawn, draw))
            is_left[columns] = False
            bar.update()

    cautions = []
    if is_left.any():
        cautions.append(
            f"Other columns determine {listed(covariates.names(is_left))}, which could not be tested. Test related "
            'columns together with groups="auto".'
        )
    if score.of_rows(real)[0] <= 0:
        cautions.append(
            "The predictions do not rise with the outcome in these rows, so the test has next to no power. Check that "
            "they are for the right class, and that a risk score is higher for an earlier event."
        )
    return tests, cautions
