"""Which curves, products and changes with time the final model holds."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from cpf_torch.final_model.quadratic import FormError, Quadratic
from cpf_torch.final_model.terms import (
    ProductProposals,
    Term,
    curve_terms,
    in_outputs,
    own_functions,
    time_terms,
)
from cpf_torch.final_model.variables import BasisTable, line_width
from cpf_torch.regression.fit import RegressionFit
from cpf_torch.regression.likelihood import Likelihood

MAX_ROUNDS = 5
BATCH_CELLS = 2**22  # 32 MB of columns on trial at a time
LEAST_BATCH, MOST_BATCH = 32, 256  # columns; the work grows with the square of a batch
EVENTS_FOR_WINDOWS = {4: 200, 2: 40}  # the events that so many windows of time need


def _batches(terms: Sequence[Term], rows: int) -> Iterator[list[Term]]:
    most, batch, columns = min(max(LEAST_BATCH, BATCH_CELLS // rows), MOST_BATCH), [], 0
    for term in terms:
        batch.append(term)
        columns += len(term.parameters)
        if columns >= most:
            yield batch
            batch, columns = [], 0
    if batch:
        yield batch


class Search:
    """`fit` is the final fit, and `errors` holds the error of form by variable, once `run` has ended.

    `searched` counts the features that the selection chose from.
    """

    def __init__(
        self, table: BasisTable, likelihood: Likelihood, is_feature: Sequence[bool], searched: int
    ) -> None:
        outputs = likelihood.free_outputs
        parameters = list(in_outputs([()], outputs)) if likelihood.outcome.has_intercept else []
        for j, variable in enumerate(table.variables):
            parameters += own_functions(j, 0, line_width(variable), outputs)
        self.table, self.is_feature, self.searched = table, is_feature, searched
        self.fit = RegressionFit(likelihood, parameters, table.matrix(parameters), np.zeros(len(parameters)))
        self.errors: dict[int, FormError] = {}
        self.products: list[Term] = []

    def run(self, time_varying: Collection[int] = ()) -> None:
        """The variables `time_varying` get an effect in each window of time, whatever the evidence."""
        if not self.table.variables:
            return
        outputs = self.fit.likelihood.free_outputs
        products = ProductProposals(self.table, self.is_feature, self.searched, outputs)
        self._choose_curves_and_products(products)
        # In a proportional fit, effects that change with time pass for curves and products.
        if self._choose_windows(time_varying):
            self._choose_curves_and_products(products)

    def _try(self, fit: RegressionFit, terms: Sequence[Term]) -> RegressionFit:
        for batch in _batches(terms, len(self.table)):
            quadratic = Quadratic(fit, self.table, batch)
            self.errors |= quadratic.settle(batch)
            fit = quadratic.refit()
        return fit

    def _choose_curves_and_products(self, products: ProductProposals) -> None:
        curves = curve_terms(self.table, self.fit.likelihood.free_outputs)
        for _ in range(MAX_ROUNDS):
            before = self.fit
            on_trial = {term.parameters: term for term in [*products.propose(before), *self.products]}
            self.fit = self._try(before, [*curves, *on_trial.values()])
            self.products = [term for term in on_trial.values() if term.parameters[0] in self.fit.place]
            if self.fit is before:
                break

    def _choose_windows(self, time_varying: Collection[int]) -> bool:
        """Returns whether any feature has an effect that changes with time."""
        fit, likelihood = self.fit, self.fit.likelihood
        count = next((count for count, least in EVENTS_FOR_WINDOWS.items() if likelihood.events >= least), 0)
        features = np.flatnonzero(self.is_feature).tolist()
        if not count or not features or not (cuts := likelihood.outcome.window_cuts(count)):
            return False
        terms = time_terms(fit, self.table, len(cuts) + 1, features, time_varying)
        timed = self._try(fit.in_windows(cuts), terms)
        if timed.parameters != fit.parameters:
            self.fit = timed
        return self.fit is timed
