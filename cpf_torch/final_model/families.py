"""What the final model is for each kind of outcome: its likelihood, its measure and its way to a prediction."""

from abc import ABC, abstractmethod
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cpf_torch.final_model.fitting import RegressionFit
from cpf_torch.final_model.likelihoods import Likelihood, Linear, Logistic, Multinomial, PartialLikelihood
from cpf_torch.final_model.sizes import Scale, View
from cpf_torch.outcomes import Categorical, Continuous
from cpf_torch.outcomes.survival import TimeToEvent
from cpf_torch.report.text import number
from cpf_torch.results.estimates import Baseline, PredictionRule

BASELINE_TIMES = 256  # for each stratum, so that the stored model does not grow with the rows


class Family(ABC):
    name: str
    measure: str
    likelihood: Likelihood
    scale = Scale(1.0, is_ratio=True)

    def averages(self, fit: RegressionFit) -> list[View]:
        """The views in which an effect is reported over all rows and times."""
        return [View(np.ones(1))]

    def windows(self, fit: RegressionFit) -> list[View]:
        return []

    def notes(self) -> list[str]:
        return []

    @abstractmethod
    def finish(self, predictor: PredictionRule, fit: RegressionFit) -> PredictionRule:
        """`predictor`, with the way from eta to a prediction."""


class Numbers(Family):
    name = "linear"

    def __init__(self, outcome: Continuous) -> None:
        self.outcome, self.likelihood = outcome, Linear(outcome)
        self.scale = Scale(outcome.scale, is_ratio=outcome.log_shift is not None)
        self.measure = "ratio" if self.scale.is_ratio else "difference"

    def notes(self) -> list[str]:
        if (shift := self.outcome.log_shift) is None:
            return []
        plus = f" plus {shift:g}" if shift else ""
        return [f"The outcome was logged, so each size is a ratio of geometric means of the outcome{plus}."]

    def finish(self, predictor: PredictionRule, fit: RegressionFit) -> PredictionRule:
        outcome = self.outcome
        predictor = replace(predictor, link="identity", centre=outcome.mean, scale=outcome.scale)
        if outcome.log_shift is None:
            return predictor
        # Duan's smearing turns the mean of the logarithm into the logarithm of the mean.
        residuals = outcome.targets[0].numpy() - outcome.mean - outcome.scale * fit.eta[:, 0]
        smearing = float(np.log(np.average(np.exp(residuals), weights=outcome.row_weights().numpy())))
        return replace(predictor, link="log", centre=outcome.mean + smearing, shift=outcome.log_shift)


class Classes(Family):
    measure = "odds ratio"

    def __init__(self, outcome: Categorical) -> None:
        self.classes, self.is_binary = list(outcome.classes), outcome.n_outputs == 1
        self.name = "logistic" if self.is_binary else "multinomial logistic"
        self.likelihood = Logistic(outcome) if self.is_binary else Multinomial(outcome)

    def averages(self, fit: RegressionFit) -> list[View]:
        if self.is_binary:
            return super().averages(fit)
        first, *others = self.classes
        outputs = np.eye(len(self.classes))[1:]
        return [
            View(own, f"class {label} against {first}") for own, label in zip(outputs, others, strict=True)
        ]

    def notes(self) -> list[str]:
        compared = self.classes[1] if self.is_binary else "each class"
        return [f"The odds are those of {compared} against {self.classes[0]}."]

    def finish(self, predictor: PredictionRule, fit: RegressionFit) -> PredictionRule:
        return replace(predictor, link="logit", labels=self.classes)


class Events(Family):
    def __init__(self, outcome: TimeToEvent) -> None:
        self.outcome, self.likelihood = outcome, PartialLikelihood(outcome)
        self.name, self.measure, self.link = "Cox", "hazard ratio", "survival"
        if outcome.competing is not None:
            self.name, self.measure, self.link = "Fine-Gray", "subdistribution hazard ratio", "incidence"

    @staticmethod
    def _likelihood(fit: RegressionFit) -> PartialLikelihood:
        assert isinstance(fit.likelihood, PartialLikelihood)
        return fit.likelihood

    def averages(self, fit: RegressionFit) -> list[View]:
        """Windows count by their events, as they do in a proportional fit."""
        cuts, event_times = self._likelihood(fit).cuts, self.outcome.time[self.outcome.of_interest].numpy()
        return [View(np.bincount(np.searchsorted(cuts, event_times)) / len(event_times))]

    def windows(self, fit: RegressionFit) -> list[View]:
        if not (cuts := [number(cut) for cut in self._likelihood(fit).cuts]):
            return []
        middle = [f"time {start} to {end}" for start, end in pairwise(cuts)]
        spans = [f"up to time {cuts[0]}", *middle, f"after time {cuts[-1]}"]
        return [View(own, given=span) for own, span in zip(np.eye(len(spans)), spans, strict=True)]

    def _baselines(self, fit: RegressionFit) -> list[Baseline]:
        outcome = self.outcome
        time, is_event, labels = (
            outcome.time.numpy(),
            outcome.of_interest.numpy(),
            outcome.stratum_labels or [""],
        )
        stratum = np.zeros(len(time), dtype=int) if outcome.stratum is None else outcome.stratum.numpy()
        by_stratum = np.split(stratum.argsort(), np.bincount(stratum, minlength=len(labels)).cumsum()[:-1])
        event_times = [np.unique(time[rows[is_event[rows]]]) for rows in by_stratum]
        kept = [_thinned(times) for times in event_times]
        lengths = [len(times) for times in kept]
        logs = self._likelihood(fit).log_baselines(
            fit.eta, np.concatenate(kept), np.repeat(np.arange(len(labels)), lengths)
        )
        own_logs = np.split(np.where(np.isfinite(logs), logs, np.nan), np.cumsum(lengths)[:-1], axis=1)
        baselines = []
        for code, label in enumerate(labels):
            stepwise, last_time = (
                lengths[code] == len(event_times[code]),
                time[by_stratum[code]].max(initial=0),
            )
            baselines.append(
                Baseline(label, kept[code].tolist(), own_logs[code].tolist(), stepwise, float(last_time))
            )
        return baselines

    def finish(self, predictor: PredictionRule, fit: RegressionFit) -> PredictionRule:
        column = self.outcome.strata_column
        return replace(
            predictor,
            link=self.link,
            baselines=self._baselines(fit),
            strata_column=column if isinstance(column, str | int) else None,
        )


def _thinned(times: np.ndarray) -> np.ndarray:
    """At most BASELINE_TIMES, closest together at the end, where few are at risk and the steps are large."""
    if len(times) <= BASELINE_TIMES:
        return times
    shares = np.linspace(0, 1, BASELINE_TIMES)
    return times[np.unique(((1 - (1 - shares) ** 1.5) * (len(times) - 1)).round().astype(int))]


FAMILIES: dict[str, type] = {
    "continuous": Numbers,
    "binary": Classes,
    "multiclass": Classes,
    "survival": Events,
    "competing_risks": Events,
}
