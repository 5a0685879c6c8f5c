"""`select` as a scikit-learn selector."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from cpf_torch.data.names import distinct_names
from cpf_torch.errors import InputError
from cpf_torch.pipeline import select
from cpf_torch.pipeline.problem import LEAST_ROWS


class KnockoffSelector(SelectorMixin, BaseEstimator):
    """Keeps the features that `select` finds, and any adjustment covariates.

    The parameters are those of `select`, with `random_state` for its seed. `y` may be scikit-survival's
    structured array. After `fit`, `result_` is the whole result, and `W_` has one value a column.
    """

    def __init__(
        self,
        fdr: float = 0.2,
        *,
        offset: int = 1,
        model: Any = "sparse",
        statistic: str = "cpf",
        knockoffs: Any = "auto",
        draws: int = 1,
        groups: Any = None,
        adjust: Any = None,
        types: Any = None,
        outcome_type: str | None = None,
        check_fit: bool = True,
        device: str | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.fdr = fdr
        self.offset = offset
        self.model = model
        self.statistic = statistic
        self.knockoffs = knockoffs
        self.draws = draws
        self.groups = groups
        self.adjust = adjust
        self.types = types
        self.outcome_type = outcome_type
        self.check_fit = check_fit
        self.device = device
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        if y is None:
            raise InputError("KnockoffSelector requires y to be passed, but the target y is None.")
        is_table = isinstance(X, pd.DataFrame)
        X = validate_data(
            self, X, skip_check_array=is_table, ensure_all_finite="allow-nan", ensure_min_samples=LEAST_ROWS
        )
        options = self.get_params(deep=False)
        seed = options.pop("random_state")
        if seed is None or isinstance(seed, np.random.RandomState):
            seed = int((seed or np.random.RandomState()).randint(2**31))
        table = X if is_table else pd.DataFrame(X)
        names = distinct_names([name if isinstance(name, int) else str(name) for name in table.columns])[0]
        y = y if is_table or not isinstance(y, pd.Series) else y.reset_index(drop=True)
        self.result_ = select(table.set_axis(names, axis=1), y, seed=seed, progress=False, **options)
        kept = {*self.result_.selected, *self.result_.settings["adjust"]}
        W = {feature.name: w for feature, w in zip(self.result_.features, self.result_.W, strict=True)}
        self.support_ = np.array([name in kept for name in names])
        self.W_ = np.array([W.get(name, np.nan) for name in names])
        return self

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
