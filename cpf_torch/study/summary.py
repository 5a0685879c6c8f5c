"""A study as tables."""

from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from cpf_torch._utils.files import write_atomically
from cpf_torch._utils.text import spreadsheet_cell
from cpf_torch.study.store import Cell, cells_in

KEYS = ["experiment", "correlation", "model", "fdr"]


def _key(cell: Cell) -> dict[str, Any]:
    settings = cell.settings()
    # Experiments that keep the default name must not be averaged together.
    name = cell.name if settings["name"] == "run" else settings["name"]
    model = settings["model"]["_target_"] if isinstance(settings["model"], dict) else settings["model"]
    return dict(zip(KEYS, (name, settings["data"].get("correlation"), model, settings["fdr"]), strict=True))


def replicate_table(folder: Path) -> pd.DataFrame:
    """One row for each replicate, with each method's figures and the held-out fit; or with its error."""
    rows = []
    for cell in cells_in(folder):
        key = _key(cell)
        for record in cell.records():
            row = key | {"replicate": record["replicate"], "seed": record["seed"]}
            row["error"] = record.get("error")
            for method, scores in record.get("methods", {}).items():
                row |= {f"{method} {k}": len(v) if k == "selected" else v for k, v in scores.items()}
            for name, value in record.get("fit", {}).items():
                row |= (
                    {f"{name} {k}": v for k, v in value.items()} if isinstance(value, dict) else {name: value}
                )
            row["diagnostic_failed"] = record.get("diagnostics", {}).get("failed")
            row["version"] = record.get("versions", {}).get("cpf_torch")
            rows.append(row | {"device": record.get("device")})
    return pd.DataFrame(rows, columns=None if rows else [*KEYS, "replicate", "error", "version", "device"])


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
    """Means with standard errors. Failed replicates are counted, and are in no mean."""
    rows = []
    for _, part in replicates.groupby(KEYS, dropna=False, sort=False):
        done = part[part["error"].isna()]
        figures = [name for name in part.columns if " " in name and done[name].notna().any()]
        means = {name: f"{done[name].mean():.4g} ({done[name].sem():.2g})" for name in figures}
        counts = {"replicates": len(done), "failed": len(part) - len(done)}
        rows.append(part[KEYS].iloc[0].to_dict() | counts | means)
    return pd.DataFrame(rows)


def write_tables(folder: Path) -> pd.DataFrame:
    """Write replicates.csv, summary.csv and, for real tables, selections.csv. Returns the replicates."""
    replicates, selections = replicate_table(folder), selection_table(folder)
    write_atomically(folder / "replicates.csv", replicates.to_csv(index=False, float_format="%.6g"))
    write_atomically(folder / "summary.csv", summary_table(replicates).to_csv(index=False))
    if len(selections):
        lines = [",".join(selections.columns)]
        for cell, method, name, selected, total in selections.itertuples(index=False):
            lines.append(f"{cell},{method},{spreadsheet_cell(name)},{selected},{total}")
        write_atomically(folder / "selections.csv", "\n".join(lines) + "\n")
    return replicates
