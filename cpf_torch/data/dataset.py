"""From a file and the roles of its columns to X and y."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cpf_torch.cells import label_key, listed
from cpf_torch.data.joining import join
from cpf_torch.data.names import find_column, match_columns
from cpf_torch.data.options import FileFormat, Source, TableOptions
from cpf_torch.data.reader import Table, read
from cpf_torch.errors import InputError
from cpf_torch.findings import Name
from cpf_torch.outcomes import CompetingRisks, Survival


@dataclass(frozen=True, eq=False)
class Dataset:
    X: Any
    y: Any
    notices: Sequence[str] = ()
    warnings: Sequence[str] = ()


def load_dataset(
    path: Source, options: TableOptions, adjust: Sequence[str] = (), *, needs_outcome: bool = True
) -> Dataset:
    """Read the table, join any outcomes file, and take out the outcome. `adjust` may name columns of either."""
    roles = _roles(options, needs_outcome)
    filters = [_condition(text) for text in options.where]
    wanted = [*roles.values(), *(name for name, _ in filters), *adjust]
    table = read(path, options, [*wanted, *options.id, *options.drop])
    if options.outcomes is not None:
        _add_outcomes(table, options.outcomes, options, roles, wanted)
    elif options.id:
        identifier = find_column(options.id[0], table.frame.columns, "--id")
        if repeats := int(table.frame[identifier].dropna().duplicated().sum()):
            table.warnings.append(
                f"{repeats:,} rows repeat an identifier, but the guarantee needs independent rows."
            )
        table.frame = table.frame.drop(columns=identifier)
        table.notices.append(f"Set aside as the identifier: {identifier!r}.")
    frame = table.frame
    try:
        found = {flag: find_column(name, frame.columns, f"--{flag}") for flag, name in roles.items()}
    except InputError as error:
        raise InputError(" ".join([str(error), *table.notices])) from None  # the wrong sheet or row, perhaps
    if len(set(found.values())) < len(found):
        raise InputError("--time and --event must name different columns.")
    for name in found.values():
        if f"{name}.1" in frame.columns and any(repr(name) in note for note in table.notices):
            table.warnings.append(
                f"Two columns are called {name!r}. The first is the outcome, the next a feature."
            )
    for name, value in filters:
        frame = _where(frame, find_column(name, frame.columns, "--where"), value, table.notices)
    dropped = [
        name for name in match_columns(options.drop, frame.columns, "--drop") if name not in found.values()
    ]
    if dropped:
        table.notices.append(f"Dropped as asked: {listed(dropped)}.")
    X, parts = frame.drop(columns=[*dropped, *found.values()]), [frame[name] for name in found.values()]
    return Dataset(X, _outcome(parts, options), table.notices, table.warnings)


def _roles(options: TableOptions, needs_outcome: bool) -> dict[str, str]:
    named = {"outcome": options.outcome, "time": options.time, "event": options.event}
    roles = {flag: str(name) for flag, name in named.items() if name is not None}
    if list(roles) not in (["outcome"], ["time", "event"]) and (roles or needs_outcome):
        raise InputError("Name the outcome: either --outcome COL, or both --time COL and --event COL.")
    if "event" not in roles and (options.cause is not None or options.censored):
        raise InputError("--cause and --censored go with --time and --event.")
    if len(options.id) > 2:
        raise InputError("--id takes one column, or two: the table's and the outcomes file's.")
    return roles


def _add_outcomes(
    table: Table, path: Source, options: TableOptions, roles: dict[str, str], wanted: list[str]
) -> None:
    form = FileFormat(decimal=options.decimal, encoding=options.encoding, missing=options.missing)
    second = read(path, form, [*wanted, *options.id])
    theirs = second.frame.columns
    columns = [find_column(name, theirs, f"--{flag}, in the outcomes file") for flag, name in roles.items()]
    columns += [name for name in wanted if name in theirs and name not in table.frame.columns]
    columns = list(dict.fromkeys(columns))
    table.notices += second.notices
    table.warnings += second.warnings
    if unused := [name for name in theirs if name not in columns and name not in options.id]:
        table.notices.append(f"Not used from the outcomes file (--adjust brings one in): {listed(unused)}.")
    join(table, second.frame, columns, options.id, options.transpose)


def _condition(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--where takes COL=VALUE, not {text!r}.")
    return name, value


def _where(frame: pd.DataFrame, name: Name, value: str, notices: list[str]) -> pd.DataFrame:
    kept = frame[name].astype(object).map(label_key) == label_key(value)
    if not kept.any():
        raise InputError(
            f"--where: no row has {name} = {value!r}. It holds {listed(frame[name].dropna().unique().tolist())}."
        )
    notices.append(f"{int((~kept).sum()):,} of {len(frame):,} rows were dropped, as {name} is not {value!r}.")
    return frame[kept]


def _outcome(parts: list[pd.Series], options: TableOptions) -> Any:
    if len(parts) < 2:
        return parts[0] if parts else None
    time, event = parts
    censored = list(options.censored) or None
    if options.cause is None:
        return Survival(time, event, censored=censored)
    return CompetingRisks(time, event, options.cause, censored=censored)
