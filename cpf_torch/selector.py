"""`select` as a scikit-learn selector."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, TypedDict, Unpack

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from cpf_torch.errors import InputError
from cpf_torch.outcomes import Outcome
from cpf_torch.outcomes.base import Times
from cpf_torch.pipeline import select
from cpf_torch.pipeline.argument_types import ByRow, Groups, Knockoffs, Model, Table
from cpf_torch.pipeline.problem import LEAST_ROWS
from cpf_torch.statistics.protocol import Statistic
from cpf_torch.tables.names import Name, distinct_names


class RowValues(TypedDict, total=False):
    """What `fit` takes beside X and y.

    To scikit-learn, a parameter called `sample_weight` promises that a weight of 2 equals a repeated row.
    Ours are sampling weights, of which only the ratios matter, so `fit` takes them as a plain keyword.
    """

    sample_weight: ArrayLike | None
    cluster: ArrayLike | None
    frequency: ArrayLike | None


class KnockoffSelector(SelectorMixin, BaseEstimator):
    """Keeps the features that `select` finds, and any treatment and adjustment covariates.

    The parameters are those of `select`, with `random_state` for its seed. Progress bars are off by default.
    In cross-validation, give `cluster` and `weights` as the names of columns, or pass their values to `fit`,
    so that they are split with the rows.

    Attributes:
        result_: The whole `Result`.
        support_: A mask of the columns that are kept.
        W_: The W of each column. NaN for one that was not tested, and with `method="crt"`.
        pvalues_: The p-value of each column. NaN for one that was not tested, or if p-values are off.

    Examples:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 6))
        >>> y = X[:, 1] + X[:, 4] ** 2 + rng.normal(size=200)
        >>> selector = KnockoffSelector(fdr=0.01, method="crt").fit(X, y)
        >>> selector.get_support(indices=True).tolist()
        [1, 4]
    """

    # For scikit-learn's metadata routing, as in `set_fit_request(sample_weight=True)`.
    __metadata_request__fit: ClassVar[dict[str, None]] = dict.fromkeys(RowValues.__annotations__)

    def __init__(
        self,
        fdr: float = 0.2,
        *,
        offset: int = 1,
        method: str = "knockoffs",
        p_values: bool = True,
        alpha: float = 0.05,
        model: Model = "sparse",
        statistic: str | Statistic = "cpf",
        knockoffs: Knockoffs = "auto",
        draws: int = 1,
        groups: Groups = None,
        adjust: Sequence[Name] | Name | None = None,
        treatment: Name | None = None,
        reference: Mapping[Name, Any] | None = None,
        per: Mapping[Name, float] | None = None,
        cluster: ByRow | bool = None,
        weights: ByRow = None,
        frequency: ByRow = None,
        types: Mapping[Name, str] | None = None,
        outcome_type: str | None = None,
        top_variance: int | None = None,
        times: Times = None,
        n: int = 100,
        J: int | None = None,
        delta: float | None = None,
        check_fit: bool = True,
        cross_validate: int = 0,
        keep: bool = False,
        device: str | torch.device | None = None,
        progress: bool = False,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.__dict__.update({name: value for name, value in locals().items() if name != "self"})

    def fit(self, X: Table, y: ArrayLike | Outcome, **by_row: Unpack[RowValues]) -> Self:
        """Run `select`.

        Args:
            X: A pandas or Polars DataFrame, or an array.
            y: What `select` takes, or scikit-survival's structured array.
            by_row: For each row: `sample_weight`, a sampling weight; `cluster`, a label; `frequency`, a count.

        Returns:
            The selector itself.

        Raises:
            InputError: As `select` does, and if weights or clusters are given both here and as a parameter.
        """
        if y is None:
            raise InputError("KnockoffSelector requires y to be passed, but the target y is None.")
        table = self._as_table(X)
        options = self.get_params(deep=False)
        if unknown := by_row.keys() - RowValues.__annotations__:
            raise TypeError(f"KnockoffSelector.fit() got an unexpected keyword argument {unknown.pop()!r}")
        of_rows = {"weights": "sample_weight", "cluster": "cluster", "frequency": "frequency"}
        for name, keyword in of_rows.items():
            values = by_row.get(keyword)
            if values is not None and options[name] is not None:
                raise InputError(f"{name} is given both to KnockoffSelector and to its fit. Give one.")
            options[name] = options[name] if values is None else values
        if not isinstance(X, pd.DataFrame):  # its rows have no labels to match
            y = _by_position(y)
            options |= {name: _by_position(options[name]) for name in of_rows}
        seed = options.pop("random_state")
        if seed is None or isinstance(seed, np.random.RandomState):
            seed = int((seed or np.random.RandomState()).randint(2**31))
        self.result_ = select(table, y, seed=seed, **options)

        kept = {*self.result_.selected, *self.result_.settings.adjust}
        self.support_ = np.array([name in kept for name in table.columns])
        by_column = self.result_.table.set_index("feature").reindex(table.columns)
        self.W_, self.pvalues_ = by_column["W"].to_numpy(), by_column["p_value"].to_numpy()
        return self

    def transform(self, X: Table) -> Any:
        """The kept columns of X."""
        if not isinstance(X, pd.DataFrame) or not any(is_date := [each.kind in "mM" for each in X.dtypes]):
            return super().transform(X)
        # scikit-learn first makes one array of all the columns, and no dtype holds both dates and numbers.
        undated = X.copy()
        for place in np.flatnonzero(is_date):
            undated.isetitem(place, np.zeros(len(X), dtype=np.int8))
        kept = super().transform(undated)
        if not self.support_[is_date].any():
            return kept
        with_dates = X.iloc[:, self.support_]
        return with_dates if isinstance(kept, pd.DataFrame) else with_dates.to_numpy()

    def _as_table(self, X: Any) -> pd.DataFrame:
        """X with the names that the result will use. scikit-learn records its width and names here."""
        is_table = isinstance(X, pd.DataFrame) or hasattr(X, "to_pandas")
        X = validate_data(
            self, X, skip_check_array=is_table, ensure_all_finite="allow-nan", ensure_min_samples=LEAST_ROWS
        )
        table = X if isinstance(X, pd.DataFrame) else X.to_pandas() if is_table else pd.DataFrame(X)
        names = distinct_names([name if isinstance(name, int) else str(name) for name in table.columns])[0]
        return table.set_axis(names, axis=1)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _by_position(values: Any) -> Any:
    return values.reset_index(drop=True) if isinstance(values, pd.Series | pd.DataFrame) else values
