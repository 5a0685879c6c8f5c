"""REDCap's exports, which give a patient's baseline fields one row and each repeat of a form another."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from cpf_torch._utils.spelling import option
from cpf_torch.cells import listed
from cpf_torch.tables.kinds import named_as_identifier
from cpf_torch.tables.names import Name

# The names in an export of raw data, and in one of labels.
INSTANCE = ("redcap_repeat_instance", "Repeat Instance")
EVENT = ("redcap_event_name", "Event Name")
_OWN = re.compile(r"redcap_.*|Repeat Inst(ance|rument)|Event Name")


def carry_baseline(frame: pd.DataFrame, outcome: Collection[Name] = ()) -> tuple[pd.DataFrame, list[str]]:
    """The table with the fields that no repeat has copied to each patient's repeats, and a notice.

    The first column names the patient. Nothing is copied if the `outcome` is such a field itself.
    """
    instance = next((name for name in INSTANCE if name in frame.columns[1:]), None)
    if instance is None or not frame.columns.is_unique:
        return frame, []
    record, second = frame.columns[:2]
    if _OWN.fullmatch(str(record)) or not (named_as_identifier(record) or _OWN.fullmatch(str(second))):
        return frame, []
    filled = frame.notna() & ~frame.isin([""])
    is_repeat = filled[instance].to_numpy()
    is_baseline = filled.any() & ~filled[is_repeat].any()
    fields = [name for name in frame.columns[is_baseline] if not _OWN.fullmatch(str(name))]
    if not is_repeat.any() or set(fields) & set(outcome):
        return frame, []
    patients = pd.factorize(frame[record])[0]
    event = next((frame[name] for name in EVENT if name in frame.columns), pd.Series(0, frame.index))
    visits = pd.factorize(event)[0]
    is_first = ~pd.Series(patients).duplicated().to_numpy()
    result, carried, rows = frame.copy(), [], np.arange(len(frame))
    for name in fields:
        has_value = filled[name].to_numpy()
        # A field that later events have too holds only within its own event.
        keys = [patients] if is_first[has_value].all() else [patients, visits]
        own_rows = pd.Series(np.where(has_value & (patients >= 0), rows, np.nan))
        source = own_rows.groupby(keys).transform("first").to_numpy()
        if (takes := is_repeat & ~np.isnan(source)).any():
            result[name] = frame[name].iloc[np.where(takes, source, rows).astype(int)].set_axis(frame.index)
            carried.append(name)
    notice = f"Carried from the baseline row of each {record!r} to its repeating forms: {listed(carried)}."
    if not named_as_identifier(record):  # so nothing else will cluster a patient's rows
        notice += f" Unless you have, give {option('cluster', record)}, or they are taken as independent."
    return result, [notice] if carried else []
