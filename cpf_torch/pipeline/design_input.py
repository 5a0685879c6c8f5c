"""The options and columns that describe a study's design, resolved into a `StudyDesign`."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from cpf_torch._utils.spelling import option
from cpf_torch.cells import listed
from cpf_torch.errors import InputError, Remarks
from cpf_torch.knockoffs.two_level import LEAST_ROWS
from cpf_torch.options.tables import DataOptions
from cpf_torch.outcomes import Outcome
from cpf_torch.outcomes.design import (
    crossed_names,
    design_column,
    read_clusters,
    read_weights,
    scaled_weights,
)
from cpf_torch.outcomes.study_design import FEW_CLUSTERS, StudyDesign
from cpf_torch.pipeline.frequencies import Repeated, look_like_frequencies, named_columns
from cpf_torch.pipeline.repeats import copied_rows, repeated_identifier
from cpf_torch.tables.features import Features
from cpf_torch.tables.imputations import Imputations, stacked_imputations
from cpf_torch.tables.names import Name

LEAST_EFFECTIVE_SHARE = 0.1  # of the rows. Weights that leave less are worth a warning
GLANCE = 8  # pairs of rows
TELLING_WEIGHTS = 0.5  # the share of the weights' rank variance that the outcome explains


class DesignInput:
    """Reads the design in two steps, since it decides both the rows and the columns that become features.

    Attributes:
        rows: A mask of the input's rows that are analysed: those of `observed` with a weight above zero.
        columns: The columns of the table that hold a part of the design, and so are no features.
    """

    def __init__(
        self, frame: pd.DataFrame, observed: np.ndarray, settings: DataOptions, outcome: Outcome | None
    ) -> None:
        self.frame, self.settings, self.remarks = frame, settings, Remarks()
        self.rows, self.names = observed, dict[str, Hashable]()
        self.columns: list[Name] = []
        self.weights: np.ndarray | None = None
        self.clusters: np.ndarray | None = None

        self.unusable: list[Name] = []  # design columns that cannot be adjusted for either
        self.matched_on: list[Name] = []  # the columns that are constant within matched sets
        self.raw_weights: np.ndarray | None = None
        self.imputations = stacked_imputations(frame)
        if self.imputations is not None:
            self._drop_unimputed(self.imputations)
        if isinstance(repeated := settings.frequency, Repeated):
            self.remarks.notices.append(repeated.notice)
            self._note_source(
                "frequency", repeated.counts.name, repeated.counts.to_numpy()[observed], observed
            )

        carried = outcome.weights if outcome is not None and outcome.takes_weights else None
        weights = self._column("weights", settings.weights, observed, carried)
        if weights is not None:
            values = read_weights(*weights, observed)
            self.rows = self.rows & (values > 0)
            self.raw_weights, self.weights = values[self.rows], scaled_weights(values[self.rows])
            if dropped := int((observed & (values == 0)).sum()):
                self.remarks.notices.append(f"{dropped:,} rows have a weight of zero, and were dropped.")
        if settings.cluster is not False:
            cluster = self._column("cluster", settings.cluster, observed, getattr(outcome, "clusters", None))
            self.clusters = None if cluster is None else read_clusters(*cluster, self.rows)
        if outcome is not None:
            for part in outcome.takes_design:
                if (own := outcome.design.parts.get(part)) is not None:
                    self._note_source(part, outcome.design.columns.get(part), own.cpu().numpy(), observed)
            if outcome.design.matched and outcome.design.strata is not None:
                self._note_matched_on(outcome.design.strata.cpu().numpy(), observed)

    def _drop_unimputed(self, imputations: Imputations) -> None:
        self.unusable += imputations.columns
        if imputations.originals is not None and (
            dropped := int((self.rows & ~imputations.is_imputed).sum())
        ):
            self.rows = self.rows & imputations.is_imputed
            self.remarks.notices.append(
                f"{dropped:,} rows hold the data before imputation, and were dropped."
            )

    def _note_matched_on(self, sets: np.ndarray, observed: np.ndarray) -> None:
        """Set aside the columns that never differ within a set. The likelihood says nothing of them."""
        rows = np.flatnonzero(observed)
        first = rows[np.unique(sets, return_index=True)[1]][pd.factorize(sets, sort=True)[0]]
        sample = np.flatnonzero(first != rows)[:GLANCE]  # a few pairs of rows settle most columns
        own, other = (self.frame.iloc[each[sample]].to_numpy(object) for each in (rows, first))
        may_be = ((own.astype(str) == other.astype(str)) | pd.isna(own) | pd.isna(other)).all(0)
        constant = []
        for name in self.frame.columns[may_be].difference(self.columns, sort=False):
            column = self.frame[name][observed]
            labels = column.astype(str).where(column.notna())
            if labels.nunique() > 1 and _decides(sets, labels.to_numpy()):
                constant.append(name)
        if constant:
            self.remarks.notices.append(
                f"Constant within each matched set, and so not tested: {listed(constant)}."
            )
        self.matched_on = constant
        self.unusable += [
            name for name in self.columns if str(name) in crossed_names(str(self.names["strata"]))
        ]

    def _column(
        self, part: str, given: Any, observed: np.ndarray, carried: Tensor | None
    ) -> tuple[pd.Series, str] | None:
        """The values of an option that names a column or holds one, or else those that the outcome carries."""
        if given is None and carried is not None:
            given = np.zeros(len(observed))
            given[observed] = carried.cpu().numpy()
        if given is None:
            return None
        given = named_columns(given, self.frame, part)
        column, title = design_column(given, part, len(self.frame), self.frame.index)
        self._note_source(part, column.name, column.to_numpy()[observed], observed)
        return column, title

    def _note_source(self, part: str, name: Any, values: np.ndarray, observed: np.ndarray) -> None:
        """Keep the part's name, and set aside the columns of that name if they hold its values or labels."""
        self.names[part] = name
        if name is None:
            return
        names = [name] if name in self.frame.columns else crossed_names(name)
        for each in self.frame.columns[self.frame.columns.map(str).isin([*map(str, names)])]:
            in_table, given = pd.factorize(self.frame[each].to_numpy()[observed])[0], pd.factorize(values)[0]
            if _decides(given, in_table) and (len(names) > 1 or _decides(in_table, given)):
                self.columns.append(each)

    def set_aside(self, adjusted: Collection[Name]) -> list[Name]:
        """The columns to take out of X. One that the user adjusts for stays in."""
        aside = [name for name in dict.fromkeys(self.columns) if name not in adjusted]
        aside += [name for name in dict.fromkeys(self.unusable) if name not in aside]
        if aside:
            self.remarks.notices.append(f"Part of the study's design, and so not tested: {listed(aside)}.")
        return aside + self.matched_on

    def resolve(self, features: Features, outcome: Outcome | None, device: torch.device) -> StudyDesign:
        """The design of the analysed rows, of which `outcome` is the outcome."""
        clusters, found_by = self.clusters, None
        if self.imputations is not None:
            clusters, found_by = self._cluster_copies(self.imputations, features, outcome)
        elif clusters is None and self.settings.cluster is None:
            clusters, found_by = self._find_clusters(features, outcome)
        if clusters is None and outcome is not None and outcome.design.recurrent:
            self._lack_patients()
        self._check_for_frequencies(features, outcome)
        if clusters is not None and clusters.max() + 1 == len(clusters):
            clusters = None
        design, start_stop = StudyDesign() if outcome is None else outcome.design, False
        if clusters is not None:
            self._check_count(int(clusters.max()) + 1)
        if clusters is not None and outcome is not None:
            names = [column.name for column in features.columns if column.usable]
            columns = dict(zip(names, features.values.T, strict=True))
            start_stop, cautions = outcome.check_clusters(clusters, self.rows, columns)
            self.remarks.warnings += cautions
        weights = None if self.weights is None else torch.from_numpy(self.weights)
        follow_outcome = self.weights is not None and self._check_weights(self.weights, outcome)
        if follow_outcome and outcome is not None:
            weights = _on_the_scale_of_evidence(outcome.to("cpu").with_rows_design(None, weights))
        return replace(
            design,
            clusters=None if clusters is None else torch.from_numpy(clusters),
            weights=weights,
            columns=self.names,
            found_by=found_by,
            start_stop=start_stop,
            weights_follow_outcome=follow_outcome,
        ).to(device)

    def _lack_patients(self) -> None:
        need = f"A patient's recurrent events depend on each other. Name the patient with {option('cluster', 'COL')}"
        if self.settings.cluster is not False:
            raise InputError(f"{need}.")
        self.remarks.warnings.append(f"{need}: without it, the p-values and intervals are not to be trusted.")

    def _check_for_frequencies(self, features: Features, outcome: Outcome | None) -> None:
        if self.raw_weights is None or outcome is None or self.settings.frequency is not None:
            return
        name, targets = self.names["weights"], [target.cpu().numpy() for target in outcome.targets]
        if look_like_frequencies(self.raw_weights, name, [*features.values.T, *targets]):
            self.remarks.warnings.append(
                f"The weights look like counts of identical rows, but weights are taken as sampling weights, which "
                f"add no evidence. If the {len(self.raw_weights):,} rows stand for {self.raw_weights.sum():,.0f}, "
                f"give {option('frequency', 'COL' if name is None else name)} instead."
            )

    def _cluster_copies(
        self, imputations: Imputations, features: Features, outcome: Outcome | None
    ) -> tuple[np.ndarray | None, str | None]:
        """Clusters that hold all the copies of a row: the user's own, a repeated identifier's, or the copies."""
        finding = f"By column {imputations.columns[0]!r}, the table stacks {imputations.count} imputations"
        if self.settings.cluster is False:
            self.remarks.warnings.append(
                f"{finding}. Taking their rows as independent gives false discoveries."
            )
            return None, None
        if outcome is not None and (outcome.design.matched or outcome.design.recurrent):
            raise imputations.refusal("which cannot be pooled within matched sets or a patient's intervals")
        clusters, originals = self.clusters, imputations.originals
        if clusters is None and (identifier := repeated_identifier(features.identifiers)):
            self.names["cluster"], clusters = str(identifier[0]), identifier[1]
        if originals is not None:
            originals = pd.factorize(originals[self.rows])[0]
            clusters = originals if clusters is None else _joined(clusters, originals)
        elif self.clusters is None:
            raise imputations.refusal(
                f"but without {option('cluster', 'COL')} their rows cannot be matched up"
            )
        self.remarks.warnings.append(
            f"{finding}, so the copies of each row were clustered. Unlike Rubin's rules, that leaves out the "
            "error of the imputation model, so intervals are too narrow for a column with many imputed values. "
            "The table before imputation can be analysed with its gaps."
        )
        return clusters, "imputations" if self.clusters is None else None

    def _find_clusters(
        self, features: Features, outcome: Outcome | None
    ) -> tuple[np.ndarray | None, str | None]:
        targets = None if outcome is None else torch.column_stack(outcome.targets).cpu().numpy()
        repeated = self.settings.frequency  # its copies of a row are different people
        counts = 1 if repeated is None else repeated.counts.to_numpy()[self.rows]
        if identifier := repeated_identifier(features.identifiers, counts):
            name, clusters = identifier
            self.names["cluster"], found_by = str(name), "identifier"
            finding = f"The identifier {name!r} repeats, so the rows were clustered by it"
            confirm = option("cluster", name)
        elif repeated is None and (copies := copied_rows(features.values, targets)) is not None:
            clusters, found_by = copies, "repeated rows"
            finding = "Whole rows of X repeat far more often than chance allows, so equal rows were clustered"
            confirm = option("cluster", "COL")
        else:
            return None, None
        self.remarks.warnings.append(
            f"{finding}: {len(clusters):,} rows in {clusters.max() + 1:,} clusters. Taking such rows as "
            f"independent gives false discoveries. Name the clusters with {confirm}, or if the rows are "
            f"independent, give {option('cluster', False)}."
        )
        return clusters, found_by

    def _check_count(self, count: int) -> None:
        if count == 1:
            raise InputError(
                f"{option('cluster')} has the same value in every row, so it tells no rows apart."
            )
        remedy = f"If they are a few sites or batches, adjust for them instead ({option('adjust')})."
        if count < LEAST_ROWS:
            self.remarks.warnings.append(
                f"There are only {count} clusters, too few to learn how they differ. Knockoffs keep each "
                "cluster's means, so they cannot select a feature that is constant within clusters, and the "
                f"p-values and intervals are rough. {remedy}"
            )
        elif count < FEW_CLUSTERS:
            self.remarks.warnings.append(
                f"There are only {count} clusters. With fewer than {FEW_CLUSTERS}, the error rates are rough, "
                f"above all for features that vary little within a cluster. {remedy}"
            )

    def _check_weights(self, weights: np.ndarray, outcome: Outcome | None) -> bool:
        """Remark on the weights, and return whether the outcome decides them."""
        if weights.sum() < max(LEAST_ROWS, LEAST_EFFECTIVE_SHARE * len(weights)):
            self.remarks.warnings.append(
                f"The weights are so unequal that the {len(weights):,} rows count as {weights.sum():,.0f}. "
                "A few rows then decide the result. Consider trimming the largest weights."
            )
        if outcome is None:
            return False
        labels = outcome.split_labels().cpu().numpy()
        stratum = outcome.design.strata
        within = np.zeros_like(labels) if stratum is None else stratum.cpu().numpy()
        cells = within * (labels.max() + 1) + labels
        has_few_cells = len(np.unique(cells)) <= len(cells) / 2  # cells of one row would decide anything
        if _decides(labels, weights) or (has_few_cells and _decides(cells, weights)):
            if _decides(within, weights):
                return False
            self.remarks.notices.append(
                "The weights follow from the outcome, as in a case-control sample, so the fits use them, but the "
                "knockoffs and tests are not conditioned on them."
            )
            return True
        if _explained_share(weights, labels, outcome.targets[0].cpu().numpy()) > TELLING_WEIGHTS:
            self.remarks.warnings.append(
                "The weights depend strongly on the outcome. Knockoffs and tests are conditioned on the weights, "
                "which hides much of any effect, and can make a feature that only sets the weights look "
                "important. Compare an analysis without them."
            )
        return False


def _on_the_scale_of_evidence(outcome: Outcome) -> Tensor:
    """Its weights, scaled so that a score's variance equals its curvature.

    Kish's scale does that only for weights that ignore the outcome. Where heavy rows have small residuals, as
    the controls of a rare disease do, it would count a tenth of the evidence.
    """
    gradient, curvature = outcome.derivatives(outcome.null_eta().expand(len(outcome), -1))
    return outcome.row_weights() * curvature.sum() / gradient.square().sum()


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The smallest clusters that split none of either set of clusters."""
    size = int(first.max() + second.max()) + 2
    links = sparse.coo_array((np.ones(len(first)), (first, first.max() + 1 + second)), (size, size))
    return pd.factorize(sparse.csgraph.connected_components(links, directed=False)[1][first])[0]


def _decides(labels: np.ndarray, values: np.ndarray) -> bool:
    """Whether rows with the same label always have the same value."""
    return bool(pd.Series(values).groupby(labels).nunique().max() <= 1)


def _explained_share(weights: np.ndarray, labels: np.ndarray, target: np.ndarray) -> float:
    """R^2 of the weights' ranks on the class or event, and on the ranks of the value or time."""
    ranks, target_ranks = (pd.Series(values).rank().to_numpy() for values in (weights, target))
    predictors = np.column_stack([labels[:, None] == np.unique(labels), target_ranks])
    residuals = ranks - predictors @ np.linalg.lstsq(predictors, ranks, rcond=None)[0]
    return float(1 - residuals.var() / ranks.var())
