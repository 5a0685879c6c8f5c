"""Merge finished studies into this folder, redraw Figure 2, and print the rows of the table in docs/paper.md.

    python experiments/figure2/update.py [--paper STUDY] [--sparse STUDY]

A study's cells take the place of those with the same arm and correlation. The others stay.
"""

import argparse
from pathlib import Path

import pandas as pd

from cpf_torch.simulation.simulate import ARMS
from cpf_torch.study.drawing import box_figure
from cpf_torch.study.summary import replicate_table

HERE = Path(__file__).parent
CELL = ["experiment", "correlation"]
COLUMNS = (("paper", "CPF+"), ("sparse", "CPF+"), ("sparse", "LCD+"))


def merged(name: str, study: Path | None) -> pd.DataFrame:
    path = HERE / f"{name}.csv"
    if study is not None:
        old, new = pd.read_csv(path), replicate_table(study)
        is_replaced = old.set_index(CELL).index.isin(new.set_index(CELL).index)
        table = pd.concat([old[~is_replaced], new]).sort_values([*CELL, "replicate"])
        table.to_csv(path, index=False, float_format="%.6g")
    return pd.read_csv(path)


def table_row(tables: dict[str, pd.DataFrame], arm: str, correlation: float) -> str:
    cells = [f"`{arm}`"]
    for name, method in COLUMNS:
        table = tables[name]
        own = table[(table.experiment == arm) & (table.correlation == correlation)]
        for measure in ("power", "fdp"):
            values = own[f"{method} {measure}"]
            cells.append(f"{values.mean():.2f} ± {values.sem():.2f}")
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", type=Path, help="a study with the paper's networks")
    parser.add_argument("--sparse", type=Path, help="a study with model=sparse")
    tables = {name: merged(name, study) for name, study in vars(parser.parse_args()).items()}
    for name, table in tables.items():
        figure = box_figure(table, table.fdr.iloc[0])
        for ending in ("png", "pdf"):
            figure.savefig(HERE / f"{name}.{ending}", dpi=110)
        print(f"Replicates in {name}.csv:\n{table[table.error.isna()].groupby(CELL).size().unstack()}\n")
    for correlation in sorted({*tables["paper"].correlation, *tables["sparse"].correlation}):
        print(
            f"Correlation {correlation:g}:", *(table_row(tables, arm, correlation) for arm in ARMS), sep="\n"
        )


if __name__ == "__main__":
    main()
