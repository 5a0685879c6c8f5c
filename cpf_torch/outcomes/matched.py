"""Cases and controls in matched sets."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch._utils.spelling import option
from cpf_torch._utils.text import counted
from cpf_torch.cells import as_series, rows_phrase
from cpf_torch.errors import InputError
from cpf_torch.outcomes.base import Outcome, Times
from cpf_torch.outcomes.conditional import ConditionalLikelihood, roots_needed
from cpf_torch.outcomes.design import design_column, read_labels
from cpf_torch.outcomes.grades import places_among, read_classes
from cpf_torch.outcomes.links import LARGEST_LOG, Link, NewRows
from cpf_torch.outcomes.metrics import concordant_pairs
from cpf_torch.outcomes.study_design import StudyDesign

MOST_CELLS = 2**25  # rows times roots of the likelihood, whose arrays then take about 1 GB


@Outcome.register
class MatchedSets(Outcome):
    """What `Categorical(y, strata=sets)` gives. eta, which is M too, is a log odds up to a constant for each set."""

    kind, prediction = "matched", "log odds within the set"
    family, measure, link = "conditional logistic", "odds ratio", "relative odds"
    compares_rows = takes_weights = True
    has_intercept = False
    takes_design = ("strata",)
    _cached = ("conditional",)
    labels: list[str]  # of a control and of a case

    @cpu_by_default()
    def __init__(self, y: Any, positive: Hashable | None = None, strata: Any = None) -> None:
        column, self.name = as_series(y, "y")
        codes, self.labels, self.remarks = read_classes(column, self.name, positive)
        if len(self.labels) != 2:
            raise InputError(
                f"{option('strata')} goes with a time to an event, or with cases and controls, but {self.name} "
                f"has {counted(len(self.labels), 'value')}. To condition on a column, give "
                f"{option('adjust', 'COL')}."
            )
        index = y.index if isinstance(y, pd.Series | pd.DataFrame) else None
        sets, name = design_column(strata, "strata", len(codes), index)
        (is_case,) = self._keep_observed(y, {self.name: codes}, self._unmatched(codes, sets, name))
        places, labels = read_labels(sets, name, self.observed)
        self.targets = (is_case.long(),)
        self.design = StudyDesign(
            strata=torch.from_numpy(places),
            stratum_labels=labels,
            columns={"strata": sets.name},
            matched=True,
        )
        self._check_size()

    def _unmatched(self, codes: np.ndarray, sets: pd.Series, name: str) -> np.ndarray:
        """A mask of the rows whose set has no case or no control, with a warning of each kind."""
        known, share = ~np.isnan(codes), np.full(len(codes), np.nan)
        places = read_labels(sets, name, known)[0]
        shares = np.bincount(places, codes[known]) / np.bincount(places)
        share[known] = shares[places]
        if not (shares % 1).any():
            raise InputError(
                f"No set of {name} has both a case and a control, so there is nothing to compare."
            )
        for extreme, lacking in ((0, "case"), (1, "control")):
            if count := int((shares == extreme).sum()):
                self.remarks.warnings.append(
                    f"There is no {lacking} in {counted(count, 'set')} of {name}: "
                    f"{rows_phrase(share == extreme)}. Such sets say nothing, and were dropped."
                )
        return share % 1 == 0

    def _check_size(self) -> None:
        sets = self.conditional
        if len(self) * roots_needed(sets.sizes, sets.cases) > MOST_CELLS:
            raise InputError(
                f"A set of {int(sets.sizes.max()):,} rows is too large for the conditional likelihood, and has no "
                f"need of it. Give the column as {option('adjust', 'COL')}, in place of {option('strata')}."
            )

    @classmethod
    def from_targets(cls, targets: Sequence[Tensor], cause: int = 1, **design: Tensor) -> Self:
        """Every row is kept, since each goes with a row of x."""
        outcome = cls(targets[0], strata=np.zeros(len(targets[0])))
        sets = design["strata"].long().cpu() if "strata" in design else outcome.design.strata
        return outcome.under(StudyDesign(strata=sets, matched=True))

    def under(self, design: StudyDesign) -> Self:
        other = super().under(design)
        sets = other.conditional
        if ((sets.set_weights[sets.sets] - sets.weights).abs() > 1e-6 * sets.weights).any():
            raise InputError(
                "The weights differ within a matched set, and the conditional likelihood weights whole sets. "
                f"If they count identical rows, give {option('frequency', 'COL')}."
            )
        return other

    def restricted(self, rows: Tensor) -> Self:
        other = self.subset(rows)
        if not other.information_count()[0]:
            raise InputError("No set with both a case and a control is left.")
        other._check_size()
        return other

    @cached_property
    def conditional(self) -> ConditionalLikelihood:
        sets = self.design.present_strata
        if sets is None:
            raise InputError("The likelihood of matched sets needs each row's set, as strata.")
        return ConditionalLikelihood(self.targets[0], sets, self.row_weights())

    @property
    def of_interest(self) -> Tensor:
        return self.targets[0] == 1

    def split_labels(self) -> Tensor:
        return self.targets[0]

    def loss(self, eta: Tensor) -> Tensor:
        return self.conditional.loss(eta)

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The curvature is right, on average, for a direction that sums to zero in each set."""
        sets = self.conditional
        chances, sizes = sets.chances(eta), sets.sizes[sets.sets]
        curvature = (chances * (1 - chances) * sizes / (sizes - 1).clamp(min=1)).clamp(min=1e-8)
        return self._weighted(chances - sets.y)[:, None], self._weighted(curvature)[:, None]

    def information(self, eta: Tensor, basis: Tensor) -> Tensor:
        return self.conditional.hessian(eta, basis)[None]

    def hessian(self, eta: Tensor, basis: Tensor, pattern: Tensor, *, exact: bool = True) -> Tensor:
        return self.conditional.hessian(eta, basis)

    def score_residuals(self, eta: Tensor, basis: Tensor) -> Tensor:
        """The rows of a set depend on each other, so one of them, a case, carries the whole set's score."""
        sets = self.conditional
        carriers = (2 * sets.sets - self.targets[0]).argsort(stable=True)[sets.starts]
        scores = torch.zeros_like(basis, dtype=torch.float64)
        scores[carriers] = sets.sums(-self.derivatives(eta)[0] * basis)
        return scores[None]

    def row_scores(self, eta: Tensor, basis: Tensor, pattern: Tensor) -> Tensor:
        return self.score_residuals(eta, basis)[0]

    def information_count(self) -> tuple[int, str]:
        sets = self.conditional
        return int(sets.cases.minimum(sets.sizes - sets.cases).sum()), "matched cases"

    def head(self, eta: Tensor, times: Times = None) -> nn.Module:
        return nn.Identity()

    def metrics(self, eta: Tensor) -> dict[str, float]:
        at_once = torch.ones_like(self.targets[0], dtype=torch.float64)
        design = {"strata": self.design.strata, "weights": self.weights}
        won, pairs = concordant_pairs(eta, at_once, self.of_interest, **design)
        return {"concordance": won / pairs if pairs else np.nan}

    def summary(self) -> str:
        cases = int(self.of_interest.sum())
        sizes = f"{self.labels[0]}: {len(self) - cases}, {self.labels[1]}: {cases}"
        return f"binary in {counted(self.design.n_strata, 'matched set')} ({sizes})"

    def notes(self) -> list[str]:
        return [f"The odds are those of {self.labels[1]} against {self.labels[0]}, within a matched set."]

    def fitted_link(self, eta: Tensor) -> Link:
        return Link(link=self.link, labels=self.labels, centre=-float(self._average(eta)))

    @classmethod
    def of_new_rows(cls, y: Any, link: Link, rows: NewRows) -> Self:
        sets = option("strata", "COL", python="Categorical(y, strata=sets)")
        raise InputError(f"The model compares the rows of a matched set. Give the new rows' sets, as {sets}.")

    def as_fitted(self, link: Link) -> Self:
        other, places = self._copy(), places_among(self.labels, link.labels, self.name)
        other.targets, other.labels = (torch.tensor(places)[self.targets[0]],), link.labels
        return other

    def why_no_forecast(self) -> str:
        return "matching leaves no absolute risk to check"

    @staticmethod
    def predict(link: Link, eta: np.ndarray, rows: NewRows) -> pd.Series:
        """The odds against those of an average row in the same set. Matching leaves no absolute risk to estimate."""
        odds = np.exp((link.centre + eta[:, 0]).clip(max=LARGEST_LOG))
        return pd.Series(odds, rows.index, name=f"relative odds({link.labels[1]})")

    @classmethod
    def can_predict(cls, link: Link, outputs: int) -> bool:
        return link.link == cls.link and outputs == 1 and len(link.labels) == 2
