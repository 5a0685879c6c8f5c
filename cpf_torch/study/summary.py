"""A study as tables."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from cpf_torch._utils.files import write_atomically
from cpf_torch._utils.text import spreadsheet_cell
from cpf_torch.results.scoring import BY_P_VALUES
from cpf_torch.study.grid import as_typed, flat
from cpf_torch.study.identity import default_settings
from cpf_torch.study.naming import NO_MODEL, what_ran
from cpf_torch.study.store import Cell, cells_in

KEYS = ["experiment", "correlation", "model", "fdr"]
MEASURES = ["power", "fdp", "selected", "validation_loss", "seconds", "error"]  # the last columns of long.csv
# Settings that another column stands for.
RENAMED = {"data.correlation", "model._target_", "statistic._target_"}


def _keys(cells: list[Cell]) -> list[dict[str, Any]]:
    """The columns that tell each cell from the others: KEYS, what ran, and each key that the study varies."""
    defaults, keys, values = flat(default_settings()), [], []
    for cell in cells:
        settings = cell.settings()
        # Experiments that keep the default name must not be averaged together.
        name = cell.name.partition(",")[0] if settings["name"] == "run" else settings["name"]
        key = dict(zip(KEYS, (name, settings["data"].get("correlation"), None, settings["fdr"]), strict=True))
        keys.append(key | what_ran(settings))
        values.append(defaults | flat(settings) | cell.point())
    varied = {name for cell in cells for name in cell.point()}
    # Commands with different grids may share a folder, and differ in their fixed keys too.
    first_of: dict[Any, dict[str, Any]] = {}
    for key, own in zip(keys, values, strict=True) if varied else ():
        first = first_of.setdefault(key["experiment"], own)
        varied |= {name for name in first.keys() | own.keys() if first.get(name) != own.get(name)}
    # `seed` and `method` name other columns already.
    columns = {
        name: f"config.{name}" if name in ("seed", "method") else name for name in sorted(varied - RENAMED)
    }
    return [
        key | {column: _cell_value(own.get(name)) for name, column in columns.items() if column not in key}
        for key, own in zip(keys, values, strict=True)
    ]


def _cell_value(value: Any) -> Any:
    return as_typed(value) if isinstance(value, list | dict) else value


def _records(folder: Path) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """The columns that name each replicate, and its record."""
    cells = cells_in(folder)
    for cell, key in zip(cells, _keys(cells), strict=True):
        for record in cell.records():
            yield key | {"replicate": record["replicate"], "seed": record["seed"]}, record


def key_columns(replicates: pd.DataFrame) -> list[str]:
    return list(replicates.columns[: list(replicates.columns).index("replicate")])


def replicate_table(folder: Path) -> pd.DataFrame:
    """One row for each replicate, with each method's figures and the held-out fit; or with its error.

    It leaves out the time, so that the same study gives the same table however it was run.
    """
    rows = []
    for row, record in _records(folder):
        row["error"] = record.get("error")
        for method, scores in record.get("methods", {}).items():
            row |= {f"{method} {k}": len(v) if k == "selected" else v for k, v in scores.items()}
        for name, value in record.get("fit", {}).items():
            row |= {f"{name} {k}": v for k, v in value.items()} if isinstance(value, dict) else {name: value}
        row["diagnostic_failed"] = record.get("diagnostics", {}).get("failed")
        row["version"] = record.get("versions", {}).get("cpf_torch")
        rows.append(row | {"device": record.get("device")})
    return pd.DataFrame(rows, columns=None if rows else [*KEYS, "replicate", "error", "version", "device"])


def long_table(folder: Path) -> pd.DataFrame:
    """One row for each replicate and method, or for a replicate's error. `seconds` is the whole replicate's."""
    rows = []
    for key, record in _records(folder):
        for method, scores in record.get("methods", {None: {}}).items():
            row = key | {"method": method} | dict.fromkeys(MEASURES)
            row |= {name: len(value) if name == "selected" else value for name, value in scores.items()}
            row |= {"seconds": record.get("seconds"), "error": record.get("error")}
            if method in ("LCD", "LCD+"):  # the baseline, whatever model ran beside it
                row |= {"model": NO_MODEL, "statistic": "lcd", "papers_network": False}
            elif method == BY_P_VALUES["crt"]:
                row |= what_ran({"method": "crt"})
            else:
                row["validation_loss"] = record.get("fit", {}).get("validation_loss")
            rows.append(row)
    return pd.DataFrame(rows, columns=None if rows else [*KEYS, "replicate", "seed", "method", *MEASURES])


def selection_table(folder: Path) -> pd.DataFrame:
    """How often each method selected each feature, for experiments on a real table."""
    rows = []
    for cell in cells_in(folder):
        records = [record for record in cell.records() if "methods" in record and record["truth"] is None]
        methods = [method for record in records for method in record["methods"].items()]
        pairs = [(method, name) for method, found in methods for name in found["selected"]]
        rows += [(cell.name, *pair, count, len(records)) for pair, count in Counter(pairs).most_common()]
    table = pd.DataFrame(rows, columns=["experiment", "method", "feature", "selected", "replicates"])
    return table.sort_values(["experiment", "method"], kind="stable")


def summary_table(replicates: pd.DataFrame) -> pd.DataFrame:
    """Means with standard errors, as text and then as numbers. Failed replicates are counted, and in no mean."""
    rows, keys = [], key_columns(replicates)
    for _, part in replicates.groupby(keys, dropna=False, sort=False):
        done = part[part["error"].isna()]
        figures = [name for name in part.columns if " " in name and done[name].notna().any()]
        row = part[keys].iloc[0].to_dict() | {"replicates": len(done), "failed": len(part) - len(done)}
        row |= {name: f"{done[name].mean():.4g} ({done[name].sem():.2g})" for name in figures}
        for name in figures:
            row |= {f"{name} mean": done[name].mean(), f"{name} se": done[name].sem()}
        rows.append(row)
    return pd.DataFrame(rows)


def write_tables(folder: Path) -> pd.DataFrame:
    """Write replicates.csv, long.csv, summary.csv and, for real tables, selections.csv. Returns the replicates."""
    # Another worker may finish meanwhile, and have its fuller tables replaced by these. So look again.
    while True:
        count = _finished(folder)
        replicates = _write_once(folder)
        if _finished(folder) == count:
            return replicates


def _finished(folder: Path) -> int:
    return sum(len(cell.files()) for cell in cells_in(folder))


def _write_once(folder: Path) -> pd.DataFrame:
    replicates, selections = replicate_table(folder), selection_table(folder)
    tables = {"replicates": replicates, "long": long_table(folder), "summary": summary_table(replicates)}
    for name, table in tables.items():
        write_atomically(folder / f"{name}.csv", table.to_csv(index=False, float_format="%.6g"))
    if len(selections):
        lines = [",".join(selections.columns)]
        for cell, method, name, selected, total in selections.itertuples(index=False):
            quoted = f'"{cell}"' if "," in cell else cell  # the folder of a point of the grid
            lines.append(f"{quoted},{method},{spreadsheet_cell(name)},{selected},{total}")
        write_atomically(folder / "selections.csv", "\n".join(lines) + "\n")
    return replicates
