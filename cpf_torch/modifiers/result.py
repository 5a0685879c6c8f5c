"""What `select_modifiers` returns."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from cpf_torch.errors import InputError
from cpf_torch.report import modification
from cpf_torch.report.optional import as_figure
from cpf_torch.report.page import TABLE_ROWS, framed, render
from cpf_torch.results.modification import Modification
from cpf_torch.results.record import plain
from cpf_torch.storage import Folder, table_csv, write_files

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FILES = ("modifiers.csv", "subgroups.csv", "modifiers.html", "modifiers.json")


@dataclass(frozen=True, repr=False)
class Modifiers(Modification):
    """The features that change a treatment's effect, the evidence for each, and the effect in their subgroups."""

    @property
    def scale(self) -> str:
        """The measure in which the effect is said to change, such as "difference" or "hazard ratio"."""
        return self.measure

    @property
    def p_values(self) -> pd.Series:
        """By name, in column order: that the effect does not change with the feature, given the others."""
        return self.table.set_index("feature").p_value

    @property
    def table(self) -> pd.DataFrame:
        """A row for each feature: `selected`, `p_value`, `q_value` and `p_value_alone`."""
        columns = {"feature": pd.Series(self.features, dtype=object), "selected": self.q_values <= self.fdr}
        tests = {"p_value": self.conditional_p_values, "q_value": self.q_values}
        return pd.DataFrame(columns | tests | {"p_value_alone": self.marginal_p_values})

    @property
    def subgroups(self) -> pd.DataFrame:
        """The effect in all rows, and then within the selected features and the next best, with 95% intervals."""
        rows = []
        for each in self.effects:
            names = {
                "feature": "" if each.feature is None else each.feature,
                "subgroup": each.label,
                "arm": each.arm,
            }
            names["reference"] = self.arms[0] if self.arms else ""
            sizes = {
                "estimate": each.estimate,
                "lower": each.lower,
                "upper": each.upper,
                "measure": self.measure,
            }
            counts = {"rows": sum(each.rows)} | dict(
                zip(["rows_arm", "rows_reference"] * bool(self.arms), each.rows, strict=False)
            )
            counts |= dict(
                zip(
                    ["events_arm", "events_reference"] if self.arms else ["events"], each.events, strict=False
                )
            )
            rows.append(names | sizes | counts)
        return pd.DataFrame(rows)

    def summary(self) -> str:
        """The list, the global test, the scale, the leading p-values and the modifiers' subgroups."""
        return modification.summary(self)

    def plot_forest(self, arm: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """A forest plot of `subgroups`, for one arm against the reference: by default, the first."""
        by_arm = modification.by_arm(self)
        if (features := by_arm.get(next(iter(by_arm)) if arm is None else str(arm))) is None:
            raise InputError(f"arm must be one of {self.arms[1:]}, not {arm!r}.")
        return as_figure([modification.forest_chart(self, [each for own in features for each in own])], ax)

    def save(self, folder: Folder, overwrite: bool = False) -> Path:
        """Write modifiers.html, modifiers.csv, subgroups.csv and modifiers.json into `folder`. Returns its path."""
        record = plain({"selected": self.selected, "global_p_value": self.global_p_value}) | plain(self)
        texts = (
            table_csv(self.table),
            table_csv(self.subgroups),
            self._page(),
            json.dumps(record, indent=1) + "\n",
        )
        return write_files(dict(zip(FILES, texts, strict=True)), folder, overwrite)

    def _page(self) -> str:
        return render("modifiers.html", record=self, words=modification, most_rows=TABLE_ROWS)

    def __repr__(self) -> str:
        return f"<Modifiers. {modification.headline(self)}>"

    def _repr_html_(self) -> str:
        return framed(self._page())
