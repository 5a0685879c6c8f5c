"""`cpf predict`: a saved result's predictions for a file of new rows, as CSV."""

import math
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from cpf_torch._utils.text import spreadsheet_cell
from cpf_torch.cells import Cells, rows_phrase, tidy
from cpf_torch.cells.decimal_marks import FittedCells
from cpf_torch.cells.reading import Reading
from cpf_torch.cli.console import show, tell
from cpf_torch.errors import AnalysisWarning, InputError
from cpf_torch.final_model.new_table import fitted_cells
from cpf_torch.options import among
from cpf_torch.outcomes.design import crossed_names
from cpf_torch.readers.declared_missing import unmatched_warnings
from cpf_torch.readers.options import FileFormat, Intent
from cpf_torch.readers.reader import read
from cpf_torch.result import Result, load
from cpf_torch.storage import check_folder, write_files
from cpf_torch.tables.kinds import named_as_identifier
from cpf_torch.tables.names import Name, find_column, match_columns, matching


def predict(options: Namespace, command: str) -> None:
    target = options.out and _target(Path(options.out), options.overwrite)
    result = load(options.folder)
    frame, identifiers = new_rows(result, options, every_row=True)
    strata = options.strata and find_column(options.strata, frame.columns, "--strata")
    is_empty = _empty_rows(frame)
    has_answer = ~(is_empty & _needs_more_than_features(result))
    if is_empty.any():
        answer = "is that of a row of gaps" if has_answer.all() else "is left empty"
        tell([f"There is no value in {rows_phrase(is_empty)}, so the prediction {answer}."])
    # Another row stands in for one with no answer, so that messages count the file's rows.
    filled = frame.iloc[np.where(has_answer, np.arange(len(frame)), has_answer.argmax())].reset_index(
        drop=True
    )
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always", AnalysisWarning)
        predictions = pd.DataFrame(result.predict(filled, options.times, strata=strata))
    predictions.iloc[~has_answer] = math.nan
    text = _as_csv(frame[identifiers], predictions)
    if target:
        write_files({target.name: text}, target.parent, options.overwrite)
        tell([f"Saved {len(frame):,} predictions in {target}"])
    else:
        show(text)
    tell([str(each.message) for each in cautions if each.category is AnalysisWarning], "Warning: ")


def _empty_rows(frame: pd.DataFrame) -> np.ndarray:
    """Those with nothing but gaps and dashes, such as a separator."""
    is_empty = frame.select_dtypes("number").isna().all(axis=1).to_numpy()
    for _, column in frame.select_dtypes(exclude="number").items():
        if is_empty.any():
            cells = Cells(column)
            is_empty = is_empty & ~cells.by_row(cells.filled, False)
    return is_empty


def _needs_more_than_features(result: Result) -> bool:
    """Whether the model needs what cannot be filled in, such as a stratum."""
    predictor = result.final_model and result.final_model.predictor
    return bool(predictor and (len(predictor.baselines) > 1 or predictor.columns))


def fitted_format(result: Result) -> FileFormat:
    """The missing codes and the decimal mark of the analysis."""
    reading = result.reading or Reading()
    marks = {reading.decimal, *(each.decimal for each in reading.columns)} - {None}
    return FileFormat(missing=reading.missing, decimal=marks.pop() if len(marks) == 1 else None)


def _model_cells(result: Result, wanted: list[str]) -> dict[str, FittedCells]:
    """What the fit saw of each wanted column. A result of release 0.3.0 does not know."""
    if result.reading is None or result.final_model is None:
        return {}
    predictor = result.final_model.predictor
    variables = {str(each.name): each for each in predictor.variables}
    strata = FittedCells(result.reading.decimal, levels=[each.stratum for each in predictor.baselines])
    others = {str(name): FittedCells(result.reading.decimal) for name in predictor.columns}
    return {
        tidy(name): fitted_cells(variables[name], result.reading)
        if name in variables
        else others.get(name, strata)
        for name in wanted
    }


def _target(out: Path, overwrite: bool) -> Path:
    """The file to write. As for the other commands, `out` may be a folder."""
    path = out / "predictions.csv" if out.is_dir() or not out.suffix else out
    folder = check_folder(path.parent, overwrite=True, files=[path.name])
    if (folder / path.name).exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another file, or give --overwrite.")
    return folder / path.name


def new_rows(result: Result, options: Namespace, every_row: bool = False) -> tuple[pd.DataFrame, list[Name]]:
    """The table, and the columns that tell its rows apart. Only the model's columns can make it fail."""
    predictor = result.final_model and result.final_model.predictor
    variables = predictor.variables if predictor else []
    strata = options.strata or (predictor and predictor.strata_column)
    needed = [str(each.name) for each in variables]
    needed += [str(strata)] if strata and len(crossed_names(strata)) == 1 else []
    # Without the time at risk there are still rates, and strata may be in one column or in several.
    useful = [
        *(predictor.columns if predictor else ()),
        *([strata, *crossed_names(strata)] if strata else ()),
    ]
    wanted = list(dict.fromkeys([*needed, *map(str, useful)]))
    set_aside = {feature.name for feature in result.features if feature.kind == "identifier"}

    def identifies(name: Name) -> bool:
        if options.id:
            return str(name) not in needed and bool(matching(options.id, [name]))
        return str(name) not in needed and (name in set_aside or named_as_identifier(name))

    intent = Intent(
        wanted=wanted,
        required=needed,
        only_wanted=True,
        labels=[str(each.name) for each in variables if each.levels],
        numbers=[str(each.name) for each in variables if not each.levels],
        is_verbatim=identifies,
        fitted=fitted_format(result),
        by_cell=_model_cells(result, wanted),
        every_row=every_row,
    )
    form = FileFormat(**among(vars(options), FileFormat))
    table = read(options.file, form, intent)
    table.bring_in([*wanted, *options.id], [feature.name for feature in result.features])
    tell(table.notices)
    tell(table.warnings + unmatched_warnings(form.missing, table.found_missing), "Warning: ")
    table.reading(()).attach(table.frame)
    columns = table.frame.columns
    if options.id:
        return table.frame, match_columns(options.id, columns, "--id")
    is_first_a_name = options.transpose or table.matrix is not None
    return table.frame, [columns[0]] if is_first_a_name else [*filter(identifies, columns)]


def _as_csv(identifiers: pd.DataFrame, predictions: pd.DataFrame) -> str:
    """With no identifier, rows are numbered from 1. A spreadsheet will run no cell as a formula."""
    if identifiers.shape[1]:
        names = identifiers.astype(object).where(identifiers.notna(), "")
        labels = [[spreadsheet_cell(tidy(cell)) for cell in row] for row in names.to_numpy()]
    else:
        labels = [[str(row + 1)] for row in range(len(predictions))]
    lines = [[*map(spreadsheet_cell, [*(identifiers.columns.tolist() or ["row"]), *predictions.columns])]]
    for label, values in zip(labels, predictions.to_numpy().tolist(), strict=True):
        lines.append([*label, *("" if math.isnan(value) else repr(value) for value in values)])
    return "".join(",".join(line) + "\n" for line in lines)
