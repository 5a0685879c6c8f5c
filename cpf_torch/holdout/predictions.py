"""A trained model's predictions for a table in which some columns have been drawn anew."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from cpf_torch._utils.devices import callers_default
from cpf_torch._utils.modes import evaluating
from cpf_torch.cells import label_key, listed
from cpf_torch.errors import InputError
from cpf_torch.knockoffs.resampling import Donors
from cpf_torch.models.estimators import predicts_time
from cpf_torch.models.tables import as_tensor
from cpf_torch.outcomes import Outcome

CELLS_AT_ONCE = 2**21  # in the table that one call of the model is given


class Predictions:
    """Calls the model on the kind of table that the user gave, and puts its answer in the shape of eta."""

    def __init__(self, model: Any, X: pd.DataFrame | np.ndarray | Tensor, outcome: Outcome) -> None:
        self.X, self.outcome, self.predict = X, outcome, _as_function(model, outcome)

    def __call__(self, draws: Sequence[Donors]) -> Tensor:
        """(draws, N, outputs) in float64."""
        count = max(1, CELLS_AT_ONCE // (self.X.shape[0] * self.X.shape[1]))
        parts = [self._of_table(self._changed(draws[at : at + count])) for at in range(0, len(draws), count)]
        return torch.cat(parts).unflatten(0, (len(draws), -1))

    def _changed(self, draws: Sequence[Donors]) -> Any:
        """A copy of X for each draw, end to end."""
        X, rows = self.X, np.tile(np.arange(len(self.X)), len(draws))
        table: Any = X.iloc[rows].reset_index(drop=True) if isinstance(X, pd.DataFrame) else X[rows]
        for column in draws[0]:
            donors = np.concatenate([draw[column] for draw in draws])
            if isinstance(X, pd.DataFrame):
                table.isetitem(column, X.iloc[donors, column].reset_index(drop=True))
            else:
                table[:, column] = X[donors, column]
        return table

    def _of_table(self, table: Any) -> Tensor:
        with torch.no_grad(), callers_default():
            answer = self.predict(table)
        try:
            values = (
                answer.cpu()
                if isinstance(answer, Tensor)
                else torch.from_numpy(np.array(answer, dtype=float))
            )
        except (TypeError, ValueError):
            raise InputError(
                "predict must return numbers: for classes, their probabilities or logits."
            ) from None
        if values.shape[:1] != (len(table),) or not values.numel():
            raise InputError(
                f"predict must return one prediction a row, but gave shape {tuple(values.shape)} for {len(table)} rows."
            )
        if not values.isfinite().all():
            raise InputError("predict returned NaN or infinite values.")
        return _like_eta(values.detach().double().reshape(len(table), -1), self.outcome)


def _like_eta(values: Tensor, outcome: Outcome) -> Tensor:
    width, classes = values.shape[1], len(outcome.classes)
    if width == outcome.n_outputs:
        return values if width == 1 else values - values.mean(1, keepdim=True)  # logits may all shift alike
    if outcome.is_time_to_event:  # a risk at each of several times
        return values.mean(1, keepdim=True)
    if (
        width == classes
    ):  # of two classes or of ordered grades: how far the prediction leans to the later ones
        return values @ torch.linspace(-1, 1, width, dtype=values.dtype)[:, None]
    advice = " If y is a number, give Continuous(y)." if width == 1 else ""
    raise InputError(
        f"predict gives {width} values a row, but the outcome ({outcome.summary()}) needs {outcome.n_outputs}.{advice}"
    )


def _as_function(model: Any, outcome: Outcome) -> Callable[[Any], Any]:
    if isinstance(model, nn.Module):
        return partial(_by_module, model, outcome)
    if hasattr(model, "classes_") and outcome.classes:
        return partial(_by_classifier, model, _class_order(model.classes_, outcome))
    if hasattr(model, "predict"):
        is_reversed = outcome.is_time_to_event and predicts_time(model)
        return (lambda table: -model.predict(table)) if is_reversed else model.predict
    if not callable(model):
        raise InputError(f"predict must be a torch module, a fitted estimator or a function, not {model!r}.")
    return model


def _by_module(module: Any, outcome: Outcome, table: Any) -> Tensor:
    like = next(module.parameters(), torch.zeros(0))
    with evaluating(module):
        x = as_tensor(table).to(like)
        return (
            module.eta(x, outcome)
            if hasattr(module, "prediction_head") and hasattr(module, "eta")
            else module(x)
        )


def _by_classifier(classifier: Any, order: list[int], table: Any) -> np.ndarray:
    if hasattr(classifier, "predict_proba"):
        scores = classifier.predict_proba(table)
    elif (scores := classifier.decision_function(table)).ndim == 1:
        scores = np.stack([-scores, scores], 1)
    return np.asarray(scores)[:, order]


def _class_order(known: Sequence[Any], outcome: Outcome) -> list[int]:
    """The classifier's column for each of the outcome's classes."""
    column = {label_key(str(label)): place for place, label in enumerate(known)}
    if unknown := [label for label in outcome.classes if label_key(label) not in column]:
        raise InputError(
            f"y has {listed(unknown)}, but the classifier knows only {listed([*map(str, known)])}."
        )
    return [column[label_key(label)] for label in outcome.classes]
