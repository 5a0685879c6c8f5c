"""A binary or multiclass outcome."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from cpf_torch._utils.devices import cpu_by_default, gram, group_sums
from cpf_torch.cells import as_series
from cpf_torch.cells.column import read_number
from cpf_torch.errors import InputError
from cpf_torch.outcomes.base import Outcome, Times
from cpf_torch.outcomes.forecasts import Forecast
from cpf_torch.outcomes.grades import places_among, read_classes
from cpf_torch.outcomes.heads import ClassProbabilities
from cpf_torch.outcomes.links import Link, NewRows
from cpf_torch.outcomes.losses import cross_entropy
from cpf_torch.outcomes.matched import MatchedSets
from cpf_torch.outcomes.metrics import auc

MAX_CLASSES = 20


class Classes(Outcome):
    """What classes share, with or without an order. The target is each row's place in `classes`."""

    def _keep_classes(self, y: ArrayLike | Tensor, codes: np.ndarray, labels: list[str]) -> None:
        (values,) = self._keep_observed(y, {self.name: codes})
        if len(labels) == 1:
            raise InputError(f"The outcome {self.name} is constant: every value is {labels[0]!r}.")
        if len(labels) > MAX_CLASSES:
            raise InputError(
                f"The outcome {self.name} has {len(labels)} classes, and the limit is {MAX_CLASSES}. "
                "Merge rare classes, or treat it as continuous."
            )
        self.targets, self.classes = (values.long(),), labels

    def _counts(self) -> Tensor:
        return self.targets[0].bincount(minlength=len(self.classes))

    def restricted(self, rows: Tensor) -> Self:
        other = self.subset(rows)
        if not (counts := other._counts()).all():
            raise InputError(
                f"No row of the class {self.classes[int(counts.argmin())]!r} of {self.name} is left."
            )
        return other

    def split_labels(self) -> Tensor:
        return self.targets[0]

    def information_count(self) -> tuple[int, str]:
        return len(self) - int(self._counts().max()), "rows outside the commonest class"

    def head_labels(self, times: Times = None) -> list[str]:
        return [f"P({label})" for label in self.classes]

    def summary(self) -> str:
        sizes = ", ".join(
            f"{label}: {n}" for label, n in zip(self.classes, self._counts().tolist(), strict=True)
        )
        return f"{self.kind} ({sizes})"

    def numbers(self) -> np.ndarray:
        return np.array([read_number(label, ".") for label in self.classes])[self.targets[0].cpu().numpy()]

    def estimator_target(self) -> tuple[np.ndarray, None]:
        return self.targets[0].numpy().copy(), None

    def as_fitted(self, link: Link) -> Self:
        other, places = self._copy(), places_among(self.classes, link.labels, self.name)
        other.targets, other.classes = (torch.tensor(places)[self.targets[0]],), link.labels
        return other

    def forecasts(self, link: Link, eta: np.ndarray, rows: NewRows) -> list[Forecast]:
        probabilities = self.predict(link, eta, rows).to_numpy()[self.observed]
        has_two = len(self.classes) == 2  # the first then says nothing new
        return [
            Forecast(
                f"probability of {self.title} = {label}",
                probabilities[:, k],
                True,
                k,
                "" if has_two else label,
            )
            for k, label in enumerate(self.classes)
            if k or not has_two
        ]

    def observation(self, key: float) -> tuple[np.ndarray, np.ndarray]:
        return (self.targets[0] == key).double().numpy(), self.row_weights().numpy()


@Outcome.register
class Categorical(Classes):
    """A class for each row. M is the vector of class probabilities.

    eta is one logit for two classes, and one logit a class for more.

    Args:
        y: A label for each row: text, numbers or truth values. Rows where it is missing are left out.
        positive: Of two classes, the one whose odds are modelled. By default it is the last in sorted order.
        strata: For cases and controls, the matched set of each row, in one column or several. The likelihood is
            then the exact conditional one, and M is the log odds within a set. A set needs a case and a control.

    Raises:
        InputError: If there is only one class, or more than 20; or more than two with `positive` or `strata`.

    References:
        Breslow NE, Day NE (1980). Statistical Methods in Cancer Research, volume 1. IARC.

    Examples:
        >>> outcome = Categorical(["relapse", "cure", "cure", "death"])
        >>> outcome.kind, outcome.classes
        ('multiclass', ['cure', 'death', 'relapse'])
        >>> Categorical(["case", "control"] * 2, positive="case", strata=[1, 1, 2, 2]).summary()
        'binary in 2 matched sets (control: 2, case: 2)'
    """

    kinds = ("categorical", "binary", "multiclass")
    prediction = "class probabilities"
    measure, link = "odds ratio", "logit"
    takes_weights = True

    @cpu_by_default()
    def __init__(
        self,
        y: ArrayLike | Tensor,
        positive: Hashable | None = None,
        strata: ArrayLike | Tensor | None = None,
    ) -> None:
        if strata is not None:
            raise InputError(f"{type(self).__name__} cannot take strata. Categorical itself can.")
        column, self.name = as_series(y, "y")
        codes, labels, self.remarks = read_classes(column, self.name, positive)
        self._keep_classes(y, codes, labels)
        self.kind = "binary" if len(labels) == 2 else "multiclass"
        self.n_outputs = 1 if len(labels) == 2 else len(labels)

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        """Matched sets have another likelihood, and so a class of their own."""
        strata = arguments[2] if len(arguments) > 2 else options.get("strata")
        if cls is Categorical and strata is not None:
            return MatchedSets(*arguments, **options)
        return super().__new__(cls)

    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]  # whose signature is the one to show

    @property
    def family(self) -> str:  # type: ignore[override]
        return "logistic" if self.n_outputs == 1 else "multinomial logistic"

    @property
    def reference_outputs(self) -> int:  # type: ignore[override]
        return int(self.n_outputs > 1)

    def null_eta(self) -> Tensor:
        weights = self.row_weights()
        counts = group_sums(weights / weights.mean(), self.targets[0], len(self.classes))
        counts = torch.where(counts > 0, counts, 0.5)  # a subset may lack a class
        return self.eta_from(counts / counts.sum())

    def batch_loss(self, eta: Tensor, *targets: Tensor) -> Tensor:
        return cross_entropy(eta, targets[0])

    def loss(self, eta: Tensor) -> Tensor:
        total = len(self) if self.weights is None else self.weights.sum()
        return cross_entropy(eta.double(), self.targets[0], self.weights) * total

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        probability = ClassProbabilities()(eta.double())
        gradient = probability - nn.functional.one_hot(self.targets[0], len(self.classes))
        curvature = (probability * (1 - probability)).clamp(min=1e-8)
        return self._weighted(gradient[:, -self.n_outputs :]), self._weighted(curvature[:, -self.n_outputs :])

    def hessian(self, eta: Tensor, basis: Tensor, pattern: Tensor, *, exact: bool = True) -> Tensor:
        if self.n_outputs == 1:
            return super().hessian(eta, basis, pattern)
        probability, basis = eta.softmax(1), basis * self.row_weights().sqrt()[:, None]
        hessian = -gram(basis * (probability @ pattern.T))
        for share, used in zip(probability.T, pattern.T, strict=True):
            own = used.nonzero()[:, 0]
            hessian[own[:, None], own] += gram(basis[:, own] * share.sqrt()[:, None])
        return hessian

    def head(self, eta: Tensor, times: Times = None) -> nn.Module:
        return ClassProbabilities()

    def metrics(self, eta: Tensor) -> dict[str, float]:
        probability, y = ClassProbabilities()(eta.double()), self.targets[0]
        against_rest = [auc(probability[:, k], y == k, self.weights) for k in range(len(self.classes))]
        return {
            "auc": float(torch.tensor(against_rest, device="cpu").nanmean()),
            "accuracy": float(self._average((probability.argmax(1) == y).double())),
        }

    def eta_from(self, prediction: Tensor) -> Tensor:
        logs = prediction.clamp(min=1e-12).log()
        return logs[..., 1:] - logs[..., :1] if self.n_outputs == 1 else logs

    def comparisons(self) -> dict[str, np.ndarray]:
        if self.n_outputs == 1:
            return super().comparisons()
        labels = [f"class {label} against {self.classes[0]}" for label in self.classes[1:]]
        return dict(zip(labels, np.eye(self.n_outputs)[1:], strict=True))

    def notes(self) -> list[str]:
        compared = self.classes[1] if self.n_outputs == 1 else "each class"
        return [f"The odds are those of {compared} against {self.classes[0]}."]

    def fitted_link(self, eta: Tensor) -> Link:
        return Link(link=self.link, labels=list(self.classes))

    def as_fitted(self, link: Link) -> Self:
        other = super().as_fitted(link)
        other.n_outputs = 1 if len(link.labels) == 2 else len(link.labels)  # new rows may lack a class
        return other

    @staticmethod
    def predict(link: Link, eta: np.ndarray, rows: NewRows) -> pd.DataFrame:
        probabilities = ClassProbabilities()(torch.from_numpy(eta)).numpy()
        return pd.DataFrame(probabilities, rows.index, [f"P({label})" for label in link.labels])

    @classmethod
    def can_predict(cls, link: Link, outputs: int) -> bool:
        classes = len(link.labels)
        return link.link == cls.link and classes >= 2 and outputs == (classes if classes > 2 else 1)
