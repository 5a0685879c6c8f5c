"""How well a final model predicts rows that it was not fitted to."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from cpf_torch.errors import InputError
from cpf_torch.report import performance
from cpf_torch.report.calibration_figure import calibration_chart
from cpf_torch.report.optional import as_figure
from cpf_torch.report.page import framed, render
from cpf_torch.results.performance import Performance
from cpf_torch.results.record import plain
from cpf_torch.storage import Folder, table_csv, write_files

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FILES = ("validation.csv", "validation.html", "validation.json")


@dataclass(frozen=True, repr=False)
class Validation(Performance):
    """What `Result.validate` returns, and what `Result.validation` holds. docs/validation.md defines each measure.

    Examples:
        >>> import numpy as np, cpf_torch
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(900, 3))
        >>> y = 2 * X[:, 0] + rng.normal(size=900)
        >>> validation = cpf_torch.select(X[:300], y[:300], method="crt").validate(X[300:], y[300:])
        >>> round(validation.metrics["r2"], 1), round(validation.metrics["calibration_slope"], 1)
        (0.8, 1.0)
    """

    @property
    def metrics(self) -> dict[str, float]:
        """Each measure by name. One that is of a time or a class has that in brackets, as in "brier(5)"."""
        metrics = {each.key: each.estimate for each in self.measures}
        if "auc" in metrics:
            metrics["concordance"] = metrics["auc"]
        if scores := [each.estimate for each in self.measures if each.name == "brier"]:
            metrics["brier"] = sum(scores) / len(scores)
        return metrics

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The 95% interval of each measure."""
        return {each.key: (each.lower, each.upper) for each in self.measures}

    @property
    def table(self) -> pd.DataFrame:
        """A row for each measure: `name`, `at`, `estimate`, `lower` and `upper`."""
        return pd.DataFrame(map(vars, self.measures))

    def summary(self) -> str:
        """The measures with their intervals, what they mean, and any warnings."""
        return performance.summary(self)

    def plot_calibration(self, *, ax: "Axes | None" = None) -> "Figure":
        """What was observed against what was predicted, for each time or class; on `ax`, for the first."""
        if not self.calibration:
            raise InputError(" ".join(["There is no calibration to plot.", *self.notes, *self.warnings]))
        return as_figure([calibration_chart(curve) for curve in self.calibration], ax)

    def save(self, folder: Folder, overwrite: bool = False) -> Path:
        """Write validation.html, validation.csv and validation.json into `folder`. Returns its path."""
        texts = table_csv(self.table), self._page(), json.dumps(plain(self), indent=1) + "\n"
        return write_files(dict(zip(FILES, texts, strict=True)), folder, overwrite)

    def _page(self) -> str:
        return render("validation.html", record=self)

    def __repr__(self) -> str:
        return f"<Validation. {performance.headline(self)}>"

    def _repr_html_(self) -> str:
        return framed(self._page())
