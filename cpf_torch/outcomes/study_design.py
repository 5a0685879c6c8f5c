"""The design of a study: which rows belong together, how much each counts, and when each is at risk."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from cpf_torch._utils.devices import group_sums

FEW_CLUSTERS = 40  # below this, variances that are summed over clusters are known to run too small
LEAST_SETS = 10  # fewer matched sets cannot fill the folds, so their rows are split
# Each part that has a value for every row, by the name that users give it, with its field.
PARTS = {"cluster": "clusters"} | {part: part for part in ("weights", "entry", "strata", "offset")}
# Clusters decide only how rows are split and how variances are summed. A stored study hashes the rest in this order.
LOSS_PARTS = ("entry", "strata", "weights", "offset")


@dataclass(frozen=True, eq=False)
class StudyDesign:
    """Each tensor has a value for every row. A part that the study lacks is None."""

    clusters: Tensor | None = None  # codes from 0, with none unused
    weights: Tensor | None = None  # float64. Scaled so that a score's variance equals its curvature
    entry: Tensor | None = None  # float64: a row is at risk after this time
    strata: Tensor | None = None  # places in `stratum_labels`
    offset: Tensor | None = None  # float64: what the likelihood adds to eta, such as a log time at risk
    stratum_labels: Sequence[str] = ()
    columns: Mapping[str, Hashable] = field(default_factory=dict)  # the name of the column behind each part
    found_by: str | None = None  # "identifier", "repeated rows" or "imputations", for clusters not named
    start_stop: bool = False  # whether a cluster's rows are one patient's intervals
    weights_follow_outcome: bool = False  # whether the class or the event decides them
    matched: bool = False  # whether the strata are sets of cases and controls
    recurrent: bool = False  # whether a patient's intervals go on after an event

    @classmethod
    def of_parts(cls, parts: Mapping[str, Tensor]) -> Self:
        """The reverse of `parts`, for tensors of any type."""
        fields: dict[str, Any] = {}
        for part, values in parts.items():
            fields[PARTS[part]] = values.long() if part in ("cluster", "strata") else values.double()
        return cls(**fields)

    @property
    def parts(self) -> dict[str, Tensor]:
        """The values of each part that is in use."""
        return {part: values for part, name in PARTS.items() if (values := getattr(self, name)) is not None}

    @property
    def loss_parts(self) -> dict[str, Tensor]:
        return {part: self.parts[part] for part in LOSS_PARTS if part in self.parts}

    @cached_property
    def n_clusters(self) -> int:
        return 0 if self.clusters is None else int(self.clusters.max()) + 1

    @cached_property
    def present_strata(self) -> Tensor | None:
        """`strata`, numbered from 0 without those that have no row here."""
        return None if self.strata is None else self.strata.unique(return_inverse=True)[1]

    @cached_property
    def n_strata(self) -> int:
        return 1 if self.present_strata is None else int(self.present_strata.max()) + 1

    @property
    def units(self) -> Tensor | None:
        """What a split of the rows keeps whole: the clusters, or else the matched sets."""
        are_sets = self.clusters is None and self.matched and self.n_strata >= LEAST_SETS
        return self.present_strata if are_sets else self.clusters

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        fields: dict[str, Any] = {PARTS[part]: change(values) for part, values in self.parts.items()}
        return replace(self, **fields)

    def subset(self, rows: Tensor) -> Self:
        """The design of some rows. Its strata and weights stay those of the whole."""
        other = self._mapped(lambda values: values[rows.to(values.device)])
        if other.clusters is None:
            return other
        return replace(other, clusters=other.clusters.unique(return_inverse=True)[1])

    def to(self, device: torch.device | str) -> Self:
        return self._mapped(lambda values: values.to(device))

    def cluster_sums(self, values: Tensor, dim: int = 0) -> Tensor:
        """The sums of `values` over each cluster's rows, along `dim`. Without clusters, `values` itself."""
        return values if self.clusters is None else group_sums(values, self.clusters, self.n_clusters, dim)

    def describe(self) -> dict[str, dict[str, Any]]:
        """Plain data for a result, with an entry for each part in use."""
        facts: dict[str, Any] = {"entry": {"start_stop": self.start_stop}, "strata": {"count": self.n_strata}}
        if self.clusters is not None:
            sizes = self.clusters.bincount().tolist()
            facts["cluster"] = {"count": len(sizes), "smallest": min(sizes), "largest": max(sizes)}
            facts["cluster"]["found_by"] = self.found_by
        if self.weights is not None:
            is_conditioned = not self.weights_follow_outcome
            effective_rows = float(self.weights.sum() ** 2 / self.weights.square().sum())  # Kish's
            facts["weights"] = {"effective_rows": effective_rows, "conditioned": is_conditioned}
        facts["strata"] |= {"matched": True} if self.matched else {}
        facts["entry"] |= {"recurrent": True} if self.recurrent else {}
        names = {part: str(name) for part, name in self.columns.items() if name is not None}
        used = [*self.parts, *self.columns.keys() & {"frequency"}]  # which leaves only its name here
        return {part: {"column": names.get(part), **facts.get(part, {})} for part in used}
