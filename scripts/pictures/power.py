"""Draw docs/power.png from the table of peers in docs/benchmarks.md: python scripts/pictures/power.py"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[2] / "docs"
# Each method's label, marker and colour. The colours can be told apart without full colour vision.
METHODS = {
    "SparseNet": ("cpf_torch", "o", "#0072b2"),
    "spline MLR": ("spline MLR", "D", "#d55e00"),
    "lasso": ("lasso", "s", "#009e73"),
    "forest": ("forest", "^", "#cc79a7"),
    "DeepPINK": ("DeepPINK", "v", "#777777"),
}
SPACING = 0.14  # between the methods in one row, so that equal powers do not hide each other


def peers_table() -> pd.DataFrame:
    """The cells as text, by setting and method."""
    section = (DOCS / "benchmarks.md").read_text("utf-8").split("## Peers")[1].split("\n## ")[0]
    header, _, *rows = (line[2:-2].split(" | ") for line in re.findall(r"^\|.*", section, re.MULTILINE))
    return pd.DataFrame(rows, columns=header).set_index("Setting")[list(METHODS)]


def main() -> None:
    cells = peers_table()
    power = cells.map(lambda cell: float(cell.split()[0]))
    error = cells.map(lambda cell: float(cell.split()[2]) if "±" in cell else 0.0)
    lead = power["SparseNet"] - power.drop(columns="SparseNet").max(axis=1)
    settings, rows = lead.sort_values(kind="stable").index, np.arange(len(lead))

    figure = Figure(figsize=(9, 8), layout="constrained")
    ax = figure.subplots()
    for place, (method, (label, marker, colour)) in enumerate(METHODS.items()):
        ax.errorbar(
            power.loc[settings, method],
            rows + SPACING * (len(METHODS) // 2 - place),
            xerr=error.loc[settings, method],
            fmt=marker,
            color=colour,
            markersize=8 if method == "SparseNet" else 4,
            elinewidth=0.7,
            label=label,
        )
    for row in rows[::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="#f1f3f5", zorder=0)
    ax.set_yticks(rows, settings)
    ax.set(xlabel="Power at a target FDR of 0.2, ± one standard error", ylim=(-0.5, len(rows) - 0.5))
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=len(METHODS), frameon=False)
    figure.savefig(DOCS / "power.png", dpi=100)


if __name__ == "__main__":
    main()
