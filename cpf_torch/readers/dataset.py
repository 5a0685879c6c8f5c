"""From a file and the roles of its columns to X and y."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cpf_torch._utils.checks import MAX_WIDTH
from cpf_torch._utils.spelling import option, reading_outcomes_file
from cpf_torch.cells import Cells, listed, parse_numbers, tidy
from cpf_torch.cells.flags import outcome_with_blanks
from cpf_torch.errors import InputError, Remarks
from cpf_torch.outcomes import Outcome
from cpf_torch.outcomes.design import crossed
from cpf_torch.readers import conditions
from cpf_torch.readers.declared_missing import unmatched_warnings
from cpf_torch.readers.durations import first_filled, since_origin
from cpf_torch.readers.identifiers import exact_keys
from cpf_torch.readers.joining import Identifier, join
from cpf_torch.readers.options import FileFormat, Intent, Source, TableOptions
from cpf_torch.readers.reader import read
from cpf_torch.readers.roles import (
    CROSSED_ROLES,
    OUTCOME_ROLES,
    as_clusters,
    named_roles,
    outcome_of,
    repeated_rows,
)
from cpf_torch.readers.table import FileTable
from cpf_torch.tables.imputations import numbers_imputations
from cpf_torch.tables.kinds import named_as_identifier, names_individuals
from cpf_torch.tables.names import Name, declared_types, find_column, match_columns, matching
from cpf_torch.tables.repeating_forms import carry_baseline

ADJUSTABLE_ROLES = ("cluster", "strata", "weights", "at_risk")


@dataclass(frozen=True, eq=False)
class Dataset:
    X: Any
    y: Any
    notices: Sequence[str] = ()
    warnings: Sequence[str] = ()
    design: dict[str, Any] = field(default_factory=dict, kw_only=True)  # `cluster`, `weights` and `frequency`
    types: dict[Name, str] = field(default_factory=dict, kw_only=True)  # those declared, by column of X


def load_dataset(
    path: Source,
    options: TableOptions,
    adjust: Sequence[str] = (),
    *,
    needs_outcome: bool = True,
    needs_features: bool = True,
    fitted: FileFormat = Intent.fitted,
) -> Dataset:
    """Read the table, join any outcomes file, and take out the outcome and the columns of the design.

    Any column that an option names may be in either file. Without `needs_features`, X has only its row labels.
    `fitted` is as in `Intent`.
    """
    roles = named_roles(options, needs_outcome)
    filtered = [str(way.name) for text in options.where for way in conditions.readings(text)]
    wanted = [*(name for names in roles.values() for name in names), *filtered, *adjust]
    table = read(
        path, options, replace(_intent(options, wanted, only_wanted=not needs_features), fitted=fitted)
    )
    table.bring_in([*wanted, *options.id])
    table.frame, carried = carry_baseline(
        table.frame, [name for role in OUTCOME_ROLES for name in roles.get(role, ())]
    )
    table.notices += carried
    try:
        identifier = _identify(table, options, roles, wanted)
        found = _find_roles(table, roles)
    except InputError as error:
        hints = [notice for notice in table.notices if notice not in str(error)]
        raise type(error)(" ".join([str(error), *hints])) from None  # the wrong sheet or row, perhaps
    table.warnings += unmatched_warnings([*options.missing, *options.outcomes_missing], table.found_missing)

    if options.transpose:
        _drop_samples(table, options.drop)
    columns = _kept_rows(table, found, options)
    event_labels = table.value_labels.get(found["event"][0], {}) if "event" in found else {}
    y = outcome_of(columns, options, event_labels, table.notices)
    observed = _observed(y, len(table.frame))

    frame = table.frame
    if not needs_features:
        design = _design(table, columns, identifier, [], options, observed)
        return Dataset(frame[[]], y, table.notices, table.warnings, design=design)
    every = [*frame.columns.tolist(), *table.skipped, *(table.matrix.names if table.matrix else ())]
    in_roles = {name for names in found.values() for name in names}
    asked = match_columns(options.drop, every, option("drop"))
    dropped = [name for name in asked if name not in in_roles and name not in table.skipped]
    # `select` needs the number of the imputation, to keep the copies of a row together. It tests no such column.
    dropped = [
        name
        for name in dropped
        if not (numbers_imputations(name) and name in frame and frame[name].nunique() > 1)
    ]
    if dropped:
        table.notices.append(f"Dropped as asked: {listed(dropped)}.")
    design = _design(table, columns, identifier, dropped, options, observed)
    # A site may be both the cluster and a covariate to adjust for.
    adjusted = set(matching(adjust, every))
    also_adjusted = adjusted & {name for role in ADJUSTABLE_ROLES for name in found.get(role, ())}
    left_out = {*dropped, *in_roles, *([identifier.column] if identifier else [])} - also_adjusted
    # As a feature, an annotation that only chose the rows would pass for the matrix's column of its name.
    left_out |= set(table.hiding) - adjusted
    X = frame.drop(columns=[name for name in left_out if name in frame.columns])
    if table.matrix is not None:
        rows = frame.index.to_numpy()
        taken = left_out | set(frame.columns)
        places, notices = table.matrix.most_variable(rows[observed], options.top_variance, (), taken)
        X = X.drop(columns=frame.columns[0], errors="ignore")  # the names of the rows
        X = pd.concat([table.matrix.frame(places, rows).set_axis(frame.index), X], axis=1)
        table.notices += notices
    declared = declared_types(options.categorical, options.continuous, every)
    types = {name: kind for name, kind in declared.items() if name in X.columns}
    return Dataset(
        table.reading(options.missing).attach(X), y, table.notices, table.warnings, design=design, types=types
    )


def _intent(
    options: TableOptions, wanted: list[str], *, is_second: bool = False, only_wanted: bool = False
) -> Intent:
    holds_outcome = is_second or options.outcomes is None
    is_numeric_outcome = options.outcome is not None and options.outcome_type in ("continuous", "counts")
    # Columns may turn constant when rows are left out, so a table is then refused unread only far past the limit.
    most_features = MAX_WIDTH * (2 if options.where or options.outcomes else 1)
    return Intent(
        wanted=[*wanted, *options.id],
        required=[str(name) for name in (options.outcome, options.event) if name and holds_outcome],
        only_wanted=only_wanted or is_second,
        unused=options.drop,
        labels=[*options.categorical, *[str(options.outcome)] * (options.outcome_type == "categorical")],
        numbers=[*options.continuous, *[str(options.outcome)] * is_numeric_outcome],
        most_features=None if options.top_variance or is_second or only_wanted else most_features,
        likely=options if is_second else Intent.likely,
    )


def _identify(
    table: FileTable, options: TableOptions, roles: dict[str, list[str]], wanted: list[str]
) -> Identifier | None:
    """Join any outcomes file. Returns the identifier of the rows, if one was named or joined on."""
    if options.outcomes is not None:
        return _add_outcomes(table, options.outcomes, options, roles, wanted)
    if not options.id:
        return None
    name = find_column(options.id[0], table.frame.columns, option("id"))
    table.notices.append(f"Set aside as the identifier: {name!r}.")
    return Identifier(name, exact_keys(table.frame[name]))


def _add_outcomes(
    table: FileTable, path: Source, options: TableOptions, roles: dict[str, list[str]], wanted: list[str]
) -> Identifier | None:
    with reading_outcomes_file():
        second = read(path, options.outcomes_format(), _intent(options, wanted, is_second=True))
    other = pd.concat([second.frame, second.annotations], axis=1)
    table.notices += second.notices
    table.warnings += second.warnings
    table.found_missing |= second.found_missing
    own, columns = table.frame.columns, []
    for role in OUTCOME_ROLES:  # for these the outcomes file comes first, and for the rest the table
        for name in roles.get(role, []):
            if matching([name], other.columns) or not matching([name], own):
                columns.append(find_column(name, other.columns, f"{option(role)}, in the outcomes file"))
    columns += matching([name for name in wanted if not matching([name], own)], other.columns)
    columns = list(dict.fromkeys(columns))
    table.value_labels |= {name: labels for name, labels in second.value_labels.items() if name in columns}
    table.units |= {name: unit for name, unit in second.units.items() if name in columns}
    table.missing_codes |= {name: runs for name, runs in second.missing_codes.items() if name in columns}
    identifier = join(table, other, columns, options)
    unused = [name for name in other.columns if name not in columns]
    table.skipped += [name for name in unused if name not in own]
    keys = [*options.id, identifier.theirs] if identifier else options.id
    if unused := [name for name in unused if name not in keys]:
        table.notices.append(
            f"Not used from the outcomes file ({option('adjust')} brings one in): {listed(unused)}."
        )
    return identifier


def _find_roles(table: FileTable, roles: dict[str, list[str]]) -> dict[str, list[Name]]:
    columns = table.frame.columns
    found = {
        role: [find_column(name, columns, option(role)) for name in names] for role, names in roles.items()
    }
    holders: dict[Name, str] = {}
    for role, names in found.items():
        for name in names:
            if name in holders and holders[name] in OUTCOME_ROLES:
                raise InputError(f"{option(holders[name])} and {option(role)} must name different columns.")
            holders[name] = role
            is_numbered = f"{name}.1" in columns and any(repr(name) in notice for notice in table.notices)
            if is_numbered and role in OUTCOME_ROLES:
                table.warnings.append(
                    f"Two columns are called {name!r}. The first is the outcome, the next a feature."
                )
    return found


def _drop_samples(table: FileTable, patterns: Sequence[str]) -> None:
    """A transposed file's samples are its columns, so they can be dropped too. A feature of that name comes first."""
    unmatched = [pattern for pattern in patterns if not matching([pattern], table.frame.columns)]
    samples = table.frame.iloc[:, 0].map(tidy)
    if names := matching(unmatched, samples):
        table.frame = table.frame[~samples.isin(names)]
        table.skipped += names
        table.notices.append(f"Samples dropped as asked: {listed(names)}.")


def _kept_rows(table: FileTable, found: dict[str, list[Name]], options: TableOptions) -> dict[str, pd.Series]:
    """Apply the conditions to the table, and return the column of each role, with the time as a duration.

    A comparison with the time is one with that duration, so that time>=0 works for dates too.
    """
    time_names = found.get("time", [])
    given = [conditions.resolve(text, table.frame.columns) for text in options.where]
    on_time = [each for each in given if each.compares and each.name in time_names]
    for condition in given:
        if condition not in on_time:
            column, labels = table.frame[condition.name], table.value_labels.get(condition.name, {})
            _keep(table, condition, conditions.meets(condition, column, labels))
    columns = {role: table.frame[names[0]] for role, names in found.items()}
    for role in CROSSED_ROLES:
        if len(names := list(dict.fromkeys(found.get(role, ())))) > 1:
            columns[role] = crossed(table.frame[names])
    remarks = Remarks()
    if len(time_names) == 2:
        columns["time"], remarks = first_filled(*(table.frame[name] for name in time_names))
    if "origin" in columns:
        dates = columns["time"], columns["origin"], columns.get("entry")
        time, entry, said = since_origin(*dates, options.date_order)
        columns |= {"time": time} | ({} if entry is None else {"entry": entry})
        remarks.add(said)
    table.notices += remarks.notices
    table.warnings += remarks.warnings
    for condition in on_time:
        # Rows with no time stay, so that the outcome can tell whether they are all of the censored ones.
        has_no_time = np.isnan(parse_numbers(columns["time"], f"Column {condition.name!r}"))
        kept = conditions.meets(condition, columns["time"], {}) | has_no_time
        _keep(table, condition, kept)
        columns = {role: column[kept] for role, column in columns.items()}
    return columns


def _keep(table: FileTable, condition: conditions.Condition, kept: np.ndarray) -> None:
    name, sign, value = condition
    reason = {"=": f"is not {value!r}", "!=": f"is {value!r}"}.get(sign, f"is not {sign} {value}")
    table.notices.append(f"{int((~kept).sum()):,} of {len(kept):,} rows were dropped, as {name} {reason}.")
    table.frame = table.frame[kept]


def _observed(y: Any, rows: int) -> np.ndarray:
    if y is None or isinstance(y, Outcome):
        return np.ones(rows, dtype=bool) if y is None else y.observed
    cells = Cells(outcome_with_blanks(y, "y")[0])
    return cells.by_row(cells.present, False)


def _design(
    table: FileTable,
    columns: dict[str, pd.Series],
    identifier: Identifier | None,
    dropped: list[Name],
    options: TableOptions,
    observed: np.ndarray,
) -> dict[str, Any]:
    """The design that `select` takes. An identifier that `select` will not see clusters its repeats."""
    design: dict[str, Any] = {
        role: columns[role] for role in ("cluster", "weights", "frequency") if role in columns
    }
    if "cluster" in design:
        return design
    frame = table.frame
    hidden = [identifier.individuals.loc[frame.index]] if identifier else []
    named = [name for name in dropped if name in frame.columns and named_as_identifier(name)]
    hidden += [exact_keys(frame[name]) for name in named if names_individuals(name, frame[name].nunique())]
    repeating = [individuals for individuals in hidden if repeated_rows(individuals, observed)]
    if options.cluster is False:
        design["cluster"] = False
    for individuals in repeating[:1]:
        said = f"{repeated_rows(individuals, observed):,} rows repeat an identifier ({individuals.name!r})"
        if options.cluster is False:
            table.warnings.append(f"{said}, but the guarantee needs independent rows.")
        else:
            design["cluster"] = as_clusters(individuals)
            table.warnings.append(
                f"{said}, so the rows of each were analysed as a cluster. If they are independent, "
                f"give {option('cluster', False)}."
            )
    return design
