"""The paper's two figures."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cpf_torch._utils.text import in_words
from cpf_torch.errors import InputError
from cpf_torch.report.figures import BLUE, GREY, RED
from cpf_torch.result import Result
from cpf_torch.results.findings import CURVE_QUANTILES
from cpf_torch.study.naming import study_title
from cpf_torch.study.summary import key_columns, replicate_table

MEAN_STYLE = {"marker": "D", "markerfacecolor": "white", "markeredgecolor": "black", "markersize": 5}
OUTCOMES = {"continuous": "Continuous", "binary": "Binary", "cox": "Survival", "competing": "Competing risks"}


def slopes_figure(result: Result) -> Figure:
    """Figure 1: the fitted curve of the top feature, and the slopes whose squares the CPF adds up."""
    curves = [c for c in result.effects if len(c.values) == len(CURVE_QUANTILES) and len(c.components) == 1]
    if not curves or result.settings.J is None:
        raise InputError(
            "Figure 1 needs a CPF result with a continuous outcome, such as +experiment=figure1's."
        )
    x, y = np.array(curves[0].values, dtype=float), np.array(curves[0].predictions)[:, 0]
    J, half = result.settings.J, (x[-1] - x[0]) / 16
    figure = Figure(figsize=(6, 4.2), layout="constrained")
    ax = figure.add_subplot()
    ax.plot(x, y, color=BLUE, linewidth=2, label="fitted network")
    ax.plot(x, np.polyval(np.polyfit(x, y, 1), x), color=GREY, linestyle="--", label="nearest straight line")
    for j, q in enumerate(np.interp(np.arange(1, J + 1) / (J + 1), CURVE_QUANTILES, x)):
        height, slope = np.interp(q, x, y), np.interp(q, x, np.gradient(y, x))
        label = None if j else f"slopes at {J} percentiles"
        ax.plot([q - half, q + half], [height - half * slope, height + half * slope], color=RED, label=label)
        ax.plot(q, height, "o", color=RED, markersize=4)
        offset = (-6 * np.clip(slope, -2, 2), 12)
        ax.annotate(f"{slope:z.1f}", (q, height), offset, textcoords="offset points", ha="center", color=RED)
    ax.set(xlabel="x", ylabel="predicted y", title="Slopes that cancel in a line add up in the CPF")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="upper center", frameon=False)
    return figure


def box_figure(replicates: pd.DataFrame, fdr: float) -> Figure:
    """Figure 2: the false discovery proportion and the power of each method in each arm, by covariance."""
    if replicates.duplicated(["experiment", "correlation", "replicate"]).any():
        varied = [key for key in key_columns(replicates)[2:] if replicates[key].nunique(dropna=False) > 1]
        raise InputError(
            f"Figure 2 has one box for each arm, and this study also varies {in_words(varied)}. "
            "Give one of those keys in place of 2."
        )
    methods = [name.removesuffix(" power") for name in replicates if name.endswith(" power")]
    correlations = sorted(replicates["correlation"].unique())
    figure = Figure(figsize=(11 + len(correlations) - 1, 10), layout="constrained")
    axes = figure.subplots(4, 4, sharey=True)
    for row, (outcome, title) in zip(axes, OUTCOMES.items(), strict=True):
        for pair, shape in zip((row[:2], row[2:]), ("linear", "nonlinear"), strict=True):
            arm = replicates[replicates["experiment"] == f"{outcome}_{shape}"]
            done = arm[arm["error"].isna()]
            parts = [done[done["correlation"] == correlation] for correlation in correlations]
            count = " and ".join(str(len(part)) for part in parts) + " replicates"
            count += f", {len(arm) - len(done)} failed" * (len(arm) > len(done))
            for ax, measure, name in zip(pair, ("fdp", "power"), ("FDP", "Power"), strict=True):
                _boxes(ax, parts, methods, measure)
                ax.set_title(f"{name}, {shape}\n({count})", fontsize=10)
            pair[0].axhline(fdr, color=RED, linestyle="--", linewidth=1)
        row[0].set_ylabel(title, fontsize=12)
    models = study_title(replicates)
    correlated = "neighbouring features at correlation {:g}"
    labels = [correlated.format(rho) if rho else "independent features" for rho in correlations]
    if len(correlations) == 1:
        models += f", {labels[0]}"
    else:
        keys = [
            Patch(label=label, **_box_style(GREY, rank, len(labels))) for rank, label in enumerate(labels)
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.suptitle(f"{models}. Diamonds are means; the dashed line is the target, {fdr:g}.")
    return figure


def _box_style(colour: str, rank: int, count: int) -> dict[str, Any]:
    """The fill for one of `count` covariances: the higher the correlation, the darker."""
    return {"facecolor": to_rgba(colour, 0.7 * ((rank + 1) / count) ** 2), "edgecolor": "black"}


def _boxes(ax: Axes, parts: list[pd.DataFrame], methods: list[str], measure: str) -> None:
    """For each method, the boxes of `parts` side by side."""
    step = 0.8 / len(parts)
    for (place, method), (rank, part) in product(enumerate(methods), enumerate(parts)):
        if len(values := part.get(f"{method} {measure}", pd.Series()).dropna()):
            ax.boxplot(
                values,
                positions=[place + step * (rank - (len(parts) - 1) / 2)],
                widths=0.8 * step,
                patch_artist=True,
                showmeans=True,
                boxprops=_box_style(GREY if method.startswith("LCD") else BLUE, rank, len(parts)),
                medianprops={"color": "black"},
                meanprops=MEAN_STYLE,
                flierprops={"markersize": 3},
            )
    ax.set_xticks(range(len(methods)), methods)
    ax.set(xlim=(-0.6, len(methods) - 0.4), ylim=(-0.05, 1.05))
    ax.spines[["top", "right"]].set_visible(False)


def box_figures(source: Path) -> dict[str, Figure]:
    """Figures by the ending of their file name, from a study's folder or its replicates.csv.

    The one without an ending has every covariance. Where there are several, each also has its own.
    """
    try:
        table = replicate_table(source) if source.is_dir() else pd.read_csv(source)
        table = table.dropna(subset="correlation")
        parts = {f"_ar{rho:g}": part for rho, part in table.groupby("correlation")}
        parts = {"": table} | (parts if len(parts) > 1 else {})
        filled = {ending: part for ending, part in parts.items() if len(part)}
        figures = {ending: box_figure(part, part["fdr"].iloc[0]) for ending, part in filled.items()}
    except (OSError, KeyError, pd.errors.ParserError) as error:
        raise InputError(f"{source} is not a study's folder or its replicates.csv ({error}).") from None
    if not figures:
        raise InputError(f"{source} has no replicates of the simulated arms.")
    return figures
