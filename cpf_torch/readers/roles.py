"""The columns that are no features: the outcome, and those that describe the study's design."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpf_torch._utils.spelling import option
from cpf_torch.cells import label_key, tidy
from cpf_torch.errors import InputError
from cpf_torch.outcomes import CompetingRisks, Survival
from cpf_torch.readers.options import TableOptions

OUTCOME_ROLES = ("outcome", "time", "event")
_NO_EVENT = re.compile(r"(0\W*)?((right)?censored|alive|living|no|none|noevent|eventfree)")


def named_roles(options: TableOptions, needs_outcome: bool) -> dict[str, list[str]]:
    """The names that the options give to each role that is in use.

    Raises:
        InputError: If the options do not go together.
    """
    roles = {}
    for role in (*OUTCOME_ROLES, "origin", "entry", "strata", "cluster", "weights"):
        given = getattr(options, role)
        if isinstance(given, list | tuple):
            roles[role] = [*map(str, given)]
        elif given is not None and given is not False:
            roles[role] = [str(given)]
    roles = {role: names for role, names in roles.items() if names}
    of_outcome = [role for role in OUTCOME_ROLES if role in roles]
    time_and_event = f"{option('time', 'COL')} and {option('event', 'COL')}"
    if of_outcome not in (["outcome"], ["time", "event"]) and (of_outcome or needs_outcome):
        raise InputError(f"Name the outcome: either {option('outcome', 'COL')}, or both {time_and_event}.")
    given_for_survival = {"cause": options.cause is not None, "censored": bool(options.censored)}
    given_for_survival |= {role: role in roles for role in ("origin", "entry", "strata")}
    for name, is_given in given_for_survival.items():
        if is_given and "event" not in roles:
            instead = f" To condition on a column, give {option('adjust', 'COL')}." * (name == "strata")
            raise InputError(f"{option(name)} goes with {time_and_event}.{instead}")
    for role, names in roles.items():
        if len(names) > (2 if role == "time" else 1):
            most = "one or two columns" if role == "time" else "one column"
            raise InputError(f"{option(role)} takes {most}.")
    if options.date_order and "origin" not in roles:
        raise InputError(f"{option('date_order')} goes with {option('origin', 'COL')}.")
    if len(options.id) > 2:
        raise InputError(f"{option('id')} takes one column, or two: the table's and the outcomes file's.")
    if options.outcomes is None:
        for name, value in vars(options).items():
            is_given = value is not None and value is not False and value not in ((), [])
            if is_given and name.startswith(("outcomes_", "id_prefix")):
                raise InputError(f"{option(name)} goes with {option('outcomes', 'FILE')}.")
    return roles


def outcome_of(
    columns: Mapping[str, pd.Series],
    options: TableOptions,
    event_labels: Mapping[str, str],
    notices: list[str],
) -> Any:
    """The outcome from the column of each role. `event_labels` are the value labels of the event's codes."""
    if "event" not in columns:
        return columns.get("outcome")
    censored = [_label(each, event_labels) for each in options.censored]
    if not censored and _NO_EVENT.fullmatch(label_key(event_labels.get("0", ""))):
        censored = [event_labels["0"]]
        notices.append(f"Rows with the event code 0 ({censored[0]}) are censored.")
    design = {role: columns[role] for role in ("entry", "strata") if role in columns}
    if options.cause is None:
        return Survival(columns["time"], columns["event"], censored=censored or None, **design)
    cause = _label(options.cause, event_labels)
    return CompetingRisks(columns["time"], columns["event"], cause, censored=censored or None, **design)


def _label(given: str | int, labels: Mapping[str, str]) -> str | int:
    """The value label that a code stands for. A label stands for itself."""
    return given if given in labels.values() else labels.get(tidy(given), given)


def repeated_rows(individuals: pd.Series, observed: np.ndarray) -> int:
    """How many of the observed rows are not the first of their individual."""
    return int(individuals[observed].dropna().duplicated().sum())


def as_clusters(individuals: pd.Series) -> pd.Series:
    """Cluster labels, in which each row that has no identifier stands alone."""
    alone = [f"row {row + 1}" for row in range(len(individuals))]
    return individuals.astype(object).where(individuals.notna(), pd.Series(alone, index=individuals.index))
