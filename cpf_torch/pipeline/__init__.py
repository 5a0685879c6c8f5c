"""`select`: the one place where the steps meet."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from cpf_torch.errors import AnalysisWarning
from cpf_torch.outcomes.base import Outcome, Times
from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.argument_types import ByRow, Groups, Knockoffs, Model, Table, Values
from cpf_torch.pipeline.settings import Settings
from cpf_torch.result import Result
from cpf_torch.statistics.protocol import Statistic
from cpf_torch.tables.names import Name


def select(
    X: Table,
    y: Outcome | Values | Name,
    fdr: float = 0.2,
    *,
    seed: int = 0,
    offset: int = 1,
    method: str = "knockoffs",
    p_values: bool = True,
    alpha: float = 0.05,
    model: Model = "sparse",
    statistic: str | Statistic = "cpf",
    knockoffs: Knockoffs = "auto",
    draws: int = 1,
    groups: Groups = None,
    adjust: Sequence[Name] | Name | None = None,
    treatment: Name | None = None,
    reference: Mapping[Name, Any] | None = None,
    per: Mapping[Name, float] | None = None,
    cluster: ByRow | pd.DataFrame | bool = None,
    weights: ByRow = None,
    frequency: ByRow = None,
    types: Mapping[Name, str] | None = None,
    outcome_type: str | None = None,
    top_variance: int | None = None,
    times: Times = None,
    n: int = 100,
    J: int | None = None,
    delta: float | None = None,
    check_fit: bool = True,
    cross_validate: int = 0,
    keep: bool = False,
    device: str | torch.device | None = None,
    progress: bool = True,
) -> Result:
    """Select the columns of X that matter to y given all the others, with the FDR controlled.

    Args:
        X: One row for each observation: a pandas or Polars DataFrame, an array, a tensor, a SciPy sparse
            matrix or AnnData.
        y: Numbers, class labels, or an outcome such as `Counts(y, at_risk)` or `Survival(time, event)`. With
            AnnData, it may name a column of `obs`, as `adjust`, `cluster` and `weights` may.
        fdr: The target false discovery rate.
        seed: Fixes everything that is random.
        offset: 1 is knockoff+, which controls the FDR. 0 controls only the modified FDR.
        method: "knockoffs" selects by the knockoff filter, which makes at least 1 / fdr discoveries or none.
            "combined" extends that list by the p-values: it suits any table, and its guarantee is approximate.
            "crt" selects by the p-values of conditional randomization tests alone, and draws no knockoffs.
        p_values: Test each feature too, and list what is significant.
        alpha: The family-wise error rate of `significant` and `significant_sets` together.
        model: "sparse", "mlp", "deepsurv", "deephit", a torch module, a function from
            (n_inputs, n_outputs) to one, or a scikit-learn estimator. A copy is fitted. A network that is
            given by name has gates, which select its inputs.
        statistic: "cpf"; the lasso's "lcd" or "lsm", which use no other model; or a function from the
            blinded design and the outcome to an importance for each column (`statistics.Statistic`).
        knockoffs: "auto", "sequential", "gaussian", the name of an S solver, "deep", "gan", "vae", "fixed",
            a sampler, or a table of knockoffs that were made without the outcome.
        draws: How many draws of knockoffs to combine by e-values.
        groups: "auto", lists of columns, a mapping from names to such lists, or a label for each column.
            Selection and FDR are then by group.
        adjust: Columns to condition on and never test.
        treatment: A treatment or exposure that was named in advance. It is conditioned on and never tested, and
            its effect is always estimated, allowing for the columns that predict it or the outcome.
        reference: By column, the level or value that effect sizes compare with. By default, the first level.
        per: By column, the step that a number's effect size is for. By default, from Q1 to Q3.
        cluster: A column of X, or a label for each row, that marks the rows of one patient, family or site.
            Several columns, as a list of names or a table, give a cluster for each combination.
            By default a repeated identifier or repeated rows are clustered, with a warning. False forbids that.
        weights: A column of X, or a sampling weight for each row. Only their ratios matter.
        frequency: A column of X, or a whole number for each row: how many identical rows it stands for.
        types: "continuous" or "categorical" by column name, in place of the inferred type.
        outcome_type: "continuous", "categorical", "counts" or "ordinal", likewise.
        top_variance: Keep only so many numeric columns, those of highest variance.
        times: Where a survival or incidence curve is read: the quintiles of the times, "all", or a list.
        n: Rows that the CPF sums over.
        J: Percentiles at which it takes a slope. By default 20, which reach the tails; 5 for SparseNet.
        delta: Its step, in standard deviations. By default 0.1 for networks without gates, and otherwise 1.
        check_fit: Measure the held-out fit beside the lasso's. It does not change the selection.
        cross_validate: Repeat the whole analysis in so many folds, and give `validation` from the rows left out.
        keep: Keep the first draw's `knockoffs`, `model` and `design` on the result, in memory only.
        device: By default the CPU for a small table, and CUDA for a large one where there is one.
        progress: Show bars on standard error when the work is long.

    Returns:
        A `Result`. `selected` carries the FDR, `significant` and `significant_sets` the family-wise
        error rate `alpha`, and `table` has a row for each feature.

    Raises:
        InputError: If the data or a setting cannot be used. The message names the cause.
        TrainingError: If the model could not be fitted.

    Warns:
        AnalysisWarning: Once for each of the result's `warnings`.

    References:
        Shi Y, Martens M (2023). The conditional prediction function: a novel technique to control false
        discovery rate for complex models. arXiv:2310.04919.

        Candès E, Fan Y, Janson L, Lv J (2018). Panning for gold: 'model-X' knockoffs for high dimensional
        controlled variable selection. Journal of the Royal Statistical Society B 80, 551-577.

        Liu M, Katsevich E, Janson L, Ramdas A (2022). Fast and powerful conditional randomization testing
        via distillation. Biometrika 109, 277-293.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> rng = np.random.default_rng(0)
        >>> X = pd.DataFrame(rng.normal(size=(300, 4)), columns=["age", "bmi", "dose", "noise"])
        >>> y = X["age"] + X["bmi"] ** 2 + rng.normal(size=300)
        >>> result = select(X, y, fdr=0.05, method="crt")
        >>> result.selected, result.significant
        (['age', 'bmi'], ['age', 'bmi'])
    """
    options = {name: value for name, value in locals().items() if name not in ("X", "y")}
    result = Analysis(X, y, Settings(**options)).run()
    for message in result.warnings:
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    return replace(result, command=_call(options))


def _call(options: dict[str, Any]) -> str:
    """The call that repeats a run. An argument too large to print is shown by its name."""
    defaults, arguments = Settings(), ["X", "y"]
    for name, value in options.items():
        text = " ".join(repr(value).split()) if hasattr(value, "get_params") else repr(value)
        if name in ("fdr", "seed") or (name != "progress" and text != repr(getattr(defaults, name))):
            is_literal = isinstance(value, str | int | float | list | tuple | dict)
            is_plain = is_literal or hasattr(value, "get_params")
            arguments.append(f"{name}={text if is_plain and len(text) < 2000 else name}")
    return f"cpf_torch.select({', '.join(arguments)})"
