"""A training step and the kernel of the paper's largest DeepSurv, beside their matrix products. Times are CPU's."""

from collections.abc import Iterator

import numpy as np
import torch
from harness.timing import Row, cost_row, timed

from cpf_torch import cpf
from cpf_torch.models import DeepSurv
from cpf_torch.models.neural.replicate import Replicate, Schedule
from cpf_torch.models.neural.stack import Stack
from cpf_torch.simulation.simulate import simulate

COLUMNS, WIDE, BATCH, SQUARE = 500, (128, 64, 32, 16), 50, 2048
REGULARISED = {"batch_norm": True, "dropout": 0.5, "learning_rate": 1e-4, "weight_decay": 0.01}
# The multiplications for each row after the first layer, and the rows that the kernel changes with n = 100 and J = 5.
LATER_PRODUCTS, CHANGED_ROWS = int(np.dot(WIDE, [*WIDE[1:], 1])), COLUMNS * 100 * 5 * 2


def steps(repeats: int) -> Iterator[Row]:
    data, schedule = simulate("cox_nonlinear", 4000, COLUMNS), Schedule(BATCH, 1, 0.2)
    X = torch.tensor(data.X).float()
    for members, title in ((1, "A training step, alone"), (8, "The same, for each member of a stack of 8")):
        models = [DeepSurv(COLUMNS, WIDE, seed=seed, **REGULARISED) for seed in range(members)]
        stack = Stack([Replicate(model, X, data.y, schedule, seed) for seed, model in enumerate(models)])
        count = members * len(stack.replicates[0].batch_sizes)
        seconds = [timed(stack.run_epoch)[1] / count for _ in range(1 + repeats)]
        yield cost_row(title, [1000 * each for each in seconds[1:]], "ms")

    model, square, rates = models[0], torch.randn(SQUARE, SQUARE), []
    model.fit_baseline(X, *data.y.targets)
    for _ in range(1 + repeats):
        ideal = timed(lambda: square @ square)[1] * CHANGED_ROWS * (WIDE[0] + LATER_PRODUCTS) / SQUARE**3
        rates.append(ideal / timed(lambda: cpf(model, X[:100], progress=False))[1])
    yield cost_row("The kernel's multiplications", rates[1:], "of `torch.mm`'s rate")
