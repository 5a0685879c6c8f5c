"""What an analysis found, as plain data, and the selection that follows from it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import torch

from cpf_torch.filter import e_bh, e_values, knockoff_threshold, lowest_targets

Name = str | int
# Where a continuous feature's effect curve is read: its middle 95%, evenly spaced if it is normal.
CURVE_QUANTILES = [NormalDist().cdf(1.96 * step / 12) for step in range(-12, 13)]


@dataclass(frozen=True)
class Feature:
    """One column of X. Adjustment covariates are not features."""

    name: Name  # a position, for an array
    kind: str  # continuous, binary or categorical; or why it was set aside: constant, identifier, date, empty
    group: int | None  # its place in each draw of W; None when set aside
    missing: int = 0
    knockoff_correlation: float | None = None  # of its whole group, where it has one
    marginal_distance: float | None = None


@dataclass(frozen=True)
class EffectCurve:
    """The fitted M, averaged over rows, as one feature moves."""

    feature: Name
    values: list[float] | list[str]  # in the feature's own units, or its levels
    predictions: list[list[float]]  # (values, components)
    components: list[str]  # names of the components of M
    times: list[float] | None = None  # for censored outcomes, the time of each component


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """The record of one analysis. The selection is derived from W, so it can be made at any target."""

    features: list[Feature]
    draws: list[list[float]]  # (knockoff draws, groups): W of each tested group
    fdr: float
    offset: int
    seed: int
    # statistic, model, model_description, knockoffs, knockoffs_description, grouping, adjust, n, J, delta,
    # times, device
    settings: dict[str, Any]
    outcome: dict[str, Any]  # kind, name, summary, prediction, rows
    # rows (held out), and metrics by name for each of model, lasso and constant; empty if the check was off
    fit: dict[str, Any]
    diagnostics: dict[str, Any]  # classifier_auc, p_value, failed
    effects: list[EffectCurve]  # for every feature that is selected or near it
    notices: list[str]  # what was done to the data
    warnings: list[str]
    versions: dict[str, str]
    command: str | None = None  # what repeats the run
    # For simulated data: truth, power and fdp, and both figures under each of LCD, LCD+, CPF and CPF+
    simulation: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def _draws(self) -> torch.Tensor:
        return torch.tensor(self.draws, dtype=torch.float64)

    def _by_feature(self, by_group: torch.Tensor, set_aside: float) -> np.ndarray:
        values = by_group.numpy()
        places = [len(values) if feature.group is None else feature.group for feature in self.features]
        return np.append(values, np.array(set_aside, dtype=values.dtype))[places]

    def _passes(self, draw: torch.Tensor, fdr: float) -> torch.Tensor:
        return draw >= knockoff_threshold(draw, fdr, self.offset)

    def _selected_groups(self, fdr: float) -> torch.Tensor:
        if len(self.draws) == 1:
            return self._passes(self._draws[0], fdr)
        return e_bh(e_values(self._draws, fdr, self.offset), fdr)

    def _lowest_targets(self) -> torch.Tensor:
        if len(self.draws) == 1:
            return lowest_targets(self._draws[0], self.offset)
        # The e-values depend on the target, so search a grid.
        lowest = torch.full_like(self._draws[0], math.nan)
        for fdr in sorted({self.fdr, *(step / 100 for step in range(1, 100))}, reverse=True):
            lowest[self._selected_groups(fdr)] = fdr
        return lowest

    @property
    def W(self) -> np.ndarray:
        """One value per feature, in column order: the mean over draws, and 0 for a column set aside."""
        return self._by_feature(self._draws.mean(0), 0.0)

    @property
    def threshold(self) -> float:
        """The least W that is selected. Infinite when nothing is; NaN when e-values combine several draws."""
        return knockoff_threshold(self._draws[0], self.fdr, self.offset) if len(self.draws) == 1 else math.nan

    @property
    def selected(self) -> list[Name]:
        """The selected features, in column order."""
        chosen = self._by_feature(self._selected_groups(self.fdr), False)
        return [feature.name for feature, keep in zip(self.features, chosen, strict=True) if keep]

    @property
    def selected_groups(self) -> list[list[Name]]:
        """The discoveries that the FDR counts: the members of each selected group."""
        chosen = self._selected_groups(self.fdr).nonzero()[:, 0].tolist()
        return [[feature.name for feature in self.features if feature.group == group] for group in chosen]

    @property
    def table(self) -> pd.DataFrame:
        """One row per feature, in column order."""
        columns = {
            "feature": [feature.name for feature in self.features],
            "W": self.W,
            "selected": self._by_feature(self._selected_groups(self.fdr), False),
            "lowest_fdr": self._by_feature(self._lowest_targets(), math.nan),
        }
        if len(self.draws) > 1:
            passes = torch.stack([self._passes(draw, self.fdr) for draw in self._draws])
            columns["frequency"] = self._by_feature(passes.double().mean(0), 0.0)
            columns["e_value"] = self._by_feature(e_values(self._draws, self.fdr, self.offset), 0.0)
        details = pd.DataFrame([vars(feature) for feature in self.features]).drop(columns="name")
        types = {"group": "Int64", "knockoff_correlation": float, "marginal_distance": float}
        return pd.DataFrame(columns).join(details.astype(types))
