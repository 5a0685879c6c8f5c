"""`make_knockoffs`: the knockoffs that `select` would draw, as a table like the user's own."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch.cells import listed
from cpf_torch.cells.flags import is_flag
from cpf_torch.errors import AnalysisWarning, InputError
from cpf_torch.knockoffs import Sampler
from cpf_torch.knockoffs.missing import blank
from cpf_torch.knockoffs.sampler import Labels
from cpf_torch.knockoffs.tables import DenseTable, with_knockoffs
from cpf_torch.pipeline.covariates import Covariates, prepare_covariates
from cpf_torch.pipeline.sampling import fit_sampler
from cpf_torch.pipeline.settings import Settings
from cpf_torch.tables.frames import as_frame
from cpf_torch.tables.matrices import is_matrix
from cpf_torch.tables.names import Name

ROUNDED_SPREAD = 10  # a standard deviation beside which rounding to whole numbers adds under 0.1% of variance


@cpu_by_default()
def make_knockoffs(
    X: DenseTable,
    knockoffs: str | Sampler = "auto",
    seed: int = 0,
    *,
    groups: str | Labels | Sequence[Sequence[Name]] | Mapping[Name, Name] | None = None,
    adjust: Sequence[Name] | Name | None = None,
    cluster: Name | Labels | pd.Series | bool | None = None,
    weights: Name | Sequence[float] | np.ndarray | pd.Series | None = None,
    types: Mapping[Name, str] | None = None,
    device: str | torch.device | None = None,
    progress: bool = True,
) -> DenseTable:
    """Draw one set of knockoffs for X. The options are those of `select`.

    To use them, pass them to `select` as `knockoffs=`, with the same `groups`, `adjust`, `cluster`, `weights`
    and `types`.

    Returns:
        A DataFrame, array or tensor like X, with its labels, types and gaps. A column that is not tested, such as
        an identifier or an adjustment covariate, is copied, and so is a row of weight zero. A column of small
        whole numbers becomes floats under a sampler that draws fractions. Other tables give a DataFrame.

    Raises:
        InputError: If X cannot be analysed, or the sampler refuses something in it.
        TrainingError: If a learnt sampler diverges.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> X = pd.DataFrame({"age": rng.integers(30, 80, 200), "stage": rng.choice(["I", "II", "III"], 200)})
        >>> X_tilde = make_knockoffs(X)
        >>> X_tilde.dtypes.equals(X.dtypes), sorted(X_tilde["stage"]) == sorted(X["stage"])
        (True, True)
    """
    options = {name: value for name, value in locals().items() if name != "X"}
    if not isinstance(knockoffs, str | Sampler):
        raise InputError(f"knockoffs must be a sampler or its name, not a {type(knockoffs).__name__}.")
    settings = Settings(**options)
    covariates = prepare_covariates(X, None, settings)
    sampler = fit_sampler(covariates, covariates.rows, settings)
    X_tilde = sampler.draw(settings.generator("knockoffs"))
    if X_tilde.shape != covariates.X.shape or not X_tilde.isfinite().all():
        raise InputError("knockoffs: the sampler must draw finite values in the shape of X.")
    if getattr(sampler, "fixed_x", False):
        _refuse_gaps(covariates)
    else:
        X_tilde = _rounded_like(covariates.X, X_tilde)
    # With clusters the rule for gaps changes X as well, so it is left to `select`.
    if covariates.missing is not None and covariates.design.clusters is None:
        X_tilde = blank(covariates.X, X_tilde, covariates.missing, covariates.levels, covariates.groups)[1]
    for message in covariates.features.warnings:
        warnings.warn(message, AnalysisWarning, stacklevel=3)
    return as_given(X, covariates, X_tilde)


def as_given(X: DenseTable, covariates: Covariates, X_tilde: Tensor) -> DenseTable:
    """Knockoffs of `covariates.X` as the kind of table that X is, with its rows and gaps.

    Rows and columns that were set aside are copied. Columns that `top_variance` cut are left out.
    """
    frame, names, _ = as_frame(X)
    place_of = {name: place for place, name in enumerate(names)}
    described = covariates.features.columns
    if len(described) < len(names):
        frame = frame.iloc[:, [place_of[column.name] for column in described]]
    gaps = covariates.missing
    own = covariates.X if gaps is None else covariates.X.masked_fill(gaps, torch.nan)
    values, drawn = np.full((2, len(frame), X_tilde.shape[1]), np.nan)
    values[covariates.rows], drawn[covariates.rows] = own.cpu().numpy(), X_tilde.cpu().numpy()
    usable = [place for place, column in enumerate(described) if column.usable]
    table = with_knockoffs(frame, usable, values, drawn)
    for k, place in enumerate(usable):
        if is_flag(described[place].levels):  # among floats, its codes would stand for its mark and blanks
            cells = frame.iloc[:, [place]].astype(object)
            restored = with_knockoffs(cells, [0], values[:, [k]], drawn[:, [k]])
            table.isetitem(place, restored.iloc[:, 0].astype(frame.dtypes.iloc[place]).array)
    if hasattr(X, "columns") or is_matrix(X):
        return table
    array = table.to_numpy(copy=True)
    if not isinstance(X, Tensor):
        return array
    tensor = torch.from_numpy(array).to(X.device)
    return tensor.to(X.dtype) if X.is_floating_point() else tensor


def _refuse_gaps(covariates: Covariates) -> None:
    if covariates.missing is not None:
        raise InputError(
            "Fixed-X knockoffs match the inner products of complete columns, but there are gaps in "
            f"{listed(covariates.names(covariates.missing.any(0)))}. Drop those rows, or use another sampler."
        )


def _rounded_like(X: Tensor, X_tilde: Tensor) -> Tensor:
    """Whole numbers in the columns of X that hold only those, if they are large enough for that to be harmless."""
    is_whole = (X.round() == X).all(0) & (X.std(0) > ROUNDED_SPREAD)
    return torch.where(is_whole, X_tilde.round(), X_tilde)
