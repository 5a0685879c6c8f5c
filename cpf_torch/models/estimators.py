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

from cpf_torch._utils.foreign import predicts_risk
from cpf_torch._utils.threads import callers_threads
from cpf_torch.errors import InputError, TrainingError
from cpf_torch.models.learners import Fit, Learner, Task, refusal
from cpf_torch.outcomes import Outcome

DEFAULT_FOLDS = 5  # scikit-learn's own


class EstimatorLearner(Learner):
    """Fits a clone of `estimator`. M is its prediction, its class probabilities, its risk score or its log time."""

    # Trees are flat over a small step. Steps of one standard deviation around the default percentiles
    # overlap, so every split in the middle 97% of a normal column is crossed.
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
            with callers_threads():
                fit = self._fit(task.Z.cpu().numpy(), task.outcome.to("cpu"), task.seed)
            yield place, fit

    def _fit(self, Z: np.ndarray, outcome: Outcome, seed: int) -> Fit:
        self.check_design(outcome)
        estimator = clone(self.estimator)
        unseeded = [k for k, v in estimator.get_params().items() if k.endswith("random_state") and v is None]
        estimator.set_params(**dict.fromkeys(unseeded, seed % 2**32))
        if is_classifier(estimator) != bool(outcome.classes):
            needed = "classifier" if outcome.classes else "regressor"
            raise InputError(f"model is a {self.name}, but a {outcome.kind} outcome needs a {needed}.")
        if outcome.clusters is not None:
            _fold_by_cluster(estimator, outcome, seed)
        target, prediction = (
            (outcome.censored_target(), "risk score") if self.is_survival else outcome.estimator_target()
        )
        if outcome.weights is None:
            estimator.fit(Z, target)
        else:
            # A mean of one leaves the estimator's penalties as they are without weights.
            weights = (outcome.weights / outcome.weights.mean()).numpy()
            with config_context(enable_metadata_routing=False):
                estimator.fit(Z, target, **{str(_weight_argument(estimator)): weights})
        gives_time = predicts_time(estimator)
        # Most such models are fitted to log times, and on that scale no few rows dominate the slopes.
        takes_log = gives_time and bool((estimator.predict(Z) > 0).all())

        if gives_time:
            prediction = "predicted log time" if takes_log else "predicted time"

        def predict(rows: Tensor) -> Tensor:
            x = rows.cpu().numpy()
            M = _probabilities(estimator, x, outcome) if is_classifier(estimator) else estimator.predict(x)
            values = torch.tensor(np.array(M), dtype=torch.float64, device=rows.device).view(len(x), -1)
            return values.clamp(min=torch.finfo(values.dtype).tiny).log() if takes_log else values

        def eta(rows: Tensor) -> Tensor:
            values = -predict(rows) if gives_time else predict(rows)
            return values if prediction else outcome.eta_from(values)

        return Fit(predict, eta, prediction=prediction, make_model=lambda: estimator)


def predicts_time(estimator: Any) -> bool:
    """Whether a fitted estimator is one of scikit-survival's that predict a time, and not a risk."""
    layers = [layer for _, layer in _layers(estimator)]
    return any(map(_is_from_scikit_survival, layers)) and not predicts_risk(layers[-1])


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
            wrapped = map(vars(estimator).get, ("best_estimator_", "estimator_", "estimator", "regressor"))
            estimator = next((each for each in wrapped if each is not None), None)
    return layers


def _is_from_scikit_survival(estimator: Any) -> bool:
    return any(base.__module__.startswith("sksurv.") for base in type(estimator).__mro__)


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


def _probabilities(estimator: Any, x: np.ndarray, outcome: Outcome) -> np.ndarray:
    if hasattr(estimator, "predict_proba"):
        seen = estimator.predict_proba(x)
    elif (margin := estimator.decision_function(x)).ndim == 1:
        seen = expit(np.stack([-margin, margin], 1))
    else:
        seen = softmax(margin, axis=1)
    every = np.zeros((len(x), len(outcome.classes)))  # the training rows may lack a rare class
    every[:, estimator.classes_] = seen
    return every
