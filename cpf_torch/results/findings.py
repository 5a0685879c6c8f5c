"""What an analysis found, as plain data, and the selection that follows from it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch

from cpf_torch.cells.reading import Reading
from cpf_torch.results import circumstances
from cpf_torch.results.estimates import FinalModel
from cpf_torch.results.inclusion import CredibleSet, Inclusion
from cpf_torch.results.performance import Performance
from cpf_torch.results.section import as_declared
from cpf_torch.statistics.combined import CombinedFilter
from cpf_torch.statistics.filter import ROUNDING, e_bh, e_values, knockoff_threshold, lowest_targets
from cpf_torch.tables.names import Name

# Where a continuous feature's effect curve is read: its middle 95%, evenly spaced if it is normal.
CURVE_QUANTILES = [NormalDist().cdf(1.96 * step / 12) for step in range(-12, 13)]
# Where the lowest target is searched for, if no formula gives it. The combined list can be read at finer ones.
TARGETS = [step / 100 for step in range(1, 100)]
FINE_TARGETS = [step / 1000 for step in range(1, 100)]


@dataclass(frozen=True)
class Feature:
    """One column of X. Adjustment covariates are not features."""

    name: Name  # a position, for an array
    kind: str  # continuous, binary or categorical; or why it was set aside: constant, identifier, date, empty
    group: int | None  # its place in each draw of W; None when set aside
    missing: int = 0
    knockoff_correlation: float | None = None  # of its whole group, where it has one
    marginal_distance: float | None = None
    group_name: str | None = field(default=None, kw_only=True, metadata={"optional": True})  # the user's own


@dataclass(frozen=True)
class EffectCurve:
    """The fitted M, averaged over rows, as one feature moves."""

    feature: Name
    values: list[float] | list[str]  # in the feature's own units, or its levels
    predictions: list[list[float]]  # (values, components)
    components: list[str]  # names of the components of M
    times: list[float] | None = None  # for censored outcomes, the time of each component


@dataclass(frozen=True)
class Tests:
    """A p-value for each tested group, and what is significant at the family-wise error rate `alpha`."""

    __test__ = False  # pytest would collect a class of this name

    p_values: list[float]  # by group; NaN where the test could not be computed
    alpha: float
    significant: list[int]  # groups that are significant alone
    sets: list[list[int]]  # sets of groups that hold a true one, though none of them is significant alone
    set_p_values: list[float]
    rows: list[int] | None = field(default=None, metadata={"optional": True})  # that each group's test used


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """The record of one analysis.

    The selection is derived from W, the p-values or both, so it can be made at any target.
    """

    features: list[Feature]
    draws: list[list[float]]  # (knockoff draws, groups): W of each tested group; empty if none were drawn
    fdr: float
    offset: int
    seed: int
    settings: circumstances.UsedSettings
    outcome: circumstances.OutcomeSummary
    fit: circumstances.HeldOutFit
    diagnostics: circumstances.KnockoffCheck
    effects: list[EffectCurve]  # for every feature that is selected or near it
    notices: list[str]  # what was done to the data
    warnings: list[str]
    versions: dict[str, str]
    command: str | None = None  # what repeats the run
    simulation: circumstances.SimulationScores = field(default_factory=circumstances.SimulationScores)
    tests: Tests | None = None
    # (2, groups): the importance of each group, then of its knockoff, as means over draws; or empty
    importances: list[list[float]] = field(default_factory=list)
    final_model: FinalModel | None = None
    performance: Performance | None = None  # of the whole procedure, cross-validated
    inclusion: Inclusion | None = None
    reading: Reading | None = None  # of the final model's columns. Releases up to 0.3.0 did not keep it

    def __post_init__(self) -> None:
        for each in fields(self):
            vars(self)[each.name] = as_declared(getattr(self, each.name), each.type)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle has plain dicts, and lacks the fields that were added since."""
        known = {each.name: state[each.name] for each in fields(self) if each.name in state}
        type(self).__init__(self, **known)

    @property
    def method(self) -> str:
        """What `selected` comes from: "knockoffs" (the filter on W), "crt" (the p-values) or "combined".

        Examples:
            >>> result.method
            'knockoffs'
        """
        return self.settings.method

    @cached_property
    def groups(self) -> list[list[Name]]:
        """The members of each tested group. A feature that is tested alone is a group of one.

        Examples:
            >>> result.groups[:2]
            [['age'], ['bmi']]
        """
        members: dict[int, list[Name]] = {}
        for feature in self.features:
            if feature.group is not None:
                members.setdefault(feature.group, []).append(feature.name)
        return [members[group] for group in sorted(members)]

    @cached_property
    def group_names(self) -> list[str | None]:
        """The name that you gave each of `groups`, or None.

        Examples:
            >>> cpf_torch.select(X, y, groups={"body": ["age", "bmi"]}).group_names[:2]
            ['body', None]
        """
        names = {feature.group: feature.group_name for feature in self.features}
        return [names[group] for group in range(len(self.groups))]

    @cached_property
    def _draws(self) -> torch.Tensor:
        return torch.tensor(self.draws, dtype=torch.float64, device="cpu")

    def _by_feature(self, by_group: torch.Tensor, set_aside: float) -> np.ndarray:
        values = by_group.numpy()
        places = [len(values) if feature.group is None else feature.group for feature in self.features]
        return np.append(values, np.array(set_aside, dtype=values.dtype))[places]

    def _stored_by_feature(self, by_group: Sequence[float] | None, set_aside: float) -> np.ndarray:
        """NaN throughout for what this result does not hold."""
        if by_group is None:
            return np.full(len(self.features), math.nan)
        return self._by_feature(torch.tensor(by_group, dtype=torch.float64, device="cpu"), set_aside)

    def _members(self, groups: list[int]) -> list[Name]:
        wanted = set(groups)
        return [feature.name for feature in self.features if feature.group in wanted]

    @cached_property
    def _q_values(self) -> torch.Tensor:
        """Benjamini and Hochberg's adjusted p-values. A test that failed counts as p = 1, and gets none."""
        p_values = np.array(self.tests.p_values if self.tests else [math.nan] * len(self.groups), dtype=float)
        counted, count = np.nan_to_num(p_values, nan=1.0), len(p_values)
        largest_first, adjusted = np.argsort(-counted), np.empty(count)
        scaled = counted[largest_first] * count / np.arange(count, 0, -1)
        adjusted[largest_first] = np.minimum.accumulate(scaled)
        return torch.from_numpy(np.where(np.isnan(p_values), math.nan, adjusted))

    def _passes(self, draw: torch.Tensor, fdr: float) -> torch.Tensor:
        return draw >= knockoff_threshold(draw, fdr, self.offset)

    @cached_property
    def _combined(self) -> CombinedFilter:
        p_values = self.tests.p_values if self.tests else [math.nan] * len(self.groups)
        return CombinedFilter(self._draws, self._draws.new_tensor(p_values), self.offset)

    def _selected_groups(self, fdr: float) -> torch.Tensor:
        if self.method == "crt":
            return self._q_values <= fdr * ROUNDING
        if self.method == "combined":
            return self._combined.selected(fdr)
        if len(self.draws) == 1:
            return self._passes(self._draws[0], fdr)
        return e_bh(e_values(self._draws, fdr, self.offset), fdr)

    @cached_property
    def _lowest_targets(self) -> torch.Tensor:
        if self.method == "crt":
            return self._q_values
        if self.method == "combined":
            return self._lowest_among([*FINE_TARGETS, *TARGETS])
        if len(self.draws) == 1:
            return lowest_targets(self._draws[0], self.offset)
        return self._lowest_among(TARGETS)

    def _lowest_among(self, targets: Iterable[float]) -> torch.Tensor:
        """A list may lose a feature as the target rises. One that is not selected now gets a higher target."""
        lowest, selected = torch.full_like(self._draws[0], math.nan), self._selected_groups(self.fdr)
        for fdr in sorted({self.fdr, *targets}, reverse=True):
            lowest.masked_fill_(self._selected_groups(fdr) & (selected | (fdr > self.fdr)), fdr)
        return lowest

    @property
    def W(self) -> np.ndarray:
        """One value per feature, in column order: the mean over draws, and 0 for a column set aside.

        NaN throughout if no knockoffs were drawn.

        Examples:
            >>> print(X.columns[result.W.argmin()])
            noise
        """
        return self._stored_by_feature(self._draws.mean(0).tolist() if self.draws else None, 0.0)

    @property
    def threshold(self) -> float:
        """The least W that the knockoff filter selects: infinite if none; NaN with several draws or no W.

        The combined list holds every feature that reaches it, and may hold more.

        Examples:
            >>> list(X.columns[result.W >= result.threshold]) == result.selected
            True
        """
        if self.method == "crt" or len(self.draws) > 1:
            return math.nan
        return knockoff_threshold(self._draws[0], self.fdr, self.offset)

    @property
    def selected(self) -> list[Name]:
        """The selected features, in column order.

        Examples:
            >>> result.selected[:5]
            ['age', 'bmi', 'dose', 'crp', 'sodium']
        """
        return self._members(self._selected_groups(self.fdr).nonzero()[:, 0].tolist())

    @property
    def selected_groups(self) -> list[list[Name]]:
        """The discoveries that the FDR counts: the members of each selected group.

        Examples:
            >>> result.selected_groups[:2]
            [['age'], ['bmi']]
        """
        chosen = self._selected_groups(self.fdr).nonzero()[:, 0].tolist()
        return [list(self.groups[group]) for group in chosen]

    @property
    def p_values(self) -> np.ndarray | None:
        """One for each feature, in column order, that it says nothing more about the outcome given the rest.

        A group's members share its p-value. It is NaN for a column set aside, or a test that could not be
        computed. The whole is None if p-values were off or were not stored.

        Examples:
            >>> (result.p_values < 1e-6).tolist()
            [True, True, True, True, True, False]
        """
        return self._stored_by_feature(self.tests.p_values, math.nan) if self.tests else None

    @property
    def significant(self) -> list[Name]:
        """The features, or the members of the groups, that are significant at the family-wise error rate.

        Examples:
            >>> "noise" in result.significant
            False
        """
        return self._members(self.tests.significant) if self.tests else []

    @property
    def significant_sets(self) -> list[list[Name]]:
        """Sets of correlated features of which at least one matters, though none can be singled out.

        Examples:
            >>> twins = X.assign(age_again=X.age + 0.001 * rng.normal(size=400))
            >>> cpf_torch.select(twins, y, method="crt").significant_sets
            [['age', 'age_again']]
        """
        return [self._members(groups) for groups in self.tests.sets] if self.tests else []

    @property
    def credible_sets(self) -> list[list[Name]]:
        """Sets of features that each hold a true one with probability 0.95, if few features act.

        The strongest set comes first, and in each set the likeliest feature. It is a Bayesian statement, which
        bears on neither `selected` nor `significant`. There are none if the p-values were off.

        Examples:
            >>> twins = X.assign(age_again=X.age + 0.001 * rng.normal(size=400))
            >>> sets = cpf_torch.select(twins, y, method="crt").credible_sets
            >>> [sorted(members) for members in sets if len(members) > 1]
            [['age', 'age_again']]
        """
        return [list(each.members) for each in self.inclusion.sets] if self.inclusion else []

    @cached_property
    def further_sets(self) -> list[CredibleSet]:
        """The credible sets of which no member is selected or significant. The final model takes each `lead`.

        Examples:
            >>> result.further_sets
            []
        """
        listed = {*self.selected, *self.significant}
        return (
            [each for each in self.inclusion.sets if listed.isdisjoint(each.members)]
            if self.inclusion
            else []
        )

    @property
    def table(self) -> pd.DataFrame:
        """One row per feature, in column order. What was not computed is NaN.

        Examples:
            >>> result.table.query("significant").feature.tolist()
            ['age', 'bmi', 'dose', 'crp', 'sodium']
        """
        columns = {
            "feature": [feature.name for feature in self.features],
            "W": self.W,
            "selected": self._by_feature(self._selected_groups(self.fdr), False),
            "lowest_fdr": self._by_feature(self._lowest_targets, math.nan),
        }
        if len(self.draws) > 1 and self.method != "crt":
            passes = torch.stack([self._passes(draw, self.fdr) for draw in self._draws])
            columns["frequency"] = self._by_feature(passes.double().mean(0), 0.0)
            columns["e_value"] = self._by_feature(e_values(self._draws, self.fdr, self.offset), 0.0)
        details = pd.DataFrame([vars(feature) for feature in self.features]).drop(columns="name")
        if not any(self.group_names):
            details = details.drop(columns="group_name", errors="ignore")
        types = {"group": "Int64", "knockoff_correlation": float, "marginal_distance": float}
        significant = set(self.significant)
        importance, knockoff_importance = self.importances or (None, None)
        evidence: dict[str, Any] = {
            "p_value": self._stored_by_feature(self.tests.p_values if self.tests else None, math.nan),
            "q_value": self._by_feature(self._q_values, math.nan),
            "significant": [feature.name in significant for feature in self.features],
            "importance": self._stored_by_feature(importance, 0.0),
            "knockoff_importance": self._stored_by_feature(knockoff_importance, 0.0),
        }
        if self.tests and self.tests.rows:
            evidence["rows_tested"] = pd.array(self._stored_by_feature(self.tests.rows, math.nan), "Int64")
        if self.inclusion:
            evidence["inclusion_probability"] = self.inclusion.probabilities
        return pd.DataFrame(columns).join(details.astype(types)).assign(**evidence)


AnyFindings = TypeVar("AnyFindings", bound=Findings)
