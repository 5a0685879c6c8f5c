"""The speed of the S solvers, of Gaussian knockoffs with LCD+, and of the sequential sampler."""

import warnings
from collections.abc import Iterator
from functools import partial

import hidimstat
import knockpy
import numpy as np
import torch
from harness.timing import Row, cost_row, ratio_row, time_in_turn
from sklearn.linear_model import LassoCV

from cpf_torch import select
from cpf_torch.knockoffs import SequentialSampler, solve_s
from cpf_torch.simulation.simulate import ar_features, simulate


def loss(method: str, C: np.ndarray, s: np.ndarray) -> float:
    """What each method minimises."""
    spectrum = np.concatenate([np.linalg.eigvalsh(2 * C - np.diag(s)), s])
    if spectrum.min() < -1e-6:
        return np.inf
    if method == "sdp":
        return float(np.abs(1 - s).sum())
    return float((1 / spectrum).sum() if method == "mvr" else -np.log(spectrum).sum())


def solvers(repeats: int) -> Iterator[Row]:
    for p in (250, 1000):
        C = np.corrcoef(ar_features(5 * p, p, 0.5, np.random.default_rng(0)).T)
        for method in ("maxent", "mvr", "sdp"):
            yield _solver_row(method, C, repeats if p == 250 else min(repeats, 3))


def _solver_row(method: str, C: np.ndarray, repeats: int) -> Row:
    S = {}
    with warnings.catch_warnings(action="ignore"):
        work = {
            "ours": lambda: S.update(ours=solve_s(torch.from_numpy(C), method).numpy()),
            "peer": lambda: S.update(peer=knockpy.smatrix.compute_smatrix(C, method=method)),
        }
        seconds = time_in_turn(work, repeats)
    ours, theirs = (loss(method, C, S[name].diagonal()) for name in work)
    excess = (ours - theirs) / abs(theirs)
    backend = "" if method != "sdp" else " with DSDP" if knockpy.mac.DSDP_AVAILABLE else " without DSDP"
    title = f"Solver {method}, p = {len(C):,}, against knockpy{backend} (our loss {excess:+.2%})"
    return ratio_row(title, seconds["ours"], seconds["peer"])


def lasso(repeats: int) -> Iterator[Row]:
    data = simulate("continuous_linear")
    X, y = data.X, data.y.targets[0].numpy()

    def by_hidimstat() -> None:
        # Its own grid of penalties runs down to nearly zero, and takes minutes here.
        method = hidimstat.ModelXKnockoff(LassoCV(), preconfigure_lasso_path=False, random_state=0)
        method.fit_importance(X, y)
        method.fdr_selection(0.2)

    work = {
        "ours": partial(
            select,
            X,
            y,
            statistic="lcd",
            knockoffs="gaussian",
            p_values=False,
            check_fit=False,
            progress=False,
        ),
        "knockpy": lambda: knockpy.KnockoffFilter(ksampler="gaussian", fstat="lasso").forward(
            X=X, y=y, fdr=0.2
        ),
        "hidimstat": by_hidimstat,
    }
    with warnings.catch_warnings(action="ignore"):
        seconds = time_in_turn(work, repeats)
    for peer in ("knockpy", "hidimstat"):
        yield ratio_row(
            f"Gaussian knockoffs and LCD+, N = 20,000, against {peer}", seconds["ours"], seconds[peer]
        )


def sequential(repeats: int) -> Iterator[Row]:
    for p in (250, 1000):
        X = torch.from_numpy(ar_features(2000, p, 0.5, np.random.default_rng(0)))
        X[:, ::3], X[:, 1::3] = (X[:, ::3] > 0.5).double(), X[:, 1::3].exp()
        work = {"ours": lambda X=X: SequentialSampler().fit(X).draw(torch.Generator().manual_seed(0))}
        yield cost_row(
            f"Sequential knockoffs, N = 2,000, p = {p:,}", list(time_in_turn(work, repeats)["ours"]), "s"
        )
