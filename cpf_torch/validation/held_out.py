"""Rows that a model was not fitted to, beside its predictions for them."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from cpf_torch.final_model.new_table import NewTable
from cpf_torch.outcomes import Outcome
from cpf_torch.outcomes.forecasts import Forecast
from cpf_torch.results.estimates import PredictionRule


@dataclass(frozen=True, eq=False)
class HeldOut:
    outcome: Outcome  # with the model's scale, classes, strata and windows of time
    eta: np.ndarray
    forecasts: list[Forecast]

    def subset(self, rows: np.ndarray) -> "HeldOut":
        forecasts = [replace(each, predicted=each.predicted[rows]) for each in self.forecasts]
        return HeldOut(self.outcome.subset(torch.from_numpy(rows)), self.eta[rows], forecasts)


def held_out(predictor: PredictionRule, outcome: Outcome, table: NewTable, eta: np.ndarray) -> HeldOut:
    """`table` and `eta` have a row for each of the outcome's input, whether or not it was observed."""
    outcome, observed = outcome.as_fitted(predictor), outcome.observed
    if len(predictor.baselines) > 1:
        labels, design = [each.stratum for each in predictor.baselines], outcome.design
        if design.strata is not None and table.given_strata is None:
            table.given_strata = np.full(len(eta), labels[0], dtype=object)
            table.given_strata[observed] = np.array(design.stratum_labels, dtype=object)[
                design.strata.numpy()
            ]
        strata = torch.from_numpy(table.strata(labels, predictor.strata_column)[observed])
        outcome = outcome.under(replace(design, strata=strata, stratum_labels=labels))
    return HeldOut(outcome, eta[observed], outcome.forecasts(predictor, eta, table))
