"""The basis functions of each column, and the matrix of a model's terms.

A category has an indicator for each level but the first. A number has a nested sequence of functions: itself,
in its own units; its logarithm, if it is skewed or has outliers; a parabola; and then the wiggles of a natural
cubic spline, from the smoothest to the roughest (Demmler and Reinsch's basis). The last two are straight beyond the
outer knots, so outliers do not steer them. The sequence is orthonormal on the rows of the fit, so a line is its
first function and a curve its first few. Only the wiggles are penalised.

Where a value is missing, each function takes its least-squares prediction from the other columns. This keeps
a linear model's slopes consistent, where a random draw or a constant would shrink or confound them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from cpf_torch.regression.imputation import helper_regression
from cpf_torch.regression.parameters import Parameter
from cpf_torch.results.estimates import Variable
from cpf_torch.tables.names import Name

OUTER_SHARE, OUTER_ROWS = 0.01, 5  # of the rows, and the least number, that lie at or beyond an outer knot
MOST_KNOTS, ROWS_PER_KNOT = 21, 15  # inner ones. So many let a step settle well within the quartiles
KNOT_GRID = (
    64  # places between the outer knots; closer knots would give functions that rounding cannot tell apart
)
SKEWED = 2.0  # how much longer one tail is than the other, from the median to the 5th or 95th percentile
OUTLYING = 5.0  # times the width of the middle 90%, from the median; 16 standard deviations of a normal
ALIASED = 1e-9  # the share of a function's length that the earlier ones must leave
CACHED_CELLS = 2**23  # 64 MB of basis functions


def _on_scale(x: np.ndarray, log_scale: Sequence[float]) -> np.ndarray:
    """The inverse hyperbolic sine is a logarithm away from its origin, and stays finite at it."""
    return np.arcsinh((x - log_scale[0]) / log_scale[1]) if log_scale else x


def _raw_functions(variable: Variable, x: np.ndarray) -> np.ndarray:
    if variable.levels:
        return (x[:, None] == np.arange(1, len(variable.levels))).astype(float)
    if not variable.knots:
        return x[:, None]
    x = x.clip(variable.limits[0], variable.limits[1])  # a curve is not extrapolated
    t = _on_scale(x, variable.log_scale)
    low, high, *inner = variable.knots
    position, knots = (t - low) / (high - low), (np.array([low, *inner]) - low) / (high - low)
    past_knot, past_end = (position[:, None] - knots).clip(min=0), (position[:, None] - 1).clip(min=0)
    cubics = (past_knot * past_knot * past_knot - past_end * past_end * past_end) / (1 - knots)
    parabola = np.square(position) - np.square(position - position.clip(0, 1))
    return np.column_stack([x, *[t] * bool(variable.log_scale), parabola, cubics[:, 1:] - cubics[:, :1]])


def functions(variable: Variable, x: np.ndarray) -> np.ndarray:
    """(len(x), functions) at values in the column's own units, or at the codes of levels."""
    centred = _raw_functions(variable, x)[:, : len(variable.means)] - variable.means
    return centred @ np.array(variable.rotation)


def line_width(variable: Variable) -> int:
    """How many functions a variable has in the model before any curve."""
    return len(variable.levels) - 1 if variable.levels else 1


def plain_width(variable: Variable) -> int:
    """How many of a number's functions come before its wiggles."""
    return min(2 + bool(variable.log_scale), len(variable.means))


def can_bend(variable: Variable) -> bool:
    return not variable.levels and len(variable.means) > 1


def _log_scale(x: np.ndarray) -> list[float]:
    """For a skewed column, an origin at the end of its short tail, and a unit below nearly all its values.

    For one with far outliers, a scale that is straight over the bulk and draws them in.
    """
    low, median, high = np.quantile(x, [0.05, 0.5, 0.95])
    if high - median > SKEWED * (median - low):
        origin = 0.0 if 0 <= x.min() < median / 2 else x.min()
    elif median - low > SKEWED * (high - median):
        origin = x.max()
    elif 0 < OUTLYING * (high - low) < np.abs(x - median).max():
        return [float(median), float(high - low)]
    else:
        return []
    distances = np.abs(x[x != origin] - origin)
    return [float(origin), float(np.quantile(distances, 0.02) / 2)]


def _knots(t: np.ndarray) -> list[float]:
    """The outer two, and then inner ones at quantiles, so that there are none where there are no rows."""
    ordered, beyond = np.sort(t), min(max(OUTER_ROWS, round(OUTER_SHARE * len(t))), len(t) // 4 + 1)
    low, high = float(ordered[beyond - 1]), float(ordered[-beyond])
    if low == high:
        return []
    inside = (t[(low < t) & (t < high)] - low) / (high - low)
    count = min(MOST_KNOTS, len(inside) // ROWS_PER_KNOT)
    even = np.arange(1, count + 1) / (count + 1)
    # Even quantiles alone would leave the tails, which are long and thin, with one stiff piece each.
    quantiles = np.quantile(inside, (even + np.square(np.sin(even * np.pi / 2))) / 2) if count else even
    places = np.unique((quantiles * KNOT_GRID).round().clip(1, KNOT_GRID - 1)) / KNOT_GRID
    return [low, high, *(low + places * (high - low)).tolist()]


def _wiggles(knots: Sequence[float], rotation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The roughness of each wiggle, in increasing order, and the wiggles as mixtures of the spline's functions.

    `rotation` gives those from the cubics. Roughness is the variance of the second derivative, so a parabola has none.
    """
    low, high, *inner = knots
    starts = (np.array([low, *inner[: len(rotation)]]) - low) / (high - low)
    bends = (np.linspace(0, 1, 4 * KNOT_GRID)[:, None] - starts).clip(min=0) / (1 - starts)
    bends = (bends[:, 1:] - bends[:, :1]) @ rotation
    _, singular, mixtures = np.linalg.svd(bends - bends.mean(0), full_matrices=False)
    return np.square(singular[::-1] / singular[-1]), mixtures[::-1].T


def _number(name: Name, x: np.ndarray) -> tuple[Variable, np.ndarray]:
    """The variable, and the roughness of each of its functions."""
    distinct = np.unique(x)
    variable = Variable(name, [], [], [], [float(distinct[0]), float(distinct[-1])])
    if len(distinct) == 2:
        variable = replace(variable, two_values=distinct.tolist())
    elif knots := _knots(_on_scale(x, log_scale := _log_scale(x))):
        variable = replace(variable, log_scale=log_scale, knots=knots)
    raw = _raw_functions(variable, x)[:, : len(distinct) - 1]
    means = raw.mean(0)
    triangle = np.linalg.qr(raw - means, mode="r") / np.sqrt(len(x))
    triangle *= np.where(triangle.diagonal() < 0, -1, 1)[:, None]
    is_new = triangle.diagonal() > ALIASED * np.linalg.norm(triangle, axis=0)
    width = int(is_new.cumprod().sum())
    variable = replace(variable, means=means[:width].tolist())
    rotation, roughness = np.triu(np.linalg.inv(triangle[:width, :width])), np.zeros(width)
    if (plain := plain_width(variable)) < width:
        roughness[plain:], mixtures = _wiggles(variable.knots, rotation[plain:, plain:])
        rotation[:, plain:] = rotation[:, plain:] @ mixtures
    return replace(variable, rotation=rotation.tolist()), roughness


def _category(name: Name, levels: Sequence[str], codes: np.ndarray) -> Variable:
    shares = np.bincount(codes.astype(int), minlength=len(levels)) / len(codes)
    return Variable(name, list(levels), shares[1:].tolist(), np.eye(len(levels) - 1).tolist())


def truncated(variable: Variable, width: int) -> Variable:
    """The variable with only its first `width` functions, or with all if that takes in a wiggle."""
    if width > plain_width(variable):
        return variable
    rotation = [row[:width] for row in variable.rotation[:width]]
    fill = [row[:width] for row in variable.fill]
    shorter = replace(variable, means=variable.means[:width], rotation=rotation, fill=fill)
    return shorter if width > 1 else replace(shorter, knots=[], log_scale=[])


class BasisTable:
    """Rows of values (N, variables), with NaN in the gaps, as the basis functions of `variables`."""

    def __init__(self, variables: list[Variable], values: np.ndarray) -> None:
        self.variables, self.values = variables, values
        self.roughness: dict[int, np.ndarray] = {}  # of each number's functions, in the table of a fit
        self._cache: dict[int, np.ndarray] = {}
        # The first functions of every variable, at their means in the gaps.
        self.lines = [self._observed(j, line_width(variable)) for j, variable in enumerate(variables)]

    @classmethod
    def learn(cls, names: Sequence[Name], levels: Sequence[Sequence[str]], values: np.ndarray) -> Self:
        """The table of a fit, with each variable's functions chosen from its own values alone."""
        variables, roughness = [], {}
        for j, (name, labels, column) in enumerate(zip(names, levels, values.T, strict=True)):
            known = column[~np.isnan(column)]
            if labels:
                variable = _category(name, labels, known)
            else:
                variable, roughness[j] = _number(name, known)
            variables.append(variable)
        table = cls(variables, values)
        table.roughness = roughness
        table._learn_to_fill()
        return table

    def __len__(self) -> int:
        return len(self.values)

    def _observed(self, j: int, width: int) -> np.ndarray:
        basis = functions(truncated(self.variables[j], width), self.values[:, j])
        basis[np.isnan(self.values[:, j])] = 0
        return basis

    def _learn_to_fill(self) -> None:
        if not self.variables:
            return
        factors = [(j, k) for j, line in enumerate(self.lines) for k in range(line.shape[1])]
        owner, lines = np.array([j for j, _ in factors]), np.hstack(self.lines)
        products = lines.T @ lines
        lengths = np.sqrt(products.diagonal()).clip(min=ALIASED)
        evidence = np.abs(products) / np.outer(lengths, lengths) * np.sqrt(len(self))
        for j, variable in enumerate(self.variables):
            strength = np.where(owner == j, 0, evidence[owner == j].max(0))
            known = ~np.isnan(self.values[:, j])
            best, fill = helper_regression(lines, strength, known, functions(variable, self.values[known, j]))
            if len(best):
                helpers = [list(factors[place]) for place in best]
                self.variables[j] = replace(variable, helpers=helpers, fill=fill.tolist())

    def basis(self, j: int) -> np.ndarray:
        """(N, functions) of one variable, with its gaps filled."""
        if j in self._cache:
            return self._cache[j]
        variable, gaps = self.variables[j], np.isnan(self.values[:, j])
        basis = self._observed(j, len(variable.means))
        if variable.fill and gaps.any():
            helpers = [self.lines[other][gaps, k] for other, k in variable.helpers]
            basis[gaps] = np.column_stack([np.ones(gaps.sum()), *helpers]) @ np.array(variable.fill)
        if self._cache and (len(self._cache) + 1) * basis.size > CACHED_CELLS:
            self._cache.popitem()  # the latest goes, since variables are visited in turn
        self._cache[j] = basis
        return basis

    def matrix(self, parameters: Sequence[Parameter]) -> np.ndarray:
        """(N, parameters): the product of each one's factors."""
        uses: dict[int, list[tuple[int, int]]] = {}
        for place, parameter in enumerate(parameters):
            for j, k in parameter.factors:
                uses.setdefault(j, []).append((place, k))
        matrix = np.ones((len(self), len(parameters)), order="F")
        for j, places in uses.items():
            basis = self.basis(j)
            for place, k in places:
                matrix[:, place] *= basis[:, k]
        return matrix
