"""The design of a study: which rows belong together, how much each counts, and what must be conditioned on."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cpf_torch.outcomes import Outcome
from cpf_torch.regression.columns import expand_categories, normal_scores

MOST_STRATA_COLUMNS = 100  # past this, as with matched sets, indicators would grow with the rows


@dataclass(frozen=True, eq=False)
class StudyDesign:
    """Each part has a value for every analysed row, or is None."""

    clusters: Tensor | None = None  # codes from 0
    weights: Tensor | None = None  # on the scale of `Outcome.weights`
    entry: Tensor | None = None
    strata: Tensor | None = None  # codes from 0
    names: dict[str, str | None] = field(default_factory=dict)  # of the columns behind those parts
    found_by: str | None = None  # "identifier" or "repeated rows", for clusters that the user did not name
    start_stop: bool = False  # whether a cluster's rows are one patient's intervals
    weights_follow_outcome: bool = False  # whether the class or the event decides them

    @property
    def n_strata(self) -> int:
        return 1 if self.strata is None else int(self.strata.max()) + 1

    def apply(self, outcome: Outcome) -> Outcome:
        """An outcome of the analysed rows, with these clusters and weights."""
        return outcome.with_rows_design(self.clusters, self.weights)

    def given(self, X: Tensor, *, strata: bool = True) -> tuple[Tensor, list[int], list[str]]:
        """The columns (N, c) to condition on beside X, their levels as a sampler takes them, and their names.

        Weights that follow the outcome are left out, since knockoffs must not see it.
        """
        weights = None if self.weights_follow_outcome else self.weights
        columns, levels, names = [X[:, :0]], [], []
        for name, values in (("entry times", self.entry), ("weights", weights)):
            if values is not None and values.min() < values.max():
                columns.append(normal_scores(values[:, None].to(X)))
                levels.append(0)
                names.append(name)
        if strata and self.strata is not None and self.n_strata > 1:
            columns.append(self.strata[:, None].to(X))
            levels.append(self.n_strata)
            names.append("strata")
        return torch.cat(columns, 1), levels, names

    def conditioning(self, X: Tensor) -> Tensor:
        """(N, c): `given` as numbers. Strata are indicators, or are left out if there are very many."""
        given, levels, _ = self.given(X, strata=self.n_strata <= MOST_STRATA_COLUMNS)
        return expand_categories(given, levels)[0] if levels else given

    def describe(self) -> dict[str, Any]:
        """Plain data for a result, with an entry for each part in use."""
        parts: dict[str, dict[str, Any]] = {}
        if self.clusters is not None:
            sizes = np.bincount(self.clusters.cpu().numpy())
            parts["cluster"] = {
                "count": len(sizes),
                "smallest": int(sizes.min()),
                "largest": int(sizes.max()),
                "found_by": self.found_by,
            }
        if self.entry is not None:
            parts["entry"] = {"start_stop": self.start_stop}
        if self.strata is not None:
            parts["strata"] = {"count": self.n_strata}
        if self.weights is not None:
            effective_rows = float(self.weights.sum())
            parts["weights"] = {
                "effective_rows": effective_rows,
                "conditioned": not self.weights_follow_outcome,
            }
        return {part: {"column": self.names.get(part), **facts} for part, facts in parts.items()}
