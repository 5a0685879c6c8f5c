"""Ordered grades, by cumulative logits."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from scipy import special
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, one_hot

from cpf_torch._utils.devices import cpu_by_default, cumulative_sum, group_sums
from cpf_torch._utils.spelling import option
from cpf_torch._utils.text import in_words
from cpf_torch.cells import as_series, listed
from cpf_torch.errors import Remarks
from cpf_torch.outcomes.base import MISFIT_LEVEL, Outcome, Times
from cpf_torch.outcomes.categorical import Categorical, Classes
from cpf_torch.outcomes.grades import read_grades
from cpf_torch.outcomes.heads import GradeProbabilities
from cpf_torch.outcomes.links import Link, NewRows
from cpf_torch.outcomes.metrics import concordant_pairs
from cpf_torch.outcomes.study_design import StudyDesign

BEYOND = (
    1e4  # the cut-points below the lowest grade and above the highest. Infinity would spoil the gradients
)
MOST_STEPS, TOLERANCE = 50, 1e-9  # of Newton's method for the cut-points, which takes about four
LEAST_CURVATURE = 1e-8
GAP_KEPT = 0.1  # of the gap between two cut-points, by a step that would close it


@Outcome.register
class Ordinal(Classes):
    """A grade for each row, such as a stage or a rating. M is the vector of the grades' probabilities.

    The model is that of proportional odds: logit P(grade <= k) = cut-point k - eta. So exp(eta) multiplies the
    odds of a higher grade, wherever the scale is cut.

    Args:
        y: A grade for each row. Rows where it is missing are left out.
        levels: The grades from lowest to highest. They may be left out for numbers, an ordered pandas category,
            stages such as "IIA", and common scales such as mild, moderate and severe.

    Raises:
        InputError: If the order is not evident, a grade is not in `levels`, or there is one grade or over 20.

    References:
        McCullagh P (1980). Regression models for ordinal data. Journal of the Royal Statistical Society B 42,
        109-142.

    Examples:
        >>> Ordinal(["severe", "mild", "mild", "none"]).summary()
        'ordinal (none: 1, mild: 2, severe: 1)'
    """

    kind, prediction = "ordinal", "grade probabilities"
    family, measure, link = "proportional odds", "odds ratio", "cumulative logit"
    takes_weights = True
    has_intercept = False  # the cut-points stand for it
    saved = ("cut_points",)
    cut_points: list[float]

    @cpu_by_default()
    def __init__(self, y: ArrayLike | Tensor, levels: Sequence[Hashable] | None = None) -> None:
        column, self.name = as_series(y, "y")
        codes, grades, unused = read_grades(column, self.name, levels)
        self.remarks = Remarks([f"No row of {self.name} has the grade {listed(unused)}."] * bool(unused))
        self._keep_classes(y, codes, grades)
        self.cut_points = self._marginal_cut_points()

    def _marginal_cut_points(self) -> list[float]:
        weights = self.row_weights()
        counts = group_sums(weights / weights.mean(), self.targets[0], len(self.classes)).cpu()
        counts = torch.where(counts > 0, counts, 0.5)  # a subset may lack a grade
        return (counts.cumsum(0)[:-1] / counts.sum()).logit().tolist()

    def restricted(self, rows: Tensor) -> Self:
        other = super().restricted(rows)
        other.cut_points = other._marginal_cut_points()
        return other

    def under(self, design: StudyDesign) -> Self:
        other = super().under(design)
        other.cut_points = other._marginal_cut_points()  # the weights move them
        return other

    def _bounds(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """(N, 1) each: the cut-points below and above each row's grade, less its eta."""
        y = self.targets[0][:, None]
        cuts = eta.new_tensor([-BEYOND, *self.cut_points, BEYOND], dtype=torch.float64)
        return cuts[y] - eta, cuts[y + 1] - eta

    def loss(self, eta: Tensor) -> Tensor:
        low, high = self._bounds(eta)
        # The difference of two sigmoids as a product, which keeps its digits in the tails.
        return -self._weighted(logsigmoid(high) + logsigmoid(-low) + (-(low - high).expm1()).log()).sum()

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        below, up_to = (bound.sigmoid() for bound in self._bounds(eta))
        curvature = (below * (1 - below) + up_to * (1 - up_to)).clamp(min=LEAST_CURVATURE)
        return self._weighted(1 - below - up_to), self._weighted(curvature)

    def _in_cut_points(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With K cut-points: each row's gradient in them (N, K), its slope in eta (N, K), and the Hessian (K, K)."""
        low, high = self._bounds(eta)
        below, up_to, inverse_gap = low.sigmoid(), high.sigmoid(), 1 / (high - low).expm1()
        grade = one_hot(self.targets[0], len(self.classes)).double()
        is_low, is_high = grade[:, 1:], grade[:, :-1]
        gradient = is_low * (below + inverse_gap) + is_high * (up_to - 1 - inverse_gap)
        density = self._weighted(is_low * below * (1 - below) + is_high * up_to * (1 - up_to))
        gap = is_high - is_low
        hessian = gap.T @ self._weighted(gap * inverse_gap * (1 + inverse_gap))
        return self._weighted(gradient), -density, hessian + (density.sum(0) + LEAST_CURVATURE).diag()

    def fitted_around(self, eta: Tensor) -> Self:
        fitted, eta = self.to("cpu"), eta.detach().cpu().double()
        loss = fitted.loss(eta)
        for _ in range(MOST_STEPS):
            gradient, _, hessian = fitted._in_cut_points(eta)
            start, step = np.array(fitted.cut_points), torch.linalg.solve(hessian, gradient.sum(0)).numpy()
            length = float(step @ gradient.sum(0).numpy())
            closing = (np.diff(step) / np.diff(start)).max(initial=0)
            step /= max(1, closing / (1 - GAP_KEPT), np.abs(step).max() / 2)
            for rate in 0.5 ** np.arange(10):
                fitted.cut_points = (start - rate * step).tolist()
                if (trial := fitted.loss(eta)) <= loss + TOLERANCE:
                    break
            loss = trial
            if length < TOLERANCE**0.5:  # the step just taken has squared it
                break
        other = self._copy()
        other.cut_points = fitted.cut_points
        return other

    def _profiled(self, eta: Tensor, basis: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gradients in the cut-points, their cross terms with `basis` (K, m), and how they follow it."""
        gradient, slopes, hessian = self._in_cut_points(eta)
        cross = slopes.T @ basis
        return gradient, cross, torch.linalg.solve(hessian, cross)

    def efficient_information(
        self, eta: Tensor, basis: Tensor, pattern: Tensor, *, exact: bool = True
    ) -> Tensor:
        _, cross, following = self._profiled(eta, basis)
        return self.hessian(eta, basis, pattern) - cross.T @ following

    def efficient_scores(self, eta: Tensor, basis: Tensor, pattern: Tensor) -> Tensor:
        gradient, _, following = self._profiled(eta, basis)
        return self.row_scores(eta, basis, pattern) + gradient @ following

    def departure(self, eta: Tensor) -> Tensor | None:
        """The gradient in a spreading of the cut-points, which moves rows to both ends of the scale, or from them."""
        if len(self.classes) < 3:
            return None
        cuts = eta.new_tensor(self.cut_points, dtype=torch.float64)
        return self._in_cut_points(eta)[0] @ (cuts - cuts.mean())[:, None]

    def loosened(self, eta: Tensor, Z: Tensor) -> Outcome | None:
        """The grades as classes with no order, if a column of Z clearly departs from proportional odds."""
        fitted = self.fitted_around(eta)
        if (departure := fitted.departure(eta)) is None:
            return None
        gradient = fitted.derivatives(eta)[0]
        left = departure - gradient * (gradient * departure).sum() / gradient.square().sum()
        strongest = 0.0
        for block in Z.split(256, 1):
            terms = self.cluster_sums((block - block.mean(0)) * left).cpu().numpy()
            chi_squares = np.square(terms.sum(0)) / np.square(terms).sum(0).clip(min=1e-300)
            strongest = max(strongest, chi_squares.max())
        if special.chdtrc(1, strongest) > MISFIT_LEVEL / Z.shape[1]:
            return None
        unordered = Categorical(np.arange(len(self.classes)))
        unordered.classes, unordered.name = self.classes, self.name
        return unordered.of_rows(self.targets, self.design)

    def in_own_windows(self, eta: Tensor, cuts: Sequence[float]) -> Tensor:
        """The logits of `loosened`, as one number that ranks the rows."""
        return eta if eta.shape[1] == 1 else self.eta_from(eta.softmax(1))

    def misfit_notes(self, eta: Tensor, basis: Tensor, lines: Mapping[Any, Tensor]) -> list[str]:
        """A robust score test of each feature's lines times `departure`."""
        if (departure := self.departure(eta)) is None:
            return []
        scores = torch.cat([self._in_cut_points(eta)[0], self.derivatives(eta)[0] * basis], 1)
        p_values = {name: self.score_test(departure * columns, scores) for name, columns in lines.items()}
        doubted = [name for name, p_value in p_values.items() if p_value < MISFIT_LEVEL / len(lines)]
        by_grade = option("outcome_type", "categorical", python="Categorical(y)")
        note = (
            f"The odds are not proportional in {in_words(doubted)}: the effect depends on where the scale is "
            f"cut. A common odds ratio averages that, and can hide it. {by_grade} gives one for each grade."
        )
        return [note] * bool(doubted)

    def head(self, eta: Tensor, times: Times = None) -> nn.Module:
        cut_points = self.fitted_around(eta).cut_points
        return GradeProbabilities(eta.new_tensor(cut_points, dtype=torch.float64))

    def metrics(self, eta: Tensor) -> dict[str, float]:
        grade = self.targets[0]
        won, pairs = concordant_pairs(-eta, grade.double(), torch.ones_like(grade), weights=self.weights)
        return {"concordance": won / pairs if pairs else np.nan}

    def eta_from(self, prediction: Tensor) -> Tensor:
        """The mean, over the cut-points, of the log odds of lying above each."""
        above = 1 - cumulative_sum(prediction.double())[..., :-1]
        return above.logit(1e-12).mean(-1, keepdim=True) + float(np.mean(self.cut_points))

    def notes(self) -> list[str]:
        order = " < ".join(self.classes)
        return [f"The odds are those of a higher grade ({order}), wherever the scale is cut."]

    def fitted_link(self, eta: Tensor) -> Link:
        return Link(link=self.link, labels=list(self.classes), parameters=self.cut_points)

    @classmethod
    def of_new_rows(cls, y: Any, link: Link, rows: NewRows) -> Self:
        return cls(y, link.labels)

    def as_fitted(self, link: Link) -> Self:
        other = super().as_fitted(link)
        other.cut_points = link.parameters
        return other

    @staticmethod
    def predict(link: Link, eta: np.ndarray, rows: NewRows) -> pd.DataFrame:
        head = GradeProbabilities(torch.from_numpy(np.array(link.parameters)))
        return pd.DataFrame(head(torch.from_numpy(eta)).numpy(), rows.index, [f"P({k})" for k in link.labels])

    @classmethod
    def can_predict(cls, link: Link, outputs: int) -> bool:
        is_ordered = np.isfinite(link.parameters).all() and (np.diff(link.parameters) > 0).all()
        is_whole = len(link.labels) == len(link.parameters) + 1 > 1
        return link.link == cls.link and outputs == 1 and is_whole and bool(is_ordered)
