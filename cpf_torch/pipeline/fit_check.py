"""The check that the paper asks for: the model's held-out fit beside the lasso's and a constant's."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from cpf_torch.outcomes import Outcome

MOST_ROWS = 5000  # held out
RESAMPLES = 30


def rows_to_hold_out(outcome: Outcome, validation_rows: Tensor | None, generator: torch.Generator) -> Tensor:
    """A mask of a network's validation rows, or else of a fifth of all rows."""
    if validation_rows is None:
        return outcome.hold_out(min(0.2, MOST_ROWS / len(outcome)), generator)
    return torch.zeros(len(outcome), dtype=torch.bool).index_fill(0, validation_rows, True)


def compare(
    outcome: Outcome, etas: dict[str, Tensor], generator: torch.Generator
) -> tuple[dict[str, Any], list[str]]:
    """The metrics of each fit's predictions for held-out rows, and a warning if the model's are poor."""
    outcome, etas = outcome.to("cpu"), {name: eta.cpu() for name, eta in etas.items()}
    report: dict[str, Any] = {
        "rows": len(outcome),
        **{name: outcome.metrics(eta) for name, eta in etas.items()},
    }
    main = "model" if "model" in etas else "lasso"
    metric = next(iter(report[main]))

    def figures(other: str) -> str:
        return f"{metric} {report[main][metric]:.4g} against {report[other][metric]:.4g}, on {len(outcome):,} rows"

    def lead(other: str, rows: Tensor) -> float:
        part = outcome.subset(rows)
        return part.score(etas[main][rows]) - part.score(etas[other][rows])

    def standard_error(other: str) -> float:
        resamples = torch.randint(len(outcome), (RESAMPLES, len(outcome)), generator=generator)
        leads = np.array([lead(other, rows) for rows in resamples])
        return float(leads[np.isfinite(leads)].std()) if np.isfinite(leads).any() else np.inf

    every = torch.arange(len(outcome))
    over_constant, over_lasso = lead("constant", every), lead("lasso", every)
    if not np.isfinite(over_constant):
        return report, ["The fit could not be checked: the held-out rows have too few events or classes."]
    # A real lead over the model must also be a tenth of the lasso's own lead over the constant.
    if -over_lasso > 0.1 * abs(over_constant - over_lasso) and -over_lasso > 2 * standard_error("lasso"):
        return report, [
            f"The model predicts held-out rows clearly worse than the lasso ({figures('lasso')}). "
            "That costs power. The lasso statistic (--statistic lcd) may suit these data better."
        ]
    if over_constant <= standard_error("constant"):
        return report, [
            f"The {main} predicts held-out rows no better than a constant ({figures('constant')}). "
            "The features may say little about the outcome, so treat any selection with care."
        ]
    return report, []
