"""The treatment's effect in all rows, and within the levels or the thirds of a feature."""

import math

import numpy as np

from cpf_torch._utils.text import number
from cpf_torch.errors import TrainingError
from cpf_torch.modifiers.allowances import Allowances
from cpf_torch.modifiers.stepwise import regress
from cpf_torch.modifiers.trial import Trial, level_labels
from cpf_torch.results.estimates import is_ratio
from cpf_torch.results.modification import Subgroup
from cpf_torch.tables.names import Name

FEW_VALUES = 4  # a number with no more has a subgroup for each
LEAST_ROWS = 5  # in each arm of a subgroup, for an estimate
EVERYONE = "all rows"


def _thirds(x: np.ndarray, known: np.ndarray) -> dict[str, np.ndarray]:
    """Thirds, since halves would hide a U. The cuts are rounded, so that the labels are exact."""
    cuts = np.unique(np.quantile(x[known], [1 / 3, 2 / 3], method="lower"))
    cuts = (
        cuts[cuts < x[known].max()]
        if cuts[0] < x[known].max()
        else x[known & (x < cuts[0])].max(keepdims=True)
    )
    # Two digits of the spread, or more if that would move a cut past many equal values.
    for places in range(1 - math.floor(math.log10(x[known].std())), 17):
        rounded = cuts.round(places)
        if np.abs((x[known, None] <= rounded).mean(0) - (x[known, None] <= cuts).mean(0)).max() < 0.03:
            break
    texts = [number(cut, 15) for cut in rounded]
    labels = [f"≤ {texts[0]}", *[f"> {texts[0]} to {texts[-1]}"] * (len(texts) - 1), f"> {texts[-1]}"]
    return {label: known & (np.searchsorted(rounded, x) == place) for place, label in enumerate(labels)}


def split(trial: Trial, j: int) -> dict[str, np.ndarray]:
    """The rows of each subgroup of a column, by its label."""
    column, x, known = trial.columns[j], trial.values[:, j], ~trial.missing[:, j]
    if column.levels or len(np.unique(x[known])) <= FEW_VALUES:
        groups = {label: known & (x == code) for code, label in level_labels(column, x[known]).items()}
    else:
        groups = _thirds(x, known)
    return {label: rows for label, rows in (groups | {"(missing)": ~known}).items() if rows.any()}


def _events(trial: Trial) -> np.ndarray | None:
    outcome = trial.outcome
    if len(outcome.classes) == 2:
        return outcome.observation(1)[0] > 0
    return None if outcome.of_interest.all() and not outcome.is_time_to_event else outcome.of_interest.numpy()


def effects(allowances: Allowances, feature: Name | None, groups: dict[str, np.ndarray]) -> list[Subgroup]:
    """From one regression, in which each group has its own level and its own effect of each arm."""
    trial, member = allowances.trial, np.column_stack(list(groups.values())).astype(float)
    count, outcome = trial.given.shape[1], trial.outcome

    def within(values: np.ndarray) -> np.ndarray:
        return (member[:, :, None] * values[:, None]).reshape(len(member), -1)

    columns = [member[:, 1:], allowances.columns]
    if allowances.is_dependent:
        columns.append(within(allowances.scaled - allowances.surprise)[:, count:])
    limits = np.full((len(groups) * count, 3), np.nan)
    try:
        fit = regress(outcome, np.hstack([*columns, within(allowances.scaled)]))
    except TrainingError:
        pass
    else:
        contrasts = np.eye(fit.matrix.shape[1])[-len(limits) :]
        reach = fit.critical_value * np.sqrt(fit.covariance.diagonal()[-len(limits) :])
        limits = fit.coefficients[-len(limits) :, None] + np.outer(reach, [0, -1, 1])
        limits *= outcome.scale / np.tile(trial.given.std(0), len(groups))[:, None]
        limits[fit.unidentified(contrasts)] = np.nan
        limits = np.exp(limits) if is_ratio(outcome.measure) else limits

    subgroups, events = [], _events(trial)
    for (label, rows), own in zip(groups.items(), limits.reshape(len(groups), count, 3), strict=True):
        for place, values in enumerate(own, 1):
            sides = [rows & (trial.arm == each) for each in (place, 0)] if trial.arms else [rows]
            sizes = [int(side.sum()) for side in sides]
            cases = [] if events is None else [int(events[side].sum()) for side in sides]
            estimate, lower, upper = values.tolist() if min(sizes) >= LEAST_ROWS else [math.nan] * 3
            arm = trial.arms[place] if trial.arms else ""
            subgroups.append(Subgroup(feature, label, arm, sizes, cases, estimate, lower, upper))
    return subgroups
