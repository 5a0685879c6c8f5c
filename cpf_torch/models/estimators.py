"""scikit-learn estimators as learners."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import expit, softmax
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.utils.validation import has_fit_parameter
from torch import Tensor

from cpf_torch.errors import InputError, TrainingError
from cpf_torch.models.learners import Fit, Learner, Task, refusal
from cpf_torch.outcomes import Categorical, Continuous, Outcome, Survival

DEFAULT_FOLDS = 5  # scikit-learn's own


class EstimatorLearner(Learner):
    """Fits a clone of `estimator`. M is its prediction, its class probabilities, its risk score or its log time."""

    # Trees are flat over a small step. Steps of one standard deviation around the five percentiles
    # overlap, so every split in the middle 86% of a normal column is crossed.
    delta = 1.0
    by_frequency = True

    def __init__(self, estimator: Any) -> None:
        self.estimator, self.name = estimator, type(estimator).__name__
        self.description = f"a scikit-learn {self.name}"
        self.is_survival = any(_is_from_scikit_survival(layer) for _, layer in _layers(estimator))

    def check_design(self, outcome: Outcome) -> None:
        innermost = type(_layers(self.estimator)[-1][1]).__name__
        for part in outcome.design_parts:
            if part == "weights" and _weight_argument(self.estimator) is None:
                raise refusal(f"{innermost}, whose fit has no sample_weight,", part)
            # A regressor's martingale residuals allow for both, but scikit-survival's estimators do not.
            if part in ("entry", "strata") and self.is_survival:
                raise refusal(innermost, part)

    def fit_each(self, tasks: Sequence[Task], progress: bool) -> Iterator[tuple[int, Fit | TrainingError]]:
        for place, task in enumerate(tasks):
            yield place, self._fit(task.Z.cpu().numpy(), task.outcome.to("cpu"), task.seed)

    def _fit(self, Z: np.ndarray, outcome: Outcome, seed: int) -> Fit:
        self.check_design(outcome)
        estimator = clone(self.estimator)
        unseeded = [k for k, v in estimator.get_params().items() if k.endswith("random_state") and v is None]
        estimator.set_params(**dict.fromkeys(unseeded, seed % 2**32))
        if is_classifier(estimator) != isinstance(outcome, Categorical):
            needed = "classifier" if isinstance(outcome, Categorical) else "regressor"
            raise InputError(f"model is a {self.name}, but a {outcome.kind} outcome needs a {needed}.")
        if outcome.clusters is not None:
            _fold_by_cluster(estimator, outcome, seed)
        target, prediction = self._target(outcome)
        if outcome.weights is None:
            estimator.fit(Z, target)
        else:
            # A mean of one leaves the estimator's penalties as they are without weights.
            weights = (outcome.weights / outcome.weights.mean()).numpy()
            with config_context(enable_metadata_routing=False):
                estimator.fit(Z, target, **{str(_weight_argument(estimator)): weights})
        predicts_time = self.is_survival and _predicts_time(estimator)
        # Most such models are fitted to log times, and on that scale no few rows dominate the slopes.
        takes_log = predicts_time and bool((estimator.predict(Z) > 0).all())

        def predict(rows: Tensor) -> Tensor:
            x = rows.cpu().numpy()
            M = _probabilities(estimator, x, outcome) if is_classifier(estimator) else estimator.predict(x)
            values = torch.tensor(np.array(M), dtype=torch.float64, device=rows.device).view(len(x), -1)
            return values.clamp(min=torch.finfo(values.dtype).tiny).log() if takes_log else values

        def eta(rows: Tensor) -> Tensor:
            return -predict(rows) if predicts_time else outcome.eta_from(predict(rows))

        if predicts_time:
            prediction = "predicted log time" if takes_log else "predicted time"
        return Fit(predict, eta, prediction=prediction, make_model=lambda: estimator)

    def _target(self, outcome: Outcome) -> tuple[np.ndarray, str | None]:
        """What the estimator is fitted to, and what it then predicts if that is not the outcome's own M."""
        if self.is_survival:
            if not isinstance(outcome, Survival):
                kind = outcome.kind.replace("_", " ") + " outcomes" * (len(outcome.targets) == 1)
                raise InputError(f"scikit-survival's estimators do not model {kind}. Give a regressor.")
            y = np.empty(len(outcome), dtype=[("event", bool), ("time", float)])
            y["event"], y["time"] = outcome.of_interest.numpy(), outcome.time.numpy()
            return y, "risk score"
        if isinstance(outcome, Continuous | Categorical):
            return outcome.targets[0].numpy().copy(), None
        # Observed less expected events: to first order, their mean is the log hazard ratio.
        gradient = outcome.derivatives(outcome.null_eta().expand(len(outcome), 1))[0][:, 0]
        weights = outcome.row_weights()  # the gradient includes them, and the estimator applies them itself
        return torch.where(weights > 0, -gradient / weights, 0).numpy(), "martingale residual"


def _layers(estimator: Any) -> list[tuple[str, Any]]:
    """The estimator, and what it wraps in turn: a pipeline's last step, or a search's or an ensemble's estimator.

    Each comes with the prefix by which the outermost `fit` hands it an argument.
    """
    layers, prefix = [], ""
    while hasattr(estimator, "fit"):
        layers.append((prefix, estimator))
        if hasattr(estimator, "steps"):
            step, estimator = estimator.steps[-1]
            prefix += f"{step}__"
        else:
            wrapped = (
                vars(estimator).get(name)
                for name in ("best_estimator_", "estimator_", "estimator", "regressor")
            )
            estimator = next((each for each in wrapped if each is not None), None)
    return layers


def _is_from_scikit_survival(estimator: Any) -> bool:
    return any(base.__module__.startswith("sksurv.") for base in type(estimator).__mro__)


def _predicts_time(fitted: Any) -> bool:
    """Whether a larger prediction means a later event, as scikit-survival's own `score` decides it."""
    return not getattr(_layers(fitted)[-1][1], "_predict_risk_score", True)


def _weight_argument(estimator: Any) -> str | None:
    """The name under which `fit` takes a weight for each row, if it does."""
    for prefix, layer in _layers(estimator):
        if has_fit_parameter(layer, "sample_weight"):
            return f"{prefix}sample_weight"
    return None


def _fold_by_cluster(estimator: Any, outcome: Outcome, seed: int) -> None:
    """Give the outermost cross-validation in `estimator` folds that keep each cluster whole."""
    for _, layer in _layers(estimator):
        cv = layer.get_params(deep=False).get("cv", "prefit")
        if isinstance(cv, str):
            continue
        count = min(cv if isinstance(cv, int) else getattr(cv, "n_splits", DEFAULT_FOLDS), outcome.n_clusters)
        fold = outcome.folds(count, torch.Generator().manual_seed(seed)).numpy()
        layer.set_params(cv=[(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(count)])
        return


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
