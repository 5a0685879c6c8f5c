"""The speed of the CPF kernel and of training, each beside its peers."""

import logging
import warnings
from collections.abc import Iterator

import lightning
import torch
from captum.attr import FeatureAblation
from harness.timing import Row, ratio_row, time_in_turn
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from cpf_torch import cpf
from cpf_torch.models import MLP, DeepHit, DeepSurv
from cpf_torch.models.neural.network import Network
from cpf_torch.models.training import Schedule, train, train_stack
from cpf_torch.simulation.simulate import simulate
from timings.steps import REGULARISED, WIDE

n, J, DELTA = 100, 5, 0.1
NETWORKS = {
    "continuous_nonlinear": (lambda: MLP(500, l1=0.001, learning_rate=0.01), 20),
    "cox_nonlinear": (lambda: DeepSurv(500, WIDE, **REGULARISED), 50),
    "competing_nonlinear": (lambda: DeepHit(500, WIDE, **REGULARISED), 50),
}
STACK, EPOCHS = 16, 2


def by_captum(model: DeepSurv, X: Tensor) -> Tensor:
    """The same U, from the change in S(t) as each column is replaced by a baseline."""
    head = model.prediction_head()
    U = torch.zeros(X.shape[1], dtype=torch.float64)
    for percentile in torch.quantile(X, torch.arange(1, J + 1) / (J + 1), dim=0):
        sides = [_ablate(model, head, X, percentile + side * DELTA / 2) for side in (-1, 1)]
        U += (sides[0] - sides[1]).square().sum(0) / (J * DELTA**2)
    return U


def _ablate(model: DeepSurv, head: torch.nn.Module, X: Tensor, baseline: Tensor) -> Tensor:
    """(n * times, columns). The log risk is ablated, and S(t) follows from it at every time at once."""
    change = FeatureAblation(model).attribute(X, baselines=baseline[None], perturbations_per_eval=25)
    return head((model(X) - change).double()[..., None]).transpose(1, 2).flatten(0, 1)


@torch.no_grad()
def kernel(repeats: int) -> Iterator[Row]:
    data = simulate("cox_nonlinear", n, 500)
    X, model = torch.tensor(data.X).float(), DeepSurv(500, WIDE, seed=0, **REGULARISED).eval()
    model.fit_baseline(X, *data.y.targets)
    torch.testing.assert_close(by_captum(model, X), cpf(model, X), rtol=1e-2, atol=0)
    seconds = time_in_turn(
        {
            "fast": lambda: cpf(model, X, progress=False),
            "full": lambda: cpf(model, X, fast=False, progress=False),
            "captum": lambda: by_captum(model, X),
        },
        repeats,
    )
    yield ratio_row("Kernel, against the chunked full tensor", seconds["fast"], seconds["full"])
    yield ratio_row("Kernel, against Captum's FeatureAblation", seconds["fast"], seconds["captum"])


def plain_loop(model: Network, X: Tensor, targets: tuple[Tensor, ...], batch_size: int) -> None:
    split = len(X) * 9 // 10
    training, validation = (
        TensorDataset(*(t[rows] for t in (X, *targets))) for rows in (slice(split), slice(split, None))
    )
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = lightning.Trainer(max_epochs=EPOCHS, accelerator="cpu", num_sanity_val_steps=0, **quiet)
    with warnings.catch_warnings(action="ignore"):
        trainer.fit(model, DataLoader(training, batch_size, shuffle=True), DataLoader(validation, 2048))


def training(repeats: int) -> Iterator[Row]:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    for arm in NETWORKS:
        yield from _training_rows(arm, repeats)


def _training_rows(arm: str, repeats: int) -> Iterator[Row]:
    (build, batch_size), data = NETWORKS[arm], simulate(arm, 6000, 500)
    X, schedule = torch.tensor(data.X).float(), Schedule(batch_size, 10, 0.1, EPOCHS)

    def stacked() -> None:
        models = [build() for _ in range(STACK)]
        train_stack(models, [X] * STACK, [data.y] * STACK, schedule, seeds=range(STACK), progress=False)

    seconds = time_in_turn(
        {
            "plain": lambda: plain_loop(build(), X, data.y.targets, batch_size),
            "alone": lambda: train(build(), X, data.y, schedule, seed=0, progress=False),
            "stacked": stacked,
        },
        repeats,
    )
    yield ratio_row(f"Training `{arm}`, against plain Lightning", seconds["alone"], seconds["plain"])
    yield ratio_row(
        f"The same, per replicate in a stack of {STACK}", seconds["stacked"] / STACK, seconds["plain"]
    )
