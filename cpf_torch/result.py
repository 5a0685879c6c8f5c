"""What `select` returns."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Self

import pandas as pd

from cpf_torch._utils.checks import real_number, whole_number
from cpf_torch._utils.devices import cpu_by_default
from cpf_torch._utils.text import counted
from cpf_torch.errors import AnalysisWarning, InputError
from cpf_torch.final_model.new_table import NewTable
from cpf_torch.final_model.prediction import linear_predictor
from cpf_torch.outcomes import Outcome
from cpf_torch.outcomes.base import registered
from cpf_torch.outcomes.links import ApplyLink
from cpf_torch.report import answer, figures, size_figures, sizes
from cpf_torch.report.chart import Chart
from cpf_torch.report.inclusion_figure import inclusion_chart
from cpf_torch.report.methods import methods_paragraph
from cpf_torch.report.optional import as_figure
from cpf_torch.report.page import framed_page
from cpf_torch.results.estimates import FinalModel, PredictionRule
from cpf_torch.results.findings import Findings
from cpf_torch.results.retarget import retarget
from cpf_torch.results.scoring import scored
from cpf_torch.storage import Folder, read_folder, write_folder
from cpf_torch.tables.matrices import with_annotations
from cpf_torch.tables.names import Name, nearest
from cpf_torch.validation import Validation
from cpf_torch.validation.new_rows import validate

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike
    from torch import Tensor

MOST_PANELS = 60
MOST_FOREST_ROWS = 500


@dataclass(frozen=True, eq=False, repr=False)
class Result(Findings):
    """The selected features, the evidence for each, and how they were found.

    `select` and `load` make it. Each plot method returns a new matplotlib figure, or draws on `ax` and returns
    its figure. It raises an `InputError` that says why if the result does not hold what it would draw.

    Examples:
        The examples of the methods and properties go on from this one.

        >>> import numpy as np, pandas as pd, cpf_torch
        >>> rng = np.random.default_rng(0)
        >>> X = pd.DataFrame(rng.normal(size=(400, 6)), columns=["age", "bmi", "dose", "crp", "sodium", "noise"])
        >>> y = X.age - X.bmi + X.dose * X.crp + X.sodium**2 + rng.normal(size=400)
        >>> result = cpf_torch.select(X, y, fdr=0.2)
        >>> result.significant
        ['age', 'bmi', 'dose', 'crp', 'sodium']
    """

    # These three are set by `select(..., keep=True)`. They live in memory only: `save` leaves them out.
    knockoffs: "pd.DataFrame | np.ndarray | Tensor | None" = None
    model: object | None = None
    design: object | None = None  # the blinded matrix that `model` takes, as .Z, .source and .sign
    apply_link: ApplyLink | None = None  # the outcome's `predict`. A loaded result finds it by the kind

    def summary(self) -> str:
        """The short answer: what is selected, which of it is also significant, what that promises, and the warnings.

        Examples:
            >>> print(result.summary().splitlines()[1])
            Also significant: 5 of them, at a family-wise error rate of 5%.
        """
        return answer.summary(self)

    def methods(self) -> str:
        """A methods paragraph for a paper.

        Examples:
            >>> "knockoff" in result.methods()
            True
        """
        return methods_paragraph(self)

    @property
    def effect_sizes(self) -> pd.DataFrame:
        """A row for each contrast of any treatment and each feature that was found, from the final model.

        `estimate`, `lower` and `upper` are in `measure`: a difference, or a ratio of some kind, with its 95%
        interval. They compare `value` with `reference`, which `contrast` puts in words. `shape` is the
        feature's direction or shape in a word. A row with `given` holds at one value of another feature, or
        in one window of time. A `borderline` size is probably overstated. Where there is no estimate it is
        NaN, and `note` says why. docs/effects.md has the details.

        Examples:
            >>> shapes = result.effect_sizes.groupby("feature")["shape"].first()
            >>> shapes[["age", "bmi", "sodium"]].tolist()
            ['increasing', 'decreasing', 'U-shaped']
        """
        return sizes.effect_table(self)

    @property
    def main_effects(self) -> pd.DataFrame:
        """The table for a paper: one row for a number, and one for each level against its `reference`.

        It has the columns of `effect_sizes`, and leaves out the turning points, the windows of time and the
        sizes at values of other features. Any treatment comes first.

        Examples:
            >>> result.main_effects.feature.tolist()[:5]
            ['age', 'bmi', 'dose', 'crp', 'sodium']
        """
        return sizes.effect_table(self, main=True)

    @property
    def interactions(self) -> pd.DataFrame:
        """The products that the final model holds, the strongest first.

        `features` is a tuple of names. `strength` is the standard deviation of the product's part of the
        prediction, as a difference or a log ratio. `p_value` makes no allowance for the search.

        Examples:
            >>> result.interactions.features.tolist()
            [('dose', 'crp')]
        """
        return sizes.interaction_table(self)

    def predict(
        self,
        X_new: "pd.DataFrame | ArrayLike",
        times: float | Sequence[float] | None = None,
        *,
        strata: "Name | ArrayLike | None" = None,
    ) -> pd.Series | pd.DataFrame:
        """The final model's prediction for each row of a table in the units and labels of the analysis.

        Args:
            X_new: It needs the final model's columns, in any order, and may have gaps. An array needs all
                the columns of the analysis, in their order.
            times: Where survival or incidence is read. By default, the times of the analysis.
            strata: A column's name or a label for each row, if the analysis had strata. By default, the
                column of X_new with the name that they had.

        Returns:
            For a continuous outcome, a Series of means in its own units. Otherwise a DataFrame with a column
            for each class, "P(yes)", or for each time, "S(5)", "CIF(5)" or "events(5)". A time after the end of
            follow-up gets NaN and a warning. Counts give a Series of means; or, with a time at risk, the columns
            "count" and "rate". Matched sets give a Series of odds, relative to an average row's.

        Raises:
            InputError: If a column is absent, a level or a unit is new, or this result holds no final model.

        Examples:
            >>> patients = pd.DataFrame(0.0, index=["a", "b"], columns=X.columns).assign(age=[-1, 1])
            >>> result.predict(patients).round().tolist()
            [-1.0, 1.0]
        """
        predictor, table, eta = self._read(X_new, times, strata)
        apply_link = self.apply_link or registered(self.outcome.kind).predict
        predictions = apply_link(predictor, eta, table)
        for message in table.cautions:
            warnings.warn(message, AnalysisWarning, stacklevel=2)
        return predictions

    @cpu_by_default()
    def validate(
        self,
        X_new: "pd.DataFrame | ArrayLike",
        y_new: "Outcome | ArrayLike",
        times: float | Sequence[float] | None = None,
        *,
        cluster: "Name | ArrayLike | None" = None,
        weights: "Name | ArrayLike | None" = None,
        frequency: "Name | ArrayLike | None" = None,
    ) -> Validation:
        """How well the final model predicts rows that it has not seen: its ranking, calibration and error.

        Args:
            X_new: As in `predict`.
            y_new: Their outcome, as `select` takes it, of the type and in the units of the analysis.
            times: Where the risk of an event is checked. By default, the times of the analysis.
            cluster: A column of X_new, or a label for each row. By default, the column that the analysis had.
            weights: Likewise.
            frequency: Likewise.

        Returns:
            A `Validation`, with `metrics`, their 95% `intervals`, `summary()`, `plot_calibration()` and `save()`.

        Raises:
            InputError: As `predict` does, and if the outcome is of another type or has a class that is new.

        Examples:
            >>> new = X.sample(frac=1, replace=True, random_state=0, ignore_index=True) + 0.1
            >>> y_new = new.age - new.bmi + new.dose * new.crp + new.sodium**2 + rng.normal(size=400)
            >>> round(result.validate(new, y_new).metrics["calibration_slope"], 1)
            1.0
        """
        predictor, table, eta = self._read(X_new, times, None)
        design = {"cluster": cluster, "weights": weights, "frequency": frequency}
        found = validate(predictor, self.outcome, table, eta, table.without_codes(y_new), design)
        for message in found.warnings:
            warnings.warn(message, AnalysisWarning, stacklevel=2)
        return Validation(**vars(found))

    @property
    def validation(self) -> Validation | None:
        """The whole procedure's cross-validation, if `cross_validate` asked for one.

        Examples:
            >>> checked = cpf_torch.select(X[["age", "noise"]], y, method="crt", cross_validate=2)
            >>> checked.validation.fold_features
            [['age'], ['age']]
        """
        return Validation(**vars(self.performance)) if self.performance else None

    def _read(
        self, X_new: object, times: object, strata: object
    ) -> "tuple[PredictionRule, NewTable, np.ndarray]":
        """The one way in for a new table."""
        predictor = self._final_model().predictor
        names = [*(feature.name for feature in self.features), *self.settings.adjust]
        width = max((name + 1 for name in names if isinstance(name, int)), default=0)
        X_new = with_annotations(X_new, [feature.name for feature in self.features])
        return predictor, *linear_predictor(predictor, X_new, times, strata, width, self.reading)

    def __repr__(self) -> str:
        return f"<Result. {answer.one_line(self)}>"

    def _repr_html_(self) -> str:
        return framed_page(self)

    def save(self, folder: Folder, overwrite: bool = False) -> Path:
        """Write result.json, features.csv, report.html and any tables of effects into `folder`. Returns its path.

        Raises:
            InputError: If the folder already holds a result and `overwrite` is off, or cannot be written.

        Examples:
            >>> sorted(path.name for path in result.save("study").iterdir())
            ['effects.csv', 'features.csv', 'main_effects.csv', 'report.html', 'result.json']
        """
        return write_folder(self, folder, overwrite)

    @cpu_by_default()
    def refilter(self, fdr: float, offset: int | None = None, method: str | None = None) -> Self:
        """A new result from the same W or p-values at another target, with no refitting.

        `method` is "knockoffs", "crt" or "combined". None keeps the offset, or the method. The guarantee holds
        for a target and a method that were chosen without looking at the results, and a change gets a warning.
        A move to "combined" at the same target gets none, since that list always holds the knockoff list.

        Raises:
            InputError: If the target is not valid, or the result lacks the W or the p-values of `method`.

        Examples:
            >>> result.refilter(0.01).selected  # knockoff+ would need 100 discoveries
            []
            >>> result.refilter(0.01, method="combined").selected
            ['age', 'bmi', 'dose', 'crp', 'sodium']
        """
        return scored(retarget(self, fdr, self.offset if offset is None else offset, method))

    def plot_statistics(self, top: int | None = figures.NAMED_BARS, *, ax: "Axes | None" = None) -> "Figure":
        """The `top` largest |W| by name against the threshold; or, with None, every W in column order.

        With method="crt" there is no W, and this is `plot_p_values`.

        Examples:
            >>> result.plot_statistics(top=5).savefig("statistics.png")
        """
        if self.method == "crt":
            return self.plot_p_values(top, ax=ax)
        if top is not None:
            whole_number("top", top)
        return as_figure([figures.statistics_chart(self, answer.candidates(self), top)], ax)

    def plot_p_values(self, top: int | None = figures.NAMED_BARS, *, ax: "Axes | None" = None) -> "Figure":
        """The `top` smallest p-values by name; or, with None, every one in column order.

        Examples:
            >>> result.plot_p_values().savefig("p_values.png")
        """
        if not self.tests or all(map(math.isnan, self.tests.p_values)):
            raise InputError("This result has no p-values. Run it again with p_values=True.")
        if top is not None:
            whole_number("top", top)
        return as_figure([figures.p_value_chart(self, answer.candidates(self), top)], ax)

    def plot_inclusion(self, *, ax: "Axes | None" = None) -> "Figure":
        """Each feature's inclusion probability in column order, with a colour for each credible set.

        Examples:
            >>> result.plot_inclusion().savefig("inclusion.png")
        """
        if not self.inclusion or self.inclusion.has_failed:
            raise InputError("This result has no inclusion probabilities. Run it again with p_values=True.")
        return as_figure([inclusion_chart(self, self.inclusion)], ax)

    def plot_effects(
        self,
        features: Name | list[Name] | None = None,
        *,
        time: float | None = None,
        bands: bool = False,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """The fitted effect of a feature, of several, or by default of all that are selected or significant.

        A censored outcome gets survival or incidence curves over time. With `time`, it gets the prediction
        across the feature's values, at the nearest time that was stored. These curves come from the
        model that made the selection. With `bands`, they are the final model's: each value against the
        median, in the measure of `effect_sizes`, with 95% bands and the data's spread beneath.

        Examples:
            >>> result.plot_effects(["age", "sodium"], bands=True).savefig("effects.png")
        """
        if features is None:
            features = [name for each in answer.candidates(self) if each.found for name in each.members]
            features += [each.lead for each in self.further_sets]
        names = _as_list(features)
        if not names:
            raise InputError("Nothing was selected. Name the features whose fitted effects you want to see.")
        if len(names) > (most := MOST_PANELS if ax is None else 1):
            room = f"{'A figure' if ax is None else 'ax'} holds {counted(most, 'effect')}"
            raise InputError(f"{room}, not {len(names)}. Name fewer features.")
        if bands and time is not None:
            message = "time does not apply with bands=True, which shows ratios. Leave one of them out."
            raise InputError(message)
        charts = [self._banded_chart(name) if bands else self._effect_chart(name, time) for name in names]
        return as_figure(charts, ax)

    def plot_forest(
        self, features: Name | list[Name] | None = None, *, details: bool = False, ax: "Axes | None" = None
    ) -> "Figure":
        """A forest plot of `main_effects`: of one feature, of several, or by default of all, strongest first.

        With `details`, it has every row of `effect_sizes`.

        Examples:
            >>> result.plot_forest().savefig("forest.png")
        """
        model = self._final_model()
        if features is None:
            chosen = size_figures.forest_rows(self, main=False)
        else:
            names = [self._in_final_model(name) for name in _as_list(features)]
            chosen = [[size for size in model.sizes if size.feature == name] for name in names]
        rows = [size for own in chosen for size in (own if details else sizes.main_rows(own))]
        if not rows:
            reasons = sizes.availability(self) or ["Nothing was selected or significant."]
            raise InputError(" ".join(["There are no effect sizes to plot.", *reasons]))
        if len(rows) > MOST_FOREST_ROWS:
            message = f"A forest plot holds {MOST_FOREST_ROWS} rows, not {len(rows):,}. Name fewer features."
            raise InputError(message)
        return as_figure([size_figures.forest_chart(model, rows)], ax)

    def plot_interactions(self, *, ax: "Axes | None" = None) -> "Figure":
        """Each of `interactions`, as one feature's curve at a few values of the other; on `ax`, the strongest.

        Examples:
            >>> result.plot_interactions().savefig("interactions.png")
        """
        model = self._final_model()
        if not model.interactions:
            raise InputError("The final model holds no interaction.")
        strongest = model.interactions[:MOST_PANELS]
        return as_figure([size_figures.interaction_chart(model, each) for each in strongest], ax)

    def plot_fit(self, *, ax: "Axes | None" = None) -> "Figure":
        """The held-out fit of the model beside the lasso's and a constant's.

        Examples:
            >>> result.plot_fit().savefig("fit.png")
        """
        if (chart := figures.fit_chart(self)) is None:
            raise InputError("This result has no held-out fit to plot. Run it with check_fit=True.")
        return as_figure([chart], ax)

    def plot_diagnostics(self, *, ax: "Axes | None" = None) -> "Figure":
        """Each feature's correlation with its knockoff, against the distance between their distributions.

        Examples:
            >>> result.plot_diagnostics().savefig("diagnostics.png")
        """
        if (chart := figures.diagnostics_chart(answer.candidates(self))) is None:
            raise InputError("This result has no knockoff diagnostics to plot.")
        return as_figure([chart], ax)

    def _final_model(self) -> FinalModel:
        if self.final_model is None:
            raise InputError(f"Effect sizes and predictions are not available: {sizes.why_no_model(self)}.")
        return self.final_model

    def _check_known(self, name: Name) -> None:
        known = [feature.name for feature in self.features]
        if name not in known:
            raise InputError(f"There is no feature called {name!r}. {nearest(name, known)}")

    def _in_final_model(self, name: Name) -> Name:
        if name != self.settings.treatment:
            self._check_known(name)
        if name not in self._final_model().features:
            message = f"{name!r} is not in the final model, which holds only what the run itself found."
            raise InputError(message)
        return name

    def _banded_chart(self, name: Name) -> Chart:
        model = self._final_model()
        return size_figures.curve_chart(model, model.curves[model.features.index(self._in_final_model(name))])

    def _effect_chart(self, name: Name, time: float | None) -> Chart:
        curve = next((curve for curve in self.effects if curve.feature == name), None)
        if curve is None:
            self._check_known(name)
            raise InputError(f"No effect curve was computed for {name!r}: only the top features have one.")
        if time is None:
            return figures.time_chart(self, curve) if curve.times else figures.effect_chart(self, curve)
        if not curve.times:
            raise InputError("time applies only to survival and competing risks. Leave it out.")
        real_number("time", time)
        return figures.effect_chart(self, curve, time)


def _as_list(features: Name | list[Name]) -> list[Name]:
    return [features] if isinstance(features, str | Integral | int) else list(features)


def load(folder: Folder) -> Result:
    """Read a saved result, from its folder or its result.json.

    Returns:
        The `Result` as it was saved, less what `keep=True` held in memory. Earlier releases' results open too.

    Raises:
        InputError: If there is no result there, or it is damaged, or a later release's format is needed.

    Examples:
        >>> folder = result.save("saved")  # the result of the example under Result
        >>> load(folder).selected == result.selected
        True
    """
    findings = read_folder(folder)
    return Result(**{field.name: getattr(findings, field.name) for field in fields(findings)})
