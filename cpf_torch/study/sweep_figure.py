"""Power and the FDR against one key of a study."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpf_torch._utils.text import in_words
from cpf_torch.errors import InputError
from cpf_torch.report.figures import GREY, PALETTE
from cpf_torch.study.naming import NO_MODEL, OF_A_NETWORK, model_title
from cpf_torch.study.summary import MEASURES, long_table

ALIASES = {"data.correlation": "correlation", "seed": "config.seed", "method": "config.method"}
# The keys that set up a model, and so say nothing of the lasso beside it.
OF_THE_MODEL = (*OF_A_NETWORK, "papers_network", "cpf")
MOST_COLUMNS = 4
LOG_RANGE = 8  # values that span a larger ratio get a logarithmic axis
MARKERS = "osD^v"


def sweep_figure(source: Path, key: str) -> Figure:
    """From a study's folder or its long.csv: a pair of panels for each experiment, and a line for each method."""
    table = _scores(source)
    keys = [name for name in table if name not in ("experiment", "method", "replicate", "seed", *MEASURES)]
    if (column := ALIASES.get(key, key)) not in keys:
        raise InputError(
            f"{source} has no key {key}. It has {in_words([k for k in keys if k != 'papers_network'])}."
        )
    numbers = pd.to_numeric(table[column], errors="coerce")
    is_numeric = numbers.notna().all() and table[column].dtype != bool
    table = table.assign(x=numbers if is_numeric else table[column].fillna("null").astype(str))
    table = table.assign(line=_line_names(table, [name for name in keys if name != column], column))
    # The lasso is fitted beside every model, on the same data and knockoffs. It counts once.
    table = table.drop_duplicates(["experiment", "line", "x", "seed"])
    lines, places = list(table["line"].unique()), sorted(table["x"].unique())

    experiments = list(table.groupby("experiment", sort=False))
    width = min(len(experiments), MOST_COLUMNS)
    bands = -(-len(experiments) // width)
    figure = Figure(figsize=(max(6.5, 3.6 * width), 5.2 * bands + 0.6), layout="constrained")
    axes, handles = figure.subplots(2 * bands, width, sharey=True, squeeze=False), {}
    for place in range(len(experiments), bands * width):
        for ax in axes[2 * (place // width) :, place % width]:
            ax.set_visible(False)
    for place, (name, rows) in enumerate(experiments):
        above, below = axes[2 * (place // width) :, place % width][:2]
        for ax, measure, label in ((above, "power", "Power"), (below, "fdp", "FDR")):
            for line, own in rows.groupby("line", sort=False):
                handles[line] = _draw_line(
                    ax, own, measure, lines.index(line), None if is_numeric else places
                )
            _lay_out(ax, places, is_numeric)
            ax.set_ylabel(label if place % width == 0 else "")
        _draw_target(below, rows, column)
        counts = rows.groupby(["line", "x"]).size()
        count = " to ".join(map(str, sorted({counts.min(), counts.max()})))
        above.set_title(f"{name}\n({count} replicates a point)", fontsize=10, parse_math=False)
        below.set_xlabel(key, parse_math=False)
    legend = figure.legend(
        handles.values(), handles, loc="outside lower center", ncols=min(width + 1, 3), frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    figure.suptitle("Means with standard errors. The dashed line is the target.", fontsize=11)
    return figure


def _scores(source: Path) -> pd.DataFrame:
    """The rows of the methods that control the FDR. Offset 0, as in CPF beside CPF+, does not."""
    try:
        table = long_table(source) if source.is_dir() else pd.read_csv(source)
        table = table.dropna(subset=["method", "power"])
    except (OSError, KeyError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{source} is not a study's folder or its long.csv ({error}).") from None
    if table.empty:
        raise InputError(f"{source} has no finished replicates of a simulation, so power is not known.")
    return table[~(table["method"] + "+").isin(table["method"])]


def _line_names(table: pd.DataFrame, keys: list[str], column: str) -> list[str]:
    """Each row's method and model, with its value of any other key that varies within an experiment."""
    # Whether a network is the paper's changes along an axis such as its learning rate, and must not cut the line.
    tells_papers = column.partition(".")[0] not in OF_THE_MODEL
    others = [key for key in keys if key not in ("model", "statistic", "papers_network")]
    varying = [key for key in others if table.groupby("experiment")[key].nunique(dropna=False).max() > 1]
    names = []
    for row in table.to_dict("records"):
        has_model = row["model"] != NO_MODEL
        parts = [row["method"]]
        if has_model and column != "model":
            is_papers = tells_papers and row["papers_network"]
            parts.append("the paper's network" if is_papers else model_title(row["model"]))
        shown = [key for key in varying if has_model or key.partition(".")[0] not in OF_THE_MODEL]
        parts += [f"{key}={_shown(row[key])}" for key in shown]
        names.append(", ".join(parts).replace("LCD+", "LCD+ (the lasso)"))
    return names


def _shown(value: Any) -> str:
    return "null" if pd.isna(value) else f"{value:.10g}" if isinstance(value, float) else str(value)


def _draw_line(ax: Axes, rows: pd.DataFrame, measure: str, rank: int, levels: list[str] | None) -> Any:
    """Means with standard errors. Along named `levels`, the points are not joined."""
    scores = rows.groupby("x")[measure].agg(["mean", "sem"])
    return ax.errorbar(
        scores.index if levels is None else [levels.index(level) for level in scores.index],
        scores["mean"],
        scores["sem"].fillna(0),
        color=PALETTE[rank % len(PALETTE)],
        marker=MARKERS[rank % len(MARKERS)],
        markerfacecolor="none",
        linestyle="-" if levels is None else "none",
        capsize=2,
    )


def _lay_out(ax: Axes, places: list[Any], is_numeric: bool) -> None:
    if is_numeric and places[0] > 0 and places[-1] >= LOG_RANGE * places[0]:
        ax.set_xscale("log")
        ax.minorticks_off()
    labels = [_shown(place) for place in places]
    ax.set_xticks(places if is_numeric else range(len(places)), labels, parse_math=False)
    if not is_numeric:
        ax.set_xlim(-0.5, len(places) - 0.5)
    ax.set_ylim(-0.05, 1.05)
    ax.spines[["top", "right"]].set_visible(False)


def _draw_target(ax: Axes, rows: pd.DataFrame, column: str) -> None:
    targets = sorted(rows["fdr"].unique())
    if column == "fdr":
        ax.plot(targets, targets, color=GREY, linestyle="--")
        return
    for target in targets:
        ax.axhline(target, color=GREY, linestyle="--")
