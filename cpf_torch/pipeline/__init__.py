"""`select`: the one place where the steps meet."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from cpf_torch.errors import AnalysisWarning
from cpf_torch.findings import Name
from cpf_torch.outcomes.base import Times
from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.settings import Settings
from cpf_torch.result import Result
from cpf_torch.statistics.protocol import Statistic


def select(
    X: Any,
    y: Any,
    fdr: float = 0.2,
    *,
    seed: int = 0,
    offset: int = 1,
    method: str = "knockoffs",
    p_values: bool = True,
    alpha: float = 0.05,
    model: Any = "sparse",
    statistic: str | Statistic = "cpf",
    knockoffs: Any = "auto",
    draws: int = 1,
    groups: Any = None,
    adjust: Sequence[Name] | Name | None = None,
    cluster: Any = None,
    weights: Any = None,
    types: Mapping[Name, str] | None = None,
    outcome_type: str | None = None,
    top_variance: int | None = None,
    times: Times = None,
    n: int = 100,
    J: int = 5,
    delta: float | None = None,
    check_fit: bool = True,
    keep: bool = False,
    device: str | torch.device | None = None,
    progress: bool = True,
) -> Result:
    """Select the columns of X that matter to y given all the others, with the FDR controlled.

    Args:
        X: A DataFrame, array or tensor, one row for each observation.
        y: Numbers, class labels, `Survival(time, event)` or `CompetingRisks(time, event, cause)`.
        fdr: The target false discovery rate.
        seed: Fixes everything that is random.
        offset: 1 is knockoff+, which controls the FDR. 0 controls only the modified FDR.
        model: "sparse", "mlp", "deepsurv", "deephit", a torch module, a function from
            (n_inputs, n_outputs) to one, or a scikit-learn estimator. A copy is fitted.
        statistic: "cpf", or the lasso's "lcd" or "lsm", which use no other model.
        knockoffs: "auto", "sequential", "gaussian", the name of an S solver, a sampler, or a matrix.
        draws: How many draws of knockoffs to combine by e-values.
        groups: "auto", lists of columns, or a label for each column. Selection and FDR are then by group.
        adjust: Columns to condition on and never test.
        types: "continuous" or "categorical" by column name, in place of the inferred type.
        outcome_type: "continuous" or "categorical", likewise.
        top_variance: Keep only so many numeric columns, those of highest variance.
        times: Where a survival or incidence curve is read: the quintiles of the times, "all", or a list.
        n: Rows that the CPF sums over.
        J: Percentiles at which it takes a slope.
        delta: Its step, in standard deviations. By default 0.1 for dense networks, and otherwise 1.
        check_fit: Measure the held-out fit beside the lasso's. It does not change the selection.
        device: By default CUDA where there is one.
        progress: Show bars on standard error when the work is long.

    Each of the result's warnings is also raised as an `AnalysisWarning`.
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
            is_plain = isinstance(value, str | int | float | list | tuple | dict) or hasattr(
                value, "get_params"
            )
            arguments.append(f"{name}={text if is_plain and len(text) < 2000 else name}")
    return f"cpf_torch.select({', '.join(arguments)})"
