"""scikit-learn estimators as learners."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import expit, softmax
from sklearn.base import clone, is_classifier
from torch import Tensor

from cpf_torch.errors import InputError, TrainingError
from cpf_torch.models.learners import Fit, Learner, Task
from cpf_torch.outcomes import Categorical, Continuous, Outcome, Survival


class EstimatorLearner(Learner):
    """Fits a clone of `estimator`. M is its prediction, its class probabilities or its risk score."""

    # Trees are flat over a small step. Steps of one standard deviation around the five percentiles
    # overlap, so every split in the middle 86% of a normal column is crossed.
    delta = 1.0
    by_frequency = True

    def __init__(self, estimator: Any) -> None:
        self.estimator, self.name = estimator, type(estimator).__name__
        self.description = f"a scikit-learn {self.name}"

    def fit_each(self, tasks: Sequence[Task], progress: bool) -> Iterator[tuple[int, Fit | TrainingError]]:
        for place, task in enumerate(tasks):
            yield place, self._fit(task.Z.cpu().numpy(), task.outcome.to("cpu"), task.seed)

    def _fit(self, Z: np.ndarray, outcome: Outcome, seed: int) -> Fit:
        estimator = clone(self.estimator)
        unseeded = [k for k, v in estimator.get_params().items() if k.endswith("random_state") and v is None]
        estimator.set_params(**dict.fromkeys(unseeded, seed % 2**32))
        if is_classifier(estimator) != isinstance(outcome, Categorical):
            needed = "classifier" if isinstance(outcome, Categorical) else "regressor"
            raise InputError(f"model is a {self.name}, but a {outcome.kind} outcome needs a {needed}.")
        target, prediction = _target(estimator, outcome)
        estimator.fit(Z, target)

        def predict(rows: Tensor) -> Tensor:
            x = rows.cpu().numpy()
            M = _probabilities(estimator, x, outcome) if is_classifier(estimator) else estimator.predict(x)
            return torch.tensor(np.array(M), dtype=torch.float64, device=rows.device).view(len(x), -1)

        return Fit(
            predict,
            lambda rows: outcome.eta_from(predict(rows)),
            prediction=prediction,
            make_model=lambda: estimator,
        )


def _target(estimator: Any, outcome: Outcome) -> tuple[np.ndarray, str | None]:
    """What the estimator is fitted to, and what it then predicts if that is not the outcome's own M."""
    if isinstance(outcome, Continuous | Categorical):
        return outcome.targets[0].numpy().copy(), None
    last = estimator.steps[-1][1] if hasattr(estimator, "steps") else getattr(estimator, "estimator", None)
    if any(type(part).__module__.startswith("sksurv.") for part in (estimator, last)):
        if not isinstance(outcome, Survival):
            raise InputError("scikit-survival's estimators do not model competing risks. Give a regressor.")
        y = np.empty(len(outcome), dtype=[("event", bool), ("time", float)])
        y["event"], y["time"] = outcome.of_interest.numpy(), outcome.time.numpy()
        return y, "risk score"
    # Observed less expected events: to first order, their mean is the log hazard ratio.
    gradient = outcome.derivatives(outcome.null_eta().expand(len(outcome), 1))[0]
    return -gradient[:, 0].numpy(), "martingale residual"


def _probabilities(estimator: Any, x: np.ndarray, outcome: Any) -> np.ndarray:
    if hasattr(estimator, "predict_proba"):
        seen = estimator.predict_proba(x)
    elif (margin := estimator.decision_function(x)).ndim == 1:
        seen = expit(np.stack([-margin, margin], 1))
    else:
        seen = softmax(margin, axis=1)
    every = np.zeros((len(x), len(outcome.classes)))  # the training rows may lack a rare class
    every[:, estimator.classes_] = seen
    return every
