"""The rule for missing covariates. It never sees the outcome.

`complete` fills the gaps at random, so that a sampler can be fitted. `blank` then gives every gap one
constant, in the original and its knockoff alike.
"""

import numpy as np
import torch
from torch import Tensor

from cpf_torch.knockoffs.grouped_rows import GroupedRows
from cpf_torch.knockoffs.partners import choose_partners, nearest_columns, neighbours, unit_rows
from cpf_torch.knockoffs.sampler import numpy_generator
from cpf_torch.knockoffs.stand_ins import contrasts_of, stand_ins
from cpf_torch.regression.columns import regression_columns

ROUNDS = 4
DONORS = 10


def complete(
    X: Tensor,
    levels: list[int],
    generator: torch.Generator,
    clusters: Tensor | None = None,
    rounds: int = ROUNDS,
) -> Tensor:
    """X with each NaN replaced by the value of a row with a similar prediction.

    This is predictive mean matching, in chained regressions. With `clusters`, a column's other values in the
    cluster predict it too, and a column that is constant within clusters stays so.
    """
    rng = numpy_generator(generator)
    device, X = X.device, X.T.cpu().clone(memory_format=torch.contiguous_format).T
    gaps = X.isnan().numpy()
    incomplete = np.flatnonzero(gaps.any(0)).tolist()
    grouped = None if clusters is None else GroupedRows(clusters.cpu().numpy())
    sources = {} if grouped is None else _shared_values(X.numpy(), incomplete, grouped)
    for j in incomplete:
        X[gaps[:, j], j] = X[rng.choice(np.flatnonzero(~gaps[:, j]), gaps[:, j].sum()), j]
    for _ in range(rounds):
        columns, places = regression_columns(X, levels)
        nearest = nearest_columns(columns)
        for j in incomplete:
            known, unknown = np.flatnonzero(~gaps[:, j]), np.flatnonzero(gaps[:, j])
            predictors, own = columns[neighbours(nearest, places[j])], columns[places[j]]
            contrasts = contrasts_of(columns.numpy(), places[j].numpy(), ~gaps[:, j], grouped)
            predictors = torch.cat([predictors, *(torch.from_numpy(each.total) for each in contrasts)])
            if grouped is not None and j not in sources:
                predictors = torch.cat([predictors, _cluster_mates(own, grouped)])
            prediction = _predict(torch.cat([predictors, own]), len(predictors), known)
            order = known[np.argsort(prediction[known] + 1e-9 * rng.standard_normal(len(known)))]
            # Among equal predictions, any row is as near as any other.
            first = np.searchsorted(prediction[order] + 1e-7, prediction[unknown]) - DONORS // 2
            last = np.searchsorted(prediction[order] - 1e-7, prediction[unknown]) + DONORS // 2
            donors = order[rng.integers(first.clip(min=0), last.clip(max=len(order)))]
            if j in sources:
                by_row = np.arange(len(X))
                by_row[unknown] = donors
                donors = by_row[sources[j][unknown]]
            X[unknown, j] = X[donors, j]
            columns[places[j][:, None], unknown] = columns[places[j][:, None], donors]
    return X.to(device)


def _shared_values(X: np.ndarray, incomplete: list[int], grouped: GroupedRows) -> dict[int, np.ndarray]:
    """For each column that is constant within clusters, the row whose value each row shares."""
    sources = {}
    for j in incomplete:
        if grouped.are_constant(X[:, j]):
            known_row = grouped.extreme(np.fmax, np.where(np.isnan(X[:, j]), -1, np.arange(len(X))))
            sources[j] = np.where(known_row < 0, grouped.first, known_row)[grouped.codes]
    return sources


def _cluster_mates(own: Tensor, grouped: GroupedRows) -> Tensor:
    """The mean of each of `own` (k, N) over a row's cluster, with the overall mean in place of the row itself."""
    values = own.T.numpy()
    means = (grouped.sums(values)[grouped.codes] - values) / grouped.sizes[grouped.codes, None]
    return unit_rows(torch.from_numpy(means.T))


def _predict(columns: Tensor, count: int, known: np.ndarray) -> np.ndarray:
    """The best predicted combination of the last columns, from their partners among the first `count`."""
    seen = torch.from_numpy(columns.numpy().take(known, axis=1))
    seen -= seen.mean(1, keepdim=True)
    partners = choose_partners(seen[:count], seen[count:], max(count, 2))
    if not len(partners):
        return np.zeros(columns.shape[1])
    # The default driver, gelsy, rounds differently from call to call, and a seed would then not repeat.
    slopes = torch.linalg.lstsq(seen[partners].T, seen[count:].T, driver="gelsd").solution
    fitted = slopes.T @ columns[partners]
    direction = np.linalg.eigh((fitted @ fitted.T).numpy())[1][:, -1]
    return direction @ fitted.numpy() * columns.shape[1] ** 0.5


def blank(
    X: Tensor,
    X_tilde: Tensor,
    missing: Tensor,
    levels: list[int],
    groups: Tensor,
    clusters: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """New X and X_tilde, with the median or the commonest level in every gap of both.

    Where a feature is missing, its correlates stand in for it, and would be selected for that alone.
    In those rows their knockoffs are made copies, which keeps the two exchangeable and favours neither.

    With `clusters`, such a knockoff would be a splice, where the original is whole. So both get the lesser of
    their two values in half of the clusters, and the greater in the rest.
    """
    device = X.device  # the work is many small steps
    X, X_tilde, missing, groups = (part.cpu() for part in (X, X_tilde, missing, groups))
    columns, places = regression_columns(X, levels)
    nearest = nearest_columns(columns)
    source = torch.repeat_interleave(torch.tensor([len(place) for place in places], device=X.device))
    grouped = None if clusters is None else GroupedRows(clusters.cpu().numpy())
    X, X_tilde, copied = X.clone(), X_tilde.clone(), torch.zeros_like(missing)
    for j in missing.any(0).nonzero()[:, 0].tolist():
        near, is_known = neighbours(nearest, places[j]).numpy(), ~missing[:, j].numpy()
        theirs = groups[source[stand_ins(columns.numpy(), places[j].numpy(), near, is_known, grouped)]]
        copied[missing[:, j].nonzero(), torch.isin(groups, theirs[theirs != groups[j]]).nonzero().T] = True
    if clusters is not None:
        takes_lesser = clusters.cpu()[:, None] % 2 == 0
        X[copied] = torch.where(takes_lesser, X.minimum(X_tilde), X.maximum(X_tilde))[copied]
    X_tilde[copied] = X[copied]
    for j in missing.any(0).nonzero()[:, 0].tolist():
        known = X[~missing[:, j], j]
        X[missing[:, j], j] = X_tilde[missing[:, j], j] = known.mode().values if levels[j] else known.median()
    return X.to(device), X_tilde.to(device)
