"""The options and columns that describe a study's design, resolved into a `StudyDesign`."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cpf_torch._utils.spelling import option
from cpf_torch.cells import listed
from cpf_torch.errors import InputError, Remarks
from cpf_torch.knockoffs.two_level import LEAST_ROWS
from cpf_torch.options.tables import DataOptions
from cpf_torch.outcomes import Outcome
from cpf_torch.outcomes.design import design_column, read_clusters, read_weights, scaled_weights
from cpf_torch.outcomes.study_design import FEW_CLUSTERS, StudyDesign
from cpf_torch.pipeline.repeats import copied_rows, repeated_identifier
from cpf_torch.tables.features import Features
from cpf_torch.tables.names import Name, find_column

LEAST_EFFECTIVE_SHARE = 0.1  # of the rows. Weights that leave less are worth a warning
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

        carried = outcome.weights if outcome is not None and outcome.takes_weights else None
        weights = self._column("weights", settings.weights, observed, carried)
        if weights is not None:
            values = read_weights(*weights, observed)
            self.rows = observed & (values > 0)
            self.weights = scaled_weights(values[self.rows])
            if dropped := int((observed & ~self.rows).sum()):
                self.remarks.notices.append(f"{dropped:,} rows have a weight of zero, and were dropped.")
        if settings.cluster is not False:
            cluster = self._column("cluster", settings.cluster, observed, getattr(outcome, "clusters", None))
            self.clusters = None if cluster is None else read_clusters(*cluster, self.rows)
        if outcome is not None:
            for part in outcome.takes_design:
                if (own := outcome.design.parts.get(part)) is not None:
                    self._note_source(part, outcome.design.columns.get(part), own.cpu().numpy(), observed)

    def _column(
        self, part: str, given: Any, observed: np.ndarray, carried: Tensor | None
    ) -> tuple[pd.Series, str] | None:
        """The values of an option that names a column or holds one, or else those that the outcome carries."""
        if given is None and carried is not None:
            given = np.zeros(len(observed))
            given[observed] = carried.cpu().numpy()
        if given is None:
            return None
        if isinstance(given, bool):
            raise InputError(f"{option(part)} takes a column of X or one value for each row, not {given}.")
        if isinstance(given, str | Integral):
            name = int(given) if isinstance(given, Integral) else given
            given = self.frame[find_column(name, self.frame.columns, option(part))]
        column, title = design_column(given, part, len(self.frame), self.frame.index)
        self._note_source(part, column.name, column.to_numpy()[observed], observed)
        return column, title

    def _note_source(self, part: str, name: Any, values: np.ndarray, observed: np.ndarray) -> None:
        """Keep the part's name, and set aside a column of that name if it holds the same values or labels."""
        self.names[part] = name
        if name is not None and name in self.frame.columns:
            in_table, given = pd.factorize(self.frame[name].to_numpy()[observed])[0], pd.factorize(values)[0]
            if _decides(in_table, given) and _decides(given, in_table):
                self.columns.append(name)

    def set_aside(self, adjusted: Collection[Name]) -> list[Name]:
        """The columns to take out of X. One that the user adjusts for stays in."""
        aside = [name for name in dict.fromkeys(self.columns) if name not in adjusted]
        if aside:
            self.remarks.notices.append(f"Part of the study's design, and so not tested: {listed(aside)}.")
        return aside

    def resolve(self, features: Features, outcome: Outcome | None, device: torch.device) -> StudyDesign:
        """The design of the analysed rows, of which `outcome` is the outcome."""
        clusters, found_by = self.clusters, None
        if clusters is None and self.settings.cluster is None:
            clusters, found_by = self._find_clusters(features, outcome)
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

    def _find_clusters(
        self, features: Features, outcome: Outcome | None
    ) -> tuple[np.ndarray | None, str | None]:
        targets = None if outcome is None else torch.column_stack(outcome.targets).cpu().numpy()
        if identifier := repeated_identifier(features.identifiers):
            name, clusters = identifier
            self.names["cluster"], found_by = str(name), "identifier"
            finding = f"The identifier {name!r} repeats, so the rows were clustered by it"
            confirm = option("cluster", name)
        elif (copies := copied_rows(features.values, targets)) is not None:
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


def _decides(labels: np.ndarray, values: np.ndarray) -> bool:
    """Whether rows with the same label always have the same value."""
    return bool(pd.Series(values).groupby(labels).nunique().max() <= 1)


def _explained_share(weights: np.ndarray, labels: np.ndarray, target: np.ndarray) -> float:
    """R^2 of the weights' ranks on the class or event, and on the ranks of the value or time."""
    ranks, target_ranks = (pd.Series(values).rank().to_numpy() for values in (weights, target))
    predictors = np.column_stack([labels[:, None] == np.unique(labels), target_ranks])
    residuals = ranks - predictors @ np.linalg.lstsq(predictors, ranks, rcond=None)[0]
    return float(1 - residuals.var() / ranks.var())
