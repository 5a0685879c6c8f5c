"""Which curves, products and changes with time the final model holds."""

import copy
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from cpf_torch.final_model.quadratic import Quadratic
from cpf_torch.final_model.terms import (
    Curve,
    ProductProposals,
    Term,
    curve_term,
    in_outputs,
    own_functions,
    time_terms,
)
from cpf_torch.final_model.variables import BasisTable, can_bend, line_width
from cpf_torch.regression.fit import RegressionFit
from cpf_torch.regression.likelihood import Likelihood

MAX_ROUNDS = 5
WORTH_A_CURVE = (
    0.01  # an adjuster's p-value. The selection sees curves, so one with no slope has hardly any effect
)
BATCH_CELLS = 2**22  # 32 MB of columns on trial at a time
LEAST_BATCH, MOST_BATCH = 32, 256  # columns; the work grows with the square of a batch
EVENTS_FOR_WINDOWS = {4: 200, 2: 40}  # the events that so many windows of time need


def _batches(terms: Sequence[Term | Curve], rows: int) -> Iterator[list[Term | Curve]]:
    most, columns = min(max(LEAST_BATCH, BATCH_CELLS // rows), MOST_BATCH), 0
    batch: list[Term | Curve] = []
    for term in terms:
        batch.append(term)
        columns += len(term.parameters)
        if columns >= most:
            yield batch
            batch, columns = [], 0
    if batch:
        yield batch


class Search:
    """`fit` is the final fit, and `may_bend` says which of its lines are in doubt, once `run` has ended.

    `searched` counts the features that the selection chose from. `slopes` are the variables that should keep their
    lines if they can.
    """

    def __init__(
        self,
        table: BasisTable,
        likelihood: Likelihood,
        is_feature: Sequence[bool],
        searched: int,
        slopes: Collection[int] = (),
    ) -> None:
        outputs = likelihood.free_outputs
        parameters = list(in_outputs([()], outputs)) if likelihood.outcome.has_intercept else []
        for j, variable in enumerate(table.variables):
            parameters += own_functions(j, 0, line_width(variable), outputs)
        self.table, self.is_feature, self.searched = table, is_feature, searched
        self.fit = RegressionFit(likelihood, parameters, table.matrix(parameters), np.zeros(len(parameters)))
        self.curves = [
            curve_term(table, j, outputs, j in slopes)
            for j, each in enumerate(table.variables)
            if can_bend(each)
        ]
        self.may_bend: dict[int, bool] = {}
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

    def adjusted(self, table: BasisTable, straight: int) -> "Search":
        """The search carried on in a `table` that has further columns, the last `straight` of them as lines."""
        other, outputs = copy.copy(self), self.fit.likelihood.free_outputs
        added = range(len(self.table.variables), len(table.variables))
        lines = {j: own_functions(j, 0, line_width(table.variables[j]), outputs) for j in added}
        parameters = self.fit.parameters + [each for line in lines.values() for each in line]
        penalties = np.pad(self.fit.penalties, (0, len(parameters) - len(self.fit.parameters)))
        start = self.fit.start_for(parameters)
        other.table, other.may_bend = table, {}
        other.fit = RegressionFit(self.fit.likelihood, parameters, table.matrix(parameters), start, penalties)
        numbers = [j for j in added[: len(added) - straight] if can_bend(table.variables[j])]
        sloped = [j for j in numbers if other.fit.p_value(lines[j]) < WORTH_A_CURVE]
        other.curves = self.curves + [curve_term(table, j, outputs, False) for j in sloped]
        other._choose_curves_and_products(None)
        return other

    def _try(self, fit: RegressionFit, terms: Sequence[Term | Curve]) -> RegressionFit:
        for batch in _batches(terms, len(self.table)):
            quadratic = Quadratic(fit, self.table, batch)
            self.may_bend |= quadratic.settle(batch)
            fit = quadratic.refit()
        return fit

    def _choose_curves_and_products(self, products: ProductProposals | None) -> None:
        for _ in range(MAX_ROUNDS):
            before = self.fit
            proposed = products.propose(before) if products else []
            on_trial = {term.parameters: term for term in [*proposed, *self.products]}
            self.fit = self._try(before, [*self.curves, *on_trial.values()])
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
