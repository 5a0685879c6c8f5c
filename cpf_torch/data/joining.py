"""Columns from a second file, matched to the rows of the first."""

from collections.abc import Sequence

import pandas as pd

from cpf_torch.cells import label_key, listed, tidy
from cpf_torch.data.names import find_column
from cpf_torch.data.reader import Table
from cpf_torch.errors import InputError
from cpf_torch.findings import Name


def _keys(column: pd.Series) -> pd.Series:
    """One spelling for each identifier. A spreadsheet drops leading zeros, so they do not count."""
    keys = column.astype(object).map(label_key, na_action="ignore")
    return keys.map(lambda key: key.lstrip("0") or "0" if key.isdecimal() else key, na_action="ignore")


def join(table: Table, other: pd.DataFrame, columns: list[Name], id: Sequence[str], transposed: bool) -> None:
    """Add `columns` of `other` to the table, by identifier or else by row order. Unmatched rows get NaN."""
    frame = table.frame
    if id:
        named = transposed and id[0] not in frame.columns  # the corner cell often names the features
        own = (
            frame.columns[0] if named else find_column(id[0], frame.columns, "--id, in the table of features")
        )
        theirs = find_column(id[-1], other.columns, "--id, in the outcomes file")
        added = _match(table, frame[own], other[theirs], other[columns])
        frame = frame.drop(columns=own)
    elif len(frame) != len(other):
        raise InputError(
            f"The table has {len(frame):,} rows and the outcomes file {len(other):,}. "
            "Name the column that identifies a row in both: --id COL."
        )
    else:
        for name in frame.columns.intersection(other.columns):
            keys, their_keys = _keys(frame[name]), _keys(other[name])
            if keys.is_unique and not keys.equals(their_keys):
                raise InputError(
                    f"Both files have {name!r}, but its rows differ. To join on it, give --id {name}."
                )
        added = other[columns]
        table.notices.append("The two files were joined by row order, as no --id was given.")
    if clashes := [name for name in columns if name in frame.columns]:
        table.notices.append(f"Taken from the outcomes file, in place of the table's own: {listed(clashes)}.")
    table.frame = pd.concat([frame.drop(columns=clashes), added.set_axis(frame.index)], axis=1)


def _match(table: Table, ids: pd.Series, their_ids: pd.Series, values: pd.DataFrame) -> pd.DataFrame:
    keys, their_keys = _keys(ids), _keys(their_ids)

    def count(which: pd.Series, among: pd.Series) -> str:
        return f"{int(which.sum()):,} ({listed(map(tidy, among[which].drop_duplicates()), 4)})"

    matched, used = keys.notna() & keys.isin(their_keys), their_keys.notna() & their_keys.isin(keys)
    if not matched.any():
        raise InputError(
            f"No identifier is in both files (--id). The table has {listed(map(tidy, ids), 3)}; "
            f"the outcomes file has {listed(map(tidy, their_ids), 3)}."
        )
    repeated = used & their_keys.duplicated()
    if (conflicts := repeated & ~values.set_index(their_keys).reset_index(names="\0").duplicated()).any():
        raise InputError(
            f"The outcomes file repeats identifiers with different values: {count(conflicts, their_ids)}. "
            "Keep one row for each."
        )
    if repeated.any():
        table.notices.append(f"Repeats in the outcomes file, counted once: {count(repeated, their_ids)}.")
    if not matched.all():
        table.notices.append(f"Rows of the table with no match in the outcomes file: {count(~matched, ids)}.")
    if not used.all():
        table.notices.append(
            f"Rows of the outcomes file with no match in the table: {count(~used, their_ids)}."
        )
    if (again := matched & keys.duplicated()).any():
        table.warnings.append(
            f"The table repeats identifiers: {count(again, ids)}. Those rows were kept, but the guarantee "
            "needs independent rows, so keep one for each."
        )
    return values[used & ~repeated].set_index(their_keys[used & ~repeated]).reindex(keys)
