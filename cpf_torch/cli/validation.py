"""`cpf validate`: how well a saved result predicts a file of new rows."""

import shlex
import warnings
from argparse import Namespace
from contextlib import redirect_stderr, redirect_stdout, suppress
from io import StringIO
from typing import Any

from cpf_torch._utils.text import in_words
from cpf_torch.cli.console import show, tell
from cpf_torch.cli.parser import parse
from cpf_torch.cli.predictions import fitted_format, new_rows
from cpf_torch.errors import AnalysisWarning
from cpf_torch.options import among, declared
from cpf_torch.options.tables import OF_NEW_OUTCOME, TableOptions
from cpf_torch.outcomes.base import registered
from cpf_torch.outcomes.design import AND, crossed_names
from cpf_torch.readers.dataset import load_dataset
from cpf_torch.report import performance
from cpf_torch.result import Result, load
from cpf_torch.storage import check_folder
from cpf_torch.validation import FILES


def _analysed_roles(result: Result) -> dict[str, Any]:
    """The options that named the outcome and the design in the analysis, as far as the result tells."""
    if (result.command or "").startswith("cpf select "):
        with suppress(SystemExit, ValueError), redirect_stderr(StringIO()), redirect_stdout(StringIO()):
            given = vars(parse(shlex.split(result.command or "")[1:]))
            found = result.outcome.design.cluster.column if given["cluster"] is not False else None
            return {name: given[name] for name in OF_NEW_OUTCOME} | (
                {"cluster": crossed_names(found)} if found else {}
            )
    is_timed = registered(result.outcome.kind).is_time_to_event
    return {"time" if is_timed else "outcome": result.outcome.name}


def _table_options(result: Result, options: Namespace) -> TableOptions:
    defaults = declared(TableOptions)
    given = among(vars(options), TableOptions)
    given = {name: value for name, value in given.items() if value not in (defaults[name].default, [])}
    return TableOptions(**_analysed_roles(result) | given)


def validate(options: Namespace, command: str) -> None:
    folder = options.out and check_folder(options.out, options.overwrite, FILES)
    result = load(options.folder)
    roles = _table_options(result, options)
    data = load_dataset(options.file, roles, needs_features=False, fitted=fitted_format(result))
    strata = AND.join(roles.strata) if isinstance(roles.strata, list) else roles.strata
    frame = new_rows(result, Namespace(**vars(options) | {"id": [], "strata": strata}))[0]
    tell(data.notices)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)  # the validation holds them
        validation = result.validate(frame.loc[data.X.index], data.y, options.times, **data.design)
    validation.warnings[:0] = data.warnings
    show(performance.summary(validation, warnings=False) + "\n")
    tell(validation.warnings, "Warning: ")
    if folder:
        tell([f"Saved {in_words(list(FILES))} in {validation.save(folder, options.overwrite)}"])
