"""The columns that are no features: the outcome, and those that describe the study's design."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpf_torch._utils.spelling import option
from cpf_torch.cells import label_key, tidy
from cpf_torch.errors import InputError
from cpf_torch.outcomes import Categorical, CompetingRisks, Counts, Ordinal, Survival
from cpf_torch.readers.options import TableOptions
from cpf_torch.readers.value_labels import sharing

OUTCOME_ROLES = ("outcome", "time", "event")
CROSSED_ROLES = ("strata", "cluster")  # several columns give a label for each combination
_NO_EVENT = re.compile(r"(0\W*)?((right)?censored|alive|living|no|none|noevent|eventfree)")


def named_roles(options: TableOptions, needs_outcome: bool) -> dict[str, list[str]]:
    """The names that the options give to each role that is in use.

    Raises:
        InputError: If the options do not go together.
    """
    roles = {}
    for role in (*OUTCOME_ROLES, "origin", "entry", "at_risk", "strata", "cluster", "weights", "frequency"):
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
    given_for_survival["recurrent"] = options.recurrent
    given_for_survival |= {role: role in roles for role in ("origin", "entry")}
    for name, is_given in given_for_survival.items():
        if is_given and "event" not in roles:
            raise InputError(f"{option(name)} goes with {time_and_event}.")
    if options.recurrent and options.cause is not None:
        raise InputError(
            f"{option('recurrent')} cannot go with {option('cause')}. Count the other causes as censored "
            f"({option('censored')})."
        )
    _check_one_type(options, roles)
    for role, names in roles.items():
        if role not in CROSSED_ROLES and len(names) > (2 if role == "time" else 1):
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


def _check_one_type(options: TableOptions, roles: Collection[str]) -> None:
    """Some options belong to one type of outcome, and so imply it."""
    implied = {
        "at_risk": "counts" if "at_risk" in roles else None,
        "levels": "ordinal" if options.levels else None,
        "positive": None if options.positive is None else "categorical",
        "strata": "categorical" if "strata" in roles and "event" not in roles else None,
    }
    stated, source = options.outcome_type, option("outcome_type", options.outcome_type)
    stated = "categorical" if stated == "binary" else stated
    for name, kind in implied.items():
        if kind is None:
            continue
        instead = f" To condition on a column, give {option('adjust', 'COL')}." * (name == "strata")
        if "outcome" not in roles:
            survival = f"{option('time', 'COL')} and {option('event', 'COL')}, or with " * (name == "strata")
            raise InputError(f"{option(name)} goes with {survival}{option('outcome', 'COL')}.{instead}")
        if stated not in (None, "auto", kind):
            raise InputError(f"{option(name)} cannot go with {source}.{instead}")
        stated, source = kind, option(name)


def _single_outcome(columns: Mapping[str, pd.Series], options: TableOptions) -> Any:
    """The column itself, unless the options say more of it than its type."""
    y: Any = columns.get("outcome")
    if "at_risk" in columns:
        return Counts(y, columns["at_risk"])
    if options.levels:
        return Ordinal(y, options.levels)
    if "strata" in columns or options.positive is not None:
        return Categorical(y, options.positive, columns.get("strata"))
    return y


def outcome_of(
    columns: Mapping[str, pd.Series],
    options: TableOptions,
    event_labels: Mapping[str, str],
    notices: list[str],
) -> Any:
    """The outcome from the column of each role. `event_labels` are the value labels of the event's codes."""
    if "event" not in columns:
        return _single_outcome(columns, options)
    censored: list[str | int] = []
    for each in options.censored:
        censored.extend(sharing(each, event_labels) or (_label(each, event_labels),))
    if not censored and _NO_EVENT.fullmatch(label_key(event_labels.get("0", ""))):
        censored = [event_labels["0"]]
        notices.append(f"Rows with the event code 0 ({censored[0]}) are censored.")
    design = {role: columns[role] for role in ("entry", "strata") if role in columns}
    if options.cause is None:
        return Survival(
            columns["time"],
            columns["event"],
            censored=censored or None,
            recurrent=options.recurrent,
            **design,
        )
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
