"""How to read a table, and which of its columns play which part."""

# ruff: noqa: RUF009

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from cpf_torch.options import declare, declared

Source = str | os.PathLike[str]

about_outcome = partial(declare, heading="outcome", hydra="data")
about_design = partial(declare, heading="study design", hydra="data")
about_columns = partial(declare, heading="columns and rows", hydra="data")
about_format = partial(declare, heading="file format, detected unless given", hydra="data")
about_second_file = partial(declare, heading="a second file", hydra="data")


@dataclass(frozen=True)
class FileFormat:
    """What a file may leave ambiguous. None asks for it to be detected."""

    sheet: str | int | None = about_format(None, "a workbook's sheet, by name or by number from 1", "SHEET")
    header: int | None = about_format(None, "the row of names, from 1; 0 if there is none", "ROW", type=int)
    delimiter: str | None = about_format(None, "one character, tab or space", "CHAR")
    decimal: str | None = about_format(None, "the decimal mark, . or ,", "MARK", choices=(".", ","))
    encoding: str | None = about_format(None, "such as cp1250 or shift_jis", "NAME")
    missing: Sequence[str] = about_format((), "more words or numbers that mean a missing value", "WORD")
    transpose: bool = about_format(False, "the file has a column for each sample")


def like_format(name: str) -> Any:
    """An option of `FileFormat`, for the second file."""
    own = declared(FileFormat)[name]
    return about_format(own.default, own.help, heading="the second file's format", **own.flag)


@dataclass(frozen=True, eq=False, kw_only=True)
class DataOptions:
    """What both the reader and the analysis take. To the analysis, a column may also be given by its values."""

    outcome_type: str | None = about_outcome(
        None, "in place of the inferred type", choices=("continuous", "categorical", "counts", "ordinal")
    )
    # False forbids the automatic choice of clusters.
    cluster: Any = about_design(
        None, "the patient, family or site of each row (an identifier that repeats)", "COL", action="extend"
    )
    weights: Any = about_design(None, "a sampling weight for each row", "COL")
    frequency: Any = about_design(None, "how many identical rows each row stands for", "COL")
    top_variance: int | None = about_columns(
        None, "keep the K numeric columns of highest variance", "K", type=int
    )


@dataclass(frozen=True, kw_only=True)
class TableOptions(FileFormat, DataOptions):
    """The table options of `cpf select`, of `data=table`, and of nothing else."""

    outcome: str | None = about_outcome(None, "a number, a class, a count or a grade", "COL")
    positive: str | int | None = about_outcome(None, "of two classes, the one that is modelled", "LABEL")
    levels: Sequence[str] = about_outcome((), "the grades of an ordinal outcome, lowest first", "LABEL")
    at_risk: str | None = about_outcome(None, "the time or population in which events were counted", "COL")
    time: str | Sequence[str] | None = about_outcome(
        None, "the time to an event or censoring; of two, the first filled", "COL", nargs="+"
    )
    origin: str | None = about_outcome(None, "the starting date, where --time is a date", "COL")
    date_order: str | None = about_outcome(
        None, "for dates such as 01/02/2020", choices=("dmy", "mdy", "ymd")
    )
    event: str | None = about_outcome(None, "whether the event was seen, or its cause", "COL")
    censored: Sequence[str] = about_outcome((), "the label of a censored row, if not 0, no or false", "LABEL")
    cause: str | int | None = about_outcome(
        None, "the cause of interest; the others compete with it", "LABEL"
    )
    recurrent: bool = about_outcome(False, "start/stop rows go on after an event")
    entry: str | None = about_design(
        None, "when each row comes to be at risk: delayed entry, or its start", "COL"
    )
    strata: str | Sequence[str] | None = about_design(
        None, "a baseline hazard, or a matched set, for each value or combination", "COL", action="extend"
    )
    drop: Sequence[str] = about_columns((), "columns to leave out; * and ? match any letters", "COL")
    categorical: Sequence[str] = about_columns((), "columns whose numbers are labels", "COL")
    continuous: Sequence[str] = about_columns((), "columns to take as numbers", "COL")
    where: Sequence[str] = about_columns(
        (), "keep only these rows; also != < <= > >=, in quotes", "COL=VALUE"
    )
    outcomes: Source | None = about_second_file(None, "a second table that holds the outcome", "FILE")
    id: Sequence[str] = about_second_file(
        (), "the identifier to join on; two names if the files differ", "COL"
    )
    id_prefix: bool = about_second_file(False, "match samples to patients by the start of the identifier")
    outcomes_sheet: str | int | None = like_format("sheet")
    outcomes_header: int | None = like_format("header")
    outcomes_delimiter: str | None = like_format("delimiter")
    outcomes_decimal: str | None = like_format("decimal")
    outcomes_encoding: str | None = like_format("encoding")
    outcomes_missing: Sequence[str] = like_format("missing")
    outcomes_transpose: bool = like_format("transpose")

    def outcomes_format(self) -> FileFormat:
        """The outcomes file's own options. The words for a missing value apply to both files."""
        own = {name: getattr(self, f"outcomes_{name}") for name in declared(FileFormat)}
        return replace(FileFormat(**own), missing=[*self.missing, *self.outcomes_missing])


# What `cpf validate` takes over from the analysis, unless it is given again.
OF_NEW_OUTCOME = (
    *("outcome", "positive", "levels", "at_risk"),
    *("time", "origin", "date_order", "event", "censored", "cause"),
    *("recurrent", "entry", "strata", "cluster", "weights", "frequency"),
)
