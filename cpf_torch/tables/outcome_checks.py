"""What to tell the user about an outcome: how it was read, and how it was matched to the rows of X."""

from typing import Any

import numpy as np
import pandas as pd

from cpf_torch.cells import listed, rows_phrase
from cpf_torch.cells.missing_codes import code_warnings
from cpf_torch.errors import Remarks
from cpf_torch.outcomes import Outcome


def outcome_remarks(X: Any, outcome: Outcome) -> Remarks:
    """Notices and warnings about `outcome` as it was given, before any subset or change of scale."""
    remarks = Remarks()
    remarks.add(outcome.remarks)
    if (values := outcome.numbers()) is not None:
        remarks.warnings += code_warnings(f"The outcome {outcome.title!r}", values)
    if isinstance(X, pd.DataFrame) and outcome.index is not None and not X.index.equals(outcome.index):
        remarks.notices.append(
            f"X and y have different row labels ({listed(X.index[:3].tolist())} and "
            f"{listed(outcome.index[:3].tolist())}), so their rows were matched by position. "
            "If that is not right, give both the same labels, and pass y.loc[X.index]."
        )
    return remarks


def wild_value_warnings(outcome: Outcome, rows: np.ndarray) -> list[str]:
    """A warning that names the few values that would dominate least squares. `rows` masks the input's rows."""
    if not len(wild := outcome.wild_rows):
        return []
    y, is_wild = outcome.targets[0].cpu().numpy(), np.zeros(len(rows), dtype=bool)
    is_wild[np.flatnonzero(rows)[wild]] = True
    rest = np.delete(y, wild)
    return [
        f"The outcome {outcome.title!r} is {y[wild[0]]:g} in {rows_phrase(is_wild)}, and otherwise lies between "
        f"{rest.min():.3g} and {rest.max():.3g}. The selection and the p-values give such a row little weight, but "
        "it dominates the effect sizes and the measures of fit. If it is a typing error or a missing code, correct it."
    ]
