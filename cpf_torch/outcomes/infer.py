"""The outcome type of a plain column."""

from typing import Any

from cpf_torch.cells import as_series
from cpf_torch.outcomes.base import Outcome
from cpf_torch.outcomes.categorical import Categorical
from cpf_torch.outcomes.continuous import Continuous


def as_outcome(y: Any, kind: str | None = None) -> tuple[Outcome, list[str]]:
    """The outcome that `y` holds, and notices about any choice that was made."""
    if isinstance(y, Outcome):
        return y, []
    column, _ = as_series(y, "y")
    if column.dtype.kind == "f" and column.nunique() > 2:
        return Continuous(y), []
    return Categorical(y), []
