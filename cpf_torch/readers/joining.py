"""Columns from a second file, matched to the rows of the first."""

from dataclasses import dataclass

import pandas as pd

from cpf_torch._utils.spelling import option, phrase
from cpf_torch.cells import listed, tidy
from cpf_torch.errors import InputError
from cpf_torch.readers import identifiers
from cpf_torch.readers.identifiers import comparable_keys, exact_keys, prefix_keys
from cpf_torch.readers.options import TableOptions
from cpf_torch.readers.table import FileTable
from cpf_torch.tables.names import Name, find_column


@dataclass(frozen=True, eq=False)
class Identifier:
    column: Name  # in the table, where it is no feature
    individuals: pd.Series  # a label for each row. Several samples of one patient share it
    theirs: Name | None = None  # the column of the outcomes file that it was matched with


def join(
    table: FileTable, other: pd.DataFrame, columns: list[Name], options: TableOptions
) -> Identifier | None:
    """Add `columns` of `other` to the table, by identifier or else by row order. Unmatched rows get NaN."""
    frame, identifier = table.frame, None
    pair = _named_keys(table, other, options) if options.id else _found_keys(table, other, columns, options)
    if pair:
        own, theirs = pair
        keys, added = _match(table, frame[own], other[theirs], other[columns], options.id_prefix)
        identifier = Identifier(own, keys.rename(theirs if options.id_prefix else own), theirs)
    else:
        added = other[columns]
        table.notices.append(f"The two files were joined by row order, as no {option('id')} was given.")
    if clashes := [name for name in columns if name in frame.columns]:
        table.notices.append(f"Taken from the outcomes file, in place of the table's own: {listed(clashes)}.")
        frame = frame.drop(columns=clashes)
    table.frame = pd.concat([frame, added.set_axis(frame.index)], axis=1)
    return identifier


def _id_option(own: Name, theirs: Name) -> str:
    names = [str(name) for name in dict.fromkeys([own, theirs])]
    quoted = [repr(name) if " " in name else name for name in names]
    return phrase(f"id={names}", f"--id {' '.join(quoted)}", f"data.id=[{','.join(quoted)}]")


def _rows_are_named(table: FileTable, options: TableOptions) -> bool:
    """Whether the first column names the samples, whatever it is called: the corner cell often names the features."""
    return options.transpose or table.matrix is not None


def _named_keys(table: FileTable, other: pd.DataFrame, options: TableOptions) -> tuple[Name, Name]:
    def find(name: str, frame: pd.DataFrame, is_first: bool, where: str) -> Name:
        if is_first and name not in frame.columns:
            return frame.columns[0]
        return find_column(name, frame.columns, f"{option('id')}, in the {where}")

    return (
        find(options.id[0], table.frame, _rows_are_named(table, options), "table of features"),
        find(options.id[-1], other, options.outcomes_transpose, "outcomes file"),
    )


def _found_keys(
    table: FileTable, other: pd.DataFrame, columns: list[Name], options: TableOptions
) -> tuple[Name, Name] | None:
    """The columns that hold the same identifiers in both files. None if rows are to be matched in order."""
    frame = table.frame
    outcome = [name for name in columns if name not in (options.cluster, options.strata)]
    pairs = identifiers.key_pairs(frame, other, outcome, _rows_are_named(table, options))
    best = [pair for pair in pairs if pair.certainty == pairs[0].certainty]
    if best and best[0].certainty and not all(pair.in_order for pair in best):
        _check_choice(frame, other, best)
        own, theirs = best[0].own, best[0].theirs
        table.notices.append(
            f"The two files were joined on {own!r} of the table and {theirs!r} of the outcomes file, which "
            f"hold the same identifiers in another order ({_id_option(own, theirs)})."
        )
        return own, theirs
    is_settled = bool(best) and best[0].certainty > 1
    if not is_settled and (by_prefix := _prefix_pair(frame, other)):
        if options.id_prefix:
            return by_prefix
        if not identifiers.in_order(*prefix_keys(frame[by_prefix[0]], other[by_prefix[1]])):
            raise InputError(
                f"The identifiers in {by_prefix[0]!r} of the table and {by_prefix[1]!r} of the outcomes file "
                f"start alike, but are not in one order. {_prefix_advice()}"
            )
    if len(frame) != len(other) or (options.id_prefix and not is_settled):
        raise InputError(
            f"The table has {len(frame):,} rows and the outcomes file {len(other):,}. "
            f"Name the column that identifies a row in both: {option('id', 'COL')}."
        )
    for name in frame.columns.intersection(other.columns):
        keys = exact_keys(frame[name])
        if keys.is_unique and not keys.equals(exact_keys(other[name])) and not is_settled:
            raise InputError(
                f"Both files have {name!r}, but its rows differ. To join on it, give {_id_option(name, name)}."
            )
    for pair in [pair for pair in pairs if not pair.in_order and not is_settled][:1]:
        table.warnings.append(
            f"The files were joined by row order, but {pair.own!r} of the table and {pair.theirs!r} of the "
            f"outcomes file hold the same numbers in another order. If they are identifiers, give "
            f"{_id_option(pair.own, pair.theirs)}."
        )
    return None


def _check_choice(frame: pd.DataFrame, other: pd.DataFrame, pairs: list[identifiers.KeyPair]) -> None:
    """Ask, if the candidates would join the rows differently, or if the second file may be the wrong one."""
    first = pairs[0]
    if frame.columns.isin(other.columns).all() and frame.shape[1] > 1:
        raise InputError(
            "The outcomes file has every column of the table, with its rows in another order. If it is the "
            f"right file, give {_id_option(first.own, first.theirs)}."
        )

    def partners(pair: identifiers.KeyPair) -> pd.Series:
        keys, their_keys, _ = comparable_keys(frame[pair.own], other[pair.theirs])
        rows = pd.Series(range(len(other)), index=their_keys.to_numpy())
        return keys.map(rows[~rows.index.duplicated() & rows.index.notna()])

    for pair in pairs[1:]:
        if ((partners(first) - partners(pair)).abs() > 0).mean() > 0.5:
            raise InputError(
                f"The two files can be joined in more than one way. Give {_id_option(first.own, first.theirs)} "
                f"or {_id_option(pair.own, pair.theirs)}."
            )


def _prefix_pair(frame: pd.DataFrame, other: pd.DataFrame) -> tuple[Name, Name] | None:
    """Two columns of text in which most identifiers of one start with those of the other."""
    own_names = [name for name in identifiers.candidates(frame) if frame[name].dtype.kind == "O"]
    their_names = [name for name in identifiers.candidates(other) if other[name].dtype.kind == "O"]
    for own in own_names[: identifiers.SEARCHED_COLUMNS]:
        for theirs in their_names[: identifiers.SEARCHED_COLUMNS]:
            keys, their_keys = prefix_keys(frame[own], other[theirs])
            shared = keys[keys.isin(their_keys)].nunique()
            if shared >= max(identifiers.LEAST_IDENTIFIERS, min(len(frame), len(other)) / 2):
                return own, theirs
    return None


def _prefix_advice() -> str:
    return f"To match samples to their patients by the start of the identifier, give {option('id_prefix', True)}."


def _keys(
    table: FileTable, ids: pd.Series, their_ids: pd.Series, by_prefix: bool
) -> tuple[pd.Series, pd.Series]:
    if by_prefix:
        keys, their_keys = prefix_keys(ids, their_ids)
        table.notices.append("Identifiers were matched by prefix, whatever their punctuation.")
    else:
        keys, their_keys, is_loose = comparable_keys(ids, their_ids)
        if is_loose:
            table.notices.append("Identifiers were matched whatever their punctuation: A.1 is A-1.")
    if not keys.dropna().isin(their_keys).any():
        cut, their_cut = prefix_keys(ids, their_ids)
        raise InputError(
            f"No identifier is in both files ({option('id')}). The table has {listed(map(tidy, ids[:3]))}; "
            f"the outcomes file has {listed(map(tidy, their_ids[:3]))}."
            + (f" {_prefix_advice()}" if cut.dropna().isin(their_cut).any() else "")
        )
    return keys, their_keys


def _match(
    table: FileTable, ids: pd.Series, their_ids: pd.Series, values: pd.DataFrame, by_prefix: bool
) -> tuple[pd.Series, pd.DataFrame]:
    def count(which: pd.Series, among: pd.Series) -> str:
        return f"{int(which.sum()):,} ({listed(map(tidy, among[which].drop_duplicates()), 4)})"

    keys, their_keys = _keys(table, ids, their_ids, by_prefix)
    matched, used = keys.notna() & keys.isin(their_keys), their_keys.notna() & their_keys.isin(keys)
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
    return keys, values[used & ~repeated].set_index(their_keys[used & ~repeated]).reindex(keys)
