"""Start/stop rows: the successive intervals of one patient's follow-up."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cpf_torch._utils.spelling import option
from cpf_torch.errors import InputError
from cpf_torch.outcomes.design import rows_phrase

# Rows of one cluster are a patient's intervals if this share of them start no earlier than the last one
# stops. The members of a family or a site are mostly followed side by side.
LEAST_SUCCESSIVE = 0.5
LEAST_JOINED = 0.25  # the share that must start just as the last one stops, if any rows overlap
LEAST_MATCHING = 0.8  # the share in which a column must equal the last stop, to be taken for the starts


def _successive(clusters: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later row of each pair that follow one another in a cluster."""
    order = np.lexsort((time, clusters))
    is_pair = clusters[order[1:]] == clusters[order[:-1]]
    return order[:-1][is_pair], order[1:][is_pair]


def check_intervals(
    start: np.ndarray,
    stop: np.ndarray,
    event: np.ndarray,
    clusters: np.ndarray,
    rows: np.ndarray,
    *,
    competing: bool,
    recurrent: bool = False,
) -> tuple[bool, list[str]]:
    """Whether each cluster is one patient's start/stop rows, and any warning. `rows` masks the input's rows.

    Raises:
        InputError: If a patient's intervals overlap, or go on after an event that is not `recurrent`.
    """
    earlier, later = _successive(clusters, start)
    rounding = 1e-9 * np.abs(stop[earlier])
    overlaps = start[later] < stop[earlier] - rounding
    is_joined = np.abs(start[later] - stop[earlier]) <= rounding

    def where(faulty: np.ndarray) -> str:
        mask = np.zeros(len(rows), dtype=bool)
        mask[np.flatnonzero(rows)[faulty]] = True
        return rows_phrase(mask)

    are_different_people = 1 - overlaps.mean() < LEAST_SUCCESSIVE or is_joined.mean() < LEAST_JOINED
    if overlaps.any() and are_different_people and not recurrent:
        return False, [
            f"Intervals overlap within a cluster, as in {where(later[overlaps])}, so a cluster's rows were "
            "taken as different people, each with an entry time. If they are one patient's start/stop rows, "
            "each must start where the one before it stops."
        ]
    if overlaps.any():
        raise InputError(
            f"A patient's intervals overlap: the start is before the previous stop in {where(later[overlaps])}. "
            "Each start/stop row must start at or after the end of the one before it."
        )
    if not recurrent and (is_early := event[earlier] > 0).any():
        repeats = option("recurrent", True, python="Survival(stop, event, entry=start, recurrent=True)")
        raise InputError(
            f"An event comes before the patient's last interval in {where(earlier[is_early])}. Mark the event "
            f"in the last row alone. For events that recur, give {repeats}."
        )
    if not competing:
        return True, []
    return True, [
        "In Fine and Gray's model a patient stays at risk after a competing event, and is taken to keep the values "
        "of their last row. An effect of a feature that changes is then no effect on the cumulative incidence. For "
        f"a cause-specific analysis, count the other causes as censored ({option('censored')})."
    ]


def entry_advice(features: Mapping[Any, np.ndarray], time: np.ndarray, clusters: np.ndarray) -> list[str]:
    """A warning for a column that holds the previous row's time, as the starts of start/stop rows do."""
    earlier, later = _successive(clusters, time)
    is_step = time[earlier] < time[later]
    earlier, later = earlier[is_step][:1000], later[is_step][:1000]  # a sample settles it
    if not len(later):
        return []
    shares = {name: np.isclose(values[later], time[earlier]).mean() for name, values in features.items()}
    name = max(shares, key=shares.__getitem__)
    if shares[name] < LEAST_MATCHING:
        return []
    remedy = option("entry", name, python=f"Survival(time, event, entry=X[{name!r}])")
    return [
        f"Column {name!r} holds the time at which the patient's previous row ends, so these look like "
        f"start/stop rows. Give {remedy}: without it, each row counts as at risk from time 0, and the "
        "selection is not to be trusted."
    ]
