"""The check that the paper asks for: the model's held-out fit beside the lasso's and a constant's."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from cpf_torch.outcomes import Outcome

MOST_ROWS = 5000  # held out
RESAMPLES = 30
SKILL = 1.645  # standard errors over a constant: a one-sided test at 5%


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

    def lead(first: str, second: str, rows: Tensor | None = None) -> float:
        rows = torch.arange(len(outcome)) if rows is None else rows
        part = outcome.subset(rows)
        return part.score(etas[first][rows]) - part.score(etas[second][rows])

    def leads_by(errors: float, first: str, second: str) -> bool:
        """Whether `first` leads by more than so many bootstrap standard errors."""
        resamples = torch.randint(len(outcome), (RESAMPLES, len(outcome)), generator=generator)
        leads = np.array([lead(first, second, rows) for rows in resamples])
        leads = leads[np.isfinite(leads)]
        return bool(len(leads) and lead(first, second) > errors * leads.std())

    if not np.isfinite(lead(main, "constant")):
        return report, ["The fit could not be checked: the held-out rows have too few events or classes."]
    # The lasso is advised only if it has skill, and a tenth of that skill is at stake.
    if (
        lead("lasso", main) > 0.1 * abs(lead("lasso", "constant"))
        and leads_by(2, "lasso", main)
        and leads_by(SKILL, "lasso", "constant")
    ):
        return report, [
            f"The model predicts held-out rows clearly worse than the lasso ({figures('lasso')}). "
            "That costs power. The lasso statistic (--statistic lcd) may suit these data better."
        ]
    if not leads_by(SKILL, main, "constant"):
        return report, [
            f"The {main} predicts held-out rows no better than a constant, allowing for chance "
            f"({figures('constant')}). "
            "The features may say little about the outcome, so treat any selection with care."
        ]
    return report, []
