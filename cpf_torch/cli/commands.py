"""What each `cpf` command does."""

import shlex
from argparse import Namespace
from functools import partial
from typing import Any

from cpf_torch.cli.console import RESULTS, analyse, deliver, free_folder, save_in, show, tell
from cpf_torch.cli.modifiers import modifiers
from cpf_torch.cli.predictions import predict
from cpf_torch.cli.process import FAILED
from cpf_torch.cli.validation import validate
from cpf_torch.errors import InputError
from cpf_torch.options import among
from cpf_torch.pipeline.settings import Settings
from cpf_torch.readers.dataset import Dataset, load_dataset
from cpf_torch.readers.options import TableOptions
from cpf_torch.result import load
from cpf_torch.simulation.calibration import calibrate
from cpf_torch.simulation.demo import demo_table
from cpf_torch.storage import check_folder, write_files
from cpf_torch.tables.names import match_columns

OF_THE_OUTCOME = (
    "outcome_type",
    "times",
    "cross_validate",
)  # they do not apply where `calibrate` plants its own


def _load(options: Namespace, needs_outcome: bool) -> tuple[Dataset, dict[str, Any]]:
    """The data, and the arguments of `select`."""
    if options.groups and options.group:
        raise InputError("Give --groups auto or --group, not both.")
    given = among(vars(options), Settings)
    method = {name: value for name, value in given.items() if name not in OF_THE_OUTCOME}
    Settings(**method)  # refuse a bad one before a long read
    table = TableOptions(**among(vars(options), TableOptions))
    conditioned = [*options.adjust, *filter(None, [options.treatment])]
    data = load_dataset(options.file, table, conditioned, needs_outcome=needs_outcome)
    columns = data.X.columns
    method["adjust"] = match_columns(options.adjust, columns, "--adjust")
    groups = options.groups or [match_columns(group, columns, "--group") for group in options.group]
    return data, method | {"groups": groups or None, "types": data.types, **data.design}


def select(options: Namespace, command: str) -> None:
    folder = free_folder(options)
    data, method = _load(options, needs_outcome=True)
    settings = Settings(**method, **{name: getattr(options, name) for name in OF_THE_OUTCOME})
    deliver(analyse(data, settings, command), folder, options.overwrite, None if options.out else RESULTS)


def calibrate_table(options: Namespace, command: str) -> None:
    folder = options.out and check_folder(options.out, options.overwrite, ["calibration.csv"])
    data, method = _load(options, needs_outcome=False)
    tell(data.notices)
    sizes = {name: getattr(options, name) for name in ("replicates", "effects", "strength")}
    y = None if options.planted else data.y
    if y is not None:
        method |= {name: getattr(options, name) for name in OF_THE_OUTCOME}
    calibration = calibrate(data.X, y, **sizes, **method)
    tell(calibration.notices)
    show(calibration.summary() + "\n")
    tell(data.warnings, "Warning: ")
    if folder:
        write_files({"calibration.csv": calibration.table.to_csv(index=False)}, folder, options.overwrite)


def refilter(options: Namespace, command: str) -> None:
    folder = options.out and check_folder(options.out, options.overwrite)
    saved = load(options.folder)
    result = saved.refilter(options.fdr or saved.fdr, options.offset, method=options.method)
    deliver(result, folder, options.overwrite)


def demo(options: Namespace, command: str) -> None:
    folder = free_folder(options)
    stem = None if options.out else RESULTS
    table, truth = demo_table()
    save = partial(write_files, {"demo.csv": table.to_csv(index=False)}, overwrite=options.overwrite)
    folder = save_in(save, folder, stem)
    path = folder / "demo.csv"
    roles = TableOptions(time="years", event="status", censored=["alive"])
    command = (
        f"cpf select {shlex.quote(str(path))} --time years --event status --censored alive --method combined"
    )
    tell([f"Simulated {path}, in which survival depends on {', '.join(truth)}.", f"Running: {command}"])
    deliver(
        analyse(load_dataset(path, roles), Settings(method="combined"), command),
        folder,
        options.overwrite,
        stem,
    )


def doctor(options: Namespace, command: str) -> None:
    from cpf_torch.cli.doctor import run_doctor  # it imports Lightning, which the other commands may not need

    if not run_doctor():
        raise SystemExit(FAILED)


COMMANDS = {
    "select": select,
    "calibrate": calibrate_table,
    "refilter": refilter,
    "predict": predict,
    "validate": validate,
    "modifiers": modifiers,
    "demo": demo,
    "doctor": doctor,
}
