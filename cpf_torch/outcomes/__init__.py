"""One class for each outcome type: its checks, likelihood, prediction M and measures of fit."""

from cpf_torch.outcomes.base import Outcome
from cpf_torch.outcomes.categorical import Categorical
from cpf_torch.outcomes.continuous import Continuous
from cpf_torch.outcomes.counts import Counts
from cpf_torch.outcomes.infer import as_outcome
from cpf_torch.outcomes.ordinal import Ordinal
from cpf_torch.outcomes.survival import CompetingRisks, Survival

__all__ = [
    "Categorical",
    "CompetingRisks",
    "Continuous",
    "Counts",
    "Ordinal",
    "Outcome",
    "Survival",
    "as_outcome",
]
