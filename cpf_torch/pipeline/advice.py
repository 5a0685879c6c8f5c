"""What to tell the user about their choice of method, before anything is fitted."""

import math

from cpf_torch._utils.spelling import option
from cpf_torch.pipeline.problem import Covariates
from cpf_torch.pipeline.settings import Settings
from cpf_torch.statistics.filter import ROUNDING

# Knockoff+ needs 1 / fdr discoveries. A table seldom has more than one true feature in ten.
FEATURES_PER_DISCOVERY = 10

KNOCKOFF_OPTIONS = ("model", "statistic", "knockoffs", "draws")


def advice_on_method(covariates: Covariates, settings: Settings) -> list[str]:
    """A notice, from the table's shape alone, if the knockoff filter is likely to select nothing; or else of
    the options that the method leaves unused.
    """
    if settings.method == "crt":
        given, defaults = vars(settings), vars(Settings())
        unused = ", ".join(name for name in KNOCKOFF_OPTIONS if repr(given[name]) != repr(defaults[name]))
        return [f"{option('method', 'crt')} draws no knockoffs, so it does not use {unused}."] * bool(unused)
    count = int(covariates.groups.max()) + 1
    if settings.method == "combined" or count >= FEATURES_PER_DISCOVERY / settings.fdr:
        return []
    return [
        f"Knockoff+ makes at least {math.ceil(1 / settings.fdr / ROUNDING):,} discoveries or none, and only "
        f"{count:,} can be made here. Give {option('method', 'combined')}: it extends the knockoff list by the "
        f"p-values, and has no such floor. To draw no knockoffs at all, {option('method', 'crt')} is recommended."
    ]
