"""The public tables that the benchmarks use, from the folder in CPF_DATA (by default ../shared/data)."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from cpf_torch import read_table

FOLDER = Path(os.environ.get("CPF_DATA", Path(__file__).parents[4] / "shared" / "data"))
DRUGS = ("APV", "ATV", "IDV", "LPV", "NFV", "RTV", "SQV")


def luad(genes: int = 100) -> pd.DataFrame:
    expression = read_table(FOLDER / "luad_fpkm.csv.gz").drop(columns="sample")
    return expression[expression.var().nlargest(genes).index]


def metabric() -> pd.DataFrame:
    table = read_table(FOLDER / "metabric_deephit_cleaned_features_final.csv")
    return table.loc[:, (table != table.median()).sum() > 20]


def pbc() -> pd.DataFrame:
    """The covariates of the 276 complete rows."""
    return (
        read_table(FOLDER / "pbc.csv").drop(columns=["id", "time", "status"]).dropna().reset_index(drop=True)
    )


def residential() -> pd.DataFrame:
    return read_table(FOLDER / "Residential-Building-Data-Set.xlsx").drop(columns="V-9")


def hiv(drug: str | None = None) -> tuple[pd.DataFrame, pd.Series | None]:
    """Indicators of the protease mutations seen three times or more, and the drug's log fold resistance."""
    table = pd.read_csv(
        FOLDER / "PI_DATA.txt", sep="\t", keep_default_na=False, na_values=dict.fromkeys(DRUGS, "NA")
    )
    table = table if drug is None else table[table[drug].notna()]
    mutations = pd.DataFrame(
        {
            f"{position}{letter}": table[f"P{position}"].str.contains(letter, regex=False).astype(int)
            for position in range(1, 100)
            for letter in sorted(set("".join(table[f"P{position}"])) - set("-."))
        }
    )
    return mutations.loc[:, mutations.sum() >= 3], None if drug is None else np.log(table[drug])


def treatment_selected_positions() -> set[int]:
    return {int(line.split()[0]) for line in (FOLDER / "PI_tsm.txt").read_text().splitlines() if line.strip()}


def correlated_blocks(seed: int) -> np.ndarray:
    """1,000 rows of 50 blocks of 5 columns, at correlation 0.98 inside a block."""
    rng = np.random.default_rng([seed, 98])
    return 0.98**0.5 * rng.standard_normal((1000, 50)).repeat(5, 1) + 0.02**0.5 * rng.standard_normal(
        (1000, 250)
    )
