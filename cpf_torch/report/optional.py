"""The way to matplotlib, which is optional, and is imported only when a figure is asked for."""

from typing import TYPE_CHECKING

from cpf_torch.errors import require
from cpf_torch.report.chart import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def as_figure(charts: list[Chart], ax: "Axes | None") -> "Figure":
    require("matplotlib", "plots")
    from cpf_torch.report.plotting import figure

    return figure(charts, ax)
