"""The FDR and power that the whole pipeline reaches on the user's own covariates, with simulated outcomes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from cpf_torch._utils.checks import real_number, whole_number
from cpf_torch._utils.devices import cpu_by_default
from cpf_torch._utils.progress import progress_bar
from cpf_torch._utils.text import counted, percent
from cpf_torch.errors import InputError
from cpf_torch.knockoffs.sampler import ADJUST
from cpf_torch.outcomes import Outcome, as_outcome
from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.argument_types import Table, Values
from cpf_torch.pipeline.covariates import as_dense, on_rows
from cpf_torch.pipeline.frequencies import repeat_rows
from cpf_torch.pipeline.problem import Covariates, prepare, prepare_covariates
from cpf_torch.pipeline.settings import StudySettings
from cpf_torch.regression.columns import normal_scores
from cpf_torch.results.scoring import power_and_fdp
from cpf_torch.simulation.realistic import RealisticOutcomes
from cpf_torch.tables.names import Name

EFFECTS = 10


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate` measured.

    Attributes:
        table: A row for each replicate: how many were selected, the false discovery proportion and the power.
        target: The target FDR.
        effects: How many effects each replicate had.
        notices: What was done to the data.
        realistic: Whether the outcomes were shaped like a real one, and not planted.
    """

    table: pd.DataFrame
    target: float
    effects: int
    notices: list[str]
    realistic: bool = False

    @property
    def fdr(self) -> float:
        return float(self.table["fdp"].mean())

    @property
    def fdr_se(self) -> float:
        return float(self.table["fdp"].sem())

    @property
    def power(self) -> float:
        return float(self.table["power"].mean())

    @property
    def power_se(self) -> float:
        return float(self.table["power"].sem())

    def summary(self) -> str:
        if self.fdr > self.target + 2 * self.fdr_se:
            verdict = "The FDR is above its target on these covariates. Try groups, or another sampler."
        elif self.power < 0.5:
            verdict = "The FDR is consistent with its target, but most effects of this size are missed."
        else:
            verdict = "The FDR is consistent with its target on these covariates."
        truth = f"Planted {self.effects} effects"
        if self.realistic:
            truth = f"Simulated an outcome like the real one, from {counted(self.effects, 'feature')},"
        return (
            f"{truth} in each of {len(self.table)} replicates, "
            f"at a target FDR of {percent(self.target)}.\n"
            f"  FDR    {self.fdr:.3f} (standard error {self.fdr_se:.3f})\n"
            f"  Power  {self.power:.3f} (standard error {self.power_se:.3f})\n{verdict}"
        )

    __repr__ = summary


@cpu_by_default()
def calibrate(
    X: Table,
    y: Outcome | Values | Name | None = None,
    *,
    replicates: int = 20,
    effects: int | None = None,
    strength: float = 1.0,
    **options: Any,
) -> Calibration:
    """Simulate an outcome from some columns of X, run `select` with `options`, and count its errors. Repeat.

    Args:
        y: The real outcome, as `select` takes it. Each new one then has its type, and follows boosted trees that
            are fitted to it on the true features alone. Without it, effects are planted in a continuous
            outcome. That is an easier test, since the default model can fit them exactly.
        effects: True features in each replicate: by default 10, or half of those tested if that is fewer.
            Planted ones are linear and quadratic by turns, in the column's normal score.
        strength: With `y`, a factor on the trees' fit. Without, the standard deviation of each effect, where
            the noise has 1, and the rows of a cluster share half of the noise's variance.
        options: Those of `select`, such as `fdr`, `method`, `groups` or `cluster`.

    Returns:
        A `Calibration`, with `fdr`, `power`, their standard errors `fdr_se` and `power_se`, a `table` of the
        replicates and a `summary()`. Where features are grouped, all count groups.

    Raises:
        InputError: If X, y or an option cannot be used.

    Examples:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(size=(200, 8))
        >>> calibrate(X, replicates=3, effects=2, method="crt").power
        1.0
    """
    try:
        settings = StudySettings(**options)
    except TypeError as error:
        cause = str(error).partition("() ")[2]
        raise InputError(f"calibrate takes the options of select, but {cause}.") from None
    whole_number("replicates", replicates, 2)
    real_number("strength", strength, positive=True)
    if settings.frequency is not None:  # each copy of a row gets an outcome of its own
        X, y, settings = repeat_rows(*as_dense(X, y, settings), settings)
    problem = None if y is None else prepare(X, y, settings, log_skewed=True)
    covariates = problem.covariates if problem else prepare_covariates(X, None, settings)
    tested = int((covariates.groups != ADJUST).sum())
    effects = min(EFFECTS, max(1, tested // 2)) if effects is None else effects
    whole_number("effects", effects, 1)
    if effects > tested:
        raise InputError(f"effects is {effects}, but only {tested} features are tested.")
    notices, realistic = [], None
    if problem and covariates.design.start_stop:
        notices = ["A patient's intervals cannot be dealt to other rows, so effects were planted instead."]
    elif problem:
        given = as_outcome(as_dense(X, y, settings)[1], settings.outcome_type)
        realistic = RealisticOutcomes(problem, on_rows(given, given.observed, problem.rows), effects)
    draw = realistic.draw if realistic else partial(_planted, X, covariates, effects)
    cluster = _cluster_of_each_row(covariates) if settings.cluster is None else settings.cluster
    settings = replace(settings, cluster=cluster, selection_only=True)
    if problem:  # they spoke of the real outcome
        settings = replace(settings, outcome_type=None, times=settings.times if realistic else None)
    rows = []
    with progress_bar("Calibration", replicates, show=settings.progress, unit="replicate") as bar:
        for replicate in range(replicates):
            seed = settings.seed_for("calibration", replicate)
            simulated, truth = draw(strength, np.random.default_rng(seed))
            result = Analysis(X, simulated, replace(settings, seed=seed, progress=False)).run()
            scores = power_and_fdp(result.selected_groups, result.groups, truth)
            rows.append((replicate, len(result.selected_groups), scores["fdp"], scores["power"]))
            bar.update()
    table = pd.DataFrame(rows, columns=["replicate", "selected", "fdp", "power"])
    return Calibration(table, settings.fdr, effects, result.notices + notices, realistic is not None)


def _planted(
    X: Table, covariates: Covariates, effects: int, strength: float, rng: np.random.Generator
) -> tuple[Any, list[Name]]:
    y = np.full(
        len(covariates.rows), np.nan
    )  # the rows that were dropped are dropped again; an array's by their weights
    y[covariates.rows], truth = plant(covariates, effects, strength, rng)
    return (y if hasattr(X, "columns") else np.nan_to_num(y)), truth


def _cluster_of_each_row(covariates: Covariates) -> np.ndarray | bool:
    """The clusters that the planted noise follows, whatever each replicate's outcome would suggest."""
    if covariates.design.clusters is None:
        return False
    labels = np.zeros(len(covariates.rows), dtype=int)
    labels[covariates.rows] = covariates.design.clusters.cpu().numpy()
    return labels


def plant(
    covariates: Covariates, effects: int, strength: float, rng: np.random.Generator
) -> tuple[np.ndarray, list[Name]]:
    """An outcome that depends on so many random columns, and the names of those columns."""
    true = rng.choice(np.flatnonzero(covariates.groups.cpu() != ADJUST), effects, replace=False).tolist()
    y = rng.standard_normal(len(covariates.X))
    if covariates.design.clusters is not None:
        clusters = covariates.design.clusters.cpu().numpy()
        y = (y + rng.standard_normal(clusters.max() + 1)[clusters]) / np.sqrt(2)
    for place, j in enumerate(true):
        x = covariates.X[:, j].cpu()
        if covariates.levels[j] > 2:  # levels have no order
            x = torch.from_numpy(rng.permutation(covariates.levels[j])).double()[x.long()]
        score = normal_scores(x[:, None])[:, 0].numpy()
        effect = score**2 if place % 2 and len(np.unique(score)) > 2 else score
        y += strength * rng.choice([-1, 1]) * (effect - effect.mean()) / effect.std()
    return y, [covariates.columns[j].name for j in true]
